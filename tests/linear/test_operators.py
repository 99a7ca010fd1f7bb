import numpy as np
import pytest
import scipy.sparse as sp

import vegfire
from vegfire.discrete.assembled import AssembledSystem
from vegfire.discrete.lumped import LumpedSystem
from vegfire.linear.block_lu import BlockLU
from vegfire.linear.factorisation import Mumps, SuperLU, factorise
from vegfire.linear.jacobians import NodalJacobians
from vegfire.linear.matrices import NodeMatrix
from vegfire.linear.stiffness import Stiffness
from vegfire.parallel import Layout, largest, shares
from vegfire.paths.problem import PathProblem, Segment, Work
from vegfire.paths.stable_manifold import StableManifold
from vegfire.problem.control_problem import ControlProblem
from vegfire.spaces.rectangle import RectangleSpace
from vegfire.spacetime.coarsening import GridSequence
from vegfire.spacetime.direct import assemble
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.grading import Grading
from vegfire.spacetime.implicit_step import ImplicitStep
from vegfire.spacetime.jacobian import AllAtOnceJacobian
from vegfire.spacetime.preconditioners import InTime
from vegfire.spacetime.smoother import smooth
from vegfire.spectrum.psi import SlowPsi
from vegfire.stack import MPI, PETSc
from vegfire.steady.problem import SteadyProblem

GRADING = Grading(4, 0.03, 300)
LAYOUTS = [Layout.slabs(MPI.COMM_WORLD), Layout.parts(MPI.COMM_WORLD)]
ALONE = Layout.slabs(MPI.COMM_SELF)


def path_problem(layout, domain, assembly=LumpedSystem):
    """With this rank's part of random fields that do not depend on the layout."""
    model = vegfire.Vegetation(R="20 + x/5", **{"d1": "0.05 + 0.004*x"} if assembly is AssembledSystem else {})
    level = assembly.on(ControlProblem.of(model, domain, MPI.COMM_SELF), domain, layout.space)
    u, z = np.random.default_rng(0).uniform(0.5, 1.5, (2, 7, level.node_count, 4))[:, :, level.space.own]
    terminal = StableManifold(level, u[1].copy(), SlowPsi(level, z[1:3] - 1))
    form = AllAtOnceForm(level, GRADING.mesh(7, layout.time), layout, z[0, :, :2], terminal)
    problem = PathProblem(form, [InTime(GRADING)], Work(), Segment(u[0, :, :2], z[0, :, :2]))
    return problem, *(x[form.time_mesh.own].copy() for x in (u, z - 1))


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
@pytest.mark.parametrize(
    ("domain", "assembly"),
    [
        (vegfire.box(10, 9, 1), LumpedSystem),
        (vegfire.box([10, 8], [4, 3], 2, [True, False]), LumpedSystem),
        (vegfire.box([10, 8], [4, 3], 2), AssembledSystem),
    ],
)
def test_the_space_time_jacobian_passes_a_taylor_test(layout, domain, assembly):
    assert taylor_orders(*path_problem(layout, domain, assembly)) == pytest.approx([2, 2], abs=0.05)


@pytest.mark.parametrize(
    "model", [vegfire.Vegetation(), vegfire.PrivateVegetation(R=60), vegfire.Pollution(), vegfire.ShallowLake()]
)
def test_the_steady_jacobian_passes_a_taylor_test(model):
    state = vegfire.steady_state(vegfire.CanonicalSystem(model))
    u, z = np.random.default_rng(0).uniform(0.7, 1.3, (2, *state.system.levels.search.shape))
    assert taylor_orders(SteadyProblem(state.system.levels.search), u * state.solved.root.u, z - 1) == pytest.approx(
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
        smooth(problem.form.jacobian, z, None, smoothed)
        crude = AllAtOnceJacobian(problem.form.jacobian.slices, problem.form.time_mesh, 2)
        factors = Mumps(assemble(crude), layout.world, "direct_")
        assert factors.solve(crude.apply(z, np.empty(z.shape))) == pytest.approx(z, abs=1e-7)
        return np.array([residual, product, smoothed]), problem

    (ours, problem), serial = results(layout), results(ALONE)[0]
    assert ours == pytest.approx(
        serial[:, problem.form.time_mesh.own, problem.form.level.space.own], rel=1e-8, abs=1e-9
    )


@pytest.mark.ranks
def test_multigrid_in_time_is_the_same_on_any_number_of_slabs():
    def cycle(layout):
        problem, u, z = path_problem(layout, vegfire.box([10, 8], [5, 4], 2))
        problem.residual(u, out := np.empty(u.shape))
        problem.prepare(u)
        problem.precondition(z, out)
        return problem.form.time_mesh.gather(out)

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
    assert matrix.apply(x[:, columns], before[:, rows].copy(), keep=1) == pytest.approx((before + whole)[:, rows])
    assert matrix.rows(unknowns) @ x[0].ravel() == pytest.approx(whole[0, rows].ravel())


@pytest.mark.parametrize(("unknowns", "states"), [(1, 1), (2, 1), (3, 3), (4, 2), (6, 3), (8, 4)])
def test_the_kernels_match_the_assembled_jacobian_for_any_number_of_unknowns(unknowns, states):
    space, random = RectangleSpace(vegfire.box([9, 8], [50, 42], 1), MPI.COMM_SELF), np.random.default_rng(0)
    time_mesh, n = GRADING.mesh(4, MPI.COMM_SELF), space.nodes.count
    z, blocks = random.normal(size=(4, n, unknowns)), 0.02 * random.normal(size=(4, n, unknowns, unknowns))
    for strength in (1, 0):
        stiffness = Stiffness([strength * (1 + i) * space.laplacian for i in range(unknowns)], space.mass)
        operator = AllAtOnceJacobian(NodalJacobians(stiffness, blocks - np.eye(unknowns)), time_mesh, states)
        product = operator.apply(z, np.empty(z.shape))
        assert abs(product.ravel() - assemble(operator) @ z.ravel()).max() < 1e-10
    smooth(operator, product, None, solved := np.empty(z.shape))
    assert abs(solved - z).max() < 1e-10


@pytest.mark.ranks
@pytest.mark.parametrize("periodic", [False, True])
def test_coarser_levels_are_galerkins_restriction_however_the_mesh_is_split(periodic):
    model, domain = vegfire.Vegetation(d1="0.05 + 0.004*x"), vegfire.box([10, 8], [200, 170], 1, periodic)
    system = vegfire.CanonicalSystem(model, domain, time_slabs=1)
    above, steps = (
        system.levels.study.stiffness,
        GridSequence(system.levels.study, system.levels.search.space).coarsenings,
    )
    assert len(steps) == 2
    for step in steps:
        x = np.cos(np.add.outer(4 * step.grid.distribution.own, np.arange(4)))
        fine = step.prolong.apply(x, np.empty((above.mass.count, 4)))
        expected = step.restrict.apply(above.apply(fine, np.empty(fine.shape)), np.empty(x.shape))
        assert abs(step.grid.stiffness.apply(x, np.empty(x.shape)) - expected).max() < 1e-8
        assert abs(step.restrict.apply(np.ones(fine.shape), x) - 1).max() < 1e-12
        above = step.grid.stiffness


def test_the_smoother_is_exact_without_diffusion():
    problem, u, z = path_problem(ALONE, vegfire.box(10, 6, 3))
    form, space = problem.form, problem.form.level.space
    form.residual(u, np.empty(u.shape))
    slices = NodalJacobians(Stiffness([0 * space.laplacian] * 4, space.mass), form.jacobian.slices.values)
    operator = AllAtOnceJacobian(slices, form.time_mesh, 2)
    smooth(operator, operator.apply(z, np.empty(z.shape)), None, solved := np.zeros(z.shape))
    assert solved == pytest.approx(z, abs=1e-8)


def test_the_block_lu_solves_even_where_it_would_need_to_pivot():
    level, random = (
        vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box([10, 8], [5, 4], 2)).levels.search,
        np.random.default_rng(0),
    )
    blocks, x = random.normal(size=(1, level.shape[0], 4, 4)), random.normal(size=(1, *level.shape))
    jacobian = NodalJacobians(level.stiffness, blocks)
    right, factors = 5 * x + 0.6 * jacobian.apply(x, np.empty(x.shape)), factorise(jacobian, 0, 5.0, 0.6)
    assert isinstance(factors, BlockLU)
    assert factors.solve(right) == pytest.approx(x, abs=1e-10)
    assert factorise(jacobian, 0, 5.0, 0.6, rough=True).solve(right) == pytest.approx(x, abs=1e-4)
    cancelling = level.stiffness.rows(4).diagonal().reshape(-1, 4, 1) * np.eye(4) + 1e-13 * blocks[0]
    blocks[0, ::2] = cancelling[::2]
    assert isinstance(factors := factorise(jacobian), SuperLU)
    assert factors.solve(jacobian.apply(x, np.empty(x.shape))) == pytest.approx(x, abs=1e-6)


@pytest.mark.ranks
def test_a_v_cycle_that_is_updated_equals_a_new_one():
    levels = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box([10, 8], [120, 100], 1), time_slabs=1).levels
    fine, results = levels.study, []
    jacobian = fine.linearised(fine.space.tiled(np.ones(4)))
    for rates in ([1e4, 2.0], [2.0]):
        step = ImplicitStep(fine, levels.search)
        for rate in rates:
            step.update(jacobian, rate)
        step.precondition(np.cos(fine.space.points.repeat(2, 1)), z := np.empty(fine.shape))
        step.close()
        results.append(z)
    assert not step.exact
    assert results[0] == pytest.approx(results[1])


@pytest.mark.ranks
def test_mumps_tells_a_lack_of_memory_from_a_singular_matrix():
    comm, side = MPI.COMM_WORLD, sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(200, 200))
    rows = sp.csr_array(sp.kronsum(side, side))[slice(*shares(200**2, comm.size)[comm.rank : comm.rank + 2])]
    singular = Mumps(0 * rows, comm, "roomy_")
    assert not np.isfinite(singular.solve(np.ones(rows.shape[0]))).any()
    singular.close()
    PETSc.Options()["cramped_mat_mumps_icntl_23"] = 1  # megabytes
    with pytest.raises(MemoryError, match="MUMPS has no room for the factors of 40,000 unknowns"):
        Mumps(rows, comm, "cramped_")
