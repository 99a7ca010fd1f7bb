"""Removing the time scheme's error from J.

The Lagrangian, the discounted integral of profit + costates . (dynamics - d(states)/dt), equals J on the true path and
is stationary there. So on a smooth curve through the computed path its error is the square of the path's: fourth order.

The costs that soften linear controls and constraints are a part of it. Their derivative in the softness is that of J
(the envelope theorem), so one step along it removes the first order of the softness too.
"""

from __future__ import annotations

import numpy as np

from vegfire.arrays import Array
from vegfire.parallel import total
from vegfire.spacetime.form import AllAtOnceForm

#: As many intervals are evaluated at once as have this many nodes together, which still fit the cache.
BATCH_NODES = 2000


def lagrangian(form: AllAtOnceForm, u: Array, onset: float, target: Array) -> float:
    """Along piecewise cubics in log(t + onset). It is not finite if these leave the model's range."""
    level, mesh, rho = form.level, form.time_mesh, form.level.rho
    instants = mesh.gather(np.reshape(list(form.instants(u)), (-1, *level.shape)))
    clock, k = np.log(mesh.times + onset), np.arange(mesh.first, mesh.last)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    # For each interval and Gauss point: the weights of the four nearest instants in the cubic, and in its slope.
    around = np.clip(k - 1, 0, len(mesh) - 3)[:, None] + np.arange(4)
    middle, half = (clock[k + 1] + clock[k])[:, None] / 2, (clock[k + 1] - clock[k])[:, None] / 2
    to_powers = np.linalg.inv(((clock[around] - middle) / half)[..., None] ** np.arange(4))
    elapsed, powers = np.exp(middle + half * nodes), nodes[:, None] ** np.arange(4)
    slopes = np.c_[np.zeros(3), powers[:, :3] * [1, 2, 3]] @ to_powers / (half * elapsed)[..., None]
    mixtures, shares = (
        np.array([powers @ to_powers, slopes]),
        weights * half * elapsed * np.exp(-rho * (elapsed - onset)),
    )
    # Only the departure from the target's profit is left to the quadrature. On the long late intervals its error in
    # the discount factor, times the whole profit, would outweigh the error that is to be removed.
    value, lasting, batch = 0.0, level.profit(target), max(1, BATCH_NODES // level.node_count)
    if level.is_soft:
        smoothing, penalty = level.space.mean(np.stack(level.softening.costs(target), -1))
        lasting, steps = lasting - smoothing - penalty, [np.subtract(*level.softening.costs(x)) for x in form.stages(u)]
        discounts = np.exp(-rho * mesh.times)
        value = -np.diff(discounts)[mesh.own] @ level.space.mean(np.reshape(steps, (-1, level.shape[0])).T) / rho
        value += mesh.has_end * discounts[-1] * (smoothing - penalty) / rho
    for first in range(0, len(k), batch):
        part = slice(first, first + batch)
        near = instants[around[part]].reshape(*around[part].shape, -1)
        points, speeds = (mixtures[:, part] @ near).reshape(2, -1, *level.shape)
        with np.errstate(all="ignore"):
            value += shares[part].ravel() @ (level.hamiltonians(points, speeds) - lasting)
    return float(total(mesh.comm, value) + lasting / rho)
