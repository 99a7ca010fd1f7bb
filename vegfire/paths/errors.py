"""The error of a path's value, part by part, and how that of its time mesh is judged."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace

from vegfire.checkpoints import storable
from vegfire.spacetime.grading import regular


@storable
@dataclass(frozen=True)
class ErrorBudget:
    """Estimates of what each approximation leaves in J; NaN if one could not be made. Tolerances are relative to
    `size`, which is J with every profit counted as positive."""

    size: float
    space: float = 0.0
    time: float = 0.0
    horizon: float = 0.0
    #: What Newton's method and the multipliers have left.
    solver: float = 0.0
    #: That of smoothing linear controls.
    regularisation: float = 0.0
    #: What a simulation of the policy has shown beyond all those.
    simulation: float = 0.0

    @property
    def parts(self) -> dict[str, float]:
        return {name: x for name, x in asdict(self).items() if name != "size"}

    @property
    def total(self) -> float:
        return sum(self.parts.values())


@dataclass(frozen=True)
class TimeErrorSettings:
    #: Richardson's estimate from two meshes is multiplied by this, as in Roache's grid convergence index.
    safety: float = 1.25
    #: Two coarse meshes can agree by chance. So on `few_intervals` this share of the correction always counts as error,
    #: and on more of them a share that falls with the power `decay`.
    correction_share: float = 0.15
    few_intervals: int = 24
    decay: float = 1.5
    #: What is oversold counts so many times: J has it in excess, and the tax, which was bent to get it, loses a few
    #: times as much when it is carried out.
    overselling: float = 5
    #: The correction takes the path for smooth, which under a record with a kink in every interval it is not. So on at
    #: least `many_intervals` it is dropped if it leaves two meshes this many times as far apart as they were.
    many_intervals: int = 200
    spoiling: float = 3
    #: This share of it then counts as error. The scheme's own was seen to be a tenth to a third of it.
    dropped_share: float = 0.25


TIME_ERROR = TimeErrorSettings()


@dataclass(frozen=True)
class TimeEstimate:
    """J on one time mesh: the scheme's own `value`, the `correction` to it, the `error` that is left then, and the
    `size` that errors are relative to."""

    intervals: int
    value: float
    size: float
    correction: float
    #: A forcing may jump, and a costate where a constraint binds, so then only the second order is counted on.
    is_smooth: bool
    #: What the scheme has earned by taking states under their lower bounds, which two meshes may well share.
    oversold: float = 0.0
    #: Whether the correction is for the time mesh alone, under a forcing; and whether it counts.
    may_be_spoilt: bool = False
    is_corrected: bool = True
    error: float = math.nan

    @property
    def corrected(self) -> float:
        return self.value + self.correction * self.is_corrected

    def judged_by(self, other: TimeEstimate) -> TimeEstimate:
        """With the error that follows from another mesh. Corrected values count as third order, though they are 4th."""
        order = 3 if self.correction and other.correction and self.is_smooth else 2
        gain = abs((regular(self.intervals) / regular(other.intervals)) ** order - 1)
        plain, gap = abs(self.value - other.value), abs(self.value + self.correction - other.value - other.correction)
        share = TIME_ERROR.correction_share * min(1, TIME_ERROR.few_intervals / self.intervals) ** TIME_ERROR.decay
        is_spoilt = self.may_be_spoilt and self.intervals >= TIME_ERROR.many_intervals
        if is_spoilt := is_spoilt and gap > TIME_ERROR.spoiling * plain:
            gap, share = plain, TIME_ERROR.dropped_share
        error = max(TIME_ERROR.safety * gap / gain, share * abs(self.correction))
        return replace(self, is_corrected=not is_spoilt, error=error + TIME_ERROR.overselling * self.oversold)

    def like(self, judged: TimeEstimate) -> TimeEstimate:
        """Corrected only if that one is, which has the same time mesh."""
        return replace(self, is_corrected=judged.is_corrected)
