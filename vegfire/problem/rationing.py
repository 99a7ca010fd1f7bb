"""The prices at which the controls keep their constraints.

H has each such constraint's slack times its price, and the control law answers that. A slack rises with its own price,
so the least price that keeps it is the root of a rising function. One on a mean has one price for the whole land, and
any other has one at each point. Several are found by nested searches, with those on means outermost.
rationing.c has that search, and this module what the prices add to the Jacobian.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vegfire.arrays import Array, Mask
from vegfire.parallel import Comm, total
from vegfire.problem.structure import Constraint
from vegfire.stack import MPI


@dataclass(frozen=True)
class RationingSettings:
    """In the order in which rationing.c has them."""

    #: A price is found once the slack is under this share of its size, or its bracket under that share of the price.
    accuracy: float = 1e-13
    most_steps: int = 80
    #: Until a root is bracketed, a step takes a price to at most this many times itself, plus its natural size.
    growth: float = 4
    #: A constraint that this many times its natural price does not keep cannot be kept there.
    highest: float = 1e4
    #: A slack that has fallen by this share of its size shows a price beyond where H has a maximum.
    fall: float = 1e-8


RATIONING = RationingSettings()


@dataclass(frozen=True, eq=False)
class Market:
    """The nodes that share the price of a mean: this rank's `weights`, and the ranks."""

    weights: Array
    comm: Comm

    def mean(self, values: Array) -> Array:
        """Over the second axis, which is kept."""
        return np.asarray(total(self.comm, np.einsum("n,kn...->k...", self.weights, values)))[:, None]


class Rationing:
    """For these constraints, with their sizes and natural prices among the `values`. Without a `market`, each point is
    a land of its own. Arrays begin with the axes (fields, nodes). Collective over the market."""

    def __init__(self, priced: Sequence[Constraint], values: Mapping[str, float], market: Market | None) -> None:
        self._market, self._is_equality = market, np.array([x.is_equality for x in priced])
        self._sizes = np.array([values.get(f"size:{x.name}", 1.0) for x in priced])
        self._natural = np.array([values.get(f"stiffness:{x.name}", 0.0) for x in priced]) * self._sizes
        #: So many of the first have one price for all nodes.
        self.shared = sum(x.is_mean for x in priced) if market else 0

    def shape(self, points: int) -> tuple[int, int]:
        return (points // len(self._market.weights), len(self._market.weights)) if self._market else (1, points)

    @property
    def arguments(self) -> tuple[Any, ...]:
        """Those that `clear` in rationing.c takes after the points."""
        market = self._market or Market(np.ones(1), MPI.COMM_SELF)
        constraints = np.array([self._is_equality, self._sizes, self._natural], float).T.copy()
        settings = np.array([*vars(RATIONING).values()], float)
        return settings, constraints, self.shared, len(market.weights), market.weights, market.comm.py2f()

    def are_found(self, prices: Array) -> Mask:
        """Whether none of those that are in force has reached the highest."""
        return ((abs(prices) < RATIONING.highest * self._natural) | (self._natural == 0)).all(-1)

    def answers(self, prices: Array, bordered: Array) -> Array:
        """What the prices at each node add to the rates' blocks. They are eliminated from the `bordered` Jacobian."""
        count = len(self._sizes)
        for j in range(self.shared, count):
            _eliminate(bordered, j, self._is_active(j, prices[..., j]))
        return bordered[..., count:, count:]

    def factors(self, prices: Array, bordered: Array) -> Array:
        """What the shared prices add to dF/du, for `JacobiansWithMeans`. `bordered` has been through `answers`."""
        assert self._market is not None
        count, shared = len(self._sizes), self.shared
        is_active = np.stack([self._is_active(j, prices[:, :1, j]) for j in range(shared)], -1)
        slopes = self._market.mean(bordered[..., :shared, :shared]) * is_active[..., None] * is_active[..., None, :]
        inverse = np.linalg.pinv(np.nan_to_num(slopes[:, 0], posinf=0, neginf=0))
        right = np.einsum("kab,knbm->kanm", inverse, bordered[..., :shared, count:])
        return np.stack([bordered[..., count:, :shared].transpose(0, 3, 1, 2), right], 1)

    def _is_active(self, j: int, prices: Array) -> Mask:
        return ((prices > 0) | self._is_equality[j]) & (abs(prices) < RATIONING.highest * self._natural[j])


def _eliminate(matrices: Array, j: int, is_active: Mask) -> None:
    """Where the j-th price `is_active`, it moves so that its slack stays as it is."""
    pivots = matrices[..., j, j]
    factors = np.divide(1, pivots, out=np.zeros(pivots.shape), where=is_active & (pivots > 0))
    matrices -= (matrices[..., :, j] * factors[..., None])[..., None] * matrices[..., None, j, :]
