"""The symmetries of a problem, and recognising a state, or its mirror image, by its fields. All is collective."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.geometry.nodes import TensorNodes
from vegfire.parallel import largest, max_abs
from vegfire.spaces.space import Space
from vegfire.spaces.transfer import Transfer

#: Two states are one if their scaled fields differ by less than this in the mean square.
SAME = 2e-4
#: The same if one had to be shifted or turned by any amount.
SAME_WHEN_MOVED = 0.01
#: The same where the mesh lacks its domain's mirrors.
SAME_ON_UNEVEN_MESH = 0.05
#: A mirror image is a target of its own if it is this far from every other, in scaled units.
DISTINCT = 1e-3
#: Their means then agree far better, to this share of that. This is the quick first test.
MEANS_AGREE = 0.1
#: A mesh has a symmetry if it takes nodes this near to nodes, in node spacings. Within 1, the domain has it.
EXACT_GAP = 1e-6
#: A map has a symmetry if it changes by under this share of its range.
MAP_KEPT = 1e-9
#: The same if the mesh lacks that symmetry.
MAP_KEPT_ON_UNEVEN_MESH = 1e-2
#: Any map may change by this share of its size, as a constant slope does by rounding.
ROUNDING = 1e-8
#: A share of the box that is far from every simple fraction, so that no map repeats after it by chance.
ODD_SHIFT = 0.381966
#: Land is a disc or a ring if its rim is this near to circles, in node spacings.
ROUND = 0.1
#: It is then sampled on this many circles, up to this share of its radius, at this many angles.
CIRCLES, OUTERMOST, ANGLES = 20, 0.98, 128
#: Newton steps that sharpen the best shift, and the share of the correlation that keeps them defined on a level one.
ALIGNMENT_STEPS, ALIGNMENT_DAMPING = 4, 1e-9


class Symmetries:
    """`mirrors` are the reflections and quarter turns that keep a level's equations, domain and maps; the identity is
    first.

    Along a periodic direction that no map varies in, shifted copies count as the same state too, and so do
    rotated copies on a disc.
    """

    def __init__(self, level: SemiDiscreteSystem) -> None:
        self.level, nodes = level, level.space.nodes
        points, maximum = level.space.points, level.space.maximum
        centre = (maximum(points) - maximum(-points)) / 2 * (not isinstance(nodes, TensorNodes))
        self.mirrors: list[Transfer] = []
        self.tolerance = SAME
        turns = itertools.product(
            itertools.permutations(range(len(centre))), itertools.product((1, -1), repeat=len(centre))
        )
        for order, signs in itertools.islice(turns, None if level.promises.reflections else 1):
            images = centre + (points - centre)[:, order] * signs
            if (gap := self._gap(images, order)) < 1:
                mirror, is_exact = level.space.at(images), gap < EXACT_GAP
                if self._keeps_maps(mirror, MAP_KEPT if is_exact else MAP_KEPT_ON_UNEVEN_MESH):
                    self.mirrors.append(mirror)
                    self.tolerance = max(self.tolerance, SAME if is_exact else SAME_ON_UNEVEN_MESH)

    def _gap(self, images: Array, order: tuple[int, ...]) -> float:
        """How far images are from nodes, in node spacings."""
        nodes = self.level.space.nodes
        if isinstance(nodes, TensorNodes):
            sides = list(zip(nodes.size, nodes.periodic, strict=True))
            if [sides[i] for i in order] != sides:
                return np.inf
            return 0.5 * (tuple(nodes.cells[i] for i in order) != nodes.cells)
        return largest(self.level.comm, nodes.tree.query(images)[0]) / nodes.spacing

    def _keeps_maps(self, move: Transfer, tolerance: float) -> bool:
        space = self.level.space

        def is_kept(x: Array) -> bool:
            allowed = tolerance * space.maximum(np.c_[x, -x]).sum() + ROUNDING * max_abs(space.comm, x)
            return bool(max_abs(space.comm, move @ x - x) <= allowed)

        return all(map(is_kept, self.level.shaping_fields))

    @cached_property
    def free_axes(self) -> list[int]:
        """The directions along which patterns can slide."""
        space = self.level.space
        if not isinstance(space.nodes, TensorNodes):
            return []
        steps = enumerate(ODD_SHIFT * np.diag(space.nodes.size))
        return [i for i, step in steps if space.nodes.periodic[i] and self._keeps_maps(shift(space, step), MAP_KEPT)]

    def distance(self, a: Array, b: Array) -> float:
        """Between a and the nearest shifted copy of b."""
        return self.level.space.norm(a - self.slid(b, a))

    def slid(self, u: Array, towards: Array) -> Array:
        """The shifted copy of u that is nearest to another field."""
        return shift(self.level.space, self.alignment(towards, u)) @ u if self.free_axes else u

    def same(self, a: Array, b: Array) -> bool:
        """Whether b is a, or an image of it."""
        tolerance = SAME_WHEN_MOVED if self.free_axes else self.tolerance
        if abs(self.level.space.mean(a - b)).max() > max(MEANS_AGREE * tolerance, SAME):
            return False
        if self._circles is not None:
            first, second = (abs(np.fft.rfft((self._circles @ x).reshape(CIRCLES, ANGLES, -1), axis=1)) for x in (a, b))
            return bool(np.sqrt(np.mean(np.sum((first - second) ** 2, (1, 2)))) / ANGLES < SAME_WHEN_MOVED)
        return any(self.distance(a, mirror @ b) < tolerance for mirror in self.mirrors)

    @cached_property
    def _circles(self) -> Transfer | None:
        """On a disc or a ring without maps: samples along circles, whose Fourier amplitudes no rotation changes."""
        nodes = self.level.space.nodes
        if isinstance(nodes, TensorNodes) or not self.level.uniform or not nodes.rim.any():
            return None
        centre = nodes.points[nodes.rim].mean(0)
        radii = np.linalg.norm(nodes.points - centre, axis=1)
        rim = radii[nodes.rim]
        if np.minimum(rim.max() - rim, rim - rim.min()).max() > ROUND * nodes.spacing:
            return None
        turns = np.exp(2j * np.pi * np.arange(ANGLES) / ANGLES)
        places = np.outer(np.linspace(radii.min(), OUTERMOST * rim.max(), CIRCLES), turns).ravel()
        return self.level.space.at(centre + np.c_[places.real, places.imag])

    def images(self, u: Array, start: Array) -> list[Array]:
        """The images of u that differ as targets: no symmetry of `start` takes one to another. u itself is first."""
        keeping = [x for x in self.mirrors if self.distance(start, x @ start) < min(self.tolerance, SAME_WHEN_MOVED)]
        tolerance, found = SAME_WHEN_MOVED if self.free_axes else self.tolerance, [u]
        for image in (mirror @ u for mirror in self.mirrors[1:]):
            if not any(self.distance(known, mirror @ image) < tolerance for known in found for mirror in keeping):
                found.append(image)
        return found

    def alignment(self, a: Array, b: Array) -> Array:
        """The shift that brings b nearest to a: the peak of their correlation, sharpened by Newton's method."""
        nodes = self.level.space.nodes
        assert isinstance(nodes, TensorNodes)
        even = TensorNodes(nodes.size, tuple(2 * len(axis) for axis in nodes.axes), 1, nodes.periodic)
        sample, shape, axes = self.level.space.at(even.points), [len(axis) for axis in even.axes], self.free_axes
        spectra = [np.fft.fftn((sample @ x).reshape(*shape[::-1], -1).T, axes=[i + 1 for i in axes]) for x in (a, b)]
        product = (spectra[0] * spectra[1].conj()).sum((0, *(i + 1 for i in range(len(shape)) if i not in axes)))
        widths = np.array([nodes.size[i] / shape[i] for i in axes])
        offset = widths * np.unravel_index(np.fft.ifftn(product).real.round(9).argmax(), product.shape)
        frequencies = [2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(product.shape, widths, strict=True)]
        k = np.stack([x.ravel() for x in np.meshgrid(*frequencies, indexing="ij")])
        for _ in range(ALIGNMENT_STEPS):
            terms = product.ravel() * np.exp(1j * offset @ k)
            curvature = (k * terms.real) @ k.T + ALIGNMENT_DAMPING * abs(terms).sum() * np.diag(widths**-2)
            offset -= np.clip(np.linalg.solve(curvature, k @ terms.imag), -widths, widths)
        result = np.zeros(len(shape))
        result[axes] = offset
        return result


def shift(space: Space, offset: Array) -> Transfer:
    """Moves a field on a periodic box by `offset`."""
    assert isinstance(space.nodes, TensorNodes)
    return space.at(space.nodes.wrapped(space.points - offset))
