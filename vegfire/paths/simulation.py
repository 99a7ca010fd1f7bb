"""Running the ecosystem forward under a policy, with PETSc's TS. It shares no time stepping with the path solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.landscape import Landscape
from vegfire.discrete.nodes import Array
from vegfire.discrete.system import CanonicalSystem
from vegfire.errors import InputError, SolverError
from vegfire.files.result import StoredPath, between_times
from vegfire.linear.grid import hats
from vegfire.linear.krylov import configure, shell_matrix
from vegfire.linear.steady import SteadySolver
from vegfire.paths.path import CanonicalPath
from vegfire.paths.schedule import Schedule
from vegfire.ranks import everywhere, say, stage
from vegfire.stack import PETSc, callback_errors
from vegfire.steady.sources import Source, landscape, require_same_land

POLICIES = ("private", "open-access", "tax", "effort")
SNAPSHOTS = 49
#: The imposed tax or effort at a time, on this rank's nodes.
Plan = Callable[[float], Array]


@dataclass(frozen=True)
class Simulation:
    """`value` is the discounted profit before any tax, which only moves money between harvesters and the state."""

    system: CanonicalSystem
    start: Landscape
    policy: str
    value: float
    steps: int
    times: Array
    _values: list[Array] = field(repr=False)
    _mesh: Discretisation = field(repr=False)

    def at(self, t: float) -> dict[str, Array]:
        """States, controls and profit at `system.points`, linear between `times`. Collective."""
        values = np.tensordot(hats(self.times, np.array([t]))[0], self._values, 1)
        return dict(zip(self._mesh.physical_names, self._mesh.space.gather(values).T, strict=True))


def simulate(
    system: CanonicalSystem, start: Source, policy: str, path: CanonicalPath | StoredPath | None = None
) -> Simulation:
    """`policy` is "private", "open-access", or "tax" or "effort" to impose that of `path`."""
    if policy not in POLICIES or (path is None) != (policy in POLICIES[:2]):
        raise InputError(f"the policy must be private or open-access, or tax or effort with a path; not '{policy}'")
    origin = landscape(system, start)
    mesh, base = system._fine.under(policy), system._base.under(policy)
    plan = None if path is None else _plan(system, policy, path)
    u = np.array(origin._on(system._fine)[:, : mesh.states], order="C")
    with stage("Simulation"):
        run = _Run(system, mesh, base, plan)
        run.integrate(u)
    return Simulation(system, origin, policy, run.value, run.steps, run.times, run.snapshots, mesh)


def _plan(system: CanonicalSystem, policy: str, path: CanonicalPath | StoredPath) -> Plan:
    mesh, model = system._fine, system.model
    names = model.costate_names() if policy == "tax" else tuple(model.controls)
    if isinstance(path, StoredPath):
        label, nodes, known = f"{path.result.folder.name}:{path.id}", path.result._nodes, path.names
    else:
        label, nodes, known = f"the path to {path.target.id}", path.system._fine.space.nodes, tuple(path.at(0))
    if missing := [name for name in names if name not in known]:
        raise InputError(f"{label} has no field {missing[0]}, so it gives no {policy} for this model")
    require_same_land(system, nodes, label)
    everywhere(system.comm, lambda: path.at(0) if isinstance(path, StoredPath) else None)
    spread, times = nodes.interpolation(mesh.space.points), path.times

    @lru_cache(4)
    def instant(k: int) -> Array:
        fields = path.at(times[k])
        return spread @ np.stack([fields[name] for name in names], -1)

    return partial(between_times, times, instant)


class _Run:
    """Adaptive third-order BDF steps, until discounting has made the rest negligible."""

    def __init__(self, system: CanonicalSystem, mesh: Discretisation, base: Discretisation, plan: Plan | None) -> None:
        self.mesh, self.plan, self.solver = mesh, plan, SteadySolver(mesh, base)
        self.accuracy, self.onset = system.tolerance / 30, Schedule.onset_for(system._scales.rate, mesh.rho)
        self.horizon = max(system.horizon or 0, np.log(10 / system.tolerance) / mesh.rho)
        self.times = self.onset * np.expm1(np.linspace(0, np.log1p(self.horizon / self.onset), SNAPSHOTS))
        self.rates, self.blocks = np.empty(mesh.shape), np.empty((*mesh.shape, mesh.shape[1]))
        self.snapshots: list[Array] = []
        self.value, self.steps = 0.0, 0

    def at(self, t: float) -> Discretisation:
        return self.mesh if self.plan is None else self.mesh.imposing(self.plan(t))

    def residual(self, _: Any, t: float, x: Any, speed: Any, f: Any) -> None:
        mesh, u, out = self.mesh, x.array_r.reshape(self.mesh.shape), f.array_w.reshape(self.mesh.shape)
        self.at(t).reaction.linearise(u, self.rates, self.blocks)
        mesh.diffusion.matrix.apply(u, out)
        out += mesh.diffusion.weigh(speed.array_r.reshape(mesh.shape) - self.rates)

    def jacobian(self, _: Any, t: float, x: Any, speed: Any, shift: float, *matrices: Any) -> None:
        self.solver.update(self.mesh, self.blocks, shift)

    def integrate(self, u: Array) -> None:
        mesh, comm, rho = self.mesh, self.mesh.comm, self.mesh.rho
        with np.errstate(all="ignore"):
            if not np.isfinite(self.at(0).profit(u)):
                raise InputError(
                    f"under the policy {mesh.reaction.regime} this model's controls or profit are not finite"
                )
        x = PETSc.Vec().createWithArray(u.reshape(-1), (u.size, None), comm=comm)
        between, ts = x.duplicate(), PETSc.TS().create(comm)
        ts.setType("bdf")
        ts.setIFunction(self.residual, x.duplicate())
        ts.setIJacobian(self.jacobian, shell_matrix(self.solver.multiply, u.size, comm))
        ts.setTimeStep(1e-4 * self.onset)
        ts.setMaxTime(self.horizon)
        ts.setMaxSteps(20_000)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setTolerances(self.accuracy, self.accuracy)
        ts.setMaxSNESFailures(-1)
        ts.setErrorIfStepFails(False)
        ts.getSNES().setTolerances(rtol=1e-7, stol=self.accuracy / 30)
        configure(ts.getSNES().getKSP(), self.solver.precondition, self.solver.exact, 1e-4, 100)
        options = PETSc.Options()
        defaults = {"ts_bdf_order": 3, "ts_adapt_dt_max": 0.2 / rho, "ts_max_step_rejections": 50}
        for name, value in defaults.items():
            if name not in options:
                options[name] = value
        ts.setFromOptions()

        def state(t: float) -> Array:
            ts.interpolate(t, between)
            return between.array_r.reshape(mesh.shape)

        def after_step(_: Any) -> None:
            first, last = ts.getPrevTime(), min(ts.getTime(), self.horizon)
            for t in (first + last) / 2 + np.array([-1, 1]) * (last - first) / 12**0.5:
                self.value += (last - first) / 2 * np.exp(-rho * t) * self.at(t).profit(state(t))
            while len(self.snapshots) < SNAPSHOTS and (t := min(self.times[len(self.snapshots)], self.horizon)) <= last:
                self.snapshots.append(self.at(t).physical(state(t)))
                if len(self.snapshots) % 8 == 0:
                    say(f"  t = {t:.4g} of {self.horizon:.4g}")

        self.snapshots.append(self.at(0).physical(u))
        ts.setPostStep(after_step)
        with callback_errors():
            ts.solve(x)
        self.steps, reached = ts.getStepNumber(), ts.getTime()
        ts.destroy()
        if reached < self.horizon or not np.isfinite(self.value):
            raise SolverError(f"the time integration failed at t = {reached:.6g} of {self.horizon:.6g}")
        self.value = float(self.value + np.exp(-rho * self.horizon) / rho * mesh.space.mean(self.snapshots[-1][:, -1]))
