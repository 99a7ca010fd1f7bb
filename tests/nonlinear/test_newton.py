import numpy as np
import pytest

from vegfire.nonlinear.newton import Problem, newton
from vegfire.stack import MPI, PETSc


class Scaling(Problem):
    """gains * u = 1, with a preconditioner that errs differently at each use, as inner iterations do."""

    comm, restart, gains = MPI.COMM_SELF, 3, np.geomspace(0.05, 2, 200)

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def residual(self, u, out):
        out[:] = self.gains * u - 1

    def prepare(self, u):
        pass

    def multiply(self, z, out):
        out[:] = self.gains * z

    def precondition(self, r, out):
        out[:] = r * self.random.uniform(0.6, 1.4)


@pytest.mark.parametrize("seed", range(3))
def test_a_varying_preconditioner_survives_the_restarts_of_gmres(seed):
    before = PETSc.Options().getAll()
    attempt = newton(Scaling(seed), np.zeros(200), 1e-8)
    assert attempt.failure == ""
    assert attempt.u == pytest.approx(1 / Scaling.gains, abs=1e-7)
    assert PETSc.Options().getAll() == before
