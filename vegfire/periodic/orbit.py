"""A periodic solution as a trigonometric polynomial, given at an odd number of evenly spaced phases from 0 to 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.parallel import total

#: The nearest phase is sought among this many for each instant.
PHASES_PER_INSTANT = 64


def interpolation(count: int, phases: Array) -> Array:
    """The matrix from `count` instants to these phases."""
    offsets = (phases[:, None] - np.arange(count) / count + 0.5) % 1 - 0.5
    return np.sinc(count * offsets) / np.sinc(offsets)


def differentiation(count: int) -> Array:
    """The matrix of the derivative in the phase."""
    factors = 2j * np.pi * np.arange(count // 2 + 1)
    return np.fft.irfft(factors[:, None] * np.fft.rfft(np.eye(count), axis=0), count, axis=0)


@dataclass(frozen=True, eq=False)
class Orbit:
    """`u` has all instants of this rank's nodes. Methods that take a level are collective over it."""

    u: Array
    period: float

    def at(self, phases: Array) -> Array:
        return np.tensordot(interpolation(len(self.u), phases), self.u, 1)

    def resampled(self, count: int) -> Orbit:
        return Orbit(self.at(np.arange(count) / count), self.period)

    def moments(self, level: SemiDiscreteSystem) -> list[SemiDiscreteSystem]:
        return level.over_period(len(self.u))

    def profits(self, level: SemiDiscreteSystem) -> Array:
        return level.profits(self.u, self.moments(level))

    def values(self, level: SemiDiscreteSystem) -> Array:
        """J from each instant on."""
        return self.discounting(level.rho) @ self.profits(level)

    def discounting(self, rho: float) -> Array:
        """The matrix from the profits to those, which obey  rho J - dJ/dt = profit."""
        count = len(self.u)
        return np.linalg.inv(rho * np.eye(count) - differentiation(count) / self.period).astype(np.float64)

    def harmonics(self, level: SemiDiscreteSystem) -> Array:
        """The size of each, in scaled units; the first is the mean."""
        squares = abs(np.fft.rfft(self.u, axis=0) / len(self.u)) ** 2
        return 2 * np.sqrt(total(level.comm, squares.sum(2) @ level.space.weights))

    def nearest(self, level: SemiDiscreteSystem, states: Array) -> tuple[float, float]:
        """The phase at which its states are nearest to these, and their distance there."""
        away, count = self.u[..., : level.states] - states, PHASES_PER_INSTANT * len(self.u)
        gram = total(level.comm, np.einsum("anm,bnm->ab", away * level.space.weights[:, None], away, optimize=True))
        mixtures = interpolation(len(self.u), np.arange(count) / count)
        squares = np.einsum("pa,pa->p", mixtures @ gram, mixtures)
        return int(squares.argmin()) / count, float(max(squares.min(), 0) ** 0.5)
