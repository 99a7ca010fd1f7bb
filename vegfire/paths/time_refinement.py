"""Refining a path's time mesh, on the search level, until its value is accurate enough."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vegfire.discrete.settings import FEWEST_INTERVALS
from vegfire.errors import SolverError
from vegfire.paths import checks
from vegfire.paths.correction import lagrangian
from vegfire.paths.family import ALIKE, CoarsePath, PathFamily
from vegfire.spacetime.grading import regular

#: The first accurate time mesh has this many intervals, or this many more than continuation ended on.
USUAL_INTERVALS, MAX_INTERVALS = 24, 400
#: The share of the tolerance that the time mesh may use, by dimension. In one, intervals are cheap.
TIME_SHARE = {1: 0.05, 2: 0.3}
#: The intervals grow by (error / allowed)^`GROWTH_POWER` times a margin, within these limits, to a multiple of 4.
GROWTH_POWER, GROWTH_MARGIN, GROWTH_LIMITS = 0.4, 1.1, (1.4, 2.5)
#: Richardson's estimate from two time meshes is multiplied by this.
SAFETY = 1.25
#: Two coarse meshes can agree by chance. So on the usual intervals this share of the correction always counts as error,
#: and on more of them a share that falls with this power.
CORRECTION_SHARE, CORRECTION_DECAY = 0.15, 1.5
#: A path has to end this near its target, in scaled units; one that slides, this many times as near.
AT_LAST, SLIDING_SLACK = 1e-3, 10
#: The share of the tolerance that the finite horizon may use.
HORIZON_SHARE = 0.1


@dataclass(frozen=True)
class TimeEstimate:
    """J on one time mesh: the scheme's own `value`, the `correction` to it, the `error` that is left then, and the
    `size` that errors are relative to."""

    intervals: int
    value: float
    size: float
    correction: float
    error: float = math.nan
    #: A forcing may jump, or be averaged late on, so under one only the second order is counted on.
    is_forced: bool = False

    @classmethod
    def of(cls, family: PathFamily, path: CoarsePath) -> TimeEstimate:
        form = path.problem.form
        value, size = form.value(path.u)
        correction = lagrangian(form, path.u, path.grid.grading.onset, family.terminal(path.grid).target) - value
        return cls(path.grid.intervals, value, size, correction if math.isfinite(correction) else 0.0)

    def judged_by(self, other: TimeEstimate) -> TimeEstimate:
        """With the error that follows from another mesh. Corrected values count as third order, though they are 4th."""
        order = 3 if self.correction and other.correction and not self.is_forced else 2
        change = abs(self.value + self.correction - other.value - other.correction)
        richardson = SAFETY * change / abs((regular(self.intervals) / regular(other.intervals)) ** order - 1)
        least = CORRECTION_SHARE * abs(self.correction) * min(1, USUAL_INTERVALS / self.intervals) ** CORRECTION_DECAY
        return replace(self, error=max(richardson, least))


def refine_in_time(
    family: PathFamily, path: CoarsePath, solved: bool, accuracy: float
) -> tuple[CoarsePath, TimeEstimate]:
    """The path on the user's intervals, or on as many as the tolerance needs. Unless it is `solved`, the given one is
    only a guess. `accuracy` is that of Newton's method."""
    asked, first = family.settings.intervals, path.grid.intervals
    if not solved or (asked and 1 / ALIKE < asked / first < ALIKE):
        path = resolve(family, path, max(FEWEST_INTERVALS, (asked or first) // 2), accuracy)
    estimate = TimeEstimate.of(family, path)
    intervals = asked or USUAL_INTERVALS + (first if first >= USUAL_INTERVALS else 0)
    while True:
        path = resolve(family, path, intervals, accuracy)
        estimate = TimeEstimate.of(family, path).judged_by(estimate)
        allowed = TIME_SHARE[family.level.dimension] * family.settings.tolerance * estimate.size
        if asked or not estimate.error > allowed or intervals >= MAX_INTERVALS:
            return path, estimate
        intervals = min(MAX_INTERVALS, more_intervals(intervals, estimate.error, allowed))


def more_intervals(intervals: int, error: float, allowed: float) -> int:
    """For a time mesh whose error is above what is allowed, which is nothing if the path earns nothing."""
    excess = error / allowed if allowed else math.inf
    return 4 * math.ceil(intervals * np.clip(GROWTH_MARGIN * excess**GROWTH_POWER, *GROWTH_LIMITS) / 4)


def resolve(family: PathFamily, path: CoarsePath, intervals: int, accuracy: float) -> CoarsePath:
    """Solves again on this many intervals, with a horizon that is long enough; SolverError if that fails."""
    grid = path.grid if intervals == path.grid.intervals else replace(path.grid, intervals=intervals)
    while True:
        if grid is not path.grid:
            path.problem.close()
            path = family.moved(path, grid)
        attempt = path.problem.solve(path.u.copy, accuracy)
        path, failure = replace(path, u=attempt.u), attempt.failure
        if not failure and checks.jumps_late(path.problem.form, path.u):
            failure = "the path lingers at another steady state"
        if not failure and _ends_at_target(family, path):
            return path
        if failure or (longer := family.lengthened(path)) is None:
            path.problem.close()
            failure = failure or "the path does not end at the target, however long the horizon"
            raise SolverError(f"on {intervals} time intervals {failure}")
        grid = longer


def _ends_at_target(family: PathFamily, path: CoarsePath) -> bool:
    distance, discount = family.distance(path), math.exp(-family.level.rho * path.grid.grading.horizon)
    is_near = distance <= AT_LAST * (SLIDING_SLACK if family.slides else 1)
    return is_near and distance * discount <= HORIZON_SHARE * family.settings.tolerance
