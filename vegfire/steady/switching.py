"""Stepping from a branch point onto the branches that cross there."""

from __future__ import annotations

import numpy as np

from vegfire.arrays import TINY
from vegfire.nonlinear.arclength import Direction, Point, StepControl, chord, correct, distance, inner
from vegfire.spaces.transfer import Transfer
from vegfire.steady.branches import TracedPoint, widened
from vegfire.steady.problem import SteadyProblem
from vegfire.steady.symmetry import Symmetries

#: The lengths of a first step, in the order in which they are tried, and its corrector's Newton steps.
FIRST_STEPS, NEWTON_STEPS = (0.02, 0.005, 0.001, 0.06), 12
#: Across a transcritical point the parameter may move much more than the state does. So the corrector may end this many
#: step lengths away, or at `LEAST_REACH`.
REACH = 6
LEAST_REACH = 0.15
#: Two half-branches are one if the cosine between their chords is above this.
PARALLEL = 0.98
#: At a double point this many mixtures of the null vectors are tried; at a higher one, this many for each vector.
ANGLES, RANDOM_MIXTURES = 16, 6
#: A branch point keeps a mirror that moves it by under this many times the distance at which states are the same.
KEEPS_MIRROR = 10


def step_off(problem: SteadyProblem, at: Point, direction: Direction, control: StepControl) -> Point | None:
    """The first point of the branch that leaves `at` that way. The corrector's hyperplane is parallel to the parent
    branch and misses it, so the point found is on another one."""
    direction = _unit(problem, at, direction)
    for step in FIRST_STEPS:
        u, parameter = at.u + step * direction[0], at.parameter + step * direction[1]
        point = correct(problem, u, parameter, direction, control, NEWTON_STEPS)
        if point is not None and distance(problem, at, point) < max(REACH * step, LEAST_REACH):
            point.step = step
            return point
    return None


def departures(
    problem: SteadyProblem, symmetries: Symmetries, origin: TracedPoint, control: StepControl
) -> list[Point]:
    """The first points of the distinct half-branches at a branch point, one of each set of mirror images."""
    level, at = problem.level, widened(origin.solution, problem.level.shape)
    mirrors = [x for x in symmetries.mirrors if level.space.norm(x @ at.u - at.u) < KEEPS_MIRROR * symmetries.tolerance]
    directions = _directions(problem, at, origin)
    if symmetries.free_axes:
        # Where the mesh shares the pattern's mirrors it pushes it neither way, so of shifted copies that one is taken.
        directions = _most_symmetric(problem, mirrors, directions) + directions
    slides = bool(symmetries.free_axes) and level.space.is_flat(at.u)  # then every shift keeps the branch point too

    def is_image(new: Direction, known: Direction) -> bool:
        images = (mirror @ new[0] for mirror in mirrors)
        moved = (symmetries.slid(x, known[0]) if slides else x for x in images)
        return any(inner(problem, at, (x, new[1]), known) > PARALLEL for x in moved)

    chords: list[Direction] = []
    points = []
    for point in filter(None, (step_off(problem, at, direction, control) for direction in directions)):
        away = _unit(problem, at, _chord_from_parent(at, point))
        if not any(is_image(away, known) for known in chords):
            chords.append(away)
            points.append(point)
    return points


def _chord_from_parent(at: Point, point: Point) -> Direction:
    """The parent's own drift is taken out where it can be, or a short step would look like any other."""
    if not at.slope or abs(length := (point.parameter - at.parameter) / at.slope) > 1:
        return chord(at, point)
    return point.u - at.u - length * at.tangent, 0.0


def _directions(problem: SteadyProblem, at: Point, origin: TracedPoint) -> list[Direction]:
    """Mixtures of the null vectors, across the parent. Only certain ones lead anywhere, and Newton's method finds the
    nearest."""
    assert origin.kernel is not None
    if not len(origin.kernel):
        return [(0 * at.u, 1.0), (0 * at.u, -1.0), (at.tangent, 0.0)]
    basis = [_unit(problem, at, at.direction)]
    for vector in origin.kernel:
        new: Direction = vector, 0.0
        for old in basis:
            overlap = inner(problem, at, new, old)
            new = new[0] - overlap * old[0], new[1] - overlap * old[1]
        basis.append(_unit(problem, at, new))
    size, angles = len(basis) - 1, np.linspace(0, 2 * np.pi, ANGLES, endpoint=False)
    mixtures = np.c_[np.cos(angles), np.sin(angles)] if size == 2 else np.r_[np.eye(size), -np.eye(size)]
    if size > 2:
        mixtures = np.r_[mixtures, np.random.default_rng(0).normal(size=(RANDOM_MIXTURES * size, size))]
    vectors, slopes = np.array([x[0] for x in basis[1:]]), np.array([x[1] for x in basis[1:]])
    return [(np.tensordot(mixture, vectors, 1), float(mixture @ slopes)) for mixture in mixtures]


def _most_symmetric(problem: SteadyProblem, mirrors: list[Transfer], directions: list[Direction]) -> list[Direction]:
    """The two largest parts of the directions that keep all the mirrors, if they are more than half of them."""
    norm = problem.level.space.norm
    even = [(np.mean([mirror @ x for mirror in mirrors], axis=0), slope) for x, slope in directions]
    kept = [part for part, whole in zip(even, directions, strict=True) if norm(part[0]) > norm(whole[0]) / 2]
    return sorted(kept, key=lambda part: -norm(part[0]))[:2]


def _unit(problem: SteadyProblem, at: Point, direction: Direction) -> Direction:
    length = inner(problem, at, direction, direction) ** 0.5 + TINY
    return direction[0] / length, direction[1] / length
