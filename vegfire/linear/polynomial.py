"""A fixed polynomial in a preconditioned operator, which does the work of inner GMRES iterations but is linear.

GMRES needs a linear preconditioner, and GMRES itself is not one: it picks a new polynomial for each right-hand side.
Here it picks one, once, and its Arnoldi recurrence is then replayed with the same coefficients. For the idea see Loe
and Morgan, "Toward efficient polynomial preconditioning for GMRES", Numer. Linear Algebra Appl. 29 (2022).
"""

from __future__ import annotations

import numpy as np

from vegfire.arrays import Array
from vegfire.linear.krylov import Map
from vegfire.parallel import Comm, total


class GmresPolynomial:
    """An approximate inverse of `multiply`, fitted so that it reduces the preconditioned residual of `sample` by the
    factor `reduction`, or as far as `max_degree` allows. Collective."""

    def __init__(
        self, multiply: Map, precondition: Map, sample: Array, comm: Comm, reduction: float, max_degree: int
    ) -> None:
        self._multiply, self._precondition = multiply, precondition
        self._hessenberg, self._weights = np.zeros((max_degree + 1, max_degree)), np.ones(1)
        basis, vector = [], self._preconditioned(sample)
        norm = np.sqrt(total(comm, np.vdot(vector, vector)))
        for k in range(max_degree):
            if not 0 < norm < np.inf:
                break
            basis.append(vector / norm)
            vector, column = self._next(basis[-1]), self._hessenberg[: k + 2, k]
            for j, earlier in enumerate(basis):
                column[j] = total(comm, np.vdot(earlier, vector))
                vector -= column[j] * earlier
            column[-1] = norm = np.sqrt(total(comm, np.vdot(vector, vector)))
            if not np.isfinite(norm):
                break
            matrix, first = self._hessenberg[: k + 2, : k + 1], np.eye(k + 2)[0]
            self._weights = np.linalg.lstsq(matrix, first)[0]
            if np.linalg.norm(matrix @ self._weights - first) <= reduction:
                break

    def solve(self, r: Array) -> Array:
        basis = [self._preconditioned(r)]
        for k in range(len(self._weights) - 1):
            vector, column = self._next(basis[-1]), self._hessenberg[:, k]
            for j, earlier in enumerate(basis):
                vector -= column[j] * earlier
            basis.append(vector / column[k + 1])
        return np.tensordot(self._weights, basis, 1)

    def _preconditioned(self, r: Array) -> Array:
        self._precondition(r, z := np.empty(r.shape))
        return z

    def _next(self, z: Array) -> Array:
        self._multiply(z, product := np.empty(z.shape))
        return self._preconditioned(product)
