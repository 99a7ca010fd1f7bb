"""The candidates of a search in the order of their estimates, and how the leaders differ."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vegfire.parallel import total
from vegfire.paths.trajectory import Trajectory

#: Two paths differ at a place if their states there are this far apart, in scaled units and over discounted time.
DIFFERENT = 0.2
#: They are one optimum, or mirror images, if the mean squares of all their unknowns agree to this share.
ALIKE = 3e-3
LISTED_LEADERS = 5


@dataclass(frozen=True, eq=False)
class Candidate:
    """A path that came from the guess `origin`. It was aimed at the steady state `aim`, if that is set."""

    path: Trajectory
    origin: str
    estimate: float
    aim: str | None = None


def best_first(values: Sequence[float]) -> list[int]:
    """Their indices. Digits that may depend on the number of ranks do not count."""
    return sorted(range(len(values)), key=lambda k: -float(f"{values[k]:.5e}"))


def ranked(candidates: Iterable[Candidate]) -> list[Candidate]:
    """The best first, without those that have failed."""
    kept = [x for x in candidates if math.isfinite(x.estimate)]
    return [kept[k] for k in best_first([x.estimate for x in kept])]


def distinct(candidates: Sequence[Candidate]) -> list[Candidate]:
    """The first of each optimum. Collective."""
    found: list[tuple[Candidate, np.ndarray]] = []
    for candidate in candidates:
        path = candidate.path
        squares = total(path.level.comm, path.shares @ (path.level.space.weights @ path.u**2))
        if not any(np.allclose(squares, other, rtol=ALIKE, atol=ALIKE**2) for _, other in found):
            found.append((candidate, squares))
    return [candidate for candidate, _ in found]


def described(leaders: Sequence[Candidate]) -> list[dict[str, Any]]:
    """For the first few: how far each is behind the first, and on what share of the land they differ. Collective."""
    rows = []
    for candidate in leaders[:LISTED_LEADERS]:
        path, level = candidate.path, candidate.path.level
        squares = np.einsum("k,kni->n", path.shares, (path.u - leaders[0].path.u)[..., : level.states] ** 2)
        row = {"origin": candidate.origin, "estimate": candidate.estimate}
        row["behind"] = leaders[0].estimate - candidate.estimate
        rows.append(row | {"differs_on": float(level.space.mean(squares > DIFFERENT**2))})
    return rows
