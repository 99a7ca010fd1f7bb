"""The search for steady states at fixed parameters, by relaxation and by deflated Newton steps."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from vegfire.arrays import Array
from vegfire.checkpoints import KEY_DECIMALS, Journal, fingerprint
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import SolverError
from vegfire.parallel import Clock, Comm, advance, parallel_map, say, warn
from vegfire.problem import flat
from vegfire.problem.control_problem import ControlProblem
from vegfire.steady.guesses import Guess, Guesser, Method
from vegfire.steady.newton_homotopy import neighbour_along
from vegfire.steady.problem import deflate, relax
from vegfire.steady.state import Root
from vegfire.steady.symmetry import Symmetries

#: Guesses tried against one list of known states. It is fixed so that the result does not depend on the number of
#: ranks.
ROUND = 12
#: The relaxed modes, which come first, get at most this share of the budget.
RELAXED_SHARE = 2 / 3
#: Of the guesses that are left to chance, one in this many is bumps, and the others are blends.
BUMPS_EVERY = 3
#: Mirror images this near each other are one state, which must be deflated only once.
COINCIDENT = 1e-4


class _Kind(Enum):
    VARIATION = auto()
    MODE = auto()
    BLEND = auto()
    RELAXED_BUMPS = auto()


#: The kinds of guess that follow the relaxed modes, in turn. Variations of known states find the most.
TURNS = [x for other in (_Kind.MODE, _Kind.BLEND, _Kind.RELAXED_BUMPS, _Kind.BLEND) for x in (_Kind.VARIATION, other)]


@dataclass(frozen=True)
class Effort:
    """Guesses, generations of branches, and continuation points."""

    budget: int
    depth: int
    points: int

    def overridden(self, budget: int | None, depth: int | None, points: int | None) -> Effort:
        given = {"budget": budget, "depth": depth, "points": points}
        return replace(self, **{name: value for name, value in given.items() if value is not None})


def flat_states(level: SemiDiscreteSystem) -> Array:
    """The roots of the reaction at the mean parameters, scaled, the best first."""
    return flat.flat_states(level.model, level.parameters.values) / level.scale


def reference_state(problem: ControlProblem) -> Array:
    """The best flat state at or near the parameters, in physical units. Without one, only a problem with more than
    reaction and diffusion can have a steady state, and for that any fit guess is given."""
    try:
        return flat.reference_state(problem.model, problem.parameters.values)
    except SolverError:
        if problem.promises.dispersion_relation and not problem.structure.constraints:
            raise
        return problem.scales.reference


class Search:
    """The distinct `roots` found on a level, one of each set of mirror images. `groups` joins ranks that each have
    their own copy of the level, and share out the work."""

    def __init__(self, level: SemiDiscreteSystem, groups: Comm, journal: Journal) -> None:
        self.level, self.groups, self.journal = level, groups, journal
        self.symmetries = Symmetries(level)
        self.roots: list[Root] = []
        self.tried = 0

    def add(self, candidates: Sequence[Root]) -> None:
        """Keeps the new ones, with their spectra."""
        known = len(self.roots)
        for root in candidates:
            if not any(self.symmetries.same(other.u, root.u) for other in self.roots):
                self.roots.append(root)

        def classified(root: Root) -> Root | None:
            try:
                root.spectrum(self.level)
            except SolverError as error:
                warn(f"left out a state from {root.origin}: {error}")
                return None
            return root

        def once(root: Root) -> Root | None:
            kept = self.journal.once(("spectrum", self.level.parameters.values, root.u), lambda: classified(root))
            return kept and replace(root, slow=kept.slow)

        self.roots[known:] = filter(None, parallel_map(self.groups, once, self.roots[known:]))

    def run(self, budget: int, seed: int, clock: Clock | None = None) -> None:
        """Tries `budget` guesses: first the modes, relaxed, and then the other kinds in `TURNS`."""
        level, flats = self.level, flat_states(self.level)
        if not level.problem.has_space:  # the flat states are all there is
            return
        if not len(flats):
            flats = reference_state(level.problem)[None] / level.scale
        guesser = Guesser(level, flats, self.symmetries, seed)
        relaxed = guesser.from_modes(Method.RELAXATION)[: max(1, int(RELAXED_SHARE * budget))]
        modes, turns = guesser.from_modes(Method.DEFLATION), itertools.cycle(TURNS)
        variations: list[Guess] = []
        while self.tried < budget and not (clock and clock.has_run_out()):
            size = min(ROUND, budget - self.tried)
            guesses, relaxed = relaxed[:size], relaxed[size:]
            if len(guesses) < size:
                variations = sorted(variations + guesser.from_known(self.roots), key=lambda guess: guess.rank)
            for kind in itertools.islice(turns, size - len(guesses)):
                # A kind that has run out gives way to the next in this chain.
                if kind is _Kind.VARIATION and variations:
                    guesses.append(variations.pop(0))
                elif kind in (_Kind.VARIATION, _Kind.MODE) and modes:
                    guesses.append(modes.pop(0))
                elif kind is _Kind.RELAXED_BUMPS:
                    guesses.append(guesser.bumps(Method.RELAXATION))
                elif len(self.roots) > 1 and (kind is _Kind.BLEND or len(guesses) % BUMPS_EVERY):
                    guesses.append(guesser.blend(self.roots))
                else:
                    guesses.append(guesser.bumps(Method.DEFLATION))
            self._try_all(guesses)
            advance("seeking steady states", self.tried, budget)
            say(f"search: {self.tried} of {budget} guesses, {len(self.roots)} states")

    def _try_all(self, guesses: Sequence[Guess]) -> None:
        level, rate = self.level, self.level.problem.scales.rate
        known = [image for root in self.roots for image in self._distinct_images(root.u)]
        among = fingerprint([level.space.mean(u) for u in known], KEY_DECIMALS)

        def solve(guess: Guess) -> Array | None:
            if guess.method is Method.NEWTON_HOMOTOPY:
                assert guess.direction is not None
                return neighbour_along(level, guess.u, guess.direction)
            is_relaxed = guess.method is Method.RELAXATION
            attempt = relax(level, guess.u, rate) if is_relaxed else deflate(level, guess.u, known, rate)
            return attempt.u if attempt else None

        def once(guess: Guess) -> Array | None:
            key = "guess", level.parameters.values, guess.u, guess.method, guess.direction, among
            return self.journal.once(key, lambda: solve(guess))

        found = parallel_map(self.groups, once, guesses)
        self.tried += len(guesses)
        self.add([Root(np.array(u), guess.origin) for guess, u in zip(guesses, found, strict=True) if u is not None])

    def _distinct_images(self, u: Array) -> list[Array]:
        images = [mirror @ u for mirror in self.symmetries.mirrors]
        return [x for k, x in enumerate(images) if all(self.level.space.norm(x - y) >= COINCIDENT for y in images[:k])]
