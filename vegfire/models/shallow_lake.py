"""Phosphorus in a shallow lake, after Grass and Uecker (arXiv 1503.05438)."""

import math
from typing import Any

from ufl import ln

from vegfire.models.base import Control, Model, Parameter, State


class ShallowLake(Model):
    """The load q benefits farmers; the phosphorus P that it leaves harms the lake.

    Args:
        **values: As for `Model`.
    """

    parameters = {
        "b": Parameter(0.65, above=0),  # sedimentation
        "gamma": Parameter(0.5, above=0),  # weight of the damage
        "D": Parameter(0.5, above=0),
        "rho": Parameter(0.03, above=0),
    }
    states = {"P": State(typical=1, lower=0, costate="lambda", label="phosphorus")}
    controls = {"q": Control(lower=0, label="phosphorus load")}
    size = (4 * math.pi / 0.44,)

    def dynamics(self, u: Any, p: Any) -> dict[str, Any]:
        return {"P": u.q - p.b * u.P + u.P**2 / (1 + u.P**2)}

    def diffusion(self, p: Any) -> dict[str, Any]:
        return {"P": p.D}

    def profit(self, u: Any, p: Any) -> Any:
        return ln(u.q) - p.gamma * u.P**2
