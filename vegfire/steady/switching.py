"""Stepping from a branch point onto the branches that cross there."""

from __future__ import annotations

from typing import Any

import numpy as np

from vegfire.discrete.nodes import Array
from vegfire.nonlinear import arclength
from vegfire.nonlinear.arclength import Pace, Point
from vegfire.steady.problem import SteadyProblem
from vegfire.steady.symmetry import Symmetries
from vegfire.steady.tracing import Station

Direction = tuple[Array, float]


def widened(point: Point, shape: tuple[int, int]) -> Point:
    """A point of a flat branch, on the whole mesh."""
    return Point(
        np.broadcast_to(point.u, shape).copy(),
        point.parameter,
        np.broadcast_to(point.tangent, shape).copy(),
        point.slope,
        point.step,
    )


def step_off(problem: SteadyProblem, at: Point, direction: Direction, pace: Pace) -> Point | None:
    """The first point of the branch that leaves `at` that way. The corrector's hyperplane is parallel to the parent
    branch and misses it, so the point found is on another one."""
    direction = _unit(problem, at, direction)
    for step in (0.02, 0.005, 0.001, 0.06):
        u, parameter = at.u + step * direction[0], at.parameter + step * direction[1]
        point = arclength.correct(problem, u, parameter, *direction, pace, 12)[0]
        # Across a transcritical point the parameter may move much more than the state does.
        if point is not None and arclength.distance(problem, at, point) < max(6 * step, 0.15):
            point.step = step
            return point
    return None


def departures(problem: SteadyProblem, symmetries: Symmetries, station: Station, pace: Pace) -> list[Point]:
    """The first points of the distinct half-branches at a branch point, one of each set of mirror images."""
    at = widened(station.point, problem.mesh.shape)
    chords: list[Direction] = []
    points = []
    directions = _directions(problem, at, station)
    if symmetries.free_axes:
        # Where the mesh shares the pattern's mirrors it pushes it neither way, so of shifted copies that one is taken.
        directions = (
            sorted(_mirrored(problem, symmetries, at, directions), key=lambda x: -problem.mesh.norm(x[0]))[:2]
            + directions
        )
    for direction in directions:
        point = step_off(problem, at, direction, pace)
        if point is not None:
            # The parent's own drift is taken out of the chord, or a short step would look like any other.
            share = (point.parameter - at.parameter) / at.slope if at.slope else 0.0
            steep = abs(share) > 1 or not at.slope
            chord = _unit(
                problem,
                at,
                (point.u - at.u, point.parameter - at.parameter)
                if steep
                else (point.u - at.u - share * at.tangent, 0.0),
            )
            if not _among(problem, symmetries, at, chord, chords, 0.98):
                chords.append(chord)
                points.append(point)
    return points


def _directions(problem: SteadyProblem, at: Point, station: Station) -> list[Direction]:
    assert station.kernel is not None
    if not len(station.kernel):
        return [(0 * at.u, 1.0), (0 * at.u, -1.0), (at.tangent, 0.0)]
    basis = [_unit(problem, at, (at.tangent, at.slope))]
    for vector in station.kernel:
        new: Direction = vector, 0.0
        for old in basis:
            overlap = arclength.inner(problem, at, new, old)
            new = new[0] - overlap * old[0], new[1] - overlap * old[1]
        basis.append(_unit(problem, at, new))
    size = len(basis) - 1
    # At a multiple point only certain mixtures of the null vectors lead anywhere; Newton's method finds the nearest.
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    mixtures = np.c_[np.cos(angles), np.sin(angles)] if size == 2 else np.r_[np.eye(size), -np.eye(size)]
    if size > 2:
        mixtures = np.r_[mixtures, np.random.default_rng(0).normal(size=(6 * size, size))]
    vectors, leans = np.array([x[0] for x in basis[1:]]), np.array([x[1] for x in basis[1:]])
    return [(np.tensordot(mixture, vectors, 1), float(mixture @ leans)) for mixture in mixtures]


def _mirrored(
    problem: SteadyProblem, symmetries: Symmetries, at: Point, directions: list[Direction]
) -> list[Direction]:
    """The parts of the directions that keep all the mirrors of the branch point."""
    keeping = _keeping(problem, symmetries, at)
    even = [(np.mean([matrix @ x for matrix in keeping], axis=0), lean) for x, lean in directions]
    return [
        part
        for part, whole in zip(even, directions, strict=True)
        if problem.mesh.norm(part[0]) > problem.mesh.norm(whole[0]) / 2
    ]


def _keeping(problem: SteadyProblem, symmetries: Symmetries, at: Point) -> list[Any]:
    return [matrix for matrix in symmetries.maps if problem.mesh.norm(matrix @ at.u - at.u) < 10 * symmetries.tolerance]


def _unit(problem: SteadyProblem, at: Point, direction: Direction) -> Direction:
    length = arclength.inner(problem, at, direction, direction) ** 0.5 + 1e-300
    return direction[0] / length, direction[1] / length


def _among(
    problem: SteadyProblem,
    symmetries: Symmetries,
    at: Point,
    direction: Direction,
    known: list[Direction],
    cosine: float,
) -> bool:
    images = [(matrix @ direction[0], direction[1]) for matrix in _keeping(problem, symmetries, at)]
    if symmetries.free_axes and problem.mesh.is_flat(at.u):  # then every shift keeps the branch point too
        slid = [(symmetries.slid(x, other[0]), lean, other) for x, lean in images for other in known]
        return any(arclength.inner(problem, at, (x, lean), other) > cosine for x, lean, other in slid)
    return any(arclength.inner(problem, at, image, other) > cosine for image in images for other in known)
