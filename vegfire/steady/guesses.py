"""Starting guesses that the code derives itself: waves, scattered bumps, and variations of known states."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.domain import Box
from vegfire.discrete.nodes import Array
from vegfire.spectrum.dispersion import Waves, laplace_modes
from vegfire.steady.state import Root
from vegfire.steady.symmetry import Symmetries


@dataclass
class Guess:
    """`relax` asks for pseudo-time steps, which seek defect 0, instead of deflated Newton steps.

    With a `valley`, u is a steady state, and its neighbour along that mode is wanted. A low `rank` goes first.
    """

    u: Array
    origin: str
    relax: bool
    valley: Array | None = None
    rank: int = 0


def cosine(box: Box, points: Array, numbers: Sequence[int]) -> Array:
    """The mode with this many half waves in each direction, 1 in the lower left corner."""
    return np.cos(np.pi * np.array(numbers) * (points / box.size + 0.5)).prod(1)


def cosine_numbers(box: Box, up_to: float) -> Iterator[tuple[tuple[int, ...], float]]:
    """The modes with a wave number up to `up_to`, and those wave numbers."""
    ranges = [range(0, int(up_to * x / np.pi) + 1, 1 + wraps) for x, wraps in zip(box.size, box.periodic, strict=True)]
    for numbers in itertools.product(*ranges):
        if 0 < (k := float(np.pi * np.linalg.norm(np.array(numbers) / box.size))) <= up_to:
            yield numbers, k


class Guesser:
    """`flats` are the flat states of the mean parameters, the best first."""

    def __init__(self, mesh: Discretisation, flats: Array, symmetries: Symmetries, seed: int) -> None:
        self.mesh, self.flats, self.symmetries = mesh, flats, symmetries
        self.random = np.random.default_rng(seed)
        self.waves = Waves.at(mesh.without_maps, flats[0])
        longest = np.pi / np.ptp(mesh.space.points, axis=0).max()
        self.wave_number = float(np.clip(self.waves.critical(), 2 * longest, 1 / mesh.space.nodes.spacing))
        self._varied = 0

    def shaped(self, shape: Array, strength: float, pair: int = 0) -> Array:
        """A pattern with peaks where `shape`, which lies in [-1, 1], has them: on the best flat state, or for
        `pair` > 0 between that and another flat state."""
        flat, s, lower = self.flats[0], self.mesh.states, self.mesh.reaction.lower
        if pair:
            return flat + np.outer((1 + np.tanh(strength * shape)) / 2, self.flats[pair] - flat)
        bounded = lower > -1e100
        room = np.where(bounded, flat[:s] - np.maximum(lower, -1e100), 1)
        direction = self.waves.direction(self.wave_number**2)[:s] / room
        direction = direction / direction[np.argmax(abs(direction))]
        growth = np.exp(strength * np.outer(shape, direction))
        u = np.tile(flat, (len(shape), 1))
        u[:, :s] += room * np.where(bounded, growth / self.mesh.space.mean(growth) - 1, np.log(growth) / 2)
        return u

    def modes(self) -> list[tuple[Array, str]]:
        """The domain's modes around the critical wave number, with both signs unless those are mirror images.

        Longer waves come before shorter ones, since patterns of large amplitude coarsen.
        """
        space, top = self.mesh.space, 1.7 * self.wave_number
        if isinstance(space.domain, Box):
            named = [
                (k, cosine(space.domain, space.points, numbers), f"mode {','.join(map(str, numbers))}")
                for numbers, k in cosine_numbers(space.domain, top)
            ]
        else:
            squares, vectors = laplace_modes(space, top**2)
            named = [(squares[j] ** 0.5, x / x[np.argmax(abs(x))], f"mode {j}") for j, x in enumerate(vectors) if j]
        named.sort(key=lambda mode: round(abs(np.log(mode[0] / (0.8 * self.wave_number))), 6))
        shapes = []
        for _, shape, name in named:
            shapes.append((shape, name))
            if (
                min(
                    self.symmetries.distance(shape[:, None], -(matrix @ shape)[:, None])
                    for matrix in self.symmetries.maps
                )
                > 0.01
            ):
                shapes.append((-shape, f"{name}, negated"))
        return shapes

    def from_modes(self, relax: bool) -> list[Guess]:
        pairs = range(min(len(self.flats), 3))
        modes = self.modes()
        guesses = [Guess(self.shaped(shape, 2 if relax else 0.7), name, relax) for shape, name in modes]
        if len(self.flats) > 2:  # with one stable flat state, there are no fronts between two
            guesses += [Guess(self.shaped(shape, 4, pair), name, relax) for shape, name in modes for pair in pairs[1:]]
        return guesses

    def bumps(self, relax: bool) -> Guess:
        """Bumps at a random spacing near the critical wave length; some lie on the boundary."""
        points, random = self.mesh.space.points, self.random
        spacing = 2 * np.pi / self.wave_number * np.exp(random.uniform(-0.5, 0.4))
        nearest = np.full(len(points), np.inf)
        for i in random.permutation(len(points)):
            if nearest[i] > spacing:
                nearest = np.minimum(nearest, np.linalg.norm(points - points[i], axis=1))
        shape = 2 * np.exp(-((nearest * self.wave_number / 1.5) ** 2)) - 1
        pair = int(random.integers(min(len(self.flats), 3))) if len(self.flats) > 2 else 0
        return Guess(
            self.shaped(shape, 2 if relax else random.uniform(0.5, 2), pair), f"bumps {spacing:.2g} apart", relax
        )

    def from_known(self, roots: Sequence[Root]) -> list[Guess]:
        """Along the unstable and the slowest modes of the states found since the last call, those of least defect
        first."""
        guesses = []
        fresh, self._varied = roots[self._varied :], len(roots)
        for root in fresh:
            slow = root.spectrum(self.mesh)
            if slow.defect > 2 or self.mesh.is_flat(root.u) or self._barren(root.u):
                continue
            side = np.flatnonzero((slow.rho is None) | (slow.values.real <= self.mesh.rho / 2 + 1e-9))
            side = side[np.argsort(abs(slow.values[side]))[slow.neutral :]]
            for vector in slow.vectors[side[np.argsort(-slow.values[side].real)][: max(slow.defect, 1)]]:
                push = 0.25 * vector / self.mesh.norm(vector) * np.sign(vector.ravel() @ np.cos(np.arange(vector.size)))
                images = [matrix @ (root.u + push) for matrix in self.symmetries.maps]
                for sign in (1,) if any(self.mesh.norm(image - root.u + push) < 0.01 for image in images) else (1, -1):
                    origin = "a slow mode of a known state"
                    guesses.append(Guess(root.u, origin, False, sign * push, slow.defect))
                    pushed = self._admissible(root.u + sign * push, root.u)
                    guesses.append(Guess(pushed, origin, slow.defect > 0, None, slow.defect))
            if slow.defect == 0:
                guesses += self._towards(root, roots[: next(i for i, x in enumerate(roots) if x is root)])
        return guesses

    def _towards(self, root: Root, earlier: Sequence[Root]) -> list[Guess]:
        """Between two states of defect 0 there is a pass. It is sought towards the nearest few."""
        others = [matrix @ x.u for x in earlier if x.spectrum(self.mesh).defect == 0 for matrix in self.symmetries.maps]
        distances = np.array([self.mesh.norm(u - root.u) for u in others]).round(4)
        nearest = [others[i] for i in np.unique(distances, return_index=True)[1][:3]]
        origin = "between two known states"
        return [
            x
            for u in nearest
            for x in (Guess(root.u, origin, False, u - root.u, 1), Guess((root.u + u) / 2, origin, False, None, 1))
        ]

    def _barren(self, u: Array) -> bool:
        """Whether some state has all but died out; such states have many neighbours, and none is of any worth."""
        return bool(((u[:, : self.mesh.states] - self.mesh.reaction.lower).max(0) < 0.02).any())

    def blend(self, roots: Sequence[Root]) -> Guess:
        """Saddles lie between known states."""
        weights = np.array(
            [1 / (1 + root.spectrum(self.mesh).defect) ** 2 * (1.001 - self._barren(root.u)) for root in roots]
        )
        first, second = self.random.choice(len(roots), 2, replace=False, p=weights / weights.sum())
        image = self.symmetries.maps[self.random.integers(len(self.symmetries.maps))] @ roots[second].u
        share = self.random.uniform(0.25, 0.75)
        return Guess(share * roots[first].u + (1 - share) * image, "a blend of known states", False)

    def _admissible(self, u: Array, near: Array) -> Array:
        s, lower = self.mesh.states, self.mesh.reaction.lower
        u[:, :s] = np.maximum(u[:, :s], lower + 0.2 * (near[:, :s] - lower))
        return u
