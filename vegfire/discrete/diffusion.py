"""Diffusion of all unknowns at once."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vegfire.discrete.matrices import NodeMatrix
from vegfire.discrete.nodes import Array
from vegfire.ranks import Comm
from vegfire.stack import MPI


class Diffusion:
    """-div(D grad) for each unknown, and the mass matrix where it is not the identity; both over the nodal weights."""

    def __init__(self, matrix: NodeMatrix, mass: NodeMatrix | None = None) -> None:
        self.matrix, self.unknowns, self.mass = matrix, len(matrix.matrices), mass

    @classmethod
    def of(cls, matrices: list[sp.csr_array], mass: sp.csr_array | None, comm: Comm) -> Diffusion:
        rows = matrices[0].shape[0]
        return cls(NodeMatrix(matrices, comm, rows), None if mass is None else NodeMatrix([mass], comm, rows))

    def parts(self) -> tuple[list[sp.csr_array], sp.csr_array | None]:
        """The arguments of `of`."""
        return self.matrix.matrices, None if self.mass is None else self.mass.matrices[0]

    def rows(self) -> sp.csr_array:
        """This rank's rows of the matrix that acts on flattened arrays."""
        return self.matrix.rows(self.unknowns)

    def mass_rows(self) -> sp.csr_array:
        if self.mass is not None:
            return self.mass.rows(self.unknowns)
        return sp.eye_array(self.unknowns * self.matrix.matrices[0].shape[0], format="csr")

    @cached_property
    def doubled(self) -> Diffusion:
        """For the real and the imaginary parts of the unknowns, on a whole mesh."""
        matrices, mass = self.parts()
        return Diffusion.of(2 * matrices, mass, MPI.COMM_SELF)

    @cached_property
    def damped_diagonal(self) -> Array:
        """What stands in for the matrix in a smoother: 5/8 of each row's absolute sum, which for the five-point
        stencil is Jacobi's method with its best damping, 4/5."""
        return 0.625 * np.stack([abs(matrix).sum(1) for matrix in self.matrix.matrices], -1)

    def weigh(self, x: Array) -> Array:
        return x if self.mass is None else self.mass.apply(x, np.empty(x.shape))
