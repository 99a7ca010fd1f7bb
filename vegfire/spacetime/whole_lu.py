"""A block LU of the whole all-at-once Jacobian, on one rank. On a line of few nodes nothing is faster, or surer."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Index
from vegfire.discrete.strategy import LinearSolver
from vegfire.linear.block_lu import BlockLU, SymbolicLU
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.preconditioners import Preconditioner


class WholeLU(Preconditioner):
    """Each node of each interval is a block. Of the terminal condition it has only the `local_gain`."""

    name = LinearSolver.BLOCK_LU.value
    _factors: BlockLU | None = None

    def update(self, form: AllAtOnceForm) -> None:
        slices, mesh, s, (count, n, m) = form.jacobian.slices.sparse(), form.time_mesh, form.level.states, form.shape
        pattern, is_state, self._slopes = slices.pattern, np.arange(m) < s, form.jacobian.slopes
        symbolic, sources = pattern.cache.built((WholeLU, count, m), lambda: _analysed(pattern.graph, count, m))
        differences = np.multiply.outer(np.outer(mesh.inverse_lengths, pattern.mass_entries), np.eye(m))
        theta = mesh.theta[:, None, None, None]
        own, departure = differences + theta * slices.values, (1 - theta) * slices.values - differences
        own[-1, ..., :s] += departure[-1, ..., s:] * form.terminal.local_gain
        if self._slopes is not None:
            own[..., :s] -= departure[..., s:] @ self._slopes.gains[:, pattern.graph.indices]
        blocks = np.stack([departure * is_state, own, departure * ~is_state]).reshape(-1, m, m)
        self._factors = BlockLU(symbolic, False, np.zeros((count * n, m, m)), 1.0, blocks[sources])

    def apply(self, r: Array, out: Array) -> None:
        assert self._factors is not None
        out[:] = self._factors.solve(r)
        if self._slopes is not None:
            self._slopes.smoothed(out)

    def close(self) -> None:
        self._factors = None


def _analysed(graph: sp.csr_array, intervals: int, unknowns: int) -> tuple[SymbolicLU, Index]:
    """The symbolic factors, and where each entry is among the blocks to the earlier, own and later interval."""
    way, k, entry = np.indices((3, intervals, graph.nnz)).reshape(3, -1)
    exists, (rows, columns), n = (k + way > 0) & (k + way <= intervals), graph.tocoo().coords, graph.shape[0]
    places = (k * n + rows[entry])[exists], ((k + way - 1) * n + columns[entry])[exists]
    whole = sp.csr_array((1.0 + np.flatnonzero(exists), places)).sorted_indices()
    return SymbolicLU(whole, unknowns, sp.eye_array(intervals * n, format="csr")), whole.data.astype(np.intp) - 1
