"""Harvesting of semi-arid vegetation, after Brock and Xepapadeas (2010) and Uecker (arXiv 1505.06232)."""

from typing import Any

from ufl import grad, max_value
from ufl.classes import Derivative
from ufl.corealg.traversal import unique_pre_traversal

from vegfire.models.base import Control, Model, Parameter, State


class Vegetation(Model):
    """Biomass v and soil water w under the effort E, which a planner sets.

    Args:
        **values: As for `Model`.
    """

    parameters = {
        "R": Parameter(20, above=0),  # rainfall
        "g": Parameter(0.001, above=0),  # growth rate g w v^eta
        "eta": Parameter(0.5, at_least=0),
        "d": Parameter(0.03, at_least=0),  # death rate d (1 + delta v)
        "delta": Parameter(0.005, at_least=0),
        "beta": Parameter(0.9, at_least=0),  # infiltration beta + xi v
        "xi": Parameter(0.001, at_least=0),
        "r_u": Parameter(0.01, at_least=0),  # water loss r_u v + r_w
        "r_w": Parameter(0.1, at_least=0),
        "d1": Parameter(0.05, above=0),
        "d2": Parameter(10, above=0),
        "rho": Parameter(0.03, above=0),
        "c": Parameter(1, above=0),  # cost of effort
        "p": Parameter(1.1, at_least=0),  # price of the harvest
        "alpha": Parameter(0.3, above=0, below=1),  # elasticity of the harvest
        "elevation": Parameter(0),  # water runs down it at the velocity -runoff grad(elevation)
        "runoff": Parameter(1, at_least=0),
    }
    states = {
        "v": State(typical=200, lower=0, costate="lambda", label="biomass"),
        "w": State(typical=10, lower=0, costate="mu", label="soil water"),
    }
    controls = {"E": Control(lower=0, label="harvesting effort")}

    def harvest(self, u: Any, p: Any) -> Any:
        return u.v**p.alpha * u.E ** (1 - p.alpha)

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {
            "v": (p.g * u.w * u.v**p.eta - p.d * (1 + p.delta * u.v)) * u.v - self.harvest(u, p),
            "w": p.R * (p.beta + p.xi * u.v) - (p.r_u * u.v + p.r_w) * u.w,
        }

    def diffusion(self, p: Any) -> dict[str, Any]:
        return {"v": p.d1, "w": p.d2}

    def flux(self, u: Any, p: Any) -> dict[str, Any]:
        if not (hasattr(u, "w") and hasattr(p, "elevation") and hasattr(p, "runoff")):
            return {}  # a subclass has declared other states or parameters
        return {"w": -self.diffusion(p)["w"] * grad(u.w) - p.runoff * u.w * grad(p.elevation)}

    def profit(self, u: Any, p: Any) -> Any:
        return p.p * self.harvest(u, p) - p.c * u.E

    def quantities(self, u: Any, p: Any) -> dict[str, Any]:
        """The harvest, unless a subclass has dynamics without it, takes a gradient in it, or uses its name."""
        try:
            harvest, terms = self.harvest(u, p), set(unique_pre_traversal(self.dynamics(u, p)["v"]))
            is_plain = harvest in terms and not any(isinstance(x, Derivative) for x in unique_pre_traversal(harvest))
        except (AttributeError, KeyError, TypeError):
            return {}
        is_taken = "harvest" in (*self.states, *self.costate_names(), *self.controls)
        return {"harvest": harvest} if is_plain and not is_taken else {}

    def optimal_control(self, u: Any, costate: Any, p: Any) -> dict[str, Any]:
        return {"E": (max_value(p.p - costate.v, 0) * (1 - p.alpha) / p.c) ** (1 / p.alpha) * u.v}

    def open_access_control(self, u: Any, p: Any) -> dict[str, Any]:
        return {"E": (p.p / p.c) ** (1 / p.alpha) * u.v}


class PrivateVegetation(Vegetation):
    """Each harvester maximises the present profit on their own spot.

    Args:
        **values: As for `Model`.
    """

    regime = "private"


class OpenAccessVegetation(Vegetation):
    """Harvesters enter until no profit is left.

    Args:
        **values: As for `Model`.
    """

    regime = "open-access"
