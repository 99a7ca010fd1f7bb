"""Seeded random problems: a family of models, crossed with a pair of features."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import vegfire
from benchmarks.families import FAMILIES, Family
from benchmarks.limits import Limit
from vegfire.stack import MPI

FEATURES = ("plane", "mesh", "slope", "boundary", "record", "seasons", "final time", "constraint")
PAIRS = list(itertools.combinations(FEATURES, 2))
#: Read here, since all ranks must do that together.
DISC = vegfire.mesh(Path(__file__).parents[2] / "meshes" / "disc.msh")
RECORD_ROWS = 9


@dataclass
class Problem:
    """The first parameter is multiplied by a factor in time: a `record` of (times, factors), or a sine of this `swing`.
    The last state drifts at the `speed`, and is exchanged across the boundary at the `exchange`'s rate and level."""

    family: Family
    features: tuple[str, ...]
    values: dict[str, float]
    length: float
    #: For each state its mean, and the relative size, wave number and phase of a wave on it.
    waves: dict[str, tuple[float, float, float, float]]
    speed: float = 0.0
    exchange: tuple[float, float] | None = None
    record: tuple[np.ndarray, np.ndarray] | None = None
    swing: float = 0.0
    period: float | None = None
    end: float | None = None
    limit: Limit | None = None

    @classmethod
    def drawn(cls, seed: int, feature: str | None = None) -> Problem:
        """With this `feature`, if one is named."""
        random, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
        pairs = [x for x in PAIRS if feature in (*x, None)]
        features, uniform = pairs[random.integers(len(pairs))], random.uniform
        values = {name: uniform(*x) for name, x in (family.parameters | {"rho": family.rho}).items()}
        values |= {"D": uniform(0.05, 0.6)} if "D" in family.model.parameters else {}
        waves = {x: (uniform(*y), uniform(0, 0.25), uniform(0.4, 1.2), uniform(0, 6)) for x, y in family.start.items()}
        problem, patience = cls(family, features, values, uniform(4, 10), waves), 1 / values["rho"]
        if "slope" in features:
            problem.speed = uniform(0.02, 0.15)
        if "boundary" in features:
            problem.exchange = uniform(0.02, 0.3), uniform(0, 1.2) * list(waves.values())[-1][0]
        if "seasons" in features:
            problem.swing, problem.period = uniform(0.1, 0.5), round(uniform(0.4, 1) * patience, 1)
        if "record" in features:
            times = np.linspace(0, problem.period or 2 * patience, RECORD_ROWS)
            factors = uniform(0.6, 1.4, RECORD_ROWS)
            problem.record = times, np.r_[factors[:-1], factors[0 if problem.period else -1]]
        end = round(uniform(0.5, 3) * patience, 1)
        if "constraint" in features:
            problem.limit = Limit.drawn(random, family, waves[family.bounded or list(waves)[-1]], end)
        if "final time" in features or (problem.limit and problem.limit.needs_end):
            problem.end = end
        return problem

    def __str__(self) -> str:
        return f"{self.family.model.__name__} with {' and '.join(self.features)}" + f" ({self.limit})" * bool(
            self.limit
        )

    @property
    def is_line(self) -> bool:
        return not {"plane", "mesh"} & set(self.features)

    @property
    def can_be_transcribed(self) -> bool:
        """Its few cells would say little of the edge of a region."""
        return self.is_line and not (self.limit and self.limit.is_regional)

    @property
    def start(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        def wave(mean: float, size: float, number: float, phase: float) -> Callable[[np.ndarray], np.ndarray]:
            return lambda points: mean * (1 + size * np.cos(number * points + phase).prod(1))

        return {name: wave(*x) for name, x in self.waves.items()}

    def factor(self, t: np.ndarray) -> np.ndarray:
        if self.record is not None:
            return np.interp(t % (self.period or math.inf), *self.record)
        return 1 + self.swing * np.sin(2 * np.pi * t / (self.period or math.inf))

    def system(self, folder: Path) -> vegfire.CanonicalSystem:
        """On this rank alone. A record is written into the folder."""
        values: dict[str, Any] = dict(self.values)
        usual = values[first := next(iter(values))]
        if self.record is not None:
            table, values[first] = np.c_[self.record[0], usual * self.record[1]], folder / "record.csv"
            np.savetxt(values[first], table, "%.15g", ",", header=f"t,{first}", comments="")
        elif self.period:
            values[first] = f"{usual} * (1 + {self.swing} * sin(2*pi*t/{self.period}))"
        values |= {"elevation": f"-{self.speed} * x"} if self.speed else {}
        size = [self.length] + [0.7 * self.length] * (not self.is_line)
        exchange = self.exchange and dict(zip(("rate", "outside"), self.exchange, strict=True))
        return vegfire.CanonicalSystem(
            self.family.model(**values),
            DISC if "mesh" in self.features else vegfire.box(size),
            tolerance=1e-4 if self.is_line else 1e-3,
            comm=MPI.COMM_SELF,
            boundary={f"all.{list(self.waves)[-1]}": exchange} if exchange else None,
            constraints=self.limit.table if self.limit else None,
            period=self.period,
            end=self.end,
        )
