"""A block LU of the whole all-at-once Jacobian, on one rank. On a line of few nodes nothing is faster, or surer."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from vegfire.arrays import Array, Index
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.linear.block_lu import BlockLU, SymbolicLU
from vegfire.linear.means import JacobiansWithMeans
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.preconditioners import Preconditioner

#: On a line it is the quickest up to this many unknowns; with the stiff terms of linear controls and constraints, which
#: multigrid in time copes with badly, or the many intervals of a forcing, up to the second number.
MOST_UNKNOWNS, MOST_STIFF_UNKNOWNS = 60_000, 1_000_000


def suits_whole_lu(level: SemiDiscreteSystem, intervals: int) -> bool:
    is_line, most = (
        level.dimension == 1 or level.node_count == 1,
        MOST_STIFF_UNKNOWNS if level.is_soft or level.forcing else MOST_UNKNOWNS,
    )
    return is_line and level.comm.size == 1 and intervals * level.node_count * level.shape[1] <= most


class WholeLU(Preconditioner):
    """Each node of each interval is a block. Of the terminal condition it has only the `local_gain`."""

    name = "a block LU"
    _factors: BlockLU | _WithMeans | None = None

    def update(self, form: AllAtOnceForm) -> None:
        slices, mesh, s, (count, n, m) = form.jacobian.slices.sparse(), form.time_mesh, form.level.states, form.shape
        pattern, is_state = slices.pattern, np.arange(m) < s
        symbolic, sources = pattern.cache.built((WholeLU, count, m), lambda: _analysed(pattern.graph, count, m))
        differences = np.multiply.outer(np.outer(mesh.inverse_lengths, pattern.mass_entries), np.eye(m))
        theta = mesh.theta[:, None, None, None]
        own, departure = differences + theta * slices.values, (1 - theta) * slices.values - differences
        own[-1, ..., :s] += departure[-1, ..., s:] * form.terminal.local_gain
        blocks = np.stack([departure * is_state, own, departure * ~is_state]).reshape(-1, m, m)
        self._factors = BlockLU(symbolic, False, np.zeros((count * n, m, m)), 1.0, blocks[sources])
        if isinstance(jacobians := form.jacobian.slices, JacobiansWithMeans) and jacobians.blocks.any():
            self._factors = _WithMeans(self._factors, jacobians, mesh.theta)

    def apply(self, r: Array, out: Array) -> None:
        assert self._factors is not None
        out[:] = self._factors.solve(r)

    def close(self) -> None:
        self._factors = None


class _WithMeans:
    """Woodbury's formula, with one more unknown for each interval and state whose mean a constraint holds."""

    def __init__(self, local: BlockLU, jacobians: JacobiansWithMeans, theta: Array) -> None:
        self._local, self._jacobians, self._theta = local, jacobians, theta[:, None]
        self._felt = jacobians.blocks.any(1)
        units = np.eye(self._felt.sum())
        coupling = units + np.stack([self._means(local.solve(self._forcing(x))) for x in units], -1)
        self._coupling = scipy.linalg.lu_factor(coupling, check_finite=False)

    def solve(self, r: Array) -> Array:
        z = self._local.solve(r)
        means = scipy.linalg.lu_solve(self._coupling, self._means(z), check_finite=False)
        return z - self._local.solve(self._forcing(means)).reshape(z.shape)

    def _means(self, z: Array) -> Array:
        """Those of the stages' states."""
        ends = self._jacobians.weights @ z.reshape(self._jacobians.shape)
        return (self._theta * ends + (1 - self._theta) * np.r_[0 * ends[:1], ends[:-1]])[self._felt]

    def _forcing(self, felt: Array) -> Array:
        means = np.zeros(self._felt.shape)
        means[self._felt] = felt
        return np.einsum("kij,kj->ki", self._jacobians.blocks, means)[:, None].repeat(self._jacobians.shape[1], 1)


def _analysed(graph: sp.csr_array, intervals: int, unknowns: int) -> tuple[SymbolicLU, Index]:
    """The symbolic factors, and where each entry is among the blocks to the earlier, own and later interval."""
    way, k, entry = np.indices((3, intervals, graph.nnz)).reshape(3, -1)
    exists, (rows, columns), n = (k + way > 0) & (k + way <= intervals), graph.tocoo().coords, graph.shape[0]
    places = (k * n + rows[entry])[exists], ((k + way - 1) * n + columns[entry])[exists]
    whole = sp.csr_array((1.0 + np.flatnonzero(exists), places)).sorted_indices()
    return SymbolicLU(whole, unknowns, sp.eye_array(intervals * n, format="csr")), whole.data.astype(np.intp) - 1
