"""The states that users name: the flat one, the one born from a cosine mode, and the one near a guess."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from vegfire.discrete import flat
from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.domain import Box
from vegfire.discrete.nodes import Array
from vegfire.discrete.parameters import CONTRAST
from vegfire.discrete.scales import Scales
from vegfire.errors import InputError, SolverError
from vegfire.nonlinear import arclength
from vegfire.nonlinear.arclength import Pace, Point
from vegfire.ranks import say, warn
from vegfire.spectrum.dispersion import Waves
from vegfire.steady.cell import Cell
from vegfire.steady.problem import polish, relax
from vegfire.steady.search import flat_states
from vegfire.steady.state import Root
from vegfire.steady.switching import step_off, widened
from vegfire.steady.symmetry import SAME, Symmetries
from vegfire.steady.tracing import Course, Station, Tracer

BRISK = Pace(longest=0.3, turn=0.35, tolerance=1e-6)
REACH = 2.5


def around(mesh: Discretisation, factor: float, pace: Pace = BRISK) -> Course:
    """The model's first parameter, within `factor` of its present size, with an exact point at its present value."""
    name = next(iter(mesh.model.parameters))
    value, limits = mesh.parameters[name], mesh.model.limits(name)
    low, high = sorted((value / factor, value * factor)) if value else (-1, 1)
    low = max(
        low, limits.at_least, limits.above + 0.02 * (value - limits.above) if math.isfinite(limits.above) else low
    )
    high = min(high, limits.below - 0.02 * (limits.below - value)) if math.isfinite(limits.below) else high
    return Course(name, low, high, [value], pace)


def flat_root(mesh: Discretisation, rate: float, number: int = 1) -> Root:
    """The best flat state, or a later one by `number`; with maps, what it turns into as they grow from their means."""
    flats = flat_states(mesh)
    if not len(flats):
        raise SolverError(f"{mesh.model!r} has no flat steady state in which the states survive")
    if number > len(flats):
        raise SolverError(f"there is no {flat_id(number)}: {mesh.model!r} has {len(flats)} flat steady state(s)")
    return Root(with_maps(mesh, np.tile(flats[number - 1], (mesh.shape[0], 1)), rate), "flat")


def flat_id(number: int) -> str:
    return "flat" if number == 1 else f"flat{number}"


def flat_number(mesh: Discretisation, u: Array) -> int | None:
    """Which of the flat states u is, counted from the most valuable; None if it is none of them."""
    if not mesh.uniform or not mesh.is_flat(u):
        return None
    matches = np.flatnonzero(np.isclose(flat_states(mesh), u[0], rtol=SAME, atol=SAME).all(1))
    return int(matches[0]) + 1 if len(matches) else None


def with_maps(mesh: Discretisation, u: Array, rate: float) -> Array:
    """Continues a state of the mean parameters to the maps."""
    if not mesh.parameters.maps:
        return u
    tracer = Tracer(mesh, Course(CONTRAST, -1, 1, pace=Pace(longest=0.25, turn=0.35)), flat=False)
    point = arclength.settle(tracer.problem, u, 0.0, 1, tracer.course.pace)
    if point is not None:
        point.step = 0.05
        for _, end, _ in islice(tracer.steps(point), 80):
            if end.parameter == 1:
                return end.u
    # Near a pattern-forming instability the branch can wind without end.
    attempt = polish(mesh, u) or relax(mesh, u, rate)
    if not attempt:
        raise SolverError("the state of the mean parameters cannot be continued to their maps")
    warn("the state of the mean parameters turns back before their maps are reached; using a nearby steady state")
    return attempt.u


def mode_root(mesh: Discretisation, numbers: Sequence[int], scales: Scales) -> Root:
    """Of the states where the mode's branch meets the present parameters, the one of least defect, then highest
    value."""
    box, label = mesh.space.domain, f"mode:{','.join(map(str, numbers))}"
    if not isinstance(box, Box):
        raise InputError(f"{label}: cosine modes exist on boxes only; on a mesh, name a CSV file or a saved state")
    numbers = [*numbers, 0][: max(len(numbers), box.dimension)]
    if len(numbers) != box.dimension:
        raise InputError(f"{label} has two numbers, but the domain is one-dimensional")
    if any(n % 2 and wraps for n, wraps in zip(numbers, box.periodic, strict=True)):
        raise InputError(f"{label}: a periodic direction needs an even number of half waves")
    if not any(numbers):
        return flat_root(mesh, scales.rate)
    if any(n * mesh.space.nodes.spacing > x / 2 for n, x in zip(numbers, box.size, strict=True)):
        raise SolverError(f"{label} is finer than any pattern that this model forms on this mesh")
    even = mesh.at(CONTRAST, 0.0) if mesh.parameters.maps else mesh
    repeat = Cell(even, numbers, 0.9 * scales.length)
    cell, course, shape = repeat.mesh, around(repeat.mesh, 10), repeat.mode()
    met: list[Root] = []
    for birth, direction in _births(cell, course, float(np.sum((np.pi * np.array(numbers) / box.size) ** 2))):
        say(f"following {label} from {course.name} = {birth.parameter:.5g}")
        for first in _halves(cell, course, widened(birth, cell.shape), np.outer(shape, direction)):
            for u in _meetings(cell, course, birth, first):
                # Either corner of the cell can be put in the domain's; with odd numbers that gives mirror images.
                for matrix in repeat.unfold[: 1 if any(n % 2 for n in numbers) else 2]:
                    if (attempt := polish(even, matrix @ u)) and not even.is_flat(attempt.u):
                        met.append(Root(attempt.u, label))
        if any(root.spectrum(even).defect == 0 for root in met):
            break
    if not met:
        raise SolverError(f"no branch born from {label} reaches {course.name} = {course.marks[0]:g}")
    best = min(met, key=lambda root: (root.spectrum(even).defect, -float(f"{even.profit(root.u):.3e}")))
    return best if even is mesh else Root(with_maps(mesh, best.u, scales.rate), label)


def _births(mesh: Discretisation, course: Course, square: float) -> list[tuple[Point, Array]]:
    """Where a wave of this squared wave number stands still on a flat branch, the most profitable place first."""
    tracer, found = Tracer(mesh, course, flat=True), []

    def waves(point: Point) -> Waves:
        return Waves.at(tracer.problem.mesh.at(course.name, point.parameter).reaction, point.u[0])

    def test(point: Point) -> float:
        return float(np.linalg.det(waves(point).matrices(np.array(square))))

    for first in _flat_seeds(tracer):
        before = test(first)
        for a, b, _ in islice(tracer.steps(first), 200):
            if before * (after := test(b)) < 0:
                found.append(arclength.locate(tracer.problem, a, b, test, (before, after), course.pace))
            before = after
    found.sort(key=lambda point: -tracer.problem.mesh.at(course.name, point.parameter).profit(point.u))
    return [(point, waves(point).direction(square)) for point in found]


def _flat_seeds(tracer: Tracer) -> Iterator[Point]:
    mesh = tracer.problem.mesh
    value, u = flat.nearest_flat_state(mesh.model, mesh.parameters.values)
    for direction in (1, -1):
        point = arclength.settle(tracer.problem, u[None] / mesh.scale, value, direction, tracer.course.pace)
        if point is not None:
            point.step = 0.05
            yield point


def _halves(mesh: Discretisation, course: Course, birth: Point, wave: Array) -> list[Point]:
    """The first point on either side of the birth, unless they are mirror images. A mode may drag a resonant one
    along, as in a hexagon, so the second side lies opposite the first point and not opposite the mode."""
    problem = Tracer(mesh, course, flat=False).problem
    first = step_off(problem, birth, (wave, 0.0), course.pace)
    if first is None:
        return []
    chord = first.u - mesh.space.mean(first.u)
    if any(mesh.inner(matrix @ chord, -chord) > 0.98 * mesh.inner(chord, chord) for matrix in Symmetries(mesh).maps):
        return [first]
    second = step_off(problem, birth, (-chord, 0.0), course.pace)
    return [first] if second is None else [first, second]


def _meetings(mesh: Discretisation, course: Course, birth: Point, first: Point) -> list[Array]:
    """Follows the branch until it is a factor REACH beyond both its birth and the present value."""
    value = course.marks[0]
    nearest, farthest = sorted((value, birth.parameter), key=abs)
    if nearest * farthest > 0:
        low, high = sorted((nearest / REACH, farthest * REACH))
        course = replace(course, low=max(course.low, low), high=min(course.high, high))
    found = [first.u] * ((birth.parameter - value) * (first.parameter - value) < 0)
    for stations in islice(Tracer(mesh, course, flat=False).bare_stations(Station("step", first, 0)), 150):
        found += [x.point.u for x in stations if x.point.parameter == value]
    return found


def guessed_root(mesh: Discretisation, guess: Array, rate: float, label: str) -> Root:
    """Newton's method from the guess; if that fails, or the guess lacks costates, relaxation."""
    complete = guess.shape[1] == mesh.shape[1]
    if not complete:
        costates = flat.reference_state(mesh.model, mesh.parameters.values)[mesh.states :] / mesh.scale[mesh.states :]
        guess = np.c_[guess[:, : mesh.states], np.tile(costates, (len(guess), 1))]
    attempt = (complete and polish(mesh, guess)) or relax(mesh, guess, rate)
    if not attempt:
        raise SolverError(f"no steady state near {label}: {attempt.failure}")
    return Root(attempt.u, label)
