"""The records of continuation: what is varied, the points of a branch, and how a branch ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from vegfire.arrays import Array
from vegfire.checkpoints import storable
from vegfire.nonlinear.arclength import Point, StepControl


@dataclass(frozen=True)
class ParameterRange:
    """What is varied, how far and in what steps. Exact points are wanted at the `marks`."""

    name: str
    low: float
    high: float
    marks: Sequence[float]
    control: StepControl

    @property
    def span(self) -> float:
        return self.high - self.low


@storable
class Kind(Enum):
    """Of a point of a branch. Each value is what results call it."""

    STEP = "step"
    #: At a value that was asked for.
    EXACT = "exact"
    FOLD = "fold"
    BRANCH = "branch"
    HOPF = "hopf"


@storable
@dataclass
class TracedPoint:
    """A point of a branch. On a flat branch its `solution` has a single node.

    `kernel` holds the null vectors at a branch point; it is empty where the branch is the daughter of a pitchfork,
    or ends because a state dies out.
    """

    kind: Kind
    solution: Point
    defect: int
    multiplicity: int = 0
    frequency: float = 0.0
    kernel: Array | None = None

    @property
    def parameter(self) -> float:
        return self.solution.parameter

    @property
    def special(self) -> bool:
        return self.multiplicity > 0

    @property
    def is_crossing(self) -> bool:
        """Whether an eigenvalue crosses the strip's edge here, and does not just touch it."""
        return self.special and (self.kernel is None or len(self.kernel) > 0)


@storable
class Reason(Enum):
    """Why a branch stops. Each value says so in words."""

    LEAVES_RANGE = "leaves the range"
    CLOSES = "closes on itself"
    JOINS = "joins branch {detail}"
    MEETS_SYMMETRIC = "meets a more symmetric branch"
    REACHES_BOUND = "{detail} reaches its bound"
    VERTICAL = "turns vertical"
    OUT_OF_BUDGET = "out of budget"
    STALLS = "stalls"
    #: It was followed without spectra, so the cause is not known.
    UNCLASSIFIED = "ends"
    KNOWN = "known"
    NO_SPECTRUM = "has no spectrum"


@storable
@dataclass(frozen=True)
class End:
    reason: Reason
    detail: str = ""

    def __str__(self) -> str:
        return self.reason.value.format(detail=self.detail)


@storable
@dataclass
class TracedBranch:
    """A branch from its first point on. It is `depth` branch points away from a seed."""

    points: list[TracedPoint]
    flat: bool
    depth: int
    parent: int | None
    origin: str
    #: None while it is being traced.
    end: End | None = None
    #: For a branch through a seed, how it ends in the other direction.
    other_end: End | None = None
    #: On a flat branch, how many crossings the dispersion relation has predicted.
    predicted: int = 0
    #: The first points of the branches that leave this one, with the defect there; None until they have been sought.
    daughters: list[TracedPoint] | None = None

    @property
    def steps(self) -> int:
        return sum(not point.special for point in self.points)

    @property
    def is_listed(self) -> bool:
        return self.end is None or self.end.reason not in (Reason.KNOWN, Reason.NO_SPECTRUM)


def widened(point: Point, shape: tuple[int, int]) -> Point:
    """A point on all of a level's nodes, even if it is one of a flat branch."""
    return replace(
        point, u=np.broadcast_to(point.u, shape).copy(), tangent=np.broadcast_to(point.tangent, shape).copy()
    )
