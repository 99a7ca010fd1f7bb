"""A logistic fish stock n, caught at the rate h, which a quota limits."""

from typing import Any

from vegfire import Control, Model, Parameter, State


class Fishery(Model):
    parameters = {
        "r": Parameter(0.5, above=0),  # growth rate
        "price": 1.0,
        "cost": Parameter(2.0, above=0),
        "quota": Parameter(0.13, above=0),
        "D": Parameter(0.1, above=0),
        "rho": 0.05,
    }
    states = {"n": State(typical=0.5, lower=0)}
    controls = {"h": Control(lower=0, upper="quota")}

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"n": p.r * u.n * (1 - u.n) - u.h}

    def diffusion(self, p: Any) -> dict[str, Any]:
        return {"n": p.D}

    def profit(self, u: Any, p: Any) -> Any:
        return p.price * u.h - p.cost * u.h**2 / (2 * u.n)
