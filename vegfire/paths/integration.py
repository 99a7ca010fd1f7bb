"""Running the ecosystem forward under a policy, with PETSc's TS. It shares no time stepping with the path solver."""

from __future__ import annotations

import itertools
import math
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from vegfire.arrays import Array, Mask
from vegfire.discrete.faults import overdrafts
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.readout import Readout
from vegfire.errors import CannotKeep, InputError, SolverError
from vegfire.linear import krylov
from vegfire.parallel import advance, say
from vegfire.paths.feedback import Plan
from vegfire.problem.pointwise import MOST_OVERDRAFT
from vegfire.spacetime.adaptation import Monitor
from vegfire.spacetime.grading import Grading
from vegfire.spacetime.implicit_step import ImplicitStep
from vegfire.stack import MPI, PETSc, callback_errors
from vegfire.store.result import ROUNDING


@dataclass(frozen=True)
class IntegrationSettings:
    #: Errors add up over the steps, so each gets this share of the tolerance.
    step_share: float = 1 / 30
    #: Newton's method ends with a step of this many times a time step's error, but of no more than the second, since it
    #: leaves only about the `linear_tolerance` of that. From the scheme's own forecast one step mostly does.
    last_newton_step: float = 20
    longest_last_step: float = 3e-3
    #: A state that starts far under its scale may grow to matter, so errors are relative to it, down to this share.
    smallest_size: float = 0.01
    #: The relative tolerance of the linear solves. What one leaves, Newton's next step takes up.
    linear_tolerance: float = 2e-2
    #: The run ends once the discount factor is under this share of the tolerance.
    tail_share: float = 0.1
    #: The first step, in onsets, is short because a start may be rough. The longest, in 1 / rho, resolves discounting.
    first_step: float = 1e-4
    longest_step: float = 0.2
    #: It fails after so many steps, and `rejections` more for each that a forcing needs; or after that many in a row.
    most_steps: int = 20_000
    rejections: int = 50
    #: Under a forcing no step is longer than those of a mesh which misses this share of its variation.
    missed_by_steps: float = 1e-5
    #: Seasons never let the errors die down, so there each step is this many times as accurate. That is eased as the
    #: discount factor falls, by up to `most_easing`.
    stricter: float = 8
    most_easing: float = 100
    #: Where only J is wanted, late errors count as little as late profits do. So the error of a step, and the longest
    #: step, grow by these powers of that easing.
    late_error: float = 0.5
    late_step: float = 0.25
    #: The times that are kept; under a forcing, up to `most_snapshots` more.
    snapshots: int = 49
    most_snapshots: int = 300
    #: A replayed plan that just uses up a stock overdraws it by its own error. A run is refused once its overdraft,
    #: times the discount factor, is above this many tolerances.
    overdrawn: float = 10
    #: A policy that must last is followed for up to this many horizons while a state that it could overdraw falls.
    lasting: float = 30
    #: A plan may be singular at the final time, as when it empties a stock. So within this share of that time a run is
    #: closed if it overdraws, fails, or stalls.
    closing: float = 0.003
    stalled_step: float = 1e-6


INTEGRATION = IntegrationSettings()
#: A time is just before or after a jump if it differs by this share.
JUST = 1e-10


class Integration:
    """Adaptive third-order BDF steps, until discounting has made the rest negligible. Without a level `search` for
    multigrid to end on, a small level is factorised. The steps are `looser` than the tolerance asks by this factor.
    The fields are kept at the given `times`, as far as the run lasts, which is at least up to the `horizon`. A run that
    `is_strict` is good enough under a forcing too to judge a path's error by."""

    def __init__(
        self,
        level: SemiDiscreteSystem,
        search: SemiDiscreteSystem | None,
        tolerance: float,
        policy: str,
        plan: Plan | None,
        looser: float = 1,
        times: Array | None = None,
        horizon: float | None = None,
        is_strict: bool = True,
    ) -> None:
        self.level, problem, self._plan, self._is_quiet = level.under(policy), level.problem, plan, False
        self._inverse = ImplicitStep.for_marching(self.level, search and search.under(policy))
        self._accuracy, rho = INTEGRATION.step_share * tolerance * looser, self.level.rho
        self._onset = Grading.onset_for(problem.scales.rate, self.level.slow_rate)
        self._horizon = level.end or max(horizon or 0, -np.log(INTEGRATION.tail_share * tolerance) / rho)
        #: Where the run ends early on a cycle: its period, and the profit of the last two laps.
        self._period, self._laps = 0.0, np.zeros(2)
        if plan and plan.repeats and (end := plan.repeats[0] + 2 * plan.repeats[1]) < self._horizon:
            self._horizon, self._period = end, plan.repeats[1]
        self._latest, self._jacobian = (np.nan, self.level), self.level.jacobians()
        if plan and plan.imposing:  # no price then joins the nodes
            self._jacobian = self.level.local_jacobians(1)
        self._when = lru_cache(1)(self.level.when)
        self.times = self._onset * np.expm1(
            np.linspace(0, np.log1p(self._horizon / self._onset), INTEGRATION.snapshots)
        )
        self._resolving, self._is_stepwise = np.array([0, self._horizon]), False
        if forcing := problem.parameters.forcing:
            self._accuracy /= INTEGRATION.stricter if is_strict else 1
            monitor = Monitor(Grading(self._onset, rho, self._horizon), forcing.signal_at, False)
            self._is_stepwise = forcing.is_stepwise(self._horizon) and not problem.structure.timed
            resolving = 0 if self._is_stepwise else monitor.needed(INTEGRATION.missed_by_steps)
            counts = min(monitor.needed(0.01), INTEGRATION.most_snapshots), resolving
            self.times, self._resolving = (
                monitor.grading(INTEGRATION.snapshots + x).mesh(INTEGRATION.snapshots + x, MPI.COMM_SELF).times
                for x in counts
            )
            self._resolving = self._resolving[[0, -1]] if self._is_stepwise else self._resolving
        self.times = self.times if times is None else times[times <= self._horizon * (1 + ROUNDING)]
        jumps = np.r_[plan.jumps if plan else (), forcing.knots(self._horizon, only_jumps=True) if forcing else ()]
        jumps = np.sort(jumps[jumps < self._horizon * (1 - JUST)])
        #: Steps end at each of these, and the scheme starts afresh. It is between the first two.
        self._jumps = deque([0.0, *jumps[np.diff(jumps, prepend=0) > JUST * jumps].tolist(), math.inf])
        #: At those times: the scaled states, and the columns of a `Readout`.
        self.states: list[Array] = []
        self.snapshots: list[Array] = []
        #: J; the same with every profit counted as positive; and what may lie beyond the horizon.
        self.value = self.size = self.tail_error = 0.0
        self.steps = 0
        self._feedback: Array | None = None
        #: The latest states and profit, once the final time is near.
        self._last: tuple[Array, float] | None = None
        #: When the dynamics first took a state through its lower bound, in words.
        self.overdraft: str | None = None
        self._allowed_overdraft, self._is_overdrawn = INTEGRATION.overdrawn * tolerance * max(looser, 1), False

    def integrate(self, u: Array, quietly: bool = False, must_last: bool = False) -> None:
        """Where a policy `must_last`, an overdraft also counts if it comes too late to change J."""
        level, horizon, self._is_quiet = self.level, self._horizon, quietly
        with np.errstate(all="ignore"):
            if not np.isfinite(self._at(0, u).profit(u)):
                regime = level.reaction.regime
                raise InputError(f"under the policy {regime} this model's controls or profit are not finite")
        self._keep(0, u)
        self._last_time = horizon * (INTEGRATION.lasting if must_last and level.end is None else 1)
        self._allowed_overdraft *= math.inf if self._plan and self._plan.may_overdraw else not must_last
        self._means = level.space.mean(u)
        u[:] = level.held(u, INTEGRATION.first_step * self._onset / 10)  # far within the first step
        with ExitStack() as self._cleanup:
            self._cleanup.callback(self._inverse.close)
            x = self._owned(krylov.as_vector(u, level.comm))
            ts, self._between = self._time_stepper(x), self._owned(x.duplicate())
            with callback_errors(), np.errstate(all="ignore"):
                ts.solve(x)
            self.steps, reached = ts.getStepNumber(), ts.getTime()
        if self._is_overdrawn:
            raise CannotKeep(f"{self.overdraft}, so this policy cannot be carried out and has no J")
        if reached < horizon and self._last is not None:
            self._close(reached, *self._last)
        elif reached < horizon or not np.isfinite(self.value):
            raise SolverError(f"the time integration failed at t = {reached:.6g} of {horizon:.6g}")

    def _close(self, reached: float, u: Array, profit: float) -> None:
        """Ends a run that has stopped just before the final time. The last profit counts for the rest, and as error."""
        rest = (self._horizon - reached) * math.exp(-self.level.rho * reached) * profit
        self._add_tail(u)
        self.value, self.tail_error = self.value + rest, abs(rest)
        while len(self.states) < len(self.times):
            self._keep(reached, u)

    def _owned(self, thing: Any) -> Any:
        """Left to Python, a parallel object would wait for PETSc's next clean-up."""
        self._cleanup.callback(thing.destroy)
        return thing

    def _time_stepper(self, x: Any) -> Any:
        comm, ts = self.level.comm, self._owned(PETSc.TS().create(self.level.comm))
        ts.setType("bdf")
        ts.setIFunction(self._residual, self._owned(x.duplicate()))
        mat = self._owned(krylov.shell_matrix(self._inverse.multiply, x.getLocalSize(), comm))
        ts.setIJacobian(lambda _, t, u, speed, rate, *matrices: self._inverse.update(self._jacobian, rate), mat)
        ts.setPostStep(self._after_step)
        ts.setTimeStep(min(INTEGRATION.first_step * self._onset, self._jumps[1]))
        ts.setMaxTime(self._last_time)
        ts.setMaxSteps(INTEGRATION.most_steps + INTEGRATION.rejections * (len(self._resolving) + len(self._jumps)))
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        sizes = np.clip(
            self.level.space.maximum(abs(x.array_r.reshape(self.level.shape))), INTEGRATION.smallest_size, 1
        )
        self._tolerances = self._accuracy * np.array([1, sizes.min()])
        self._set_tolerances(ts, 1)
        ts.setMaxSNESFailures(-1)
        ts.setErrorIfStepFails(False)
        krylov.configure(
            ts.getSNES().getKSP(), self._inverse.precondition, self._inverse.exact, INTEGRATION.linear_tolerance
        )
        defaults: dict[str, object] = {"ts_bdf_order": 3, "ts_max_step_rejections": INTEGRATION.rejections}
        defaults["snes_linesearch_type"] = "basic"  # a shorter step in time is the better cure
        krylov.set_from_options(ts, "simulation_", inherited=("ts_", "snes_", "ksp_"), defaults=defaults)
        return ts

    def _set_tolerances(self, ts: Any, easing: float) -> None:
        ts.setTolerances(*self._tolerances * easing)
        last_step = min(INTEGRATION.last_newton_step * self._accuracy * easing, INTEGRATION.longest_last_step)
        ts.getSNES().setTolerances(rtol=1e-7, stol=last_step)

    def _forced(self, t: float) -> SemiDiscreteSystem:
        """Under a forcing that only jumps, one view serves until the next jump."""
        is_held = self._is_stepwise and t <= self._horizon
        return self._when((self._jumps[0] + min(self._jumps[1], self._horizon)) / 2 if is_held else t)

    def _at(self, t: float, u: Array) -> SemiDiscreteSystem:
        t = min(max(t, self._jumps[0] * (1 + JUST)), self._jumps[1] * (1 - JUST))
        if self._latest[0] != t and self._plan and self._plan.imposing:
            self._latest = t, self._plan.imposing(self._forced(t), t)
        elif self._latest[0] != t or (self._plan and self._plan.feedback):
            level = self._forced(t)
            imposed, self._feedback = self._plan.answering(t, u) if self._plan else (None, None)
            self._latest = t, level if imposed is None else level.imposing(imposed)
        return self._latest[1]

    def _residual(self, _: Any, t: float, x: Any, speed: Any, f: Any) -> None:
        shape = self.level.shape
        u = x.array_r.reshape(shape)
        out = self._at(t, u).residual(u, f.array_w.reshape(shape), self._jacobian)
        out += self.level.mass @ speed.array_r.reshape(shape)
        if self._feedback is not None:
            self._jacobian.add_mass(self._feedback[None])

    def _profit(self, t: float, u: Array) -> float:
        return self._at(t, u).reporting(u).profit(u)

    def _keep(self, t: float, u: Array) -> None:
        self.states.append(u.copy())
        self.snapshots.append(Readout(self._at(t, u)).of(u))

    def _add_tail(self, u: Array) -> None:
        """The salvage value, or else the last lap or the last profit for ever."""
        level, discount = self._at(self._horizon, u), np.exp(-self.level.rho * self._horizon)
        if self._period:
            factor = np.exp(-level.rho * self._period)
            before, beyond = self._laps * [factor**2, factor] / (1 - factor) / discount
            self.tail_error = discount * abs(beyond - before)
        elif level.end is None:
            beyond = self._profit(self._horizon, u) / level.rho
            self.tail_error = discount * max(abs(beyond), self.size)
        else:
            beyond = level.space.mean(level.reaction.salvage(u)[0])
        self.value, self.size = float(self.value + discount * beyond), float(self.size + discount * abs(beyond))

    def _after_step(self, ts: Any) -> None:
        """Adds the step's profit by the two-point Gauss rule, and takes the snapshots that it has passed."""

        def state(t: float) -> Array:
            ts.interpolate(t, self._between)
            return self._between.array_r.reshape(self.level.shape)

        first, last, taken = ts.getPrevTime(), min(ts.getTime(), self._horizon), self.snapshots
        self._limit_step(ts, ts.getTime())
        if first >= last:
            return self._watch_bounds(ts, ts.getTime(), state(ts.getTime()))
        cuts = np.clip([first, *(self._horizon - self._period * np.array([2, 1])), last], first, last)
        for lap, (begin, end) in enumerate(itertools.pairwise(cuts), -1):
            for t in (begin + end) / 2 + np.array([-1, 1] * bool(end > begin)) * (end - begin) / 12**0.5:
                earned = (end - begin) / 2 * np.exp(-self.level.rho * t) * self._profit(t, state(t))
                self.value, self.size = self.value + earned, self.size + abs(earned)
                self._laps[lap] += earned * (lap >= 0)
        was_overdrawn = self.overdraft is not None
        self._watch_bounds(ts, last, state(last))
        if self.level.end and 0 < self._horizon - last < INTEGRATION.closing * self._horizon:
            self._last = state(last).copy(), self._profit(last, state(last))
            if last - first < INTEGRATION.stalled_step * self._horizon or (self.overdraft and not was_overdrawn):
                ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)
        if last == self._horizon:
            self._add_tail(state(last))
        while len(taken) < len(self.times) and (t := min(self.times[len(taken)], self._horizon)) <= last:
            self._keep(t, state(t))
            if not self._is_quiet:
                advance("simulating", len(taken), len(self.times))
                if len(taken) % (len(self.times) // 6) == 0:
                    say(f"  t = {t:.4g} of {self._horizon:.4g}")
        self._step_to_jump(ts, ts.getTime())

    def _limit_step(self, ts: Any, t: float) -> None:
        """The length and the error of the one that begins at t."""
        easing = math.exp(min(self.level.rho * t, math.log(INTEGRATION.most_easing)))
        lateness = easing if len(self.times) == 1 else 1
        longest = INTEGRATION.longest_step / self.level.slow_rate * lateness**INTEGRATION.late_step
        if self.level.forcing and t < self._horizon:
            k = min(int(self._resolving.searchsorted(t, "right")), len(self._resolving) - 1)
            longest = min(longest, np.diff(self._resolving[k - 1 : k + 2]).min())
        ts.setTimeStep(min(ts.getTimeStep(), longest))
        self._set_tolerances(ts, easing if self.level.forcing else lateness**INTEGRATION.late_error)

    def _step_to_jump(self, ts: Any, t: float) -> None:
        if t >= self._jumps[1] * (1 - JUST):
            self._jumps.popleft()
            if self._plan and self._plan.on_jump:
                self._plan.on_jump(self._jumps[0], ts.getSolution().array_r.reshape(self.level.shape).copy())
            ts.restartStep()
        if (gap := self._jumps[1] - t) < 2 * (step := ts.getTimeStep()):
            ts.setTimeStep(gap if gap <= step else gap / 2)

    def _watch_bounds(self, ts: Any, t: float, u: Array) -> None:
        """Ends the run if it is overdrawn, or once it is past the horizon and in no danger of that."""
        depths = self.level.space.maximum(np.maximum(self.level.reaction.lower - u, 0))
        if depths.any():  # a run that has blown up fails by itself
            depths = np.nan_to_num(overdrafts(self._at(t, u), u), posinf=0)
        if self.overdraft is None and depths.max() > MOST_OVERDRAFT:
            self.overdraft = (
                f"the dynamics take {self.level.names[depths.argmax()]} through its lower bound by t = {t:.3g}"
            )
        if self.overdraft and np.exp(-self.level.rho * t) * (depths * self._worth(t)).max() > self._allowed_overdraft:
            self._is_overdrawn = True
        before, self._means = self._means, self.level.space.mean(u)
        if self._is_overdrawn or (t >= self._horizon and not (self._drained(t, u) & (self._means < before)).any()):
            ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)

    def _worth(self, t: float) -> Array | float:
        """That of a unit of each state, as a share of what it was at first, as far as a tax shows that it has
        fallen."""
        if self._plan is None or self.level.reaction.regime != "tax":
            return 1.0
        first, now = (self.level.space.mean(abs(self._plan.imposed(x))) for x in (0, t))
        return np.minimum(np.divide(now, first, out=np.ones(len(now)), where=first > 0), 1)

    def _drained(self, t: float, u: Array) -> Mask:
        """Which states would go on falling at their lower bounds."""
        view, lower = self._at(t, u), self.level.reaction.lower
        emptied = (np.where(is_own, lower - 1, u) for is_own in np.eye(len(lower), dtype=bool))
        return np.array([overdrafts(view, x)[i] > MOST_OVERDRAFT for i, x in enumerate(emptied)])
