"""Removing the time scheme's error from J.

The Lagrangian, the discounted integral of profit + costates . (dynamics - d(states)/dt), equals J on the true path and
is stationary there. So on a smooth curve through the computed path its error is the square of the path's: fourth order.
"""

from __future__ import annotations

import numpy as np

from vegfire.arrays import Array
from vegfire.parallel import total
from vegfire.spacetime.form import AllAtOnceForm


def lagrangian(form: AllAtOnceForm, u: Array, onset: float, target: Array) -> float:
    """Along piecewise cubics in log(t + onset). It is not finite if these leave the model's range."""
    level, mesh, rho = form.level, form.time_mesh, form.level.rho
    instants = mesh.gather(np.reshape(list(form.instants(u)), (-1, *level.shape)))
    clock = np.log(mesh.times + onset)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    # Only the departure from the target's profit is left to the quadrature. On the long late intervals its error in
    # the discount factor, times the whole profit, would outweigh the error that is to be removed.
    value, lasting = 0.0, level.profit(target)
    for k in range(mesh.first, mesh.last):
        first = int(np.clip(k - 1, 0, len(mesh) - 3))
        middle, half = (clock[k + 1] + clock[k]) / 2, (clock[k + 1] - clock[k]) / 2
        to_powers = np.linalg.inv(np.vander((clock[first : first + 4] - middle) / half, increasing=True))
        for node, weight in zip(nodes, weights, strict=True):
            elapsed = np.exp(middle + half * node)
            powers = np.array([node ** np.arange(4), np.array([0, 1, 2 * node, 3 * node**2]) / (half * elapsed)])
            point, speed = np.tensordot(powers @ to_powers, instants[first : first + 4], 1)
            with np.errstate(all="ignore"):
                density = level.hamiltonian(point, speed)
            value += weight * half * elapsed * np.exp(-rho * (elapsed - onset)) * (density - lasting)
    return float(total(mesh.comm, value) + lasting / rho)
