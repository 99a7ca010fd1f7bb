"""The symmetries of a problem, and recognising a state, or its mirror image, by its fields."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.nodes import Array, TensorNodes

#: Two states are one if their scaled fields differ by less than this in the mean square.
SAME = 2e-4
ANGLES = 128


class Symmetries:
    """The reflections and quarter turns that keep a whole mesh's domain and its parameter maps; the identity is first.

    Along a periodic direction that no map varies in, shifted copies count as the same state too, and so do
    rotated copies on a disc.
    """

    def __init__(self, mesh: Discretisation) -> None:
        self.mesh, nodes = mesh, mesh.space.nodes
        points = nodes.points
        centre = 0 * points[0] if isinstance(nodes, TensorNodes) else (points.min(0) + points.max(0)) / 2
        self.maps: list[sp.csr_array] = []
        #: A mesh that lacks its domain's symmetry tells images apart by its own error.
        self.tolerance = SAME
        for order in itertools.permutations(range(len(centre))):
            for signs in itertools.product((1, -1), repeat=len(centre)):
                images = centre + (points - centre)[:, order] * signs
                gap = self._gap(images, order)
                if gap < 1 and self._keeps_maps(matrix := nodes.interpolation(images), 1e-9 if gap < 1e-6 else 1e-2):
                    self.maps.append(matrix)
                    self.tolerance = max(self.tolerance, SAME if gap < 1e-6 else 0.05)

    def _gap(self, images: Array, order: tuple[int, ...]) -> float:
        """How far images are from nodes, in node spacings."""
        nodes = self.mesh.space.nodes
        if isinstance(nodes, TensorNodes):
            same = all(
                (nodes.size[i], nodes.periodic[i]) == (nodes.size[j], nodes.periodic[j]) for i, j in enumerate(order)
            )
            return np.inf if not same else 0.5 * (tuple(nodes.cells[i] for i in order) != nodes.cells)
        return float(nodes.tree.query(images)[0].max() / nodes.spacing)

    def _keeps_maps(self, matrix: sp.csr_array, tolerance: float) -> bool:
        return all(abs(matrix @ x - x).max() <= tolerance * np.ptp(x) for x in self.mesh.reaction.fields.values())

    @cached_property
    def free_axes(self) -> list[int]:
        """The directions along which patterns can slide."""
        nodes = self.mesh.space.nodes
        if not isinstance(nodes, TensorNodes):
            return []
        steps = 0.381966 * np.diag(nodes.size)
        return [
            i
            for i, periodic in enumerate(nodes.periodic)
            if periodic and self._keeps_maps(shift(nodes, steps[i]), 1e-9)
        ]

    def distance(self, a: Array, b: Array) -> float:
        """Between a and the nearest shifted copy of b."""
        return self.mesh.norm(a - self.slid(b, a))

    def slid(self, u: Array, towards: Array) -> Array:
        """The shifted copy of u that is nearest to another field."""
        return shift(self.mesh.space.nodes, self.alignment(towards, u)) @ u if self.free_axes else u

    def same(self, a: Array, b: Array) -> bool:
        """Whether b is a, or an image of it."""
        tolerance = 0.01 if self.free_axes else self.tolerance
        if abs(self.mesh.space.mean(a - b)).max() > max(tolerance / 10, SAME):
            return False
        if self._circles is not None:
            first, second = (
                abs(np.fft.rfft((self._circles @ x).reshape(-1, ANGLES, x.shape[1]), axis=1)) for x in (a, b)
            )
            return bool(np.sqrt(np.mean(np.sum((first - second) ** 2, (1, 2)))) / ANGLES < 0.01)
        return any(self.distance(a, matrix @ b) < tolerance for matrix in self.maps)

    @cached_property
    def _circles(self) -> sp.csr_array | None:
        """On a disc or a ring without maps: samples along circles, whose Fourier amplitudes no rotation changes."""
        nodes = self.mesh.space.nodes
        if isinstance(nodes, TensorNodes) or self.mesh.reaction.fields or not nodes.rim.any():
            return None
        centre = nodes.points[nodes.rim].mean(0)
        radii = np.linalg.norm(nodes.points - centre, axis=1)
        rim = radii[nodes.rim]
        if np.minimum(rim.max() - rim, rim - rim.min()).max() > 0.1 * nodes.spacing:
            return None
        turns = np.exp(2j * np.pi * np.arange(ANGLES) / ANGLES)
        places = np.outer(np.linspace(radii.min(), 0.98 * rim.max(), 20), turns).ravel()
        return nodes.interpolation(centre + np.c_[places.real, places.imag])

    def images(self, u: Array, start: Array) -> list[Array]:
        """The images of u that differ as targets: no symmetry of `start` takes one to another. u itself is first."""
        keeping = [matrix for matrix in self.maps if self.distance(start, matrix @ start) < min(self.tolerance, 0.01)]
        tolerance, found = 0.01 if self.free_axes else self.tolerance, [u]
        for image in (matrix @ u for matrix in self.maps[1:]):
            if not any(self.distance(known, matrix @ image) < tolerance for known in found for matrix in keeping):
                found.append(image)
        return found

    def alignment(self, a: Array, b: Array) -> Array:
        """The shift that brings b nearest to a: the peak of their correlation, sharpened by Newton's method."""
        nodes = self.mesh.space.nodes
        assert isinstance(nodes, TensorNodes)
        even = TensorNodes(nodes.size, tuple(2 * len(axis) for axis in nodes.axes), 1, nodes.periodic)
        sample, shape = nodes.interpolation(even.points), [len(axis) for axis in even.axes]
        spectra = [
            np.fft.fftn((sample @ x).reshape(*shape[::-1], -1).T, axes=[i + 1 for i in self.free_axes]) for x in (a, b)
        ]
        fixed = tuple(i + 1 for i in range(len(shape)) if i not in self.free_axes)
        product = (spectra[0] * spectra[1].conj()).sum((0, *fixed))
        widths = np.array([nodes.size[i] / shape[i] for i in self.free_axes])
        offset = widths * np.unravel_index(np.fft.ifftn(product).real.round(9).argmax(), product.shape)
        frequencies = [2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(product.shape, widths, strict=True)]
        k = np.stack([x.ravel() for x in np.meshgrid(*frequencies, indexing="ij")])
        for _ in range(4):
            terms = product.ravel() * np.exp(1j * offset @ k)
            curvature = (k * terms.real) @ k.T + 1e-9 * abs(terms).sum() * np.diag(widths**-2)
            offset -= np.clip(np.linalg.solve(curvature, k @ terms.imag), -widths, widths)
        result = np.zeros(len(shape))
        result[self.free_axes] = offset
        return result


def shift(nodes: object, offset: Array, points: Array | None = None) -> sp.csr_array:
    """The matrix that moves a field on a periodic box by `offset`, and evaluates it at the nodes or at `points`."""
    assert isinstance(nodes, TensorNodes)
    return nodes.interpolation(nodes.wrapped((nodes.points if points is None else points) - offset))
