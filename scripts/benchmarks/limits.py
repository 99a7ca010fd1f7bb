"""The constraints of the trial's problems, of every kind."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.families import EndlessGrowth, Family, Regulator
from vegfire import Vegetation

#: The scope, and what is bounded: the family's state, a quantity of that, the first control or the harvest.
KINDS = [
    *[(scope, "state") for scope in ("", "mean", "final", "final_mean")],
    *[(scope, "crowding") for scope in ("", "mean")],
    *[(scope, subject) for scope in ("", "mean", "total") for subject in ("control", "harvest")],
]
#: The shares of the constraints that have a bound which varies, and that have a region.
VARYING, REGIONAL = 0.2, 0.2


@dataclass(frozen=True)
class Limit:
    """Its bound is the `level`, eased by a wave of the relative size `easing` that fades at the rate `fading`."""

    scope: str
    name: str
    option: str
    level: float
    easing: float = 0.0
    fading: float = 0.0
    #: Whether it holds only where x is above 0.
    is_regional: bool = False
    needs_end: bool = False

    @classmethod
    def drawn(cls, random: np.random.Generator, family: Family, start: tuple[float, ...], end: float) -> Limit:
        """`start` has the mean of the family's state, and the relative size of its wave. Only a total reads `end`."""
        (scope, subject), uniform, (mean, size, *_) = KINDS[random.integers(len(KINDS))], random.uniform, start
        sign, option = (1, "at_most") if family.is_harmful else (-1, "at_least")
        name, level = family.bounded or list(family.model.states)[-1], mean * (1 + sign * (size + uniform(0.02, 0.2)))
        if subject == "crowding" and family.model is not Vegetation:
            name, level = subject, level + level**2
        elif subject in ("control", "harvest"):
            name, sign, option = next(iter(family.model.controls)) if subject == "control" else subject, 1, "at_most"
            level = uniform(0.3, 1) * family.effort * (end if scope == "total" else 1)
            level *= 1 if subject == "control" or family.model is Vegetation else mean
        option = "equals" if scope == "final_mean" else option
        easing = sign * uniform(0.05, 0.3) * (uniform() < VARYING and scope != "total")
        # Without a final time these would have no finite J, as the state outgrows the discounting.
        escapes = (family.model, subject) in (
            (Regulator, "control"),
            (Regulator, "harvest"),
            (EndlessGrowth, "harvest"),
        )
        needs_end = escapes or scope.startswith(("final", "total"))
        return cls(scope, name, option, level, easing, uniform(*family.rho), uniform() < REGIONAL, needs_end)

    def __str__(self) -> str:
        return " ".join([self.key, self.option, *["varying"] * bool(self.easing), *["in a region"] * self.is_regional])

    @property
    def key(self) -> str:
        return f"{self.scope}.{self.name}" if self.scope else self.name

    @property
    def table(self) -> dict[str, Any]:
        formula = f"{self.level} * (1 + {self.easing} * sin(x)^2 * exp(-{self.fading} * t))"
        return {
            self.key: {self.option: formula if self.easing else self.level}
            | ({"where": "x > 0"} if self.is_regional else {})
        }

    def bound(self, x: np.ndarray, t: float) -> np.ndarray:
        return self.level * (1 + self.easing * np.sin(x) ** 2 * math.exp(-self.fading * t))
