from pathlib import Path

import numpy as np
import pytest

import vegfire
from vegfire.discrete.nodes import TensorNodes
from vegfire.discrete.rectangle import RectangleSpace
from vegfire.discrete.space import ElementSpace, function_space, lumped_measure, node_points, stiffness_measure
from vegfire.models.hamiltonian import Hamiltonian
from vegfire.stack import MPI
from vegfire.stack import firedrake as fd
from vegfire.steady.problem import SteadyProblem

MESHES = Path(__file__).parents[2] / "meshes"
DOMAINS = {
    "interval": lambda: vegfire.box(10, 7, 5),
    "rectangle": lambda: vegfire.box([10, 6], [5, 4], 3),
    "triangles": lambda: vegfire.mesh(MESHES / "paddock.msh", 2),
    "quadrilaterals": lambda: vegfire.mesh(MESHES / "rectangle.msh", 1),
}


def wavy(points):
    return 1 + 0.3 * np.sin(points.sum(1)[:, None] * [1, 0.5, 2, 0.7])


@pytest.mark.parametrize("name", ["interval", "rectangle", "triangles"])
def test_the_residual_is_firedrakes_assembly_of_the_hamiltonians_derivative(name):
    model = vegfire.Vegetation(R="20 + 0.3*x", d1="0.05 + 0.004*x")
    mesh = vegfire.CanonicalSystem(model, DOMAINS[name]())._fine
    problem, ours = SteadyProblem(mesh), np.empty(mesh.shape)
    problem.residual(wavy(mesh.space.points), ours)

    scalars = function_space(mesh.space.domain, MPI.COMM_SELF)
    points, x = node_points(scalars), fd.SpatialCoordinate(scalars.mesh())[0]
    u = fd.Function(fd.VectorFunctionSpace(scalars.mesh(), scalars.ufl_element(), dim=4), val=wavy(points) * mesh.scale)
    z, dx = fd.TestFunction(u.function_space()), lumped_measure(scalars)
    values = {**model.values, "R": 20 + 0.3 * x, "d1": 0.05 + 0.004 * x}
    h = Hamiltonian(model, "social", list(u), list(map(fd.as_ufl, values.values())))
    spreading = sum(d * fd.dot(fd.grad(u[i]), fd.grad(u[2 + i])) for i, d in enumerate(h.diffusion()))
    H = h.density(h.controls) * dx - spreading * stiffness_measure(scalars)
    form = fd.derivative(H, u, fd.as_vector([0, 0, z[0], z[1]])) - fd.derivative(H, u, fd.as_vector([z[2], z[3], 0, 0]))
    theirs = fd.assemble(form + 0.03 * (u[2] * z[2] + u[3] * z[3]) * dx).dat.data_ro
    ours *= -mesh.reaction.signs * mesh.scale * mesh.space.weights[:, None] * mesh.space.domain.area
    assert ours[mesh.space.nodes.nearest(points)] == pytest.approx(theirs, rel=1e-8, abs=1e-9)


@pytest.mark.ranks
@pytest.mark.parametrize("name", DOMAINS)
def test_a_split_mesh_has_the_whole_meshs_nodes_and_matrices(name):
    domain = DOMAINS[name]()
    split, whole = ElementSpace(domain, MPI.COMM_WORLD), ElementSpace(domain, MPI.COMM_SELF)
    assert len(split.weights) <= whole.nodes.count // MPI.COMM_WORLD.size + 1
    assert split.nodes.points == pytest.approx(whole.nodes.points, abs=1e-12)
    assert split.weights == pytest.approx(whole.weights[split.own])
    assert abs(split.laplacian - whole.laplacian[split.own]).max() < 1e-9


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cells", "degree", "periodic"),
    [([5, 4], 1, False), ([1, 1], 1, False), ([3, 2], 4, [True, False]), ([3, 4], 1, True), ([2, 3], 3, [False, True])],
)
def test_repeating_one_cell_gives_firedrakes_assembly_on_the_rectangles_mesh(cells, degree, periodic):
    domain = vegfire.box([10, 3], cells, degree, periodic)
    repeated, meshed = RectangleSpace(domain, MPI.COMM_WORLD), ElementSpace(domain, MPI.COMM_WORLD)
    assert repeated.weights == pytest.approx(meshed.weights, rel=1e-12)
    assert repeated.laplacian.toarray() == pytest.approx(meshed.laplacian.toarray(), abs=1e-10)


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
    assert "_fine" not in vars(system)
