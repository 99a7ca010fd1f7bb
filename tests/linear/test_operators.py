import numpy as np
import pytest

import vegfire
from vegfire.discrete.diffusion import Diffusion
from vegfire.discrete.space import ElementSpace
from vegfire.linear.direct import DirectSolver
from vegfire.linear.factor import Factor
from vegfire.linear.operator import Operator
from vegfire.linear.smoother import smooth
from vegfire.paths.preconditioners import Sweeps
from vegfire.paths.problem import Course, PathProblem
from vegfire.paths.schedule import Schedule
from vegfire.ranks import Layout, largest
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
    course = Course(mesh, layout, u[0, own, :2], z[0, own, :2], u[1, own].copy(), SlowPsi(mesh, z[1:3, own] - 1))
    problem = PathProblem(course, Schedule(4, 0.03, 300), 7, Sweeps())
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
