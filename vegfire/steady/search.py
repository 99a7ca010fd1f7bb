"""The search for steady states at fixed parameters, by relaxation and by deflated Newton steps."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vegfire.discrete import flat
from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.nodes import Array
from vegfire.errors import SolverError
from vegfire.files.journal import Journal, fingerprint
from vegfire.ranks import Comm, say, spread, warn
from vegfire.steady.guesses import Guess, Guesser
from vegfire.steady.problem import deflate, relax
from vegfire.steady.state import Root
from vegfire.steady.symmetry import Symmetries
from vegfire.steady.valley import next_in_valley

#: Guesses tried against one list of known states. It is fixed so that the result does not depend on the number of
#: ranks.
ROUND = 12


def flat_states(mesh: Discretisation) -> Array:
    """Those of the mean parameters, scaled, the best first."""
    return flat.flat_states(mesh.model, mesh.parameters.values) / mesh.scale


class Search:
    """The distinct states found on a whole mesh, one of each set of mirror images; the ranks of `comm` share the
    work."""

    def __init__(self, mesh: Discretisation, rate: float, comm: Comm, journal: Journal) -> None:
        self.mesh, self.rate, self.comm, self.journal = mesh, rate, comm, journal
        self.symmetries = Symmetries(mesh)
        self.roots: list[Root] = []
        self.tried = 0

    def is_new(self, u: Array) -> bool:
        return not any(self.symmetries.same(root.u, u) for root in self.roots)

    def add(self, candidates: Sequence[Root]) -> None:
        """Keeps the new ones, with their spectra."""
        known = len(self.roots)
        for root in candidates:
            if self.is_new(root.u):
                self.roots.append(root)

        def classified(root: Root) -> Root | None:
            try:
                root.spectrum(self.mesh)
            except SolverError as error:
                warn(f"left out a state from {root.origin}: {error}")
                return None
            return root

        def once(root: Root) -> Root | None:
            kept = self.journal.once(("spectrum", self.mesh.parameters.values, root.u), lambda: classified(root))
            return kept and replace(root, slow=kept.slow)

        self.roots[known:] = filter(None, spread(self.comm, once, self.roots[known:]))

    def run(self, budget: int, seed: int) -> None:
        """Tries `budget` guesses: first the modes, relaxed; then, in turn, variations of the states found, the modes
        with deflation, bumps and blends."""
        flats = flat_states(self.mesh)
        if not len(flats):
            flats = flat.reference_state(self.mesh.model, self.mesh.parameters.values)[None] / self.mesh.scale
        guesser = Guesser(self.mesh, flats, self.symmetries, seed)
        first, later = guesser.from_modes(relax=True)[: max(1, budget * 2 // 3)], guesser.from_modes(relax=False)
        varied: list[Guess] = []
        turn = itertools.cycle("vmvbvrvb")
        while self.tried < budget:
            size = min(ROUND, budget - self.tried)
            guesses, first = first[:size], first[size:]
            if len(guesses) < size:
                varied = sorted(varied + guesser.from_known(self.roots), key=lambda guess: guess.rank)
            for kind in itertools.islice(turn, size - len(guesses)):
                if kind == "v" and varied:
                    guesses.append(varied.pop(0))
                elif kind in "vm" and later:
                    guesses.append(later.pop(0))
                elif kind != "r" and len(self.roots) > 1 and (kind == "b" or len(guesses) % 3):
                    guesses.append(guesser.blend(self.roots))
                else:
                    guesses.append(guesser.bumps(relax=kind == "r"))
            self.try_all(guesses)
            say(f"search: {self.tried} of {budget} guesses, {len(self.roots)} states")

    def try_all(self, guesses: Sequence[Guess]) -> None:
        known = [matrix @ root.u for root in self.roots for matrix in self.symmetries.maps]
        known = [
            u for i, u in enumerate(known) if not any(self.mesh.norm(u - x) < 1e-4 for x in known[max(0, i - 7) : i])
        ]

        def solve(guess: Guess) -> Array | None:
            if guess.valley is not None:
                return next_in_valley(self.mesh, guess.u, guess.valley)
            attempt = (
                relax(self.mesh, guess.u, self.rate) if guess.relax else deflate(self.mesh, guess.u, known, self.rate)
            )
            return attempt.u if attempt else None

        among = fingerprint([self.mesh.space.mean(u) for u in known], decimals=4)

        def once(guess: Guess) -> Array | None:
            key = "guess", self.mesh.parameters.values, guess.u, guess.relax, guess.valley, among
            return self.journal.once(key, lambda: solve(guess))

        found = spread(self.comm, once, guesses)
        self.tried += len(guesses)
        self.add([Root(np.array(u), guess.origin) for guess, u in zip(guesses, found, strict=True) if u is not None])
