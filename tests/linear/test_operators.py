import numpy as np
import pytest
import scipy.sparse as sp

import vegfire
from vegfire.discrete.diffusion import Diffusion
from vegfire.discrete.matrices import NodeMatrix
from vegfire.discrete.rectangle import element_space
from vegfire.discrete.space import ElementSpace
from vegfire.linear.direct import DirectSolver, assemble
from vegfire.linear.factor import Factor
from vegfire.linear.hierarchy import Hierarchy
from vegfire.linear.operator import Operator
from vegfire.linear.smoother import smooth
from vegfire.paths.preconditioners import Sweeps
from vegfire.paths.problem import PathProblem, Route
from vegfire.paths.schedule import Schedule
from vegfire.ranks import Layout, largest, shares
from vegfire.spectrum.psi import SlowPsi
from vegfire.stack import MPI
from vegfire.steady.problem import SteadyProblem

LAYOUTS = [Layout.slabs(MPI.COMM_WORLD), Layout.parts(MPI.COMM_WORLD)]
ALONE = Layout.slabs(MPI.COMM_SELF)


def path_problem(layout, domain):
    """With random fields that do not depend on the layout; `mine` cuts this rank's part out of a whole array."""
    system = vegfire.CanonicalSystem(vegfire.Vegetation(R="20 + x/5"), domain, comm=MPI.COMM_SELF)
    mesh = system._discretise(ElementSpace(domain, layout.space))
    u, z = np.random.default_rng(0).uniform(0.5, 1.5, (2, 7, mesh.space.nodes.count, 4))
    own = mesh.space.own
    route = Route(mesh, layout, u[0, own, :2], z[0, own, :2], u[1, own].copy(), SlowPsi(mesh, z[1:3, own] - 1))
    problem = PathProblem(route, Schedule(4, 0.03, 300), 7, Sweeps())
    return problem, *(x[problem.grid.own, own].copy() for x in (u, z - 1))


def taylor_orders(problem, u, z):
    def residual(x):
        problem.residual(x.ravel(), out := np.empty(x.size))
        return out

    base, product = residual(u), np.empty(u.size)
    problem.prepare(u.ravel()) if isinstance(problem, SteadyProblem) else None
    problem.multiply(z.ravel(), product)
    remainders = [largest(problem.comm, abs(residual(u + h * z) - base - h * product)) for h in (1e-2, 1e-3, 1e-4)]
    return -np.diff(np.log10(remainders))


@pytest.mark.ranks
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("domain", [vegfire.box(10, 9, 1), vegfire.box([10, 8], [4, 3], 2, [True, False])])
def test_the_space_time_jacobian_passes_a_taylor_test(layout, domain):
    assert taylor_orders(*path_problem(layout, domain)) == pytest.approx([2, 2], abs=0.05)


@pytest.mark.parametrize(
    "model", [vegfire.Vegetation(), vegfire.PrivateVegetation(R=60), vegfire.Pollution(), vegfire.ShallowLake()]
)
def test_the_steady_jacobian_passes_a_taylor_test(model):
    state = vegfire.steady_state(vegfire.CanonicalSystem(model))
    u, z = np.random.default_rng(0).uniform(0.7, 1.3, (2, *state.system._base.shape))
    assert taylor_orders(SteadyProblem(state.system._base), u * state._solved.root.u, z - 1) == pytest.approx(
        [2, 2], abs=0.05
    )


@pytest.mark.ranks
@pytest.mark.parametrize("layout", LAYOUTS)
def test_distributed_operators_match_the_serial_ones(layout):
    def results(layout):
        problem, u, z = path_problem(layout, vegfire.box([10, 8], [5, 4], 2))
        residual, product, smoothed = np.zeros((3, *u.shape))
        problem.residual(u, residual)
        problem.multiply(z, product)
        smooth(problem.operator, z, None, smoothed)
        crude = Operator(problem.mesh.diffusion, problem.grid, problem.operator.blocks, 2)
        assert DirectSolver(crude, layout).solve(crude.apply(z, np.empty(z.shape))) == pytest.approx(z, abs=1e-7)
        return np.array([residual, product, smoothed]), problem

    (ours, problem), serial = results(layout), results(ALONE)[0]
    assert ours == pytest.approx(serial[:, problem.grid.own, problem.mesh.space.own], rel=1e-8, abs=1e-9)


@pytest.mark.ranks
def test_multigrid_in_time_is_the_same_on_any_number_of_slabs():
    def cycle(layout):
        problem, u, z = path_problem(layout, vegfire.box([10, 8], [5, 4], 2))
        problem.residual(u, out := np.empty(u.shape))
        problem.prepare(u)
        problem.precondition(z, out)
        return problem.grid.gather(out)

    assert cycle(LAYOUTS[0]) == pytest.approx(cycle(ALONE), rel=1e-5, abs=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("unknowns", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("shared", [True, False])
def test_a_distributed_matrix_multiplies_like_the_whole_one(unknowns, shared):
    comm, random = MPI.COMM_WORLD, np.random.default_rng(unknowns)
    matrices = [sp.random_array((2500, 90), density=0.03, rng=random).tocsr() for _ in range(1 if shared else unknowns)]
    rows, columns = (slice(*shares(n, comm.size)[comm.rank : comm.rank + 2]) for n in (2500, 90))
    x, before = random.normal(size=(3, 90, unknowns)), random.normal(size=(3, 2500, unknowns))
    whole = np.stack([x[..., i] @ matrices[i % len(matrices)].T for i in range(unknowns)], -1)
    matrix = NodeMatrix([a[rows] for a in matrices], comm, columns.stop - columns.start)
    assert matrix.apply(x[:, columns], before[:, rows].copy()) == pytest.approx(whole[:, rows])
    assert matrix.apply(x[:, columns], before[:, rows].copy(), add=True) == pytest.approx((before + whole)[:, rows])
    assert matrix.rows(unknowns) @ x[0].ravel() == pytest.approx(whole[0, rows].ravel())


@pytest.mark.parametrize(("unknowns", "states"), [(1, 1), (2, 1), (3, 3), (4, 2), (6, 3), (8, 4)])
def test_the_kernels_match_the_assembled_jacobian_for_any_number_of_unknowns(unknowns, states):
    laplacian, random = (
        element_space(vegfire.box([9, 8], [50, 42], 1), MPI.COMM_SELF).laplacian,
        np.random.default_rng(0),
    )
    grid, n = Schedule(4, 0.03, 300).grid(4, MPI.COMM_SELF), laplacian.shape[0]
    z, blocks = random.normal(size=(4, n, unknowns)), 0.02 * random.normal(size=(4, n, unknowns, unknowns))
    for strength in (1, 0):
        diffusion = Diffusion.of([strength * (1 + i) * laplacian for i in range(unknowns)], None, MPI.COMM_SELF)
        operator = Operator(diffusion, grid, blocks - np.eye(unknowns), states)
        product = operator.apply(z, np.empty(z.shape))
        assert abs(product.ravel() - assemble(operator, ALONE) @ z.ravel()).max() < 1e-10
    smooth(operator, product, None, solved := np.empty(z.shape))
    assert abs(solved - z).max() < 1e-10


@pytest.mark.ranks
@pytest.mark.parametrize("periodic", [False, True])
def test_coarser_levels_are_galerkins_restriction_however_the_mesh_is_split(periodic):
    model, domain = vegfire.Vegetation(d1="0.05 + 0.004*x"), vegfire.box([10, 8], [200, 170], 1, periodic)
    system = vegfire.CanonicalSystem(model, domain, time_slabs=1)
    above, levels = system._fine.diffusion, Hierarchy.between(system._fine, system._base).levels
    assert len(levels) == 2
    for level in levels:
        x = np.cos(np.arange(4 * level.own.start, 4 * level.own.stop)).reshape(-1, 4)
        fine = level.prolong.apply(x, np.empty((level.prolong.matrices[0].shape[0], 4)))
        expected = level.restrict.apply(above.matrix.apply(fine, np.empty(fine.shape)), np.empty(x.shape))
        assert abs(level.diffusion.matrix.apply(x, np.empty(x.shape)) - expected).max() < 1e-8
        assert abs(level.restrict.apply(np.ones(fine.shape), x) - 1).max() < 1e-12
        above = level.diffusion


def test_the_smoother_is_exact_without_diffusion():
    problem, u, z = path_problem(ALONE, vegfire.box(10, 6, 3))
    problem.residual(u, np.empty(u.shape))
    diffusion = Diffusion.of([0 * problem.mesh.space.laplacian] * 4, None, MPI.COMM_SELF)
    operator = Operator(diffusion, problem.grid, problem.operator.blocks, 2)
    smooth(operator, operator.apply(z, np.empty(z.shape)), None, solved := np.zeros(z.shape))
    assert solved == pytest.approx(z, abs=1e-8)


def test_the_block_lu_solves_even_where_it_would_need_to_pivot():
    mesh = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box([10, 8], [5, 4], 2))._base
    blocks, x = (
        np.random.default_rng(0).normal(size=(mesh.shape[0], 4, 4)),
        np.random.default_rng(1).normal(size=mesh.shape),
    )
    factor = Factor(mesh.diffusion, blocks, 5.0, 0.6)
    assert factor._pivoted is None
    assert factor.solve(factor.multiply(x)) == pytest.approx(x, abs=1e-10)
    assert Factor(mesh.diffusion, blocks, 5.0, 0.6, rough=True).solve(factor.multiply(x)) == pytest.approx(x, abs=1e-4)
    cancelling = mesh.diffusion.rows().diagonal().reshape(-1, 4, 1) * np.eye(4) + 1e-13 * blocks
    blocks[::2] = cancelling[::2]
    factor = Factor(mesh.diffusion, blocks)
    assert factor._pivoted is not None
    assert factor.solve(factor.multiply(x)) == pytest.approx(x, abs=1e-6)
