"""Branches and bifurcation diagrams as users see them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.domain import Box
from vegfire.discrete.system import CanonicalSystem
from vegfire.errors import InputError, SolverError
from vegfire.nonlinear import arclength
from vegfire.ranks import say, stage, warn
from vegfire.spectrum.dispersion import Waves
from vegfire.steady import named
from vegfire.steady.guesses import cosine, cosine_numbers
from vegfire.steady.network import STALLS, Network, Track
from vegfire.steady.problem import polish
from vegfire.steady.search import Search, flat_states
from vegfire.steady.sources import Source, require_room_for_modes, root_of
from vegfire.steady.state import Root, SteadyState, finish
from vegfire.steady.switching import widened
from vegfire.steady.tracing import CAREFUL, Course, Station, Tracer

#: Generations of branches, continuation points, sampled values and guesses at each, by dimension.
DEFAULTS = {1: (2, 3000, 4, 36), 2: (1, 400, 2, 12)}
#: A mesh that the user chose is traced as it is up to this size; a larger one gives way to the search mesh.
TRACED_NODES = 20_000
#: Flat branches are also sought at this many evenly spaced values, since one may exist in a short part of the range.
FLAT_SAMPLES = 17


@dataclass(frozen=True)
class BranchPoint:
    """A state on a branch. `kind` is "step", "exact", "fold", "branch" or "hopf"; the last three have a `multiplicity`.
    A branch point of a flat state on a box names its cosine `modes`."""

    parameter: float
    value: float
    profit: float
    defect: int
    mean: dict[str, float]
    max: dict[str, float]
    kind: str
    multiplicity: int
    frequency: float
    modes: list[tuple[int, ...]]
    _source: tuple[CanonicalSystem, str, Station] = field(repr=False, compare=False)

    def state(self) -> SteadyState:
        """The steady state itself, in a system with this point's parameter. Collective."""
        system, name, station = self._source
        moved = system._at(name, self.parameter)
        u = widened(station.point, moved._base.shape).u
        if not self.multiplicity:  # a point that was followed on its cell may still lack this mesh's detail
            if not (attempt := polish(moved._base, u, max_steps=10)):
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

    @property
    def special_points(self) -> list[tuple[Branch, BranchPoint]]:
        return [(branch, point) for branch in self.branches for point in branch.points if point.multiplicity]


@dataclass(frozen=True)
class Dispersion:
    """`growth` is positive for the `wave_numbers` at which a flat state has a defect, or for harvesters on their own
    is unstable. `bands` are those intervals, and `critical` is where the growth is greatest, or nearest to zero."""

    wave_numbers: np.ndarray
    growth: np.ndarray
    bands: list[tuple[float, float]]
    critical: float


def dispersion(system: CanonicalSystem) -> Dispersion:
    """Of the flat state of highest value, for the mean parameters."""
    mesh = system._base.flattened()
    waves = Waves.at(mesh.reaction, named.flat_root(mesh, system._scales.rate).u[0])
    k = np.linspace(0, 3 * max(waves.critical(), 0.1 / system._scales.length), 3001)
    growth = -waves.edges(k**2)
    turns = np.flatnonzero((growth[:-1] >= 0) != (growth[1:] >= 0))
    edges = k[turns] + (k[1] - k[0]) * growth[turns] / (growth[turns] - growth[turns + 1])
    edges = np.r_[[0.0] * int(growth[0] >= 0), edges, [k[-1]] * int(growth[-1] >= 0)]
    # Inside the band a pair of eigenvalues can sit on the strip's middle line; the one farthest along it is critical.
    values = np.linalg.eigvals(waves.matrices(k**2))
    depth = np.where(abs(values.real - (waves.rho or np.inf) / 2) < 1e-9, abs(values.imag), 0).max(1)
    critical = float(k[np.argmax(growth.round(9) + depth)])
    return Dispersion(k[::10], growth[::10], [tuple(band) for band in edges.reshape(-1, 2).tolist()], critical)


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
    """The branch through `start`, point by point, as the parameter `vary` first rises (`direction` 1) or falls (-1).

    It has exact points at the values `at`. It ends where it
    leaves the range, closes on itself, loses a state or stalls.
    """
    system = traced(system)
    course, mesh = _course(system, vary, low, high, at), system._base
    value, root = mesh.parameters[course.name], root_of(system, start)
    if not low <= value <= high:
        raise InputError(f"the start has {course.name} = {value:g}, which is outside the range {low:g} to {high:g}")
    flat = mesh.uniform and mesh.is_flat(root.u)
    tracer = Tracer(mesh, course, flat, root.u)
    first = arclength.settle(
        Tracer(mesh, course, flat).problem, root.u[:1] if flat else root.u, value, direction, course.pace
    )
    if first is None:
        raise SolverError("the start is a fold or a branch point; move it a little")
    first.step = 0.03
    stations = [Station("exact", first, tracer.first_defect(first))]
    yield _public(system, course.name, stations[0], flat)
    for found in tracer.stations(first):
        yield from (_public(system, course.name, station, flat) for station in found)
        stations += found
        if tracer.has_closed(stations):
            return
    last = stations[-1].point.parameter
    if last not in (course.low, course.high) and not tracer.stopped_vertical:
        if reached := tracer.at_bound(stations):
            yield _public(system, course.name, reached[1], flat)
        else:
            _warn_of_stall("the branch", course.name, last)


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
) -> Diagram:
    """Follows the flat branch, or the one through `start`, and those that leave it for `depth` generations and up to
    `points` points. At a few values of the parameter, `budget` guesses each look for branches that are detached."""
    system = traced(system)
    course, mesh = _course(system, vary, low, high, at), system._base
    defaults = DEFAULTS[system._domain.dimension]
    depth, points, budget = (
        b if a is None else a for a, b in zip((depth, points, budget), (*defaults[:2], defaults[3]), strict=True)
    )
    value, count = mesh.parameters[course.name], defaults[2]
    samples = [low + (high - low) * (k + 0.5) / count for k in range(count)]
    samples = (
        [value, *samples[: count - 1]]
        if low <= value <= high and count < 3
        else [value] * (low <= value <= high) + samples
    )
    network = Network(mesh, course, system.comm, system._journal, depth, points * 2 // 3 if budget else points)
    with stage("Search"):
        if start is not None:
            _seed_from(network, root_of(system, start), value)
        _seed_flat_branches(network, system._scales.rate, [*samples, *np.linspace(low, high, FLAT_SAMPLES)])
        network.explore()
        network.budget = points
        for sample in samples if budget else ():
            say(f"looking for detached branches at {course.name} = {sample:.5g}")
            search = Search(mesh.at(course.name, sample), system._scales.rate, system.comm, system._journal)
            try:
                search.run(budget, seed)
            except SolverError:
                continue
            for root in search.roots:
                if not network.holds(root.u, sample):
                    network.seed(
                        root.u, sample, root.spectrum(search.mesh).defect, f"deflation at {course.name} = {sample:.5g}"
                    )
        network.explore()
    branches = [
        Branch(
            number,
            None if track.parent is None else track.parent + 1,
            track.flat,
            (track.other_end or track.origin, track.end),
            [_public(system, course.name, station, track.flat) for station in track.stations],
        )
        for number, track in enumerate(network.tracks, 1)
    ]
    for branch in branches:
        for end, point in zip(branch.ends, (branch.points[0], branch.points[-1]), strict=True):
            if end == STALLS:
                _warn_of_stall(f"branch {branch.id}", course.name, point.parameter)
    searched: dict[str, Any] = {
        "depth": depth,
        "points": points,
        "points_used": network.spent,
        "branches_left": len(network.waiting),
    }
    searched |= {
        "budget": budget,
        "seed": seed,
        "sampled": samples,
        "dispersion_check": _dispersion_check(network.tracks),
    }
    return Diagram(course.name, (low, high), branches, searched, system)


def traced(system: CanonicalSystem) -> CanonicalSystem:
    """The system whose one mesh is traced."""
    if system._traced:
        return system
    if system._domain.dimension == 1 and system._asked.automatic:
        system = system.refined(1.5)  # slow eigenvalues, and so secondary branch points, need more than values do
    require_room_for_modes(system)
    if system._single_mesh or (not system._asked.automatic and system._domain.node_count <= TRACED_NODES):
        return system._whole(system._domain)
    if not isinstance(system._domain, Box):
        return system._whole(
            replace(system._domain, degree=1) if system._domain.node_count > TRACED_NODES else system._domain
        )
    if not system._asked.automatic:
        warn(f"branches are traced on the search mesh, since the study's has more than {TRACED_NODES:,} nodes")
    return system._whole(system._search_box)


def _course(system: CanonicalSystem, vary: str, low: float, high: float, at: Sequence[float]) -> Course:
    name = system.model.parameter_name(vary)
    if name in system._parameters.maps:
        raise InputError(f"parameter {name} varies in space, so it cannot be the one that is continued")
    if not low < high:
        raise InputError(f"the range of {name} must rise, but goes from {low:g} to {high:g}")
    for value in (low, high):
        system.model.replace(**{name: value})
    for value in at:
        if not low <= value <= high:
            raise InputError(f"an exact point at {name} = {value:g} is outside the range {low:g} to {high:g}")
    pace = CAREFUL if system._domain.dimension == 1 else replace(CAREFUL, longest=0.2, turn=0.35)
    return Course(name, float(low), float(high), sorted({*map(float, at), system._parameters[name]}), pace)


def _seed_from(network: Network, root: Root, value: float) -> None:
    course = network.course
    if not course.low <= value <= course.high:
        raise InputError(
            f"the start has {course.name} = {value:g}, outside the range; set {course.name} to a value inside"
        )
    network.seed(root.u, value, -1, root.origin)
    network.explore(until=1)


def _seed_flat_branches(network: Network, rate: float, values: Sequence[float]) -> None:
    for value in values:
        mesh = network.mesh.at(network.course.name, value)
        for u in flat_states(mesh)[: None if mesh.uniform else int(not network.waiting)]:
            try:
                network.seed(named.with_maps(mesh, np.tile(u, (mesh.shape[0], 1)), rate), float(value), 0, "flat")
            except SolverError:
                continue


def _dispersion_check(tracks: Sequence[Track]) -> dict[str, int]:
    """Each crossing on a flat branch is predicted mode by mode; the located points have to account for all of them."""
    flats = [track for track in tracks if track.flat]
    located = sum(x.multiplicity * (1 + (x.kind == "hopf")) for track in flats for x in track.stations if x.is_crossing)
    predicted = sum(track.predicted for track in flats)
    if located != predicted:
        warn(f"the dispersion relation predicts {predicted} crossings on the flat branches, but {located} were located")
    return {"predicted": predicted, "located": located}


def _public(system: CanonicalSystem, name: str, station: Station, flat: bool) -> BranchPoint:
    point = station.point
    mesh = system._base.at(name, point.parameter)
    values = mesh.physical(point.u if flat else widened(point, mesh.shape).u)
    means = values[0] if flat else mesh.space.mean(values)
    mean, top = (dict(zip(mesh.physical_names[:-1], x.tolist(), strict=False)) for x in (means, values.max(0)))
    modes = _modes(mesh, station) if flat and station.kind == "branch" else []
    numbers = point.parameter, means[-1] / mesh.rho, means[-1], station.defect
    return BranchPoint(
        *numbers, mean, top, station.kind, station.multiplicity, station.frequency, modes, (system, name, station)
    )


def _modes(mesh: Discretisation, station: Station) -> list[tuple[int, ...]]:
    box, space = mesh.space.domain, mesh.space
    if not isinstance(box, Box) or station.kernel is None or not len(station.kernel):
        return []
    shapes = station.kernel.transpose(0, 2, 1).reshape(-1, mesh.shape[0])
    shape = shapes[np.argmax(abs(shapes).max(1))]
    k = abs(space.mean(shape * (space.laplacian @ shape)) / space.mean(shape**2)) ** 0.5
    found = []
    for numbers, _ in cosine_numbers(box, 1.2 * k):
        wave = cosine(box, space.points, numbers)
        overlaps = (shapes @ (space.weights * wave)) ** 2 / space.mean(wave**2)
        if overlaps.sum() > 0.2 * (shapes**2 @ space.weights).sum() / len(station.kernel):
            found.append(numbers)
    return found
