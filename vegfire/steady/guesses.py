"""Starting guesses that the code derives itself: waves, scattered bumps, and variations of known states."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from vegfire.arrays import Array
from vegfire.checkpoints import storable
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.geometry.domain import Box
from vegfire.problem.pointwise import UNBOUNDED
from vegfire.spectrum.dispersion import Waves, laplace_modes
from vegfire.spectrum.slow import ROUNDING
from vegfire.steady.state import Root
from vegfire.steady.symmetry import SAME_WHEN_MOVED, Symmetries

#: Modes are tried up to this multiple of the critical wave number.
HIGHEST_WAVE = 1.7
#: Those nearest to this multiple come first, since patterns of large amplitude coarsen.
LIKELIEST_WAVE = 0.8
#: The logarithm of a guess's contrast: for relaxation, for deflation, and of a front between two flat states.
STRONG, WEAK, FRONT = 2, 0.7, 4
#: Fronts are tried between the best flat state and the others among this many.
FRONT_STATES = 3
#: Bumps are the critical wave length apart, times e to a power in this range. Their radius is this many inverse wave
#: numbers, and for deflation the logarithm of their contrast lies in the last range.
BUMP_SPACINGS, BUMP_RADIUS, BUMP_STRENGTHS = (-0.5, 0.4), 1.5, (0.5, 2)
#: Only states up to this defect are varied.
VARIED_DEFECT = 2
#: The scaled size of the push that varies one.
PUSH = 0.25
#: It leaves each state this share of its height above its bound.
HEIGHT_KEPT = 0.2
#: Passes are sought towards this many of the nearest states of defect 0.
NEIGHBOURS = 3
#: A state whose scaled height is under this has all but died out. It has this share of the usual chance in a blend.
BARREN, BARREN_CHANCE = 0.02, 1e-3
BLEND_SHARES = (0.25, 0.75)


@storable
class Method(Enum):
    """How a guess is solved from."""

    DEFLATION = auto()
    #: Pseudo-transient continuation, which seeks defect 0.
    RELAXATION = auto()
    #: The guess is a steady state, and its neighbour in the guess's `direction` is wanted.
    NEWTON_HOMOTOPY = auto()


@dataclass(frozen=True)
class Guess:
    """One of low `rank` goes first."""

    u: Array
    origin: str
    method: Method
    direction: Array | None = None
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
    """`flats` are the flat states of the mean parameters, the best first. Collective."""

    def __init__(self, level: SemiDiscreteSystem, flats: Array, symmetries: Symmetries, seed: int) -> None:
        self.level, self.flats, self.symmetries, nodes = level, flats, symmetries, level.space.nodes
        self.random = np.random.default_rng(seed)
        self.waves = Waves.at(level.without_maps, flats[0])
        points, maximum = level.space.points, level.space.maximum
        whole_wave = 2 * np.pi / (maximum(points) + maximum(-points)).max()
        self.wave_number = float(np.clip(self.waves.critical(), whole_wave, 1 / nodes.spacing))
        # With fewer than three flat states only one is stable, and there are no fronts between two.
        self._fronts = range(1, min(len(flats), FRONT_STATES) if len(flats) > 2 else 0)
        self._varied = 0

    def shaped(self, shape: Array, strength: float, other_flat: int = 0) -> Array:
        """A pattern with peaks where `shape`, which lies in [-1, 1], has them: on the best flat state, or between that
        and another one."""
        flat, s, lower = self.flats[0], self.level.states, self.level.reaction.lower
        if other_flat:
            return flat + np.outer((1 + np.tanh(strength * shape)) / 2, self.flats[other_flat] - flat)
        is_bounded = lower > UNBOUNDED
        room = np.where(is_bounded, flat[:s] - np.maximum(lower, UNBOUNDED), 1)
        direction = self.waves.direction(self.wave_number**2)[:s] / room
        growth, u = np.exp(strength * np.outer(shape, _peaking_at_1(direction))), self.level.space.tiled(flat)
        u[:, :s] += room * np.where(is_bounded, growth / self.level.space.mean(growth) - 1, np.log(growth) / 2)
        return u

    def modes(self) -> list[tuple[Array, str]]:
        """The domain's modes around the critical wave number, with both signs unless those are mirror images."""
        space, top, symmetries = self.level.space, HIGHEST_WAVE * self.wave_number, self.symmetries
        if isinstance(space.domain, Box):
            named = [
                (k, cosine(space.domain, space.points, numbers), f"mode {','.join(map(str, numbers))}")
                for numbers, k in cosine_numbers(space.domain, top)
            ]
        else:
            squares, vectors = laplace_modes(space, top**2)
            shapes = [_peaking_at_1(space.gather(x))[space.own] for x in vectors]
            named = [(squares[j] ** 0.5, shapes[j], f"mode {j}") for j in range(1, len(shapes))]
        named.sort(key=lambda mode: round(abs(np.log(mode[0] / (LIKELIEST_WAVE * self.wave_number))), 6))
        signed = []
        for _, shape, name in named:
            signed.append((shape, name))
            column = shape[:, None]
            if min(symmetries.distance(column, -(mirror @ column)) for mirror in symmetries.mirrors) > SAME_WHEN_MOVED:
                signed.append((-shape, f"{name}, negated"))
        return signed

    def from_modes(self, method: Method) -> list[Guess]:
        modes, strength = self.modes(), STRONG if method is Method.RELAXATION else WEAK
        guesses = [Guess(self.shaped(shape, strength), name, method) for shape, name in modes]
        return guesses + [Guess(self.shaped(x, FRONT, k), name, method) for x, name in modes for k in self._fronts]

    def bumps(self, method: Method) -> Guess:
        """Bumps at a random spacing near the critical wave length; some lie on the boundary."""
        space, random = self.level.space, self.random
        spacing = 2 * np.pi / self.wave_number * np.exp(random.uniform(*BUMP_SPACINGS))
        points, nearest = space.nodes.points, np.full(space.nodes.count, np.inf)
        for i in random.permutation(len(points)):
            if nearest[i] > spacing:
                nearest = np.minimum(nearest, np.linalg.norm(points - points[i], axis=1))
        shape = 2 * np.exp(-((nearest[space.own] * self.wave_number / BUMP_RADIUS) ** 2)) - 1
        other_flat = int(random.integers(self._fronts.stop)) if self._fronts else 0
        strength = STRONG if method is Method.RELAXATION else random.uniform(*BUMP_STRENGTHS)
        return Guess(self.shaped(shape, strength, other_flat), f"bumps {spacing:.2g} apart", method)

    def from_known(self, roots: Sequence[Root]) -> list[Guess]:
        """Along the unstable and the slowest modes of the states found since the last call."""
        guesses: list[Guess] = []
        first, self._varied = self._varied, len(roots)
        for k, root in enumerate(roots[first:], first):
            slow = root.spectrum(self.level)
            if slow.defect > VARIED_DEFECT or self.level.space.is_flat(root.u) or self._is_barren(root.u):
                continue
            side = np.flatnonzero((slow.rho is None) | (slow.values.real <= self.level.rho / 2 + ROUNDING))
            side = side[np.argsort(abs(slow.values[side]))[slow.neutral :]]
            values = slow.values[side]  # among equal real parts, each pair gives one vector before any gives two
            order = np.lexsort((abs(values.imag), values.imag < 0, -values.real.round(9)))
            for vector in slow.vectors[side[order[: max(slow.defect, 1)]]]:
                guesses += self._pushed(root.u, vector, slow.defect)
            if slow.defect == 0:
                guesses += self._towards(root, roots[:k])
        return guesses

    def blend(self, roots: Sequence[Root]) -> Guess:
        """Saddles lie between known states."""
        chances = [BARREN_CHANCE if self._is_barren(root.u) else 1 + BARREN_CHANCE for root in roots]
        weights = chances / np.array([(1 + root.spectrum(self.level).defect) ** 2 for root in roots])
        first, second = self.random.choice(len(roots), 2, replace=False, p=weights / weights.sum())
        image = self.symmetries.mirrors[self.random.integers(len(self.symmetries.mirrors))] @ roots[second].u
        share = self.random.uniform(*BLEND_SHARES)
        return Guess(share * roots[first].u + (1 - share) * image, "a blend of known states", Method.DEFLATION)

    def _pushed(self, u: Array, mode: Array, defect: int) -> Iterator[Guess]:
        """Both ways along the mode, unless those are mirror images. The first is not left to the eigensolver's sign."""
        level, origin, whole = self.level, "a slow mode of a known state", self.level.space.gather(mode).ravel()
        push = PUSH * mode / level.space.norm(mode) * np.sign(whole @ np.cos(np.arange(whole.size)))
        is_even = any(
            level.space.norm(mirror @ (u + push) - u + push) < SAME_WHEN_MOVED for mirror in self.symmetries.mirrors
        )
        s, lower = level.states, level.reaction.lower
        for direction in (push,) if is_even else (push, -push):
            yield Guess(u, origin, Method.NEWTON_HOMOTOPY, direction, defect)
            pushed = u + direction
            pushed[:, :s] = np.maximum(pushed[:, :s], lower + HEIGHT_KEPT * (u[:, :s] - lower))
            yield Guess(pushed, origin, Method.RELAXATION if defect else Method.DEFLATION, rank=defect)

    def _towards(self, root: Root, earlier: Sequence[Root]) -> Iterator[Guess]:
        """Between two states of defect 0 there is a pass. It is sought towards the nearest few."""
        saddles = [x.u for x in earlier if x.spectrum(self.level).defect == 0]
        others = [mirror @ u for u in saddles for mirror in self.symmetries.mirrors]
        distances, origin = (
            np.array([self.level.space.norm(u - root.u) for u in others]).round(4),
            "between two known states",
        )
        for i in np.unique(distances, return_index=True)[1][:NEIGHBOURS]:
            yield Guess(root.u, origin, Method.NEWTON_HOMOTOPY, others[i] - root.u, rank=1)
            yield Guess((root.u + others[i]) / 2, origin, Method.DEFLATION, rank=1)

    def _is_barren(self, u: Array) -> bool:
        """Such states have many neighbours, and none is of any worth."""
        return bool((self.level.heights(u) < BARREN).any())


def _peaking_at_1(values: Array) -> Array:
    return values / values[np.argmax(abs(values))]
