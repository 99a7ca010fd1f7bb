"""The best plan from a start, with no target named: the search, refining its leader, and what to do if that fails."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import Field
from vegfire.discrete.strategy import Land
from vegfire.errors import Conclusive, InputError, SolverError
from vegfire.parallel import Clock, stage, warn
from vegfire.paths.constraints import require_admissible
from vegfire.paths.path import CanonicalPath, Outcome
from vegfire.paths.problem import Work
from vegfire.paths.status import PathStatus
from vegfire.paths.trajectory import Trajectory
from vegfire.policy import fallback
from vegfire.policy.destinations import Destinations
from vegfire.refinement.targets import require_planner
from vegfire.search.growth import require_bounded
from vegfire.search.policies import TOLERANCE, EarlierPath, under_best_uniform, under_controls, under_tax
from vegfire.search.search import SEARCH, Search, blank_path
from vegfire.search.standings import Candidate
from vegfire.steady.sources import Named
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem

#: Controls in the model's units, at some points and a time.
Controls = Callable[[Array], Callable[[float], Array]]
_PREVIOUS = "the plan on the coarser mesh"


@dataclass(frozen=True)
class SearchOptions:
    """The search ends after so many `seconds`. It is skipped if an `earlier` path leads to a plan, and otherwise has
    one more first guess if there are `controls`. `previous` is the best plan of this same run, before its mesh was
    refined."""

    seconds: float | None = None
    seed: int = 0
    earlier: EarlierPath | None = None
    controls: Controls | None = None
    previous: CanonicalPath | None = None


class Optimiser:
    """`on_progress` is given each better provisional path. All is collective."""

    def __init__(
        self,
        system: CanonicalSystem,
        start: Field,
        options: SearchOptions,
        on_progress: Callable[[CanonicalPath], None] | None = None,
    ) -> None:
        require_planner(system, has_targets=False)
        require_admissible(system.levels.study, start)
        self.system, self.start, self.options, self._on_progress = system, start, options, on_progress
        self.clock, self.starts = Clock(system.comm, options.seconds), start.on_levels(system.levels)
        self.starts = self.starts.states(system.levels.search.states)
        self.destinations, self._like = Destinations(system, start, self.starts), blank_path(system, self.starts)
        if isinstance(start, Named) and system.problem.parameters.forcing:
            warn(f"the start {start.label} is the steady state under the parameters' means over time")
        self.search = Search(system, self._like, self.clock, options.seed)
        #: The best distinct optima on coarse grids; those that could not be refined; and the user's own policies.
        self.finalists: list[Candidate] = []
        self._unrefined: list[Candidate] = []
        self._rivals: list[Candidate] = []
        self._may_simulate = True

    def best(self, rival: Trajectory | None = None) -> CanonicalPath:
        """For its value alone. A `rival`, from the search of a like problem, is the first guess. Raises SolverError if
        no path converges, since a policy that is only simulated says little of the best value."""
        self._may_simulate = False
        self.destinations.seeks_steady_state &= self.system.strategy.land is Land.SMALL
        self.run_search(rival=rival)
        path = self.plan()
        path.searched = self.search.summary()
        return path

    def from_earlier(self) -> CanonicalPath | None:
        """What the earlier path leads to, if one was given and that converges."""
        earlier = self.options.earlier
        return None if earlier is None else self._only_from(earlier, f"the guess {earlier.label}")

    def from_previous(self) -> CanonicalPath | None:
        """The same for the previous plan, whose search then stands for this one."""
        if self._previous is None or (path := self._only_from(self._previous, _PREVIOUS)) is None:
            return None
        assert self.options.previous is not None
        path.searched = self.options.previous.searched
        return path

    @cached_property
    def _previous(self) -> EarlierPath | None:
        """Only if refining has changed the search's own mesh. Else the search ends where it did before, and its
        checkpoint spares it the work."""
        previous = self.options.previous
        if previous is None or previous.system.levels.coarse.node_count == self._like.level.node_count:
            return None
        with suppress(InputError):  # a finer outline may reach beyond the coarser one
            return EarlierPath(self.system, previous)
        return None

    def go_uphill_from(self, earlier: EarlierPath, origin: str) -> None:
        """In place of a search. The optimum that it comes to, if any, is the one finalist."""
        with stage("Ascent"):
            self.search.enter_alone(origin, earlier.fitted(self._like))
        self.finalists = self.search.candidates

    def unpacked(self, packed: Array, origin: str, estimate: float) -> Candidate:
        """One that another optimiser of the same problem has found."""
        return Candidate(self._like.unpacked(packed), origin, estimate)

    def _only_from(self, earlier: EarlierPath, origin: str) -> CanonicalPath | None:
        self.go_uphill_from(earlier, origin)
        try:
            return self.first_finished(self.destinations.finished)
        except Conclusive:
            raise
        except SolverError:
            warn(f"{origin} led to no path, so the whole search is made")
        self.search = Search(self.system, self._like, self.clock, self.options.seed)
        return None

    def run_search(self, targets: Sequence[SteadyState] = (), rival: Trajectory | None = None) -> None:
        """It also aims for the `targets`."""
        given = [("the best path of a like problem", rival.u)] if rival else []
        given += [(_PREVIOUS, self._previous.fitted(self._like).u)] if self._previous else []
        if (controls := self.options.controls) is not None:
            try:
                guess, value = under_controls(self._like, controls(self._like.level.space.points))
                given.append(("the controls of [guess]", guess.u))
                self._rivals.append(Candidate(guess, given[-1][0], value))
            except SolverError as error:
                warn(f"the controls of [guess] are left out: {error}")
        with stage("Ascent"):
            self.search.run(lambda x: self._on_progress and self._on_progress(self.provisional(x)), targets, given)
            self.finalists = self.search.finalists()

    def plan(self) -> CanonicalPath:
        """The search's leader refined; or if that fails, the best that can be had. Raises SolverError if no policy can
        be carried out, or if there is no best one."""
        try:
            path: CanonicalPath | None = self.first_finished(self.destinations.finished)
            cause = "the leader of the search could not be refined"
        except Conclusive:
            raise
        except SolverError as error:
            path, cause = None, str(error)
        return self.at_least(path, cause)

    def at_least(self, path: CanonicalPath | None, cause: str, others: Sequence[Candidate] = ()) -> CanonicalPath:
        """That path, unless a policy is known to earn more: a finalist that could not be refined, a guess, or one of
        the `others`. Then the best plan that the monotone ascent leads to from those; and if there is no path, from
        simple policies too."""
        # The search has ranked those finalists above the path's own on the same grids, so any lead is worth following.
        rivals = [x for x in self._unrefined if self.beats(x.estimate, path, doubt=0)]
        rivals += [x for x in (*self._rivals, *others) if self.beats(x.estimate, path)]
        if path is not None and not rivals:
            return path
        if path is None:
            require_bounded(self._like)
        guesses = [x.path for x in rivals] + ([] if path else list(self._simple_policies()))
        with stage("Ascent"):
            policies, infeasible = fallback.ascended(guesses, self.system.tolerance)
        plans = [path] if path else []
        for policy in (x for x in policies[:1] if self.beats(x.estimate(), path, doubt=0)):
            try:
                plans.append(
                    self.destinations.finished(Candidate(policy.path, "a simulated policy", policy.estimate()))
                )
            except Conclusive:
                raise
            except SolverError as error:
                cause = str(error)
        best = max(plans, key=lambda x: x.value or 0.0, default=None)
        # A plan that is only simulated may gain a little by straining a constraint, so it must be clearly better.
        better = [x for x in policies if self.beats(x.estimate(), best)]
        if better and not self._may_simulate:
            raise SolverError(cause)
        plan = fallback.simulated_plan(self.system, self.start, better, cause) if better else None
        if best is None and self._may_simulate:
            simple = fallback.last_resort(self.system, self.start, self._like, [] if plan else guesses, cause)
            plan = max(filter(None, (plan, simple)), key=lambda x: x.value or 0.0, default=None)
        if plan is not None and self.beats(plan.value or 0.0, best):
            warn(f"the best plan is {plan.status}")
            return plan
        if best is None:
            reason = (None if policies else infeasible) or self.search.infeasible
            raise reason or SolverError(f"no policy that was tried can be carried out; {cause}")
        return best

    def beats(self, value: float, path: CanonicalPath | None, doubt: float = TOLERANCE) -> bool:
        """Whether a value is above the path's by more than the path's error and its own `doubt`, a share of J's size
        that is by default what coarse grids can explain."""
        if path is None or path.value is None or path.errors is None:
            return True
        return value > path.value + np.nan_to_num(path.errors.total) + doubt * path.errors.size

    def following(self, policy: dict[str, dict[str, float]], value: float) -> Candidate:
        """The guess for uniform rates, in the shape of the summary's `baselines`, that earn this value."""
        level, rates = self._like.level, np.array(list((policy.get("controls") or policy["tax"]).values()))
        if "controls" in policy:
            guess = under_controls(self._like, lambda _: level.space.tiled(rates))[0]
        else:
            guess = under_tax(self._like, rates / level.scale[level.states :])
        return Candidate(guess, "a uniform rate", value)

    def first_finished(self, method: Callable[[Candidate], CanonicalPath]) -> CanonicalPath:
        """The first of the finalists that can be refined in this way; SolverError if none can."""
        failure = self.search.infeasible or SolverError("no first guess led uphill to a path")
        for candidate in self.finalists[: SEARCH.finalists]:
            try:
                return method(candidate)
            except Conclusive:
                raise
            except SolverError as error:
                failure, worth = error, f"it seemed to earn about {candidate.estimate:.6g}"
                warn(f"the path from {candidate.origin} could not be refined: {error}; {worth}")
                self._unrefined.append(candidate)
        raise failure

    def _simple_policies(self) -> Iterator[Trajectory]:
        yield from (under_tax(self._like, x) for x in fallback.simple_taxes(self._like))
        with suppress(SolverError):
            yield under_best_uniform(self._like)

    def provisional(self, leader: Candidate) -> CanonicalPath:
        """On the study's mesh, as it is."""
        levels = self.system.levels
        fine = leader.path.on(levels.study, self.starts.on_study(levels))
        outcome = Outcome(PathStatus.PROVISIONAL, 1.0, Work(), leader.estimate, None, {}, fine.time_mesh.times)
        return CanonicalPath(self.system, self.start, None, replace(outcome, instants=fine.instants()))
