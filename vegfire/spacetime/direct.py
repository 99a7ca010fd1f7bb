"""The all-at-once Jacobian as one distributed sparse matrix, for a direct solver."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from vegfire.parallel import joined
from vegfire.spacetime.jacobian import AllAtOnceJacobian
from vegfire.spacetime.multipliers import costate_blocks


def assemble(jacobian: AllAtOnceJacobian) -> sp.csr_array:
    """This rank's rows, with the columns in the order of the distributed vector: by slabs, then by parts of the mesh.

    The terminal condition is included only if it has a `gain`. Where constraints bind, the unknowns are the costates
    after their jumps.
    """
    time_mesh, slices, (_, n, m) = jacobian.time_mesh, jacobian.slices, jacobian.shape
    mass, parts = slices.mass.rows(m), m * slices.mass.starts
    width, gain = int(parts[-1]), jacobian.terminal and jacobian.terminal.gain
    is_state, part = np.arange(width) % m < jacobian.states, np.repeat(np.arange(len(parts) - 1), np.diff(parts))

    def placed(block: sp.csr_array, interval: int) -> sp.csr_array:
        slab = np.searchsorted(time_mesh.starts, interval, "right") - 1
        first, last = time_mesh.starts[slab : slab + 2]
        columns = first * width + (last - first) * parts[part] + (interval - first) * np.diff(parts)[part]
        columns += np.arange(width) - parts[part]
        return sp.csr_array((block.data, columns[block.indices], block.indptr), (n * m, len(time_mesh) * width))

    rows = [sp.csr_array((0, len(time_mesh) * width))]
    for k in range(time_mesh.first, time_mesh.last):
        rate, theta, linearised = time_mesh.inverse_lengths[k], time_mesh.theta[k], slices.rows(k - time_mesh.first)
        row, departure = placed(rate * mass + theta * linearised, k), (1 - theta) * linearised - rate * mass
        if k > 0:
            row += placed(departure @ sp.diags_array(is_state * 1.0), k - 1)
        if k < len(time_mesh) - 1:
            row += placed(departure @ sp.diags_array(~is_state * 1.0), k + 1)
        elif gain is not None:
            row += placed(sp.csr_array(departure[:, ~is_state] @ gain) @ sp.eye_array(width, format="csr")[is_state], k)
        if jacobian.slopes is not None:
            blocks, nodes = (
                costate_blocks(joined(slices.mass.comm, jacobian.slopes.gains[k])),
                np.arange(width // m + 1),
            )
            row -= placed(sp.csr_array(departure @ sp.bsr_array((blocks, nodes[:-1], nodes))), k)
        rows.append(row)
    stacked = sp.csr_array(sp.vstack(rows))
    stacked.eliminate_zeros()
    return stacked
