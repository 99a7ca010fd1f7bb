"""Jacobians in which every node also feels some means over the domain. That part has a low rank, and is kept apart."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array
from vegfire.linear.block_lu import BlockLU
from vegfire.linear.jacobians import Jacobians, NodalJacobians, SparseJacobians
from vegfire.parallel import joined, total

#: `rows` holds the dense part on up to this many nodes. On more it serves preconditioners alone, and leaves that out.
DENSE_NODES = 1500


class JacobiansWithMeans(Jacobians):
    """`local` z + left mean(right . z),  summed over the pairs of fields in `factors` (points, 2, pairs, own nodes, m).
    What serves preconditioners is `local`'s."""

    def __init__(self, local: Jacobians, weights: Array, factors: Array) -> None:
        self.local, self.weights, self.mass, self.factors = local, weights, local.mass, factors

    @property
    def values(self) -> Array:  # type: ignore[override]
        """One row for each point. It is affine in the `local` ones alone."""
        return np.hstack([x.reshape(len(x), math.prod(x.shape[1:])) for x in (self.local.values, self.factors)])

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.local.shape

    def with_values(self, values: Array) -> JacobiansWithMeans:
        shapes = self.local.values.shape[1:], self.factors.shape[1:]
        parts = zip(np.hsplit(values, [math.prod(shapes[0])]), shapes, strict=True)
        local, factors = (x.reshape(len(x), *shape).copy() for x, shape in parts)
        return JacobiansWithMeans(self.local.with_values(local), self.weights, factors)

    def apply(self, z: Array, out: Array) -> Array:
        self.local.apply(z, out)
        means = total(self.mass.comm, np.einsum("krnm,knm->krn", self.factors[:, 1], z) @ self.weights)
        out += np.einsum("krnm,kr->knm", self.factors[:, 0], means)
        return out

    def rows(self, k: int = 0) -> sp.csr_array:
        if self.mass.starts[-1] > DENSE_NODES:
            return self.local.rows(k)
        left, right = np.moveaxis(self.factors[k], 1, -1)
        right = joined(self.mass.comm, np.ascontiguousarray(self.weights[:, None, None] * right))
        columns, rows = (sp.csr_array(x.reshape(-1, x.shape[-1])) for x in (left, right))
        return sp.csr_array(self.local.rows(k) + columns @ rows.T)

    def plus_mass(self, block: Array) -> JacobiansWithMeans:
        return JacobiansWithMeans(self.local.plus_mass(block), self.weights, self.factors)

    def add_mass(self, blocks: Array) -> None:
        self.local.add_mass(blocks)

    def doubled(self) -> JacobiansWithMeans:
        x = self.factors
        both = np.concatenate([np.concatenate([x, 0 * x], -1), np.concatenate([0 * x, x], -1)], 2)
        return JacobiansWithMeans(self.local.doubled(), self.weights, both)

    def block_lu(self, k: int, rate: float, theta: float, single: bool) -> BlockLU:
        return self.local.block_lu(k, rate, theta, single)

    def node_blocks(self) -> Array:
        return self.local.node_blocks()

    def nodal(self) -> NodalJacobians:
        return self.local.nodal()

    def sparse(self) -> SparseJacobians:
        return self.local.sparse()
