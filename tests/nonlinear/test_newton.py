import numpy as np
import pytest

from vegfire.linear.polynomial import GmresPolynomial
from vegfire.nonlinear.newton import Problem, newton
from vegfire.stack import MPI

GAINS = np.geomspace(0.05, 2, 200)


class Scaling(Problem):
    """GAINS * u = 1, with so few Krylov vectors that GMRES has to restart."""

    comm, restart = MPI.COMM_SELF, 3

    def __init__(self, inverse):
        self.inverse = inverse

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


def test_a_preconditioner_that_varies_is_reported_as_a_failure():
    random = np.random.default_rng(0)
    attempt = newton(Scaling(lambda r: r * random.uniform(0.2, 1.8)), np.zeros(200), 1e-8)
    assert attempt.failure == "the linear solver did not converge"


@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError, MemoryError])
def test_an_exception_in_a_callback_comes_out_as_itself(fault):
    def fail(r):
        raise fault

    with pytest.raises(fault):
        newton(Scaling(fail), np.zeros(200), 1e-8)
