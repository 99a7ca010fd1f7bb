"""Prey and predator, both fished from the shore on the left; the problem of Grass, Uecker and Upmann (2019)."""

from typing import Any

from vegfire import Control, Model, Parameter, State


class Coast(Model):
    parameters = {
        "beta": Parameter(0.6, above=0),  # crowding of the prey
        "c1": Parameter(0.1, above=0),  # costs of the two efforts
        "c2": Parameter(0.1, above=0),
        "rho": 0.03,
    }
    states = {"prey": State(1, lower=0), "predator": State(0.4, lower=0)}
    controls = {"k1": Control(lower=0, on="left"), "k2": Control(lower=0, on="left")}
    size = (20.0,)

    def catch(self, u: Any) -> tuple[Any, Any]:
        return u.prey**0.4 * u.k1**0.6, u.predator**0.4 * u.k2**0.6

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"prey": u.prey * (1 - p.beta * u.prey - u.predator), "predator": (u.prey - 1) * u.predator}

    def diffusion(self, p: Any) -> dict[str, Any]:
        return {"prey": 1.0, "predator": 10.0}

    def profit(self, u: Any, p: Any) -> Any:
        return 0

    def boundary_flux(self, u: Any, p: Any) -> dict[str, Any]:
        prey, predator = self.catch(u)
        return {"left": {"prey": 0.1 * prey, "predator": 0.1 * predator}}

    def boundary_profit(self, u: Any, p: Any) -> dict[str, Any]:
        prey, predator = self.catch(u)
        return {"left": 20 * prey + 10 * predator - p.c1 * u.k1 - p.c2 * u.k2}
