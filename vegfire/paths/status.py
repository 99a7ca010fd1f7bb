"""How an attempt at a path can end."""

from __future__ import annotations

from enum import Enum

from vegfire.checkpoints import storable
from vegfire.errors import SolverError


@storable
class PathStatus(Enum):
    """Each value is what users are told."""

    CONVERGED = "converged"
    FOLD = "no path found: continuation in the start turns back at a fold"
    LINGERS = "no path found: from nearer the start, paths linger ever longer at another steady state"
    LEAVES_TARGET = "no path found: from nearer the start, paths settle at another state"
    STALLED = "stalled: Newton's method fails however short the step in the start"
    OUT_OF_STEPS = "stalled: continuation in the start used up its steps"
    HOPELESS = "skipped: on coarse grids its path is worth less than the best"
    DIVERTED = "skipped: a policy that aims for it gains by ending elsewhere"
    GAVE_UP = "skipped: no ascent ends there, and continuation in the start was slow"
    OUT_OF_TIME = "skipped: search.seconds had passed"
    #: The best policy of a search that is still under way.
    PROVISIONAL = "provisional: from coarse grids, with no estimate of its error"
    #: A policy whose value is what it earns in a simulation.
    SIMULATED = "not converged: a simulated policy, which a better one may beat; {cause}"
    #: The start was reached, but a later solve or check failed.
    FAILED = "{cause}"


class NoPath(SolverError):
    """Continuation in the start ended with this `status`."""

    def __init__(self, status: PathStatus) -> None:
        super().__init__(status.value)
        self.status = status
