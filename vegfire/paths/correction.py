"""Removing the time scheme's error from J.

The Lagrangian, the discounted integral of profit + costates . (dynamics - d(states)/dt), equals J on the true path and
is stationary there. So on a smooth curve through the computed path its error is the square of the path's: fourth order.

The multipliers times the slacks are a part of it. So is the cost that smooths a linear control, whose derivative in the
softness is that of J (the envelope theorem); one step along it removes the first order of the softness too.
"""

from __future__ import annotations

import numpy as np

from vegfire.arrays import Array
from vegfire.parallel import total
from vegfire.spacetime.form import AllAtOnceForm

#: As many intervals are evaluated at once as have this many nodes together, which still fit the cache.
BATCH_NODES = 2000
#: A change within this share of the first interval counts as a jump.
JUMP_SHARE = 1e-3


def lagrangian(form: AllAtOnceForm, u: Array, onset: float) -> float:
    """Along piecewise cubics in log(t + onset). It is not finite if these leave the model's range. Beyond the horizon
    the path stays at its terminal condition's `target`, or without one is worth what that says."""
    level, mesh, rho, target = form.level, form.time_mesh, form.level.rho, form.terminal.target
    instants = mesh.gather(np.reshape(list(form.instants(u)), (-1, *level.shape)))
    # A cubic through the start's jump at a held side would meet the least error in the costate with a huge rate.
    instants[0] = level.held(instants[0], JUMP_SHARE * mesh.times[1])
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
    value, batch, discount = 0.0, max(1, BATCH_NODES // level.node_count), np.exp(-rho * mesh.times[-1])
    late = level.on_last(mesh.times)
    lasting = 0.0 if target is None else late.profit(target)
    if target is None and mesh.has_end:
        value = discount * form.terminal.tail_value(u[-1])
    if level.is_soft:
        costs = [x.softening.smoothing(y) for x, y in zip(form.interval_levels, form.stages(u), strict=True)]
        value += mesh.discounted(rho)[mesh.own] @ level.space.mean(np.reshape(costs, (-1, level.shape[0])).T)
    if level.is_soft and target is not None:
        smoothing = level.space.mean(late.softening.smoothing(target))
        value, lasting = value + mesh.has_end * discount * smoothing / rho, lasting - smoothing
    views = []
    if level.forcing and len(k):
        views = level.given(
            level.forcing.for_quadrature(mesh.times[mesh.first : mesh.last + 1], elapsed - onset, onset)
        )
    for first in range(0, len(k), batch):
        part = slice(first, first + batch)
        near = instants[around[part]].reshape(*around[part].shape, -1)
        points, speeds = (mixtures[:, part] @ near).reshape(2, -1, *level.shape)
        with np.errstate(all="ignore"):
            lagrangians = level.hamiltonians(points, speeds, views[3 * first : 3 * (first + batch)])
            value += shares[part].ravel() @ (lagrangians - lasting)
    return float(total(mesh.comm, value) + (lasting and lasting / rho)) + form.slack_worth(u)
