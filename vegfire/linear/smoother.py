"""The smoother of multigrid in space: each node's problem over the whole horizon, with its neighbours held fixed."""

from __future__ import annotations

import itertools

import numpy as np

from vegfire.discrete import compiled
from vegfire.discrete.nodes import Array
from vegfire.linear.operator import Operator
from vegfire.stack import PETSc

_SMOOTH = PETSc.Log.Event("LineSmooth")
#: Time slabs hand the recursion on in this many pieces, so that they work at the same time.
PIPELINE = 16


def smooth(operator: Operator, r: Array, used: Array | None, z: Array) -> None:
    """Sets z to an approximate solution for r; or, given the operator's product with z as `used`, improves it."""
    grid, (count, n, m), s = operator.grid, operator.shape, operator.states
    if not count:
        return
    call = compiled.beside(__file__, M=m, S=s)

    def lines(first: int, last: int, out: Array | None, gain: Array | None, state: Array | None) -> None:
        matrix = operator.blocks, operator.diffusion.damped_diagonal
        call("solve_lines", count, n, first, last, *operator.times, *matrix, r, used, out, gain, state)

    with _SMOOTH:
        if grid.earlier is None and grid.later is None:
            lines(0, n, z, None, None)
            return
        edges = np.linspace(0, n, PIPELINE + 1).astype(int).tolist()
        pieces = [slice(a, b) for a, b in itertools.pairwise(edges)]
        gain, state, sends = np.zeros((n, m - s, s + 1)), np.zeros((n, s)), []
        if grid.earlier is not None:
            onward = np.zeros(gain.shape)
            for piece in pieces:
                if grid.later is not None:
                    grid.comm.Recv(gain[piece], grid.later, 5)
                    onward[piece] = gain[piece]
                lines(piece.start, piece.stop, None, onward, None)
                sends.append(grid.comm.Isend(onward[piece], grid.earlier, 5))
        for piece in pieces:
            if grid.earlier is not None:
                grid.comm.Recv(state[piece], grid.earlier, 6)
            elif grid.later is not None:
                grid.comm.Recv(gain[piece], grid.later, 5)
            lines(piece.start, piece.stop, z, gain, state)
            if grid.later is not None:
                sends.append(grid.comm.Isend(state[piece], grid.later, 6))
        for send in sends:
            send.Wait()
