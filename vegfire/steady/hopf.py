"""The cycles of a diagram: which Hopf points are followed, and the cycles at the values that were asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import SolverError
from vegfire.parallel import parallel_map, say, stage, warn
from vegfire.periodic.branches import CycleBranch, CycleTracer, Stop
from vegfire.periodic.cycle import Cycle
from vegfire.periodic.orbit import Orbit
from vegfire.steady.branches import Kind, ParameterRange, TracedBranch, TracedPoint, widened
from vegfire.system import CanonicalSystem

#: Patterned cycles are followed from so many Hopf points, by dimension, for each generation of branches. Those that
#: lie at the least defect come first. Flat cycles are always followed.
PATTERNED = {1: 2, 2: 1}
#: A branch that has returned to a Hopf point has come to the one whose period is within this share of its last.
SAME_PERIOD = 0.05


def cycle_branches(
    system: CanonicalSystem, varied: ParameterRange, branches: Sequence[TracedBranch], depth: int
) -> tuple[list[CycleBranch], int]:
    """The branches, and the number of Hopf points that were left unfollowed. Ranks share the work."""
    level = system.levels.search
    hopfs = [(k, x) for k, branch in enumerate(branches, 1) for x in branch.points if x.kind is Kind.HOPF]
    hopfs.sort(key=lambda x: (x[1].defect, x[0]))
    tracers = [] if level.is_soft or not depth else [(k, _tracer(level, varied, x)) for k, x in hopfs]
    chosen = [x for x in tracers if x[1].flat] + [x for x in tracers if not x[1].flat][
        : depth * PATTERNED[level.dimension]
    ]

    def followed(task: tuple[int, CycleTracer]) -> CycleBranch:
        points = list(task[1].points())
        say(f"{len(points) - 1} cycles from {varied.name} = {points[0].parameter:.6g}; the branch {task[1].end}")
        return CycleBranch(0, task[0], task[1].flat, (f"a Hopf point of branch {task[0]}", task[1].end.value), points)

    def kept(k: int) -> CycleBranch:
        key = "cycles", k, varied.name, varied.low, varied.high, varied.marks, chosen[k][1].birth
        return system.journal.once(key, lambda: followed(chosen[k]))

    with stage("Cycle"):
        found = parallel_map(system.comm, kept, range(len(chosen)))
    distinct = [x for k, x in enumerate(found) if not any(_is_reverse(x, other) for other in found[:k])]
    return [replace(x, id=k) for k, x in enumerate(distinct, 1)], len(hopfs) - len(chosen)


def cycles_on(system: CanonicalSystem, name: str, branches: Sequence[CycleBranch]) -> list[tuple[int, float, Cycle]]:
    """Those at the branches' exact points, each with its branch and its parameter. Collective."""
    cycles: list[tuple[int, float, Cycle]] = []
    for branch, point in ((x, point) for x in branches for point in x.points if point.u is not None):
        assert point.u is not None
        earlier = sum(x[:2] == (branch.id, point.parameter) for x in cycles)
        label = f"c{branch.id}-{name}{point.parameter:.6g}" + f"-{earlier + 1}" * bool(earlier)
        try:
            cycle = Cycle(system.at(name, point.parameter), Orbit(point.u, point.period), label, f"a branch in {name}")
        except SolverError as error:
            warn(f"the cycle {label} is left out: {error}")
        else:
            cycles.append((branch.id, point.parameter, cycle))
    return cycles


def _tracer(level: SemiDiscreteSystem, varied: ParameterRange, point: TracedPoint) -> CycleTracer:
    u, there = widened(point.solution, level.shape).u, level.at(varied.name, point.parameter)
    return CycleTracer(there, u, point.frequency, varied.name, (varied.low, varied.high), varied.marks)


def _is_reverse(first: CycleBranch, second: CycleBranch) -> bool:
    """Whether they join the same two Hopf points."""

    def arrives(a: CycleBranch, b: CycleBranch) -> bool:
        last, span = a.points[-1], abs(a.points[0].parameter - b.points[0].parameter)
        is_near = abs(last.parameter - b.points[0].parameter) < span / 2
        return is_near and math.isclose(last.period, b.points[0].period, rel_tol=SAME_PERIOD)

    both_return = first.ends[1] == second.ends[1] == Stop.RETURNS.value
    return both_return and first.flat == second.flat and arrives(first, second) and arrives(second, first)
