"""Emissions and a pollution stock: a model whose canonical system has Hopf points."""

import math
from typing import Any

from vegfire.models.base import Control, Model, Parameter, State


class Pollution(Model):
    """Emissions y earn money and feed the stock z; the abatement k lowers them at a cost.

    Args:
        **values: As for `Model`.
    """

    parameters = {
        "rho": Parameter(0.5, above=0),
        "p": Parameter(1, above=0),  # gain per unit of emissions
        "beta": Parameter(0.2, at_least=0),  # damage per unit of stock
        "gamma": Parameter(300, above=0),  # curvature of the cost of abatement
        "d1": Parameter(0.001, above=0),
        "d2": Parameter(0.2, above=0),
    }
    states = {
        "y": State(typical=0.25, costate="lambda", label="emissions"),
        "z": State(typical=0.5, costate="mu", label="pollution stock"),
    }
    controls = {"k": Control(label="abatement")}
    size = (math.pi,)

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"y": -u.k, "z": u.y - u.z * (1 - u.z)}

    def diffusion(self, p: Any) -> dict[str, Any]:
        return {"y": p.d1, "z": p.d2}

    def profit(self, u: Any, p: Any) -> Any:
        return p.p * u.y - p.beta * u.z - u.k - p.gamma / 2 * u.k**2
