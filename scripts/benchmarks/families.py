"""Families of models from textbooks, with the ranges from which the trial draws their problems.

They use arithmetic and powers alone, so that direct transcription can call the same methods with CasADi's symbols.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ufl import grad

from vegfire import Control, Model, Parameter, State, Vegetation

Range = tuple[float, float]
#: All diffuse alike, and the last state also runs down the `elevation`.
COMMON: dict[str, Parameter | float] = {"D": 0.2, "elevation": 0.0, "rho": 0.1}


class Spreading(Model):
    def diffusion(self, p: Any) -> dict[str, Any]:
        return dict.fromkeys(self.states, p.D)

    def flux(self, u: Any, p: Any) -> dict[str, Any]:
        state = getattr(u, name := list(self.states)[-1])
        return {name: -p.D * grad(state) - state * grad(p.elevation)}

    def quantities(self, u: Any, p: Any) -> dict[str, Any]:
        stock, controls = getattr(u, list(self.states)[-1]), [getattr(u, name) for name in self.controls]
        return {"harvest": sum(controls) * stock, "crowding": stock + stock**2}


class Epidemic(Spreading):
    """Immunity wanes, and contacts can be cut."""

    parameters = {"beta": 0.5, "waning": 0.02, "damage": 5.0, **COMMON}
    states = {"S": State(0.7, lower=0), "I": State(0.1, lower=0)}
    controls = {"L": Control(0, 0.9)}

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        new = p.beta * (1 - u.L) * u.S * u.I
        return {"S": p.waning * (1 - u.S - u.I) - new, "I": new - 0.2 * u.I}

    def profit(self, u: Any, p: Any) -> Any:
        return -p.damage * u.I - u.L**2 / 2


class Mine(Spreading):
    parameters = {"price": 1.0, **COMMON}
    states = {"S": State(3, lower=0)}
    controls = {"q": Control(lower=0)}

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"S": -u.q}

    def profit(self, u: Any, p: Any) -> Any:
        return p.price * u.q - u.q**2 / 2


class Aquifer(Spreading):
    """Pumping costs more as the water falls."""

    parameters = {"recharge": 0.2, "lift": 0.5, **COMMON}
    states = {"H": State(1, lower=0)}
    controls = {"q": Control(lower=0)}

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"H": p.recharge - 0.1 * u.H - u.q}

    def profit(self, u: Any, p: Any) -> Any:
        return u.q - u.q**2 - p.lift * (2 - u.H) * u.q / 2


class Ramsey(Spreading):
    parameters = {"A": 1.0, "sigma": 0.5, **COMMON}
    states = {"k": State(2, lower=0)}
    controls = {"c": Control(lower=0)}

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"k": p.A * u.k**0.35 - 0.08 * u.k - u.c}

    def profit(self, u: Any, p: Any) -> Any:
        return u.c ** (1 - p.sigma) / (1 - p.sigma)


class EndlessGrowth(Ramsey):
    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"k": p.A * u.k - u.c}


class PovertyTrap(Ramsey):
    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"k": p.A * u.k**2 / (1 + u.k**2) - 0.1 * u.k - u.c}


class Invader(Spreading):
    parameters = {"r": 1.0, "allee": 0.2, "cost": 5.0, **COMMON}
    states = {"n": State(0.5, lower=0)}
    controls = {"E": Control(lower=0)}

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"n": u.n * (p.r * (1 - u.n) * (u.n - p.allee) - u.E)}

    def profit(self, u: Any, p: Any) -> Any:
        return -u.n - p.cost * u.E**2


class Pasture(Spreading):
    parameters = {"r": 0.5, "cost": 1.0, **COMMON}
    states = {"n": State(0.5, lower=0)}
    controls = {"E": Control(lower=0)}

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"n": u.n * (p.r * (1 - u.n) - u.E)}

    def profit(self, u: Any, p: Any) -> Any:
        return u.E * u.n - p.cost * u.E**2


class Fishery(Pasture):
    """Its profit is linear in the effort."""

    controls = {"E": Control(0, 1)}

    def profit(self, u: Any, p: Any) -> Any:
        return (u.n - p.cost) * u.E


class PredatorAndPrey(Spreading):
    parameters = {"r": 1.0, "death": 0.3, "price": 2.0, **COMMON}
    states = {"z": State(0.4, lower=0), "n": State(0.5, lower=0)}
    controls = {"E": Control(lower=0), "F": Control(lower=0)}

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"z": u.z * (u.n - p.death - 0.2 * u.z - u.F), "n": u.n * (p.r * (1 - u.n) - u.z - u.E)}

    def profit(self, u: Any, p: Any) -> Any:
        return u.E * u.n + p.price * u.F * u.z - u.E**2 - u.F**2


class Lake(Spreading):
    parameters = {"b": 0.6, "damage": 0.5, **COMMON}
    states = {"P": State(0.6, lower=0)}
    controls = {"q": Control(lower=0)}

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"P": u.q - p.b * u.P + u.P**2 / (1 + u.P**2)}

    def profit(self, u: Any, p: Any) -> Any:
        return 2 * u.q**0.5 - p.damage * u.P**2


class Regulator(Spreading):
    parameters = {"push": 0.3, "growth": 0.1, **COMMON}
    states = {"z": State(1)}
    controls = {"k": Control()}

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"z": p.push + p.growth * u.z - u.k}

    def profit(self, u: Any, p: Any) -> Any:
        return -(u.z**2) - u.k**2


class Advertising(Spreading):
    """A market share that grows by word of mouth."""

    parameters = {"margin": 1.0, "decay": 0.2, **COMMON}
    states = {"s": State(0.5, lower=0)}
    controls = {"a": Control(lower=0)}

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"s": u.a * (0.1 + u.s) * (1 - u.s) - p.decay * u.s}

    def profit(self, u: Any, p: Any) -> Any:
        return p.margin * u.s - u.a**2


@dataclass(frozen=True)
class Family:
    """Records and seasons act on the first of the `parameters`. A constraint is on the last state unless another is
    `bounded`: it is a cap if that state `is_harmful`, and else a floor."""

    model: type[Model]
    parameters: dict[str, Range]
    start: dict[str, Range]
    is_harmful: bool = False
    bounded: str = ""
    rho: Range = (0.06, 0.2)

    @property
    def effort(self) -> float:
        """About what the first control is in the long run."""
        return EFFORTS.get(self.model, 0.25)


EFFORTS = {Ramsey: 1.0, Regulator: 1.5, Lake: 0.1, Vegetation: 10.0, Advertising: 0.5}


FAMILIES = (
    Family(
        Epidemic, {"beta": (0.3, 0.8), "waning": (0, 0.05), "damage": (1, 8)}, {"S": (0.7, 0.8), "I": (0.02, 0.1)}, True
    ),
    Family(Mine, {"price": (0.6, 1.5)}, {"S": (1, 5)}),
    Family(Aquifer, {"recharge": (0.1, 0.3), "lift": (0.2, 0.8)}, {"H": (0.8, 1.6)}),
    Family(Ramsey, {"A": (0.6, 1.2), "sigma": (0.3, 0.8)}, {"k": (0.5, 6)}),
    Family(EndlessGrowth, {"A": (0.08, 0.2), "sigma": (1.5, 3)}, {"k": (1, 4)}),
    Family(PovertyTrap, {"A": (0.7, 1.2), "sigma": (0.4, 0.7)}, {"k": (0.1, 3)}),
    Family(Invader, {"r": (0.5, 1.5), "allee": (0.05, 0.3), "cost": (2, 20)}, {"n": (0.2, 0.7)}, True),
    Family(Pasture, {"r": (0.3, 1), "cost": (0.2, 1.5)}, {"n": (0.3, 0.9)}),
    Family(Fishery, {"r": (0.4, 1.2), "cost": (0.05, 0.3)}, {"n": (0.3, 0.9)}),
    Family(
        PredatorAndPrey, {"r": (0.7, 1.3), "death": (0.2, 0.4), "price": (0.5, 3)}, {"z": (0.1, 0.4), "n": (0.4, 0.8)}
    ),
    Family(Lake, {"b": (0.55, 0.8), "damage": (0.3, 1.5)}, {"P": (0.2, 1.2)}, True),
    Family(Regulator, {"push": (0.5, 2), "growth": (-0.3, 0.4)}, {"z": (0.1, 1)}, True),
    Family(Advertising, {"margin": (0.3, 2), "decay": (0.1, 0.3)}, {"s": (0.05, 0.7)}),
    Family(
        Vegetation, {"R": (15, 45), "p": (0.8, 1.4)}, {"v": (200, 500), "w": (8, 11)}, bounded="v", rho=(0.02, 0.06)
    ),
)
