from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import vegfire
from vegfire.geometry.nodes import TensorNodes
from vegfire.spaces.elements import ElementSpace
from vegfire.spaces.plex import function_space, node_points
from vegfire.spaces.rectangle import RectangleSpace
from vegfire.stack import MPI
from vegfire.stack import firedrake as fd

DATA = Path(__file__).parents[1] / "readers/data"
MESHES = Path(__file__).parents[2] / "meshes"
DOMAINS = {
    "interval": lambda: vegfire.box(10, 7, 5),
    "rectangle": lambda: vegfire.box([10, 6], [5, 4], 3),
    "triangles": lambda: vegfire.mesh(MESHES / "paddock.msh", 2),
    "quadrilaterals": lambda: vegfire.mesh(MESHES / "rectangle.msh", 1),
}


def wavy(points):
    return 1 + 0.3 * np.sin(points.sum(1)[:, None] * [1, 0.5, 2, 0.7])


def whole_matrix(space):
    """The Laplacian in stored order."""
    return space.gather(space.laplacian.toarray()[:, space.distribution.distributed(np.arange(space.nodes.count))])


def test_the_residual_is_the_papers_canonical_system():
    """Its four equations, written out by hand."""
    level = vegfire.CanonicalSystem(vegfire.Vegetation(), DOMAINS["rectangle"]()).levels.study
    scalars, p = function_space(level.space.domain, MPI.COMM_SELF), SimpleNamespace(**level.parameters.values)
    points, dx = node_points(scalars), fd.dx(scheme="lump", degree=3)
    u = fd.Function(fd.VectorFunctionSpace(scalars.mesh(), "CG", 3, dim=4), val=wavy(points) * level.scale)
    (v, w, lam, mu), z = u, fd.TestFunction(u.function_space())
    E = (fd.max_value(p.p - lam, 0) * (1 - p.alpha) / p.c) ** (1 / p.alpha) * v
    harvest, growth = v**p.alpha * E ** (1 - p.alpha), p.g * w * v**p.eta
    by_v = (p.p - lam) * p.alpha * harvest / v + lam * ((1 + p.eta) * growth - p.d * (1 + 2 * p.delta * v))
    rates = [
        (growth - p.d * (1 + p.delta * v)) * v - harvest,
        p.R * (p.beta + p.xi * v) - (p.r_u * v + p.r_w) * w,
        p.rho * lam - by_v - mu * (p.R * p.xi - p.r_u * w),
        p.rho * mu - lam * p.g * v ** (1 + p.eta) + mu * (p.r_u * v + p.r_w),
    ]
    transport = sum(d * fd.dot(fd.grad(u[i]), fd.grad(z[i])) for i, d in enumerate([p.d1, p.d2, -p.d1, -p.d2]))
    theirs = fd.assemble((fd.dot(fd.as_vector(rates), z) - transport) * dx).dat.data_ro
    ours = level.residual(wavy(level.space.points), np.empty(level.shape))
    ours *= -level.signs * level.scale * level.space.weights[:, None] * level.space.domain.area
    assert ours[level.space.nodes.nearest(points)] == pytest.approx(theirs, rel=1e-8, abs=1e-9)


@pytest.mark.ranks
@pytest.mark.parametrize("name", DOMAINS)
def test_a_split_mesh_has_the_whole_meshs_nodes_and_matrices(name):
    domain = DOMAINS[name]()
    split, whole = ElementSpace(domain, MPI.COMM_WORLD), ElementSpace(domain, MPI.COMM_SELF)
    assert len(split.weights) <= 1.25 * whole.nodes.count / MPI.COMM_WORLD.size
    assert split.nodes.points == pytest.approx(whole.nodes.points, abs=1e-12)
    assert split.weights == pytest.approx(whole.weights[split.own])
    assert abs(whole_matrix(split) - whole_matrix(whole)).max() < 1e-9
    share = split.distribution.stored_share
    assert split.distribution.to_stored_share(split.points) == pytest.approx(whole.points[share.start : share.stop])


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("domain", "lengths_and_middles"),
    [
        (lambda: vegfire.box([4, 2], 3, 1), {"left": (2, -2), "right": (2, 2), "bottom": (4, -1), "top": (4, 1)}),
        (lambda: vegfire.box([4, 2], 3, 1, [True, False]), {"bottom": (4, -1), "top": (4, 1)}),
        (lambda: vegfire.mesh(DATA / "plate-41-text.msh", 1).refined(), {"fence": (6, 1.5)}),
        (lambda: vegfire.mesh(DATA / "plate-22-binary.msh", 1), {"fence": (6, 1.5)}),
    ],
)
def test_the_mesh_keeps_its_boundary_tags(domain, lengths_and_middles):
    space = ElementSpace(domain(), MPI.COMM_WORLD)
    x, y = fd.SpatialCoordinate(space.scalars.mesh())
    assert list(space.domain.tags) == list(lengths_and_middles)
    for name, (length, middle) in lengths_and_middles.items():
        ds = space.boundary_measure(name)
        assert [fd.assemble(1 * ds), fd.assemble((x + y) * ds) / length] == pytest.approx([length, middle])
    with pytest.raises(vegfire.InputError, match="no boundary 'coast'"):
        space.boundary_measure("coast")


def test_a_search_mesh_covers_the_land_and_keeps_its_tags():
    """Many of its points have the coordinate 0, which crashes a tree that is split at medians; see `kd_tree`."""
    land = vegfire.mesh(DATA / "plate-41-text.msh", 1).refined().refined().refined()
    coarse = land.remeshed(ElementSpace(land, MPI.COMM_SELF).nodes.thinned(0.5))
    fence = coarse.vertices[coarse.boundaries["fence"]]
    assert len(coarse.cells) < len(land.cells) / 4
    assert coarse.area == pytest.approx(land.area, rel=0.02)
    assert np.linalg.norm(fence[:, 0] - fence[:, 1], axis=1).sum() == pytest.approx(6, rel=0.05)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cells", "degree", "periodic"),
    [([5, 4], 1, False), ([1, 1], 1, False), ([3, 2], 4, [True, False]), ([3, 4], 1, True), ([2, 3], 3, [False, True])],
)
def test_repeating_one_cell_gives_firedrakes_assembly_on_the_rectangles_mesh(cells, degree, periodic):
    domain = vegfire.box([10, 3], cells, degree, periodic)
    repeated, meshed = RectangleSpace(domain, MPI.COMM_WORLD), ElementSpace(domain, MPI.COMM_WORLD)
    assert repeated.gather(repeated.weights) == pytest.approx(meshed.gather(meshed.weights), rel=1e-12)
    assert whole_matrix(repeated) == pytest.approx(whole_matrix(meshed), abs=1e-10)


@pytest.mark.parametrize("degree", [1, 2, 3, 6])
def test_interpolation_is_exact_for_polynomials_of_the_elements_degree(degree):
    nodes, points = (
        TensorNodes((3.0, 2.0), (4, 3), degree, (False, False)),
        np.random.default_rng(0).uniform(-1, 1, (50, 2)),
    )
    assert nodes.interpolation(points) @ (nodes.points + 0.3).prod(1) ** degree == pytest.approx(
        (points + 0.3).prod(1) ** degree
    )


@pytest.mark.parametrize(("degree", "cells", "low", "high"), [(1, 50, 1.9, 2.1), (2, 25, 3.7, 4.5)])
def test_values_converge_at_twice_the_degree(degree, cells, low, high):
    systems = [vegfire.CanonicalSystem(vegfire.Vegetation(R=10), vegfire.box(10, cells * k, degree)) for k in (1, 2, 4)]
    states = [vegfire.steady_state(system, "mode:3") for system in systems]
    a, b, c = (state.value for state in states)
    assert low < np.log2((b - a) / (c - b)) < high
    assert abs(a - 145.5597) <= states[0].value_error <= 3 * abs(a - 145.5597)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"R": "2 + x"}, r"R must be above 0, but '2 \+ x' gives -3 at x = -5"),
        ({"p": "1 + y"}, "parameter p: "),
        ({"c": "none.csv"}, "none.csv"),
    ],
)
def test_bad_maps_are_refused_on_every_rank(values, message):
    with pytest.raises(vegfire.InputError, match=message):
        vegfire.CanonicalSystem(vegfire.Vegetation(**values))


@pytest.mark.ranks
@pytest.mark.parametrize(("cells", "method"), [(4000, "auto"), (150, "direct")])
def test_a_run_that_cannot_fit_is_refused_before_it_starts(cells, method):
    system = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box([10, 10], cells, 4), method=method)
    with pytest.raises(vegfire.InputError, match="GB of memory"):
        vegfire.canonical_path(system, "flat", "mode:3")
    assert "study" not in vars(system.levels)


def test_a_root_on_a_very_fine_mesh_is_not_taken_for_a_false_one():
    system = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box(10, 40_000, 2))
    assert vegfire.steady_state(system, "mode:3").value == pytest.approx(481.170, abs=1e-3)
