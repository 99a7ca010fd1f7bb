"""Running the ecosystem forward under a policy, with PETSc's TS. It shares no time stepping with the path solver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import Field
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.plan import LARGE_LAND_NODES
from vegfire.discrete.settings import Settings
from vegfire.errors import InputError, SolverError
from vegfire.geometry.nodes import Nodes
from vegfire.linear import krylov
from vegfire.linear.matrices import compressed
from vegfire.parallel import advance, collectively, say, stage
from vegfire.paths.path import CanonicalPath
from vegfire.spacetime.adaptation import Monitor
from vegfire.spacetime.grading import Grading
from vegfire.spacetime.implicit_step import ImplicitStep
from vegfire.spacetime.time_mesh import time_interpolation
from vegfire.stack import MPI, PETSc, callback_errors
from vegfire.steady.sources import Source, as_field, require_same_frame, require_same_land
from vegfire.store.result import ROUNDING, StoredPath, between_times, within
from vegfire.system import CanonicalSystem

POLICIES = ("private", "open-access", "tax", "effort")
#: The times that are kept, and how often progress is reported.
SNAPSHOTS, REPORTS = 49, 6
#: Errors add up over the steps, so each gets this share of the tolerance, and each Newton solve this share of that.
STEP_SHARE = 1 / 30
#: A state that starts far under its scale may grow to matter, so errors are relative to it, down to this share.
SMALLEST_SIZE = 0.01
#: The relative tolerances of a step's Newton solve and of its linear solves.
NEWTON_RTOL, LINEAR_RTOL = 1e-7, 1e-4
#: The run ends once the discount factor is under this share of the tolerance.
TAIL_SHARE = 0.1
#: The first step, in onsets, is short because a start may be rough. The longest, in 1 / rho, resolves the discounting.
FIRST_STEP, LONGEST_STEP = 1e-4, 0.2
MAX_STEPS, STEPS_PER_INTERVAL, MAX_REJECTIONS = 20_000, 50, 50
#: Under a forcing no step is longer than those of a mesh which misses this share of its variation, and a snapshot is
#: kept for each interval of one that misses the second share, up to the last number.
MISSED_BY_STEPS, MISSED_BY_SNAPSHOTS, MOST_SNAPSHOTS = 1e-5, 1e-2, 300
#: Seasons never let the errors die down, so there each step is this many times as accurate. That is eased as the
#: discount factor falls, by up to the second factor.
STRICTER, MOST_EASING = 8, 100
#: A start is put at its held value where the exchange is this many times as fast as the first step.
HELD = 10
#: The imposed tax or effort at a time, on this rank's nodes.
Plan = Callable[[float], Array]


@dataclass(frozen=True)
class Simulation:
    """`value` is the discounted profit before any tax, which only moves money between harvesters and the state."""

    system: CanonicalSystem
    start: Field
    policy: str
    value: float
    steps: int
    times: Array
    #: `level.physical` at each of the times.
    snapshots: list[Array] = field(repr=False)
    level: SemiDiscreteSystem = field(repr=False)

    @property
    def constraints(self) -> dict[str, dict[str, Any]]:
        """Each one's largest violation at the `times`. No policy that is simulated knows of them. Collective."""
        level, entries = self.level, self.level.constraint_entries()
        violations = level.softening.violations(np.array(self.snapshots)[..., : level.states] / level.scale)
        for entry, worst in zip(entries.values(), level.space.maximum(violations.max(0)).tolist(), strict=True):
            entry["largest_violation"] = worst
        return entries

    def at(self, t: float) -> dict[str, Array]:
        """States, controls and profit at `system.points`, linear between `times`. Collective."""
        values = np.tensordot(time_interpolation(self.times, np.array([t]))[0], self.snapshots, 1)
        return self.level.named_fields(values)


def simulate(
    system: CanonicalSystem, start: Source, policy: str, path: CanonicalPath | StoredPath | None = None
) -> Simulation:
    """`policy` is "private", "open-access", or "tax" or "effort" to impose that of `path`."""
    if policy not in POLICIES or (path is None) != (policy in POLICIES[:2]):
        raise InputError(f"the policy must be private or open-access, or tax or effort with a path; not '{policy}'")
    origin, study = as_field(system, start), system.levels.study
    search = None if system.plan.is_large else system.levels.search
    run = Integration(study, search, system.settings, policy, None if path is None else _plan(system, policy, path))
    with stage("Simulation"):
        run.integrate(np.array(origin.on(study)[:, : study.states], order="C"))
    return Simulation(system, origin, policy, run.value, run.steps, run.times, run.snapshots, run.level)


def _plan(system: CanonicalSystem, policy: str, path: CanonicalPath | StoredPath) -> Plan:
    names = system.model.costate_names() if policy == "tax" else tuple(system.model.controls)
    if isinstance(path, StoredPath):
        label, nodes, known = f"{path.result.folder.name}:{path.id}", path.result.nodes, path.names
    else:
        level = path.system.levels.study
        label, nodes, known = "the path", level.space.nodes, level.physical_names
    if missing := [name for name in names if name not in known]:
        raise InputError(f"{label} has no field {missing[0]}, so it gives no {policy} for this model")
    require_same_frame(system, path.result.domain if isinstance(path, StoredPath) else path.system.plan.study, label)
    require_same_land(system, nodes, label)
    record = path.record if isinstance(path, StoredPath) else path.outcome.details
    if record.get("ends") and not (system.settings.end or np.inf) <= path.times[-1] * (1 + ROUNDING):
        raise InputError(f"{label} ends at t = {path.times[-1]:g}, so it gives no {policy} later; set time.end")
    instant, last = _instants(system, path, nodes, names, known), path.times[-1] if record.get("ends") else np.inf
    return lambda t: between_times(path.times, instant, within(path.times, record, min(t, last)))


def _instants(
    system: CanonicalSystem, path: CanonicalPath | StoredPath, nodes: Nodes, names: Sequence[str], known: Sequence[str]
) -> Callable[[int], Array]:
    space, columns = system.levels.study.space, [known.index(name) for name in names]
    if isinstance(path, CanonicalPath) and path.system.levels.study.space is space:
        return lru_cache(4)(lambda k: path.on_own_nodes(float(path.times[k]))[:, columns])
    matrix, reached = compressed(nodes.interpolation(space.points))
    collectively(system.comm, lambda: path.values if isinstance(path, StoredPath) else None)

    @lru_cache(4)
    def instant(k: int) -> Array:
        if isinstance(path, StoredPath):
            return matrix @ path.values[k, reached][:, columns]
        fields = path.at(path.times[k])
        return matrix @ np.stack([fields[name][reached] for name in names], -1)

    return instant


class Integration:
    """Adaptive third-order BDF steps, until discounting has made the rest negligible. Without a level `search` for
    multigrid to end on, a level is factorised unless it is split."""

    def __init__(
        self,
        level: SemiDiscreteSystem,
        search: SemiDiscreteSystem | None,
        settings: Settings,
        policy: str,
        plan: Plan | None,
    ) -> None:
        self.level, problem, self._plan, self._is_quiet = level.under(policy), level.problem, plan, False
        is_large = search is None and (level.comm.size > 1 or level.node_count >= LARGE_LAND_NODES / 2)
        self._inverse = ImplicitStep(
            self.level, search and search.under(policy), factorise_nothing=is_large and level.dimension == 2
        )
        self._accuracy, rho = STEP_SHARE * settings.tolerance, self.level.rho
        self._onset = Grading.onset_for(problem.scales.rate, self.level.slow_rate)
        self._horizon = settings.end or max(settings.horizon or 0, -np.log(TAIL_SHARE * settings.tolerance) / rho)
        self._latest = np.nan, self.level
        self._jacobian = self._at(0).jacobians()
        self.times = self._onset * np.expm1(np.linspace(0, np.log1p(self._horizon / self._onset), SNAPSHOTS))
        self._resolving = np.array([0, self._horizon])
        if forcing := problem.parameters.forcing:
            self._accuracy /= STRICTER
            monitor = Monitor(Grading(self._onset, rho, self._horizon), forcing.signal_at, False)
            counts = min(monitor.needed(MISSED_BY_SNAPSHOTS), MOST_SNAPSHOTS), monitor.needed(MISSED_BY_STEPS)
            self.times, self._resolving = (
                monitor.grading(SNAPSHOTS + x).mesh(SNAPSHOTS + x, MPI.COMM_SELF).times for x in counts
            )
        self.snapshots: list[Array] = []
        self.value, self.steps = 0.0, 0

    def integrate(self, u: Array, quietly: bool = False) -> None:
        level, horizon, self._is_quiet = self.level, self._horizon, quietly
        with np.errstate(all="ignore"):
            if not np.isfinite(self._at(0).profit(u)):
                regime = level.reaction.regime
                raise InputError(f"under the policy {regime} this model's controls or profit are not finite")
        self.snapshots.append(self._at(0).physical(u))
        for i, name in ((i, name) for i, name in enumerate(level.names) if name in level.structure.exchanging):
            is_held = level.reaction.fields[f"exchange:{name}"] * FIRST_STEP * self._onset > HELD
            u[is_held, i] = level.reaction.fields[f"outside:{name}"][is_held] / level.scale[i]
        x = krylov.as_vector(u, level.comm)
        ts, self._between = self._time_stepper(x), x.duplicate()
        with callback_errors():
            ts.solve(x)
        self.steps, reached = ts.getStepNumber(), ts.getTime()
        ts.destroy()
        self._inverse.close()
        if reached < horizon or not np.isfinite(self.value):
            raise SolverError(f"the time integration failed at t = {reached:.6g} of {horizon:.6g}")
        last = self.snapshots[-1]
        if level.end is None:
            beyond = level.space.mean(last[:, -1]) / level.rho
        else:
            beyond = level.space.mean(self._at(horizon).reaction.salvage(last[:, : level.states] / level.scale)[0])
        self.value = float(self.value + np.exp(-level.rho * horizon) * beyond)

    def _time_stepper(self, x: Any) -> Any:
        comm, ts = self.level.comm, PETSc.TS().create(self.level.comm)
        ts.setType("bdf")
        ts.setIFunction(self._residual, x.duplicate())
        mat = krylov.shell_matrix(self._inverse.multiply, x.getLocalSize(), comm)
        ts.setIJacobian(lambda _, t, u, speed, rate, *matrices: self._inverse.update(self._jacobian, rate), mat)
        ts.setPostStep(self._after_step)
        ts.setTimeStep(FIRST_STEP * self._onset)
        ts.setMaxTime(self._horizon)
        ts.setMaxSteps(MAX_STEPS + STEPS_PER_INTERVAL * len(self._resolving))
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        sizes = np.clip(self.level.space.maximum(abs(x.array_r.reshape(self.level.shape))), SMALLEST_SIZE, 1)
        self._tolerances = self._accuracy * np.array([1, sizes.min()])
        ts.setTolerances(*self._tolerances)
        ts.setMaxSNESFailures(-1)
        ts.setErrorIfStepFails(False)
        ts.getSNES().setTolerances(rtol=NEWTON_RTOL, stol=STEP_SHARE * self._accuracy)
        krylov.configure(ts.getSNES().getKSP(), self._inverse.precondition, self._inverse.exact, LINEAR_RTOL)
        longest = LONGEST_STEP / self.level.slow_rate
        defaults = {"ts_bdf_order": 3, "ts_adapt_dt_max": longest, "ts_max_step_rejections": MAX_REJECTIONS}
        krylov.set_from_options(ts, "simulation_", inherited=("ts_", "snes_", "ksp_"), defaults=defaults)
        return ts

    def _at(self, t: float) -> SemiDiscreteSystem:
        if self._latest[0] != t:
            level = self.level.when(t)
            self._latest = t, level if self._plan is None else level.imposing(self._plan(t))
        return self._latest[1]

    def _residual(self, _: Any, t: float, x: Any, speed: Any, f: Any) -> None:
        shape = self.level.shape
        out = self._at(t).residual(x.array_r.reshape(shape), f.array_w.reshape(shape), self._jacobian)
        out += self.level.mass @ speed.array_r.reshape(shape)

    def _after_step(self, ts: Any) -> None:
        """Adds the step's profit by the two-point Gauss rule, and takes the snapshots that it has passed."""

        def state(t: float) -> Array:
            ts.interpolate(t, self._between)
            return self._between.array_r.reshape(self.level.shape)

        first, last, taken = ts.getPrevTime(), min(ts.getTime(), self._horizon), self.snapshots
        for t in (first + last) / 2 + np.array([-1, 1]) * (last - first) / 12**0.5:
            self.value += (last - first) / 2 * np.exp(-self.level.rho * t) * self._at(t).profit(state(t))
        while len(taken) < len(self.times) and (t := min(self.times[len(taken)], self._horizon)) <= last:
            taken.append(self._at(t).physical(state(t)))
            if len(taken) % (len(self.times) // REPORTS) == 0 and not self._is_quiet:
                say(f"  t = {t:.4g} of {self._horizon:.4g}")
            if not self._is_quiet:
                advance("simulating", len(taken), len(self.times))
        if self.level.forcing:
            reach = np.interp(
                np.interp(last, self._resolving, counted := np.arange(len(self._resolving))) + 1,
                counted,
                self._resolving,
            )
            ts.setTimeStep(min(ts.getTimeStep(), max(reach - last, np.diff(self._resolving).min())))
            ts.setTolerances(*self._tolerances * np.exp(min(self.level.rho * last, np.log(MOST_EASING))))
