"""What the solvers know of a mesh: its nodes, their weights, who owns them, and the matrices of diffusion.

Elements are mass-lumped (Lobatto points on intervals and quadrilaterals, Kong-Mulder-Veldhuizen points on triangles),
so terms without derivatives are needed at the nodes alone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Cache, Mask, rounded
from vegfire.geometry.domain import Box, Domain
from vegfire.geometry.nodes import Nodes, ScatteredNodes, TensorNodes
from vegfire.linear.matrices import compressed, galerkin
from vegfire.linear.stiffness import Mass
from vegfire.parallel import joined, largest, max_abs, total
from vegfire.spaces.distribution import Distribution
from vegfire.spaces.transfer import Transfer

#: A function of points (n, dimension).
Coefficient = Callable[[Array], Array]

#: A scaled field is flat if it is this near its mean everywhere.
FLAT = 1e-6
#: The step of a central difference, in cell widths.
DIFFERENCE_STEP = 1e-4
#: The same for a map's slope. It is shorter, since on the boundary the difference is one-sided.
SLOPE_STEP = 1e-6
#: A field is averaged onto a mesh with this many times fewer nodes, or more, since samples would alias a rough one.
AVERAGING_RATIO = 4


class Space(ABC):
    """This rank has the `weights` of its own nodes, which over all ranks sum to 1, and those rows of every matrix.

    Whatever takes or gives a field is collective over `comm`.
    """

    def __init__(self, domain: Domain, nodes: Nodes, distribution: Distribution, weights: Array) -> None:
        self.domain, self.nodes, self.distribution, self.weights = domain, nodes, distribution, weights
        self.comm, self.own, self.cache = distribution.comm, distribution.own, Cache()

    @abstractmethod
    def stiffness(self, coefficient: Coefficient | None) -> sp.csr_array:
        """-div(coefficient grad): the stiffness matrix, with each row divided by its node's lumped mass."""

    @cached_property
    def laplacian(self) -> sp.csr_array:
        return self.stiffness(None)

    @cached_property
    def mass(self) -> Mass:
        return Mass(self.comm, len(self.own))

    @cached_property
    def points(self) -> Array:
        return self.nodes.points if self.comm.size == 1 else self.nodes.points_of(self.own)

    def side_weights(self, name: str) -> Array:
        """Each own node's share of a part of the boundary, over its share of the area."""
        box, nodes, weights = self.domain, self.nodes, np.zeros(len(self.own))
        assert isinstance(box, Box) and isinstance(nodes, TensorNodes)
        for axis, end in box.sides_of(name):
            lobatto_weight = nodes.size[axis] / nodes.cells[axis] / (nodes.degree * (nodes.degree + 1))
            weights += (self.points[:, axis] == nodes.axes[axis][-end]) / lobatto_weight
        return weights

    def slopes(self, field: Coefficient) -> Array:
        """The gradient of the field's interpolant at the own nodes; between cells, the mean of both sides.

        A periodic box is cut open for this, so that a hillside may fall without end.
        """
        assert isinstance(self.nodes, TensorNodes)
        nodes, slopes = replace(self.nodes, periodic=(False,) * len(self.nodes.size)), []
        half = np.array(nodes.size) / 2
        for axis, offset in enumerate(np.diag(SLOPE_STEP * np.divide(nodes.size, nodes.cells))):
            ahead, behind = (np.clip(self.points + x, -half, half) for x in (offset, -offset))
            difference, reached = compressed(nodes.interpolation(ahead) - nodes.interpolation(behind))
            heights = np.ravel(field(nodes.points_of(reached)))
            slopes.append(difference @ heights / (ahead - behind)[:, axis])
        return np.stack(slopes, -1)

    def mean(self, values: Array) -> Any:
        return total(self.comm, self.weights @ values)

    def inner(self, a: Array, b: Array) -> float:
        """The mean over the domain of a . b, which does not depend on the mesh."""
        return float(self.mean(np.einsum("ni,ni->n", a, b)))

    def norm(self, a: Array) -> float:
        return self.inner(a, a) ** 0.5

    def is_flat(self, values: Array) -> bool:
        return max_abs(self.comm, values - self.mean(values)) < FLAT

    def tiled(self, values: Array) -> Array:
        """The flat field with these values."""
        return np.tile(values, (len(self.own), 1))

    def maximum(self, values: Array) -> Array:
        """Of each column."""
        return np.array([largest(self.comm, column) for column in values.T])

    def anywhere(self, holds: Mask) -> Mask:
        """For each column, whether it holds at any node."""
        return total(self.comm, holds.sum(0, float)) > 0

    def gather(self, values: Array) -> Array:
        """Values at all nodes in stored order, on every rank."""
        return self.distribution.gather(values)

    def at(self, points: Array) -> Transfer:
        """Evaluates fields at these points."""
        return Transfer(self.nodes.interpolation(points), self.distribution)

    def to(self, other: Space) -> Transfer:
        """Interpolates fields to this rank's nodes of another space."""
        known: Any = other.cache.built(Transfer, WeakKeyDictionary)  # weak, since transfers go both ways
        if self not in known:
            known[self] = self.at(other.points)
        return known[self]

    def coarsen(self, values: Array, coarse: Space) -> Array:
        """A field on a space that is whole, or split over the same ranks; by averages if that is much coarser."""
        is_near = self.nodes.count < AVERAGING_RATIO * coarse.nodes.count
        return self.to(coarse) @ values if is_near else self.averaged(values, coarse)

    def averaged(self, values: Array, coarse: Space) -> Array:
        """The same by averages in any case."""
        sums = coarse.to(self).transposed(self.weights[:, None] * np.c_[values, np.ones(len(values))])
        sums = total(self.comm, sums) if coarse.comm.size == 1 else sums
        return sums[:, :-1] / sums[:, -1:]

    @cached_property
    def periodic_derivatives(self) -> list[Transfer]:
        """For each periodic direction, the slope times a cell's width; between cells, the mean of both sides."""
        nodes, derivatives = self.nodes, []
        if isinstance(nodes, TensorNodes):
            for offset in np.diag(DIFFERENCE_STEP * np.divide(nodes.size, nodes.cells))[list(nodes.periodic)]:
                ahead, behind = (nodes.interpolation(nodes.wrapped(self.points + x)) for x in (offset, -offset))
                derivatives.append(Transfer((ahead - behind) / (2 * DIFFERENCE_STEP), self.distribution))
        return derivatives


class PointSpace(Space):
    """A single node, which carries flat states at no cost."""

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain, ScatteredNodes(np.zeros((1, domain.dimension))), Distribution.whole(1), np.ones(1))

    def stiffness(self, coefficient: Coefficient | None) -> sp.csr_array:
        return sp.csr_array((1, 1))


class CoarsenedSpace(Space):
    """The Galerkin restriction of an unstructured space to a subset of its nodes about `spacing` apart.

    It is `split` like that space, or else whole on every rank. What it takes from Firedrake is `rounded`, since the
    last digits of that depend on the partition.
    """

    def __init__(self, fine: Space, spacing: float, split: bool) -> None:
        nodes, comm = fine.nodes.thinned(spacing), fine.comm
        prolong = nodes.interpolation(fine.points)
        near = np.unique(prolong.indices)
        shared = Distribution(comm, near[np.isin(fine.nodes.nearest(nodes.points_of(near)), fine.own)])
        summed, sums = galerkin(shared.renumbered(prolong), fine.weights, [fine.laplacian], comm, len(shared.own))
        rows, weights = summed[0], sums.sum(1)
        rows = sp.csr_array((rows.data, shared.stored(rows.indices), rows.indptr), rows.shape).sorted_indices()
        owners = shared if split else Distribution.whole(nodes.count)
        if not split:
            order = np.argsort(joined(comm, shared.own))
            rows, weights = sp.vstack(comm.allgather(rows), "csr")[order], shared.gather(weights)
        weights, couplings = rounded(weights), sp.coo_array(rows)
        is_diagonal = owners.own[couplings.row] == couplings.col
        typical = rounded(total(owners.comm, couplings.data[is_diagonal].sum()) / nodes.count)
        # A coupling that should cancel is rounded to zero.
        couplings.data = np.where(is_diagonal, 0, rounded(couplings.data - typical) + typical)
        couplings.eliminate_zeros()
        self._couplings = couplings
        super().__init__(fine.domain, nodes, owners, weights / total(owners.comm, weights.sum()))
        corner = fine.domain.samples().min(0)
        self.points = corner + rounded(nodes.points_of(owners.own) - corner)

    def stiffness(self, coefficient: Coefficient | None) -> sp.csr_array:
        couplings = self._couplings.copy()
        if coefficient is not None:
            values = coefficient(self.points)
            couplings.data *= (values[couplings.row] + self.distribution.fetched(values, couplings.col)) / 2
        diagonal = sp.csr_array((couplings.sum(1), self.own, np.arange(len(self.own) + 1)), couplings.shape)
        return self.distribution.renumbered(sp.csr_array(sp.diags_array(1 / self.weights) @ (couplings - diagonal)))
