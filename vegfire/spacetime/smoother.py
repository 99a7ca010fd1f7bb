"""The smoother of multigrid in space: each node's problem over the whole horizon, with its neighbours held fixed."""

from __future__ import annotations

import itertools

import numpy as np

from vegfire import compiled
from vegfire.arrays import Array
from vegfire.linear.jacobians import NodalJacobians
from vegfire.spacetime.jacobian import AllAtOnceJacobian
from vegfire.stack import PETSc

_SMOOTH = PETSc.Log.Event("LineSmooth")
#: Time slabs hand the recursion on in this many pieces, so that they work at the same time.
PIPELINE = 16
_GAIN_TAG, _STATE_TAG = 5, 6


def smooth(jacobian: AllAtOnceJacobian, r: Array, product: Array | None, z: Array) -> None:
    """Sets z to an approximate solution for r; or, given the Jacobian's `product` with z, improves it.

    Each node's two-point boundary problem is solved by a Riccati recursion: its gain runs backward through the slabs,
    and then its states run forward.
    """
    mesh, slices, (count, n, m), s = jacobian.time_mesh, jacobian.slices, jacobian.shape, jacobian.states
    assert isinstance(slices, NodalJacobians)
    if not count:
        return
    call, matrix = compiled.kernels_of(__file__, M=m, S=s), (slices.values, slices.stiffness.smoothing_diagonal)

    def lines(first: int, last: int, out: Array | None, gain: Array | None, state: Array | None) -> None:
        call("solve_lines", count, n, first, last, *jacobian.scheme.coefficients, *matrix, r, product, out, gain, state)

    with _SMOOTH:
        if mesh.earlier is None and mesh.later is None:
            lines(0, n, z, None, None)
            return
        edges = np.linspace(0, n, PIPELINE + 1).astype(int).tolist()
        pieces = [slice(a, b) for a, b in itertools.pairwise(edges)]
        gain, state, sends = np.zeros((n, m - s, s + 1)), np.zeros((n, s)), []
        if mesh.earlier is not None:
            onward = np.zeros(gain.shape)
            for piece in pieces:
                if mesh.later is not None:
                    mesh.comm.Recv(gain[piece], mesh.later, _GAIN_TAG)
                    onward[piece] = gain[piece]
                lines(piece.start, piece.stop, None, onward, None)
                sends.append(mesh.comm.Isend(onward[piece], mesh.earlier, _GAIN_TAG))
        for piece in pieces:
            if mesh.earlier is not None:
                mesh.comm.Recv(state[piece], mesh.earlier, _STATE_TAG)
            elif mesh.later is not None:
                mesh.comm.Recv(gain[piece], mesh.later, _GAIN_TAG)
            lines(piece.start, piece.stop, z, gain, state)
            if mesh.later is not None:
                sends.append(mesh.comm.Isend(state[piece], mesh.later, _STATE_TAG))
        for send in sends:
            send.Wait()
