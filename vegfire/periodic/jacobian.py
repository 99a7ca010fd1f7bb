"""The Jacobian of the cyclic all-at-once system, and its inverses. Time slabs share the instants, and the harmonics."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array
from vegfire.discrete import memory
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.linear.factorisation import Inverse, Mumps, factorise
from vegfire.parallel import Layout, total
from vegfire.periodic.orbit import differentiation
from vegfire.spacetime.time_mesh import Combination, TimeMesh

#: On a line the whole matrix is factorised if it has no more than this many entries in its blocks of a node.
DIRECT_ENTRIES = 2e7
#: The factors of a harmonic are this many times those of a steady state, with MUMPS's overhead.
HARMONIC_FACTORS = 8


def _shared(count: int, layout: Layout) -> TimeMesh:
    return TimeMesh(np.ones(count), np.ones(count), layout.time)


class CyclicJacobian:
    """z -> signs mass dz/dt + slices z,  on this slab's share of `count` instants. All is collective."""

    def __init__(self, level: SemiDiscreteSystem, count: int, layout: Layout) -> None:
        self.level, self.layout, self.instants, self.period = level, layout, _shared(count, layout), 1.0
        self.slices, self.shape = level.jacobians(self.instants.count), (self.instants.count, *level.shape)
        self._derivative = Combination(self.instants, differentiation(count))

    def signed_mass(self, z: Array) -> Array:
        return self.level.mass @ (self.level.signs * z)

    def rates(self, z: Array) -> Array:
        """The first term."""
        return self.signed_mass(self._derivative(z)[0]) / self.period

    def apply(self, z: Array, out: Array) -> Array:
        self.slices.apply(z, out)
        out += self.rates(z)
        return out

    def inverse(self, block: Array) -> Inverse:
        """Of this plus the mass matrix times the block (m, m); exact if it `is_direct`."""
        return _direct(self, block) if is_direct(self.level, len(self.instants)) else _ByHarmonics(self, block)


def is_direct(level: SemiDiscreteSystem, count: int) -> bool:
    is_line = level.comm.size == 1 and (level.dimension == 1 or level.node_count == 1)
    return is_line and level.node_count * (count * level.shape[1]) ** 2 <= DIRECT_ENTRIES


def factors_fit(level: SemiDiscreteSystem, count: int, layout: Layout) -> bool:
    each = HARMONIC_FACTORS * memory.factor_bytes(level.node_count, level.dimension, level.shape[1])
    return memory.fits(each * (count // 2 + 1) / layout.world.size, layout.world)


def _direct(jacobian: CyclicJacobian, block: Array) -> Inverse:
    level, instants, slices = jacobian.level, jacobian.instants, jacobian.slices.plus_mass(block)
    signed = level.mass.rows(level.shape[1]) @ sp.diags_array(np.tile(level.signs, level.shape[0]))
    rows = sp.csr_array(sp.kron(differentiation(len(instants))[instants.own] / jacobian.period, signed, "csr"))
    if instants.count:
        own = sp.csr_array(sp.block_diag([slices.rows(k) for k in range(instants.count)], "csr"))
        rows += sp.csr_array((own.data, own.indices + instants.first * signed.shape[0], own.indptr), rows.shape)
    return Mumps(rows, jacobian.layout.world, "cycle_lu_")


class _ByHarmonics:
    """With the slices replaced by their mean, each harmonic is a steady problem with an imaginary shift."""

    def __init__(self, jacobian: CyclicJacobian, block: Array) -> None:
        count, signs, self._shape = len(jacobian.instants), jacobian.level.signs, jacobian.shape
        harmonics = _shared(count // 2 + 1, jacobian.layout)
        angles = 2 * np.pi * np.outer(np.arange(len(harmonics)), np.arange(count)) / count
        twice = np.where(np.arange(len(harmonics)) > 0, 2, 1)
        self._forward = Combination(jacobian.instants, np.cos(angles) / count, -np.sin(angles) / count)
        self._back = [Combination(harmonics, twice * x.T) for x in (np.cos(angles), -np.sin(angles))]
        values = total(jacobian.layout.time, jacobian.slices.values.sum(0, keepdims=True)) / count
        doubled = jacobian.slices.with_values(values).plus_mass(block).doubled()
        turn = np.kron([[0.0, -1.0], [1.0, 0.0]], np.diag(signs)) * 2 * np.pi / jacobian.period
        self._factors = [factorise(doubled.plus_mass(k * turn)) for k in range(harmonics.first, harmonics.last)]

    def solve(self, b: Array) -> Array:
        parts = np.concatenate(self._forward(b.reshape(self._shape)), -1)
        for part, factors in zip(parts, self._factors, strict=True):
            part[:] = factors.solve(part)
        real, imaginary = (
            back(np.ascontiguousarray(x))[0] for back, x in zip(self._back, np.split(parts, 2, -1), strict=True)
        )
        return (real + imaginary).reshape(b.shape)

    def close(self) -> None:
        for factors in self._factors:
            factors.close()
