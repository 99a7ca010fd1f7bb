"""Solving the all-at-once form on one mesh, from a guess: uphill as far as need be, and then by Newton's method."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vegfire.arrays import Array
from vegfire.ascent.climbing import Insistence, uphill
from vegfire.ascent.flow import FLOW, Climbed, can_flow, flow
from vegfire.ascent.keeping import MULTIPLIERS, kept, unsettled_worth
from vegfire.ascent.monotone import ascend
from vegfire.ascent.newton import ISOLATED, NEUTRAL, DiscountedProblem
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import CannotKeep, Conclusive, SolverError, TooSharp
from vegfire.nonlinear.hardening import hardened
from vegfire.nonlinear.newton import Attempt, Status
from vegfire.parallel import say
from vegfire.paths.linear_solvers import Coarser, preconditioners
from vegfire.paths.problem import PathProblem, Work
from vegfire.paths.trajectory import Trajectory
from vegfire.problem.control_problem import SEARCH_SOFTNESS
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.preconditioners import InSpace, InTime
from vegfire.system import CanonicalSystem


@dataclass(frozen=True)
class SolvingSettings:
    #: The steps of an ascent from a rough guess, and of the flow from one that was solved on another mesh. Among
    #: neutral modes the flow goes on so many times, for twice as long each time, while Newton's method fails.
    rough_steps: int = 32
    good_steps: int = 12
    doublings: int = 3
    #: The first of those flows ends once it is calm, with a step of under this share of Newton's last.
    handing_over: float = 0.15
    #: The monotone ascent's steps as the last resort.
    last_steps: int = 60
    #: Newton steps while there is something else to try, and when there is not.
    first_newton_steps: int = 8
    last_newton_steps: int = 40
    #: A path that arrives at a steady state is solved in its largest entry, to this share of the tolerance. The same
    #: share of that counts as the relative error in J, which is a mean.
    accuracy: float = 0.1
    #: Among kinks the last step's mean square is at most this share of the tolerance, since a longer one crosses them.
    last_step_among_kinks: float = 1e-2
    #: The share of the tolerance by which a constraint may be violated.
    violation: float = 0.5


SOLVING = SolvingSettings()
#: No more can be asked of Newton's method than this, which is rounding.
NEWTON_FLOOR = 1e-11

Climb = Callable[[Trajectory], Climbed]


class PathSolver:
    """Its iterations are added to `work`. Constraints are kept strictly only on the study's level, and if it
    `gives_result`. All is collective over each path's layout."""

    def __init__(self, system: CanonicalSystem, work: Work, gives_result: bool = True) -> None:
        self._gives_result = gives_result
        self._system, self._strategy, self._tolerance, self.work = system, system.strategy, system.tolerance, work
        #: What the last solve on the study's level may have left in J.
        self.error = 0.0
        #: The last problem that was solved by multigrid in time. Its factors serve the finer level.
        self._factorised: PathProblem | None = None

    def solved(self, path: Trajectory, is_rough: bool = False, softness: float | None = None) -> Trajectory:
        """Keeping its constraints, and at the system's own softness unless another is given. A guess that `is_rough` is
        no solution on any mesh. Raises SolverError."""
        level = path.level.softened(softness or self._system.levels.search.softness)
        say(f"  solving on {level.node_count:,} nodes and {path.intervals} intervals")
        is_result = self._gives_result and level.space is self._system.levels.study.space
        latest, is_new, leeway = path, True, 1 if is_result else MULTIPLIERS.give

        def stationary(guess: Trajectory, may_fall_back: bool = True) -> Trajectory:
            nonlocal is_new
            climbs, is_new = self._climbs(guess, is_rough and is_new, is_new), False
            return self._stationary(guess, list(climbs), may_fall_back)

        def at(softened: SemiDiscreteSystem, u: Array) -> Attempt:
            nonlocal latest
            allowed = SOLVING.violation * self._tolerance * (softened.softness / level.softness if level.is_soft else 1)
            guess = replace(latest, level=softened, u=u)
            try:
                latest = kept(guess, stationary, allowed, leeway, partial(stationary, may_fall_back=False))
            except (CannotKeep, Conclusive):
                raise
            except SolverError as error:
                return Attempt(u, 0, Status.REJECTED, str(error))
            return Attempt(latest.u, 0, Status.CONVERGED)

        if not (attempt := hardened(level, path.u, at, path.level.softness)):
            cause = f"on {level.node_count:,} nodes and {path.intervals} time intervals {attempt.failure}"
            is_too_sharp = level.is_soft and latest is not path and latest.level.softness <= SEARCH_SOFTNESS
            raise TooSharp(cause, latest.level.softness) if is_too_sharp else SolverError(cause)
        self.error += unsettled_worth(latest) if is_result else 0.0
        return latest

    def close(self) -> None:
        if self._factorised is not None:
            self._factorised.close()
        self._factorised = None

    def _climbs(self, path: Trajectory, is_rough: bool, is_new: bool) -> Iterator[Climb | None]:
        """What precedes each try of Newton's method; None for nothing. A guess `is_new` on its mesh."""
        steps = SOLVING.rough_steps if is_rough else SOLVING.good_steps
        if path.arrives and self._strategy.shares_time:
            yield None
            return
        if self._strategy.has_neutral_modes and can_flow(path) and not path.arrives:
            yield from [None] * (not is_new)
            if is_new and path.binds:
                yield partial(_damped_flow, steps=steps)
            elif is_new:
                yield partial(_flow, steps=steps, enough=min(SOLVING.handing_over * self._last_step, FLOW.calm))
                yield from (partial(_flow, steps=2 * steps << k) for k in range(SOLVING.doublings))
        else:
            yield partial(uphill, steps=steps, insistence=Insistence.ALWAYS) if is_rough else None
        yield self._ascended

    def _ascended(self, path: Trajectory) -> Climbed:
        """If the policy cannot even be simulated, the time mesh damps from then on."""
        ascent = partial(ascend, steps=SOLVING.last_steps, enough=self._last_step / 2, work=self.work)
        climbed = ascent(path)
        return (
            climbed if climbed.stages is not None or path.grading.is_damped or path.arrives else ascent(path.damped())
        )

    def _stationary(self, path: Trajectory, climbs: list[Climb | None], may_fall_back: bool) -> Trajectory:
        for left, climb in reversed(list(enumerate(reversed(climbs)))):
            is_near = True
            if climb is not None:
                is_near = (climbed := climb(path)).is_settled
                path = climbed.path if is_near or climbed.stages is not None else path
            if left and not is_near:
                continue  # Newton's method would take far longer to fail
            problem, attempt = self._by_newton(path, not left, may_fall_back and is_near and not left)
            if attempt:
                solved = path.solving(problem.form, attempt.u)
                self._judge(path, solved)
                return solved
        if (
            climb is not None
            and not path.arrives
            and climbed.size < math.sqrt(SOLVING.last_step_among_kinks * self._tolerance)
        ):
            # Newton's method jumps to and fro across kinks, where the ascent has found the top.
            self.error = abs(path.form().value(path.u)[0] - climbed.earned)
            return path
        raise SolverError(attempt.failure)

    def _by_newton(self, path: Trajectory, is_last: bool, may_fall_back: bool) -> tuple[PathProblem, Attempt]:
        steps = SOLVING.last_newton_steps if is_last else SOLVING.first_newton_steps
        levels = self._system.levels
        if path.arrives:
            problem = PathProblem(path.form(), preconditioners(path, self._coarser(path)), self.work)
            problem.has_dear_iterations = isinstance(problem.preconditioner, InSpace)
            is_guess = levels.study_is_finer and path.level.space is levels.search.space
            tolerance = max(self._tolerance * (1 if is_guess else SOLVING.accuracy), NEWTON_FLOOR)
        else:
            problem, tolerance = DiscountedProblem(path, self.work), self._last_step
            steps = SOLVING.first_newton_steps if self._strategy.has_neutral_modes else steps
        attempt = problem.solve(path.u, tolerance, steps, may_fall_back)
        if attempt and path.arrives and path.level.space is levels.search.space:
            self._factorised, self._solution = problem, attempt.u
        else:
            problem.close()
        return problem, attempt

    def _coarser(self, path: Trajectory) -> Coarser | None:
        """For a path on the finer level, that on the search level."""
        levels, coarse = self._system.levels, self._factorised
        if coarse is None or path.level.space is levels.search.space or coarse.form.jacobian.slopes:
            self.close()
            return None
        in_time = coarse.preconditioner if isinstance(coarse.preconditioner, InTime) else InTime(path.grading)

        def prepared() -> tuple[AllAtOnceForm, InTime]:
            coarse.form.residual(self._solution, np.empty(self._solution.shape))
            in_time.update(coarse.form)
            return coarse.form, in_time

        return Coarser(prepared, levels.demand(path.intervals).per_rank)

    @property
    def _last_step(self) -> float:
        share = (NEUTRAL if self._strategy.has_neutral_modes else ISOLATED).last_step
        has_kinks = self._strategy.has_kinks or self._strategy.is_constrained
        return math.sqrt(self._tolerance * min(share, SOLVING.last_step_among_kinks if has_kinks else 1))

    def _judge(self, guess: Trajectory, solved: Trajectory) -> None:
        """Neutral modes never quite settle, so there all that Newton's method has changed in J counts as its error.
        Where a constraint binds, its steps have been far shorter."""
        if solved.level.space is self._system.levels.study.space:
            is_neutral = self._strategy.has_neutral_modes and not (solved.arrives or solved.binds)
            self.error = abs(solved.estimate() - guess.estimate()) if is_neutral else 0.0


def _flow(path: Trajectory, steps: int, enough: float = 0.0) -> Climbed:
    """Momentum builds up what the multigrid cycle gets wrong, so a flow that does not settle is tried by GMRES. And
    long intervals ring where a forcing jumps from one to the next. If that throws the flow off, the time mesh damps
    from then on, which costs more intervals."""
    if not (flowed := flow(path, steps, enough=enough)).is_settled:
        flowed = flow(path, steps, by_gmres=True)
    if flowed.is_settled or path.grading.is_damped or not path.level.forcing:
        return flowed
    return damped if (damped := flow(path.damped(), steps, is_rough=True)).is_settled else flowed


def _damped_flow(path: Trajectory, steps: int) -> Climbed:
    """Where a constraint binds, the flow only settles on a time mesh that damps."""
    flowed = flow(path.damped(), steps)
    return replace(flowed, path=replace(flowed.path, grading=path.grading))
