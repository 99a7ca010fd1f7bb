"""Exploring the network of branches: from seeds, through branch points, to a set depth and budget."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from vegfire.arrays import Array
from vegfire.checkpoints import Journal
from vegfire.discrete.faults import fault
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import SolverError
from vegfire.parallel import Comm, largest, parallel_map, say, warn
from vegfire.steady.branches import End, Kind, ParameterRange, Reason, TracedBranch, TracedPoint, widened
from vegfire.steady.problem import SteadyProblem, parameter_size, solve_steady
from vegfire.steady.switching import departures
from vegfire.steady.symmetry import SAME, Symmetries
from vegfire.steady.tracing import BranchTracer

#: Up to this many branches are traced at once, if each can have `POINTS_IN_BATCH`. It is fixed so that the result does
#: not depend on the number of ranks.
BATCH = 6
POINTS_IN_BATCH = 50
LONGEST_BRANCH = 400
#: Of a seed's points, its first direction may take this share.
FIRST_DIRECTION = 2 / 3
#: In the order of tracing, each generation counts as this much more defect.
DEFECT_PER_GENERATION = 2
#: A daughter is compared with the known branches at this step, once it has left its parent.
COMPARED_AT = 3
#: Newton steps from between two points of a branch.
NEAR_STEPS = 10
#: Two branch points are one if they are this near in the parameter, relative to its size, and in the scaled state.
TWIN_PARAMETER, TWIN_STATE = 1e-3, 0.02
#: Each branch takes dozens of points, so daughters are sought at the branch points of least defect alone: at one for
#: each so-many points left in the budget, or at `FEWEST_BRANCH_POINTS`.
POINTS_PER_DAUGHTER = 40
FEWEST_BRANCH_POINTS = 4
SECONDS_BETWEEN_CHECKPOINTS = 1


@dataclass
class BranchNetwork:
    """The `branches` found so far on a level. `groups` joins ranks that each have their own copy of the level, and
    share out the work."""

    level: SemiDiscreteSystem
    varied: ParameterRange
    groups: Comm
    journal: Journal
    depth: int
    budget: int
    #: Whether branches of the last generation, which have no daughters, get defects and special points.
    classify_last: bool = True
    branches: list[TracedBranch] = field(default_factory=list)
    waiting: list[TracedBranch] = field(default_factory=list)
    spent: int = 0

    def __post_init__(self) -> None:
        self.symmetries = Symmetries(self.level)

    def seed(self, u: Array, parameter: float, defect: int, origin: str) -> None:
        """Queues the branch through a solution."""
        flat = self.level.is_flat_state(u)
        start = self.level.space.mean(u)[None] if flat else u
        if point := BranchTracer(self.level, self.varied, flat).first_point(start, parameter, 1):
            self.waiting.append(TracedBranch([TracedPoint(Kind.EXACT, point, defect)], flat, 0, None, origin))

    def explore(self, until: int | None = None) -> None:
        """Traces the waiting branches and their descendants, those of least defect first, while the budget lasts. Flat
        ones are free. `until` stops it once there are that many branches."""
        while self.waiting and len(self.branches) != until:
            left = self.budget - self.spent
            if left < COMPARED_AT and not self.waiting[0].flat:
                return
            self.waiting.sort(key=lambda x: (not x.flat, x.points[0].defect + DEFECT_PER_GENERATION * x.depth))
            count = 1 if self.waiting[0].flat else min(BATCH, max(1, left // POINTS_IN_BATCH))
            batch, self.waiting = self.waiting[:count], self.waiting[count:]
            trace = partial(self._trace, limit=min(LONGEST_BRANCH, left // len(batch)))
            for branch in (x for x in parallel_map(self.groups, trace, batch) if x.is_listed):
                self.spent += 0 if branch.flat else branch.steps
                if not self._repeats(branch):
                    self._accept(branch)

    def holds(self, u: Array, parameter: float) -> bool:
        """Whether a solution, or an image of it, is on a known branch."""
        level = self.level.at(self.varied.name, parameter)
        for a, b in itertools.chain(*(itertools.pairwise(branch.points) for branch in self.branches)):
            low, high = sorted((a.parameter, b.parameter))
            if not low <= parameter <= high or low == high:
                continue
            share, first, last = (parameter - a.parameter) / (b.parameter - a.parameter), self._u(a), self._u(b)
            guess = (1 - share) * first + share * last
            if abs(level.space.mean(guess - u)).max() < level.space.norm(last - first) + SAME:
                attempt = solve_steady(level, guess, max_steps=NEAR_STEPS)
                if attempt and self.symmetries.same(u, attempt.u):
                    return True
        return False

    def _u(self, point: TracedPoint) -> Array:
        return widened(point.solution, self.level.shape).u

    def _repeats(self, branch: TracedBranch) -> bool:
        """Branches of one batch know nothing of each other, so one may be another from its far end."""
        plain = [point for point in branch.points if not point.special]
        return all(self.holds(self._u(x), x.parameter) for x in (plain[len(plain) // 4], plain[3 * len(plain) // 4]))

    def _list_once(self, branch: TracedBranch) -> None:
        """Flat branches go on through each other, so both meet the point where they cross. It stays on the one where an
        eigenvalue locates it, or else on the first."""
        for point in (x for x in branch.points if x.kind is Kind.BRANCH):
            for other, twin in self._twins(point):
                if other.flat:
                    owner, repeat = (other, twin) if point.is_crossing and not twin.is_crossing else (branch, point)
                    owner.predicted -= repeat.multiplicity * repeat.is_crossing
                    repeat.kind, repeat.multiplicity = Kind.STEP, 0
                    break

    def _accept(self, branch: TracedBranch) -> None:
        if branch.flat:
            self._list_once(branch)
        self.branches.append(branch)
        number, special = len(self.branches), len(branch.points) - branch.steps
        say(f"branch {number} ({branch.origin}): {branch.steps} points, {special} special; {branch.end}")
        for first in branch.daughters or []:
            origin = f"from branch {number} near {self.varied.name} = {first.parameter:.5g}"
            if not self.level.is_flat_state(first.solution.u):
                self.waiting.append(TracedBranch([first], False, branch.depth + 1, number - 1, origin))
            elif branch.flat:  # another flat branch, which is a seed like the first
                self.seed(first.solution.u, first.parameter, first.defect, origin)

    def _trace(self, branch: TracedBranch, limit: int) -> TracedBranch:
        """Follows a daughter away from its parent, or a seed both ways, and then seeks its own daughters."""
        first, settings = branch.points[0], (self.varied, self.depth, self.budget, self.classify_last, limit)
        known = [(other.origin, other.end, len(other.points)) for other in self.branches]
        key = "branch", settings, known, branch.origin, first.parameter, first.solution.u
        branch = self.journal.recall(key) or branch
        if branch.daughters is not None:
            return branch
        is_seed = branch.parent is None
        if is_seed and branch.other_end is None and self.holds(self._u(first), first.parameter):
            branch.end = End(Reason.KNOWN)
        while branch.end is None:
            allowed, may_turn_back = LONGEST_BRANCH if branch.flat else limit, is_seed and branch.other_end is None
            end = self._extend(branch, max(int(FIRST_DIRECTION * allowed), 1) if may_turn_back else allowed, key)
            if may_turn_back and end.reason not in (Reason.CLOSES, Reason.NO_SPECTRUM):
                branch.other_end = end
                branch.points.reverse()
                for point in (x.solution for x in branch.points):
                    point.tangent, point.slope = -point.tangent, -point.slope
            else:
                branch.end = end
        branch.daughters = self._daughters(branch) if branch.is_listed and branch.depth < self.depth else []
        self.journal.keep(key, branch)
        return branch

    def _extend(self, branch: TracedBranch, limit: int, key: tuple[object, ...]) -> End:
        """Adds points after the last, until it has `limit` or ends."""
        tracer = BranchTracer(self.level, self.varied, branch.flat, branch.points[0].solution.u)
        saved, predicted, last = time.monotonic(), branch.predicted, branch.points[-1]
        classify = self.classify_last or branch.depth < self.depth
        if branch.steps == 1 and classify:
            try:
                branch.points[0].defect = tracer.spectrum(branch.points[0].solution).defect
            except SolverError as error:
                warn(f"left out a branch ({branch.origin}): {error}")
                return End(Reason.NO_SPECTRUM)
        for found in tracer.points(last.solution) if classify else tracer.unclassified_points(last):
            branch.predicted = predicted + tracer.finder.predicted
            for point in found:
                branch.points.append(point)
                if end := self._end_at_last_point(tracer, branch):
                    return end
            if branch.steps >= limit:
                return End(Reason.OUT_OF_BUDGET)
            if largest(self.level.comm, time.monotonic() - saved) > SECONDS_BETWEEN_CHECKPOINTS:
                self.journal.keep(key, branch)
                saved = time.monotonic()
        if branch.points[-1].parameter in (self.varied.low, self.varied.high):
            return End(Reason.LEAVES_RANGE)
        if tracer.stopped_vertical or not classify:
            return End(Reason.VERTICAL if tracer.stopped_vertical else Reason.UNCLASSIFIED)
        with suppress(SolverError):
            if reached := tracer.at_bound(branch.points):
                branch.points.append(reached[1])
                return End(Reason.REACHES_BOUND, reached[0])
        return End(Reason.STALLS)

    def _end_at_last_point(self, tracer: BranchTracer, branch: TracedBranch) -> End | None:
        point = branch.points[-1]
        if point.kind in (Kind.BRANCH, Kind.FOLD) and not branch.flat:
            joined = next((other for other, _ in self._twins(point) if point.kind is Kind.BRANCH or other.flat), None)
            if joined is not None:  # the point belongs to the branch that it was found on first
                branch.points[-1] = TracedPoint(Kind.STEP, point.solution, point.defect)
                return End(Reason.JOINS, str([other is joined for other in self.branches].index(True) + 1))
            return None if point.is_crossing else End(Reason.MEETS_SYMMETRIC)
        if point.special:
            return None
        if branch.parent is not None and branch.steps == COMPARED_AT:
            return End(Reason.KNOWN) if self.holds(point.solution.u, point.parameter) else None
        return End(Reason.CLOSES) if tracer.has_closed(branch.points) else None

    def _twins(self, point: TracedPoint) -> Iterator[tuple[TracedBranch, TracedPoint]]:
        """The branch points of known branches that lie at this point."""
        reach, symmetries = TWIN_PARAMETER * parameter_size(point.parameter, self.varied.span), self.symmetries
        for branch in self.branches:
            for other in branch.points:
                if other.kind is Kind.BRANCH and abs(other.parameter - point.parameter) < reach:
                    gaps = (symmetries.distance(self._u(other), x @ self._u(point)) for x in symmetries.mirrors)
                    if min(gaps) < TWIN_STATE:
                        yield branch, other

    def _daughters(self, branch: TracedBranch) -> list[TracedPoint]:
        varied, problem = self.varied, SteadyProblem(self.level, None, self.varied.name, self.varied.span)
        origins = [x for x in branch.points if x.kind is Kind.BRANCH and fault(self.level, self._u(x)) is None]
        count = max(FEWEST_BRANCH_POINTS, (self.budget - self.spent) // POINTS_PER_DAUGHTER)
        return [
            TracedPoint(Kind.STEP, first, origin.defect)
            for origin in sorted(origins, key=lambda x: x.defect)[:count]
            for first in departures(problem, self.symmetries, origin, varied.control)
            if varied.low < first.parameter < varied.high
        ]
