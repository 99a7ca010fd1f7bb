"""The states that users name: the flat one, the one born from a cosine mode, and the one near a guess."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, count, islice

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import InputError, SolverError
from vegfire.geometry.domain import Box
from vegfire.nonlinear.arclength import Point, StepControl
from vegfire.nonlinear.events import locate
from vegfire.parallel import say, warn
from vegfire.problem import flat
from vegfire.problem.parameters import CONTRAST
from vegfire.spectrum.dispersion import Waves
from vegfire.steady.branches import Kind, ParameterRange, TracedPoint, widened
from vegfire.steady.cell import SymmetryCell
from vegfire.steady.problem import relax, solve_steady
from vegfire.steady.search import flat_states, reference_state
from vegfire.steady.state import Root
from vegfire.steady.switching import PARALLEL, step_off
from vegfire.steady.symmetry import SAME, Symmetries
from vegfire.steady.tracing import BranchTracer

#: Only the ends of these curves matter, so their steps are long: a mode's branch, and the growth of the maps.
MODE_CONTROL, MAP_CONTROL = StepControl(longest=0.3, turn=0.35, tolerance=1e-6), StepControl(longest=0.25, turn=0.35)
FIRST_STEP = 0.05
#: The most steps as the maps grow, along a flat branch, and along a mode's branch.
MAP_STEPS, FLAT_STEPS, MODE_STEPS = 80, 200, 150
#: A mode's bifurcation is sought within this factor of the model's first parameter.
BIFURCATION_RANGE = 10
#: Its branch is followed until it is this factor beyond both that bifurcation and the present value.
BRANCH_RANGE = 2.5
#: A range keeps this share of the distance away from a parameter's open limit.
LIMIT_MARGIN = 0.02
#: The spacing on a mode's symmetry cell, in widths of the model's sharpest front.
CELL_SPACING = 0.9


def around(level: SemiDiscreteSystem, factor: float, control: StepControl) -> ParameterRange:
    """The model's first parameter, within `factor` of its present size, with an exact point at its present value."""
    name = next(iter(level.model.parameters))
    value, limits = level.parameters[name], level.model.limits(name)
    low, high = sorted((value / factor, value * factor)) if value else (-1, 1)
    above, below = (x + LIMIT_MARGIN * (value - x) if math.isfinite(x) else x for x in (limits.above, limits.below))
    return ParameterRange(name, max(low, limits.at_least, above), min(high, below), [value], control)


def flat_root(level: SemiDiscreteSystem, number: int = 1) -> Root:
    """The best flat state, or a later one by `number`; with maps, what it turns into as they grow from their means."""
    flats = flat_states(level)
    if not len(flats) and not level.promises.dispersion_relation:
        flats = reference_state(level.problem)[None] / level.scale  # such land may have a state all the same
    if not len(flats):
        raise SolverError(f"{level.model!r} has no flat steady state in which the states survive")
    if number > len(flats):
        raise SolverError(f"there is no {flat_id(number)}: {level.model!r} has {len(flats)} flat steady state(s)")
    return Root(from_flat(level, flats[number - 1]), "flat")


def flat_id(number: int) -> str:
    return "flat" if number == 1 else f"flat{number}"


def extinct_ids() -> Iterator[str]:
    """For the states in which something has died out, the most valuable first."""
    return chain(["extinct"], (f"extinct{number}" for number in count(2)))


def flat_number(level: SemiDiscreteSystem, u: Array) -> int | None:
    """Which of the flat states u is, counted from the most valuable; None if it is none of them."""
    if (level.shaping_fields and not level.uniform) or not level.space.is_flat(u):
        return None
    matches = np.flatnonzero(np.isclose(flat_states(level), level.space.mean(u), rtol=SAME, atol=SAME).all(1))
    return int(matches[0]) + 1 if len(matches) else None


def from_flat(level: SemiDiscreteSystem, values: Array) -> Array:
    """The steady state that a root of the reaction, at the mean parameters, stands for."""
    if level.promises.dispersion_relation:
        return _with_maps(level, level.space.tiled(values))
    return guessed_root(level, level.space.tiled(values), "the flat state").u


def _with_maps(level: SemiDiscreteSystem, u: Array) -> Array:
    """Continues a state of the mean parameters to the maps."""
    if not level.parameters.maps:
        return u
    tracer = BranchTracer(level, ParameterRange(CONTRAST, -1, 1, (), MAP_CONTROL), flat=False)
    if point := tracer.first_point(u, 0.0, 1, FIRST_STEP):
        for _, end, _ in islice(tracer.steps(point), MAP_STEPS):
            if end.parameter == 1:
                return end.u
    # Near a pattern-forming instability the branch can wind without end.
    attempt = solve_steady(level, u) or relax(level, u, level.problem.scales.rate)
    if not attempt:
        raise SolverError("the state of the mean parameters cannot be continued to their maps")
    warn("the state of the mean parameters turns back before their maps are reached; using a nearby steady state")
    return attempt.u


def mode_root(level: SemiDiscreteSystem, numbers: Sequence[int]) -> Root:
    """Of the states where the mode's branch meets the present parameters, the one of least defect, then highest
    value."""
    box, label = level.space.domain, f"mode:{','.join(map(str, numbers))}"
    if not box.has_space:
        raise InputError(f"{label}: without space there are no cosine modes")
    if not isinstance(box, Box):
        raise InputError(f"{label}: cosine modes exist on boxes only; on a mesh, name a CSV file or a saved state")
    numbers = [*numbers, 0][: max(len(numbers), box.dimension)]
    _check_mode(level, box, numbers, label)
    if not any(numbers):
        return flat_root(level)
    even = level.at(CONTRAST, 0.0) if level.parameters.maps else level
    cell = SymmetryCell(even, numbers, CELL_SPACING * level.problem.scales.length)
    varied, square = (
        around(cell.level, BIFURCATION_RANGE, MODE_CONTROL),
        np.sum((np.pi * np.divide(numbers, box.size)) ** 2),
    )
    # Either corner of the cell can be put in the domain's; with odd numbers that gives mirror images.
    unfoldings = cell.unfold[: 1 if any(n % 2 for n in numbers) else 2]
    met: list[Root] = []
    for origin, direction in _bifurcations(cell.level, varied, float(square)):
        say(f"following {label} from {varied.name} = {origin.parameter:.5g}")
        for first in _half_branches(
            cell.level, varied, widened(origin, cell.level.shape), np.outer(cell.mode(), direction)
        ):
            for u in _at_present_value(cell.level, varied, origin, first):
                attempts = (solve_steady(even, unfold @ u) for unfold in unfoldings)
                met += [Root(attempt.u, label) for attempt in attempts if attempt and not even.space.is_flat(attempt.u)]
        if any(root.spectrum(even).defect == 0 for root in met):
            break
    if not met:
        raise SolverError(f"no branch born from {label} reaches {varied.name} = {varied.marks[0]:g}")
    best = min(met, key=lambda root: (root.spectrum(even).defect, -float(f"{even.profit(root.u):.3e}")))
    return best if even is level else Root(_with_maps(level, best.u), label)


def _check_mode(level: SemiDiscreteSystem, box: Box, numbers: Sequence[int], label: str) -> None:
    if len(numbers) != box.dimension:
        raise InputError(f"{label} has two numbers, but the domain is one-dimensional")
    if any(n % 2 and wraps for n, wraps in zip(numbers, box.periodic, strict=True)):
        raise InputError(f"{label}: a periodic direction needs an even number of half waves")
    if any(numbers) and not level.promises.dispersion_relation:
        raise InputError(f"{label}: in this problem no branch is born from a cosine mode; give a guess instead")
    if any(n * level.space.nodes.spacing > x / 2 for n, x in zip(numbers, box.size, strict=True)):
        raise SolverError(f"{label} is finer than any pattern that this model forms on this mesh")


def _bifurcations(level: SemiDiscreteSystem, varied: ParameterRange, square: float) -> list[tuple[Point, Array]]:
    """Where a wave of this squared wave number stands still on a flat branch, with its mixture of unknowns; the most
    profitable place first."""
    tracer, found = BranchTracer(level, varied, flat=True), []

    def at(point: Point) -> SemiDiscreteSystem:
        return tracer.problem.level.at(varied.name, point.parameter)

    def test(point: Point) -> float:
        return float(np.linalg.det(Waves.at(at(point).reaction, point.u[0]).matrices(np.array(square))))

    value, u = flat.nearest_flat_state(level.model, level.parameters.values)
    for first in filter(None, (tracer.first_point(u[None] / level.scale, value, x, FIRST_STEP) for x in (1, -1))):
        before = test(first)
        for a, b, _ in islice(tracer.steps(first), FLAT_STEPS):
            if before * (after := test(b)) < 0:
                found.append(locate(tracer.problem, a, b, test, (before, after), varied.control))
            before = after
    found.sort(key=lambda point: -at(point).profit(point.u))
    return [(point, Waves.at(at(point).reaction, point.u[0]).direction(square)) for point in found]


def _half_branches(level: SemiDiscreteSystem, varied: ParameterRange, origin: Point, wave: Array) -> list[Point]:
    """The first point on either side of the bifurcation, unless they are mirror images. A mode may drag a resonant one
    along, as in a hexagon, so the second side lies opposite the first point and not opposite the mode."""
    problem = BranchTracer(level, varied, flat=False).problem
    if (first := step_off(problem, origin, (wave, 0.0), varied.control)) is None:
        return []
    pattern = first.u - level.space.mean(first.u)
    if any(
        level.space.inner(x @ pattern, -pattern) > PARALLEL * level.space.norm(pattern) ** 2
        for x in Symmetries(level).mirrors
    ):
        return [first]
    second = step_off(problem, origin, (-pattern, 0.0), varied.control)
    return [first] if second is None else [first, second]


def _at_present_value(level: SemiDiscreteSystem, varied: ParameterRange, origin: Point, first: Point) -> list[Array]:
    """The states where the branch from `origin` through `first` has the parameter's present value."""
    value = varied.marks[0]
    nearest, farthest = sorted((value, origin.parameter), key=abs)
    if nearest * farthest > 0:
        low, high = sorted((nearest / BRANCH_RANGE, farthest * BRANCH_RANGE))
        varied = replace(varied, low=max(varied.low, low), high=min(varied.high, high))
    found = [first.u] * ((origin.parameter - value) * (first.parameter - value) < 0)
    steps = BranchTracer(level, varied, flat=False).unclassified_points(TracedPoint(Kind.STEP, first, 0))
    return found + [x.solution.u for points in islice(steps, MODE_STEPS) for x in points if x.parameter == value]


def guessed_root(level: SemiDiscreteSystem, guess: Array, label: str) -> Root:
    """Newton's method from the guess; if that fails, or the guess lacks costates, relaxation."""
    is_complete, s = guess.shape[1] == level.shape[1], level.states
    if not is_complete:
        costates = reference_state(level.problem)[s:] / level.scale[s:]
        guess = np.c_[guess[:, :s], level.space.tiled(costates)]
    attempt = (is_complete and solve_steady(level, guess)) or relax(level, guess, level.problem.scales.rate)
    if not attempt:
        raise SolverError(f"no steady state near {label}: {attempt.failure}")
    return Root(attempt.u, label)
