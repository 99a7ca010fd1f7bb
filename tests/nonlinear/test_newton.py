import numpy as np
import pytest

from vegfire.linear.polynomial import GmresPolynomial
from vegfire.nonlinear.newton import NonlinearProblem, Status, newton
from vegfire.stack import MPI, PETSc

GAINS = np.geomspace(0.05, 2, 200)


class Scaling(NonlinearProblem):
    """GAINS * u = 1, with so few Krylov vectors that GMRES has to restart."""

    comm, restart = MPI.COMM_SELF, 3

    def __init__(self, inverse):
        self.inverse, self.krylov_iterations = inverse, 0

    def count_work(self, newton_steps, krylov_iterations):
        self.krylov_iterations += krylov_iterations or 0

    def residual(self, u, out):
        out[:] = GAINS * u - 1

    def prepare(self, u):
        pass

    def multiply(self, z, out):
        out[:] = GAINS * z

    def precondition(self, r, out):
        out[:] = self.inverse(r)


def polynomial(sample, reduction):
    plain = Scaling(lambda r: r)
    return GmresPolynomial(plain.multiply, plain.precondition, sample, MPI.COMM_SELF, reduction, 20)


def test_inner_iterations_are_one_linear_map_that_meets_its_reduction():
    sample, first, second = np.random.default_rng(0).normal(size=(3, 200))
    inverse = polynomial(sample, 0.02).solve
    assert 0.01 < np.linalg.norm(GAINS * inverse(sample) - sample) / np.linalg.norm(sample) <= 0.02
    assert inverse(first - 3 * second) == pytest.approx(inverse(first) - 3 * inverse(second), abs=1e-10)
    assert polynomial(0 * sample, 0.02).solve(first) == pytest.approx(first)


def test_gmres_restarts_around_inner_iterations():
    problem = Scaling(polynomial(np.ones(200), 0.7).solve)
    attempt = newton(problem, np.zeros(200), 1e-8)
    assert problem.krylov_iterations > problem.restart * attempt.steps
    assert attempt.failure == ""
    assert attempt.u == pytest.approx(1 / GAINS, abs=1e-7)


def test_gmres_keeps_more_vectors_as_soon_as_the_problem_allows_it():
    class Widening(Scaling):
        def count_work(self, newton_steps, krylov_iterations):
            super().count_work(newton_steps, krylov_iterations)
            self.restart = 40

    narrow, widening = Scaling(lambda r: r), Widening(lambda r: r)
    for problem in (narrow, widening):
        assert newton(problem, np.zeros(200), 1e-8).u == pytest.approx(1 / GAINS, abs=1e-7)
    assert widening.krylov_iterations < 0.8 * narrow.krylov_iterations


def test_a_preconditioner_that_varies_is_reported_as_a_failure():
    random = np.random.default_rng(0)
    attempt = newton(Scaling(lambda r: r * random.uniform(0.2, 1.8)), np.zeros(200), 1e-8)
    assert attempt.status is Status.LINEAR_SOLVE_FAILED


@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError, MemoryError])
def test_an_exception_in_a_callback_comes_out_as_itself(fault):
    def fail(r):
        raise fault

    with pytest.raises(fault):
        newton(Scaling(fail), np.zeros(200), 1e-8)


def test_one_solver_serves_every_solve_and_takes_options_with_its_prefix_before_those_without():
    problem, options = Scaling(lambda r: r / GAINS), PETSc.Options()
    assert all(newton(problem, np.full(200, float(k)), 1e-8) for k in range(3))
    assert len(problem.solvers) == 1
    outcomes, given = [], {"snes_max_it": 1, "scaling_snes_max_it": 9}
    try:
        for name, value in given.items():
            options[name], problem = value, Scaling(lambda r: r / GAINS)
            problem.prefix = "scaling_"
            outcomes.append(newton(problem, np.zeros(200), 1e-8).status)
    finally:
        for name in given:
            del options[name]
    assert outcomes == [Status.OUT_OF_STEPS, Status.CONVERGED]
