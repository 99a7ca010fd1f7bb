"""Jacobians in which every node also feels the means over the domain. That part has a low rank, and is kept apart."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array
from vegfire.linear.block_lu import BlockLU
from vegfire.linear.jacobians import Jacobians, NodalJacobians, SparseJacobians, twice
from vegfire.parallel import joined, total

#: `rows` holds the dense part on up to this many nodes. On more it serves preconditioners alone, and leaves that out.
DENSE_NODES = 1500


class JacobiansWithMeans(Jacobians):
    """`local` z + `blocks` mean(z),  with a block (m, m) for each point. What serves preconditioners is `local`'s."""

    def __init__(self, local: Jacobians, weights: Array, blocks: Array | None = None) -> None:
        self.local, self.weights, self.mass, (count, _, m) = local, weights, local.mass, local.shape
        self.blocks = np.zeros((count, m, m)) if blocks is None else blocks

    @property
    def values(self) -> Array:  # type: ignore[override]
        return np.concatenate([self.local.values, self.blocks[:, None]], 1)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.local.shape

    def with_values(self, values: Array) -> JacobiansWithMeans:
        return JacobiansWithMeans(self.local.with_values(values[:, :-1].copy()), self.weights, values[:, -1].copy())

    def apply(self, z: Array, out: Array) -> Array:
        self.local.apply(z, out)
        out += np.einsum("kij,kj->ki", self.blocks, total(self.mass.comm, self.weights @ z))[:, None]
        return out

    def rows(self, k: int = 0) -> sp.csr_array:
        if self.mass.starts[-1] > DENSE_NODES:
            return self.local.rows(k)
        means = np.tile(joined(self.mass.comm, self.weights), (len(self.weights), 1))
        return self.local.rows(k) + sp.kron(sp.csr_array(means), sp.csr_array(self.blocks[k]), "csr")

    def plus_mass(self, block: Array) -> JacobiansWithMeans:
        return JacobiansWithMeans(self.local.plus_mass(block), self.weights, self.blocks)

    def add_mass(self, blocks: Array) -> None:
        self.local.add_mass(blocks)

    def doubled(self) -> JacobiansWithMeans:
        return JacobiansWithMeans(self.local.doubled(), self.weights, twice(self.blocks))

    def block_lu(self, k: int, rate: float, theta: float, single: bool) -> BlockLU:
        return self.local.block_lu(k, rate, theta, single)

    def node_blocks(self) -> Array:
        return self.local.node_blocks()

    def nodal(self) -> NodalJacobians:
        return self.local.nodal()

    def sparse(self) -> SparseJacobians:
        return self.local.sparse()
