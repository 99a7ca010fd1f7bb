"""Branches and bifurcation diagrams as users see them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vegfire.checkpoints import Journal
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.plan import REFINEMENT
from vegfire.discrete.readout import Readout
from vegfire.errors import InputError, SolverError
from vegfire.geometry.domain import Box
from vegfire.nonlinear.arclength import StepControl
from vegfire.parallel import parallel_map, say, stage, warn
from vegfire.periodic.branches import CycleBranch
from vegfire.periodic.cycle import Cycle
from vegfire.steady import hopf, named
from vegfire.steady.branches import Kind, ParameterRange, Reason, TracedBranch, TracedPoint, widened
from vegfire.steady.curves import Curve, CurveTracer, Seed
from vegfire.steady.guesses import cosine, cosine_numbers
from vegfire.steady.network import NEAR_STEPS, BranchNetwork
from vegfire.steady.problem import solve_steady
from vegfire.steady.regions import regions
from vegfire.steady.search import Effort, Search, flat_states
from vegfire.steady.sources import Source, require_room_for_modes, root_of
from vegfire.steady.state import Root, SteadyState, finish
from vegfire.steady.tracing import BranchTracer
from vegfire.system import CanonicalSystem

#: By dimension: the default effort, the values at which detached branches are sought, and the steps.
EFFORT = {1: Effort(budget=36, depth=2, points=3000), 2: Effort(budget=12, depth=1, points=400)}
SAMPLED_VALUES = {1: 4, 2: 2}
STEP_CONTROL = {1: StepControl(longest=0.12), 2: StepControl(longest=0.2, turn=0.35)}
#: The branches that hang together with the first may take this share of the points, before detached ones are sought.
CONNECTED_SHARE = 2 / 3
#: A mesh that the user chose is traced as it is up to this size; a larger one gives way to the search level.
TRACED_NODES = 20_000
#: Flat branches are also sought at this many evenly spaced values, since one may exist in a short part of the range.
FLAT_SAMPLES = 17
#: Their special points are also sought at this many values of a second parameter, since a curve may miss the present.
SECOND_SAMPLES = 3
#: A branch point names the cosine modes, up to this multiple of its wave number, that hold this share of a null vector.
NAMED_WAVES, NAMED_SHARE = 1.2, 0.2


@dataclass(frozen=True)
class BranchPoint:
    """A state on a branch. `kind` is "step", "exact", "fold", "branch" or "hopf"; the last three have a `multiplicity`.
    A branch point of a flat state on a box names its cosine `modes`. Where a constraint binds, `defect` is None."""

    parameter: float
    value: float
    profit: float
    defect: int | None
    mean: dict[str, float]
    max: dict[str, float]
    kind: str
    multiplicity: int
    frequency: float
    modes: list[tuple[int, ...]]
    _source: tuple[CanonicalSystem, str, TracedPoint] = field(repr=False, compare=False)

    def state(self) -> SteadyState:
        """The steady state itself, in a system with this point's parameter. Collective."""
        system, name, traced_point = self._source
        moved = system.at(name, self.parameter)
        u = widened(traced_point.solution, moved.levels.search.shape).u
        if not self.multiplicity:  # a point that was followed on its cell may still lack this mesh's detail
            if not (attempt := solve_steady(moved.levels.search, u, max_steps=NEAR_STEPS)):
                raise SolverError(f"the state at {name} = {self.parameter:g} is not on this mesh: {attempt.failure}")
            u = attempt.u
        return finish(moved, Root(u, f"a branch in {name}"), f"{name}{self.parameter:.6g}")


@dataclass(frozen=True)
class Branch:
    """`ends` says how it begins and why it stops."""

    id: int
    parent: int | None
    flat: bool
    ends: tuple[str, str]
    points: list[BranchPoint]


@dataclass(frozen=True)
class Diagram:
    vary: str
    range: tuple[float, float]
    branches: list[Branch]
    searched: dict[str, Any]
    system: CanonicalSystem
    #: The branches of cycles; and the cycles at the exact values, each with its branch's id and its parameter.
    cycle_branches: list[CycleBranch] = field(default_factory=list)
    cycles: list[tuple[int, float, Cycle]] = field(default_factory=list)
    #: With a second parameter: its name as `vary`, its `range`, its `value` on the branches, and the special
    #: `points_left` unfollowed; the curves of the others; and the regions between those.
    second: dict[str, Any] | None = None
    curves: list[Curve] = field(default_factory=list)
    regions: list[dict[str, Any]] = field(default_factory=list)

    @property
    def special_points(self) -> list[tuple[Branch, BranchPoint]]:
        return [(branch, point) for branch in self.branches for point in branch.points if point.multiplicity]


def continuation(
    system: CanonicalSystem,
    start: Source,
    vary: str,
    low: float,
    high: float,
    *,
    direction: int = 1,
    at: Sequence[float] = (),
) -> Iterator[BranchPoint]:
    """One branch of steady states, point by point. It ends where it leaves the range, closes on itself, loses a state
    or stalls.

    Args:
        system: The model on its land.
        start: A steady state on it.
        vary, low, high: The parameter that changes, and its range.
        direction: 1 if that rises at first, and -1 if it falls.
        at: Values at which the branch has exact points.
    """
    system = traced(system)
    varied, level = _parameter_range(system, vary, low, high, at), system.levels.search
    value, root = level.parameters[varied.name], root_of(system, start)
    if not low <= value <= high:
        raise InputError(f"the start has {varied.name} = {value:g}, which is outside the range {low:g} to {high:g}")
    flat = level.is_flat_state(root.u)
    tracer = BranchTracer(level, varied, flat, root.u)
    if (first := tracer.first_point(root.u[:1] if flat else root.u, value, direction)) is None:
        raise SolverError("the start is a fold or a branch point; move it a little")
    points = [TracedPoint(Kind.EXACT, first, tracer.spectrum(first).defect)]
    yield _public(system, varied.name, points[0], flat)
    for found in tracer.points(first):
        yield from (_public(system, varied.name, point, flat) for point in found)
        points += found
        if tracer.has_closed(points):
            return
    if points[-1].parameter not in (varied.low, varied.high) and not tracer.stopped_vertical:
        if reached := tracer.at_bound(points):
            yield _public(system, varied.name, reached[1], flat)
        else:
            _warn_of_stall("the branch", varied.name, points[-1].parameter)


def _warn_of_stall(branch: str, name: str, value: float) -> None:
    warn(f"{branch} stalls at {name} = {value:.6g}: the solver cannot follow it further, though it may go on")


def diagram(
    system: CanonicalSystem,
    vary: str,
    low: float,
    high: float,
    *,
    start: Source | None = None,
    at: Sequence[float] = (),
    depth: int | None = None,
    points: int | None = None,
    budget: int | None = None,
    seed: int = 0,
    second: tuple[str, float, float] | None = None,
) -> Diagram:
    """A bifurcation diagram, with the cycles that leave its Hopf points.

    Args:
        system: The model on its land.
        vary, low, high: The parameter that changes, and its range.
        start: A state on the first branch; by default the flat one.
        at: Values at which the states are kept.
        depth, points: Branches that leave it are followed for so many generations, and so many points in all.
        budget, seed: At a few values so many guesses each, from this seed, look for detached branches.
        second: Another parameter and its range, in which each special point is followed too.
    """
    system = traced(system)
    varied, level = _parameter_range(system, vary, low, high, at), system.levels.search
    other = second and _second_range(system, varied, *second)
    effort, samples = EFFORT[level.dimension].overridden(budget, depth, points), _sampled_values(level, varied)
    first_points = int(CONNECTED_SHARE * effort.points) if effort.budget else effort.points
    network = BranchNetwork(level, varied, system.comm, system.journal, effort.depth, first_points)
    with stage("Search"):
        if start is not None:
            _seed_from(network, root_of(system, start))
        _seed_flat_branches(network, [*samples, *np.linspace(low, high, FLAT_SAMPLES)])
        network.explore()
        network.budget = effort.points
        for value in samples if effort.budget and system.problem.has_space else ():
            _seed_detached_branches(network, value, effort.budget, seed)
        network.explore()
    branches = [_public_branch(system, varied.name, *entry) for entry in enumerate(network.branches, 1)]
    periodic, hopf_points_left = hopf.cycle_branches(system, varied, network.branches, effort.depth)
    searched = {
        "depth": effort.depth,
        "points": effort.points,
        "points_used": network.spent,
        "branches_left": len(network.waiting),
        "hopf_points_left": hopf_points_left,
        "budget": effort.budget,
        "seed": seed,
        "sampled": samples,
        "dispersion_check": _dispersion_check(network.branches),
    }
    cycles = hopf.cycles_on(system, varied.name, periodic)
    found = Diagram(varied.name, (low, high), branches, searched, system, periodic, cycles)
    return _with_curves(found, network, other) if other else found


def _with_curves(found: Diagram, network: BranchNetwork, second: ParameterRange) -> Diagram:
    system, level, varied = found.system, network.level, network.varied
    value = level.parameters[second.name]

    def flat_branches(other: float) -> list[TracedBranch]:
        flats = BranchNetwork(level.at(second.name, other), varied, level.comm, Journal(), 0, 0)
        _seed_flat_branches(flats, list(np.linspace(varied.low, varied.high, FLAT_SAMPLES)))
        flats.explore()
        return flats.branches

    with stage("Search"):
        others = [x for x in second.marks if x != value and level.uniform]
        seeds = [x for k, branch in enumerate(network.branches, 1) for x in _seeds(level, varied, branch, k)]
        for other, branches in zip(others, parallel_map(system.comm, flat_branches, others), strict=True):
            seeds += [x for branch in branches for x in _seeds(level.at(second.name, other), varied, branch, None)]
        curves, left = CurveTracer(varied, second).curves(seeds, network.budget, system.comm, system.journal)
        between = regions(level, (varied, second), curves, network.branches, system.comm)
    entry = {"vary": second.name, "range": (second.low, second.high), "value": value, "points_left": left}
    return replace(found, second=entry, curves=curves, regions=between)


def _seeds(
    level: SemiDiscreteSystem, varied: ParameterRange, branch: TracedBranch, number: int | None
) -> Iterator[Seed]:
    """A pitchfork is followed from the more symmetric branch, on which an eigenvalue crosses."""
    for point in (x for x in branch.points if x.is_crossing or (x.special and branch.flat)):
        modes = (
            _modes(level.at(varied.name, point.parameter), point) if branch.flat and point.kind is Kind.BRANCH else []
        )
        yield Seed(level, point, branch.flat, number, modes)


def traced(system: CanonicalSystem) -> CanonicalSystem:
    """The system on the one mesh that branches are traced on, which every rank holds whole."""
    system.require_stationary("a diagram")
    if system.plan.traced:
        return system
    if system.plan.study.dimension == 1 and system.plan.asked.automatic:
        system = system.refined(REFINEMENT)  # slow eigenvalues, and so secondary branch points, need more than values
    require_room_for_modes(system)
    plan, domain = system.plan, system.plan.study
    is_large = domain.node_count > TRACED_NODES
    if not plan.single_mesh and isinstance(domain, Box) and (plan.asked.automatic or is_large):
        if not plan.asked.automatic:
            warn(f"branches are traced on the search mesh, since the study's has more than {TRACED_NODES:,} nodes")
        domain = plan.search_box
    elif not plan.single_mesh and is_large:
        domain = replace(domain, degree=1)
    return system.changed(plan=replace(plan, study=domain, traced=True))


def _parameter_range(
    system: CanonicalSystem, vary: str, low: float, high: float, at: Sequence[float]
) -> ParameterRange:
    name, parameters = system.model.parameter_name(vary), system.problem.parameters
    if name in parameters.maps:
        raise InputError(f"parameter {name} varies in space, so it cannot be the one that is continued")
    if not low < high:
        raise InputError(f"the range of {name} must rise, but goes from {low:g} to {high:g}")
    for value in (low, high):
        system.model.replace(**{name: value})
        if name == "rho" and value == 0:
            raise InputError("parameter rho must be above 0 for steady states to have a value")
    for value in at:
        if not low <= value <= high:
            raise InputError(f"an exact point at {name} = {value:g} is outside the range {low:g} to {high:g}")
    marks = sorted({*map(float, at), parameters[name]})
    return ParameterRange(name, float(low), float(high), marks, STEP_CONTROL[system.plan.study.dimension])


def _second_range(system: CanonicalSystem, first: ParameterRange, vary: str, low: float, high: float) -> ParameterRange:
    second = _parameter_range(system, vary, low, high, np.linspace(low, high, SECOND_SAMPLES).tolist())
    if second.name == first.name:
        raise InputError(f"the second parameter must be another than {first.name}")
    if not low <= (value := system.problem.parameters[second.name]) <= high:
        raise InputError(f"the branches have {second.name} = {value:g}, outside its range; set it to a value inside")
    return second


def _sampled_values(level: SemiDiscreteSystem, varied: ParameterRange) -> list[float]:
    """The present value, if it is in the range, and evenly spaced ones. In two dimensions it replaces the last."""
    value, count = level.parameters[varied.name], SAMPLED_VALUES[level.dimension]
    even = [varied.low + varied.span * (k + 0.5) / count for k in range(count)]
    if not varied.low <= value <= varied.high:
        return even
    return [value, *(even if level.dimension == 1 else even[:-1])]


def _seed_from(network: BranchNetwork, root: Root) -> None:
    name, value = network.varied.name, network.level.parameters[network.varied.name]
    if not network.varied.low <= value <= network.varied.high:
        raise InputError(f"the start has {name} = {value:g}, outside the range; set {name} to a value inside")
    network.seed(root.u, value, -1, root.origin)
    network.explore(until=1)


def _seed_flat_branches(network: BranchNetwork, values: Sequence[float]) -> None:
    for value in values:
        level = network.level.at(network.varied.name, value)
        if level.uniform:
            for u in flat_states(level):
                with suppress(SolverError):
                    network.seed(named.from_flat(level, u), float(value), 0, "flat")
        elif not network.waiting:
            with suppress(SolverError):
                network.seed(named.flat_root(level).u, float(value), 0, "flat")


def _seed_detached_branches(network: BranchNetwork, value: float, budget: int, seed: int) -> None:
    where = f"{network.varied.name} = {value:.5g}"
    say(f"looking for detached branches at {where}")
    search = Search(network.level.at(network.varied.name, value), network.groups, network.journal)
    try:
        search.run(budget, seed)
    except SolverError:
        return
    for root in search.roots:
        if not network.holds(root.u, value):
            network.seed(root.u, value, root.spectrum(search.level).defect, f"deflation at {where}")


def _dispersion_check(branches: Sequence[TracedBranch]) -> dict[str, int]:
    """Each crossing on a flat branch is predicted mode by mode; the located points have to account for all of them."""
    flats = [branch for branch in branches if branch.flat]
    located = sum(x.multiplicity * (1 + (x.kind is Kind.HOPF)) for flat in flats for x in flat.points if x.is_crossing)
    predicted = sum(flat.predicted for flat in flats)
    if located != predicted:
        warn(f"the dispersion relation predicts {predicted} crossings on the flat branches, but {located} were located")
    return {"predicted": predicted, "located": located}


def _public_branch(system: CanonicalSystem, name: str, number: int, branch: TracedBranch) -> Branch:
    for end, point in ((branch.other_end, branch.points[0]), (branch.end, branch.points[-1])):
        if end is not None and end.reason is Reason.STALLS:
            _warn_of_stall(f"branch {number}", name, point.parameter)
    parent, ends = None if branch.parent is None else branch.parent + 1, (branch.other_end or branch.origin, branch.end)
    points = [_public(system, name, point, branch.flat) for point in branch.points]
    return Branch(number, parent, branch.flat, (str(ends[0]), str(ends[1])), points)


def _public(system: CanonicalSystem, name: str, point: TracedPoint, flat: bool) -> BranchPoint:
    level, u = system.levels.search.at(name, point.parameter), point.solution.u
    readout = Readout(level)
    values = readout.of(u)[:, :-1]
    profit = level.reaction.outcome(u)[0, -1] if flat else level.profit(u)
    means = values[0] if flat else (readout.weights[:, :-1] * values).sum(0)
    mean, top = (dict(zip(readout.names[:-1], x.tolist(), strict=True)) for x in (means, values.max(0)))
    modes = _modes(level, point) if flat and point.kind is Kind.BRANCH else []
    kind, source = (point.kind.value, point.multiplicity, point.frequency, modes), (system, name, point)
    defect = None if level.softening.binds(u) else point.defect
    if defect is None and point.kind is Kind.HOPF:  # its frequency would be the softness's
        kind = Kind.STEP.value, 0, 0.0, []
    return BranchPoint(point.parameter, profit / level.rho, profit, defect, mean, top, *kind, source)


def _modes(level: SemiDiscreteSystem, point: TracedPoint) -> list[tuple[int, ...]]:
    """The cosine modes that the null vectors consist of."""
    box, space = level.space.domain, level.space
    if not (isinstance(box, Box) and box.has_space) or point.kernel is None or not len(point.kernel):
        return []
    shapes = point.kernel.transpose(0, 2, 1).reshape(-1, level.node_count)
    shape = shapes[np.argmax(abs(shapes).max(1))]
    k = abs(space.mean(shape * (space.laplacian @ shape)) / space.mean(shape**2)) ** 0.5
    found = []
    for numbers, _ in cosine_numbers(box, NAMED_WAVES * k):
        wave = cosine(box, space.points, numbers)
        overlaps = (shapes @ (space.weights * wave)) ** 2 / space.mean(wave**2)
        if overlaps.sum() > NAMED_SHARE * (shapes**2 @ space.weights).sum() / len(point.kernel):
            found.append(numbers)
    return found
