"""The Jacobians dF/du of a semi-discrete system at a stack of points, in two kinds of storage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Cache
from vegfire.linear.block_lu import BlockLU, SymbolicLU
from vegfire.linear.halo import Halo
from vegfire.linear.matrices import row_of_each_entry
from vegfire.linear.stiffness import Mass, Stiffness


class Jacobians(ABC):
    """`values` (points, blocks, m, m) holds all that depends on u, for m unknowns a node.

    A Jacobian is affine in its values, so the mean of several values gives the mean of those Jacobians.
    """

    mass: Mass
    values: Array

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """That of the stack of arrays that they act on: points, own nodes, unknowns."""

    @abstractmethod
    def with_values(self, values: Array) -> Jacobians:
        """Others of the same pattern."""

    @abstractmethod
    def apply(self, z: Array, out: Array) -> Array:
        """Each Jacobian times its slice of z."""

    @abstractmethod
    def rows(self, k: int = 0) -> sp.csr_array:
        """This rank's rows of the k-th, for flattened arrays."""

    @abstractmethod
    def plus_mass(self, block: Array) -> Jacobians:
        """These plus the mass matrix times one block (m, m)."""

    @abstractmethod
    def add_mass(self, blocks: Array) -> None:
        """Adds the mass matrix times its blocks to each, in place. They are (points, own nodes or 1, m, m)."""

    @abstractmethod
    def doubled(self) -> Jacobians:
        """The same acting on the real parts of all unknowns, and then on their imaginary parts."""

    @abstractmethod
    def block_lu(self, k: int, rate: float, theta: float, single: bool) -> BlockLU:
        """The factors of  rate mass + theta (the k-th),  on a mesh that this rank holds whole."""

    @abstractmethod
    def node_blocks(self) -> Array:
        """The linearised reaction at each node, (points, own nodes, m, m), from the response to a constant field."""

    @abstractmethod
    def nodal(self) -> NodalJacobians:
        """The same as a constant stiffness and node blocks, which in general is only fit for a preconditioner."""

    @abstractmethod
    def sparse(self) -> SparseJacobians:
        """The same with a block for each pair of coupled nodes, on a mesh that this rank holds whole."""


class NodalJacobians(Jacobians):
    """stiffness - mass values,  with one block of values for each node."""

    def __init__(self, stiffness: Stiffness, values: Array) -> None:
        self.stiffness, self.mass, self.values = stiffness, stiffness.mass, values

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.values.shape[:3]

    def with_values(self, values: Array) -> NodalJacobians:
        return NodalJacobians(self.stiffness, values)

    def apply(self, z: Array, out: Array) -> Array:
        out[:] = self.mass @ np.einsum("knij,knj->kni", self.values, z)
        return self.stiffness.apply(z, out, keep=-1)

    def rows(self, k: int = 0) -> sp.csr_array:
        (_, n, m), (first, count) = self.shape, self.mass.starts[[self.mass.comm.rank, -1]]
        assert self.mass.lumped or n == count, "a consistent mass would need the neighbours' blocks"
        reaction = sp.csr_array(
            sp.bsr_array((self.values[k], first + np.arange(n), np.arange(n + 1)), (n * m, count * m))
        )
        transport = self.stiffness.cache.built("rows", lambda: self.stiffness.rows(m))
        return transport - (reaction if self.mass.lumped else self.mass.rows(m) @ reaction)

    def plus_mass(self, block: Array) -> NodalJacobians:
        return self.with_values(self.values - block)

    def add_mass(self, blocks: Array) -> None:
        self.values -= blocks

    def doubled(self) -> NodalJacobians:
        stiffness = self.stiffness.cache.built("doubled", lambda: Stiffness(2 * self.stiffness.matrices, self.mass))
        return NodalJacobians(stiffness, twice(self.values))

    def block_lu(self, k: int, rate: float, theta: float, single: bool) -> BlockLU:
        m, matrices = self.shape[2], self.stiffness.matrices

        def analyse() -> SymbolicLU:
            return SymbolicLU(sum(map(abs, matrices), abs(self.mass.rows())), m, self.mass.rows(), matrices)

        symbolic = self.stiffness.cache.built(SymbolicLU, analyse)
        return BlockLU(symbolic, single, node_blocks=rate * np.eye(m) - theta * self.values[k], weight=theta)

    def node_blocks(self) -> Array:
        return self.values

    def nodal(self) -> NodalJacobians:
        return self

    def sparse(self) -> SparseJacobians:
        def analyse() -> tuple[BlockPattern, Array]:
            graph = sp.csr_array(sum(map(abs, self.stiffness.matrices), abs(self.mass.rows()))).sorted_indices()
            entries = np.stack([x[row_of_each_entry(graph), graph.indices] for x in self.stiffness.matrices], -1)
            return BlockPattern(graph, self.mass, lambda: self.stiffness), entries[..., None] * np.eye(self.shape[2])

        pattern, transport = self.stiffness.cache.built(BlockPattern, analyse)
        reaction = pattern.mass_entries[:, None, None] * self.values[:, pattern.graph.indices]
        return SparseJacobians(pattern, transport - reaction)


class BlockPattern:
    """Which nodes are coupled: `graph` has this rank's rows, with sorted columns, the diagonal among them. Collective.

    `stiffness()` gives the constant matrix that preconditioners take for the transport.
    """

    def __init__(self, graph: sp.csr_array, mass: Mass, stiffness: Callable[[], Stiffness]) -> None:
        self.graph, self.mass, self.stiffness, self.cache = graph, mass, stiffness, Cache()
        reached, self.local_columns = np.unique(graph.indices, return_inverse=True)
        self.local_columns = self.local_columns.astype(graph.indptr.dtype)
        self.halo = Halo(mass.comm, mass.starts, reached) if mass.comm.size > 1 else None

    @cached_property
    def mass_entries(self) -> Array:
        return self.mass.rows()[row_of_each_entry(self.graph), self.graph.indices]

    def at_columns(self, blocks: Array) -> Array:
        """The entries of the mass matrix times these blocks, which are one for each own node or one for all."""
        nodes = row_of_each_entry(self.graph) if self.mass.lumped else self.graph.indices
        return self.mass_entries[:, None, None] * (blocks[nodes] if len(blocks) > 1 else blocks)

    @cached_property
    def row_sums(self) -> sp.csr_array:
        """The matrix that adds up the entries of each row."""
        entries = self.graph.nnz
        return sp.csr_array((np.ones(entries), np.arange(entries), self.graph.indptr), (self.mass.count, entries))


class SparseJacobians(Jacobians):
    """Block-sparse matrices, with one block of values for each pair of coupled nodes."""

    def __init__(self, pattern: BlockPattern, values: Array) -> None:
        self.pattern, self.mass, self._values = pattern, pattern.mass, values
        self._pending: dict[int, Callable[[Array], None]] = {}

    def defer(self, k: int, assemble: Callable[[Array], None]) -> None:
        """`assemble` will write the values of the k-th when they are first needed, which often is never."""
        self._pending[k] = assemble

    @property
    def values(self) -> Array:  # type: ignore[override]
        """Collective."""
        while self._pending:
            k, assemble = self._pending.popitem()
            assemble(self._values[k])
        return self._values

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self._values), self.mass.count, self._values.shape[-1]

    def with_values(self, values: Array) -> SparseJacobians:
        return SparseJacobians(self.pattern, values)

    def apply(self, z: Array, out: Array) -> Array:
        pattern, (_, n, m) = self.pattern, self.shape
        for blocks, x, product in zip(self.values, z, out, strict=True):
            x = x if pattern.halo is None else pattern.halo.fetch(x)
            matrix = sp.bsr_array((blocks, pattern.local_columns, pattern.graph.indptr), (n * m, x.size))
            product[:] = (matrix @ x.ravel()).reshape(n, m)
        return out

    def rows(self, k: int = 0) -> sp.csr_array:
        graph, m = self.pattern.graph, self.shape[2]
        return sp.csr_array(
            sp.bsr_array((self.values[k], graph.indices, graph.indptr), tuple(m * x for x in graph.shape))
        )

    def plus_mass(self, block: Array) -> SparseJacobians:
        return self.with_values(self.values + np.multiply.outer(self.pattern.mass_entries, block))

    def add_mass(self, blocks: Array) -> None:
        for values, block in zip(self.values, blocks, strict=True):
            values += self.pattern.at_columns(block)

    def doubled(self) -> SparseJacobians:
        return self.with_values(twice(self.values))

    def block_lu(self, k: int, rate: float, theta: float, single: bool) -> BlockLU:
        pattern, (_, n, m) = self.pattern, self.shape
        symbolic = pattern.cache.built((SymbolicLU, m), lambda: SymbolicLU(pattern.graph, m, self.mass.rows()))
        diagonal = np.tile(rate * np.eye(m), (n, 1, 1))
        return BlockLU(symbolic, single, node_blocks=diagonal, weight=theta, couplings=self.values[k])

    def node_blocks(self) -> Array:
        count, n, m = self.shape
        blocks = np.empty((count, n, m, m))
        for values, sums in zip(self.values, blocks, strict=True):
            np.negative(self.pattern.row_sums @ values.reshape(-1, m * m), out=sums.reshape(n, m * m))
        return blocks + self._stiffness.row_sums[..., None] * np.eye(m)

    def nodal(self) -> NodalJacobians:
        return NodalJacobians(self._stiffness, self.node_blocks())

    @property
    def _stiffness(self) -> Stiffness:
        return self.pattern.cache.built(Stiffness, self.pattern.stiffness)

    def sparse(self) -> SparseJacobians:
        return self


def twice(values: Array) -> Array:
    """Blocks that act on real parts and on imaginary parts alike."""
    m = values.shape[-1]
    doubled = np.zeros((*values.shape[:-2], 2 * m, 2 * m))
    doubled[..., :m, :m] = doubled[..., m:, m:] = values
    return doubled
