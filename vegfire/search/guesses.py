"""First guesses at the best path, from what the model and the start reveal."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from vegfire.arrays import TINY, Array, rounded
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import SolverError
from vegfire.paths import feedback
from vegfire.paths.trajectory import Trajectory, one_signed
from vegfire.problem import flat
from vegfire.search.flat_optima import FlatOptimum
from vegfire.search.policies import levelling_taxes
from vegfire.search.sites import Sites
from vegfire.search.template import Kind, Template, feature_of
from vegfire.steady.named import flat_root


@dataclass(frozen=True)
class GuessSettings:
    #: A guess that imposes no pattern has ripples of this relative size, so that it cannot rest on a flat saddle of J.
    ripple: float = 0.05
    #: They are so many waves, whose lengths span this range of the model's sharpest fronts.
    ripple_waves: int = 24
    ripple_lengths: tuple[float, float] = (12, 60)
    #: Features are spread at no less than these shares of their best distance, since they end up farther apart.
    closest: tuple[float, ...] = (0.8, 0.9, 0.7)
    #: The start's features have scores with a spread of 1. In every other guess a side of the land adds this, since it
    #: mirrors a feature for free.
    edge_bonus: float = 1.0
    #: Once each of those has been tried, noise of this size is added.
    score_noise: float = 0.7


GUESSES = GuessSettings()
#: A start that varies by less than this has no features.
FEATURELESS = 1e-6


@dataclass(frozen=True)
class FirstGuess:
    """`make` is collective over the level. `aim` is the id of the steady state that it heads for, if any."""

    origin: str
    make: Callable[[], Trajectory]
    aim: str | None = None


def towards(like: Trajectory, end: Array) -> Trajectory:
    """From the start of `like`, and on its grids, to a field or to a flat path."""
    return like.approaching(np.broadcast_to(end, (*like.u.shape[:2], end.shape[-1])))


def plain_guesses(like: Trajectory, optima: Sequence[FlatOptimum], seed: int) -> list[FirstGuess]:
    """Those that impose no pattern: the flat problem's `optima`, and at each place the nearest of their ends."""
    level, s = like.level, like.level.states
    guesses = [FirstGuess(x.origin, partial(towards, like, x.u)) for x in optima]
    if not level.problem.has_space:
        return guesses
    guesses.insert(0, FirstGuess(f"{optima[0].origin}, with ripples", partial(_rippled, like, optima[0].u, seed)))
    ends = (
        flat.flat_states(level.model, level.parameters.values),
        flat.extinct_states(level.model, level.parameters.values),
    )
    if len(every := np.concatenate(ends) / level.scale) > 1 and not level.space.is_flat(like.start):
        nearest = np.argmin([((like.start - u[:s]) ** 2).sum(1) for u in every], 0)
        if np.ptp(level.space.maximum(np.outer(nearest, [1.0, -1.0])) * [1, -1]):
            guesses.append(FirstGuess("the nearest flat state at each place", partial(towards, like, every[nearest])))
    return guesses


def steady_guesses(like: Trajectory, level: SemiDiscreteSystem) -> list[FirstGuess]:
    """Towards the steady state that the flat one becomes with open sides, of which the flat problem knows little."""
    try:
        return [FirstGuess("a steady state", partial(towards, like, rounded(flat_root(level).u)))]
    except SolverError:
        return []


def _rippled(like: Trajectory, end: Array, seed: int) -> Trajectory:
    level, random = like.level, np.random.default_rng(seed)
    directions = random.normal(size=(GUESSES.ripple_waves, level.dimension))
    numbers = 2 * np.pi / (level.problem.scales.length * np.geomspace(*GUESSES.ripple_lengths, GUESSES.ripple_waves))
    waves = directions * (numbers / np.linalg.norm(directions, axis=1))[:, None]
    ripples = np.cos(level.space.points @ waves.T + random.uniform(0, 2 * np.pi, GUESSES.ripple_waves)).sum(1)
    factors = rounded(np.exp(GUESSES.ripple * ripples / GUESSES.ripple_waves**0.5))[:, None]
    return towards(like, end * np.where(np.arange(end.shape[-1]) < level.shape[1], factors, 1))


def patterned_guesses(like: Trajectory, templates: Sequence[Template], sites: Sites, seed: int) -> Iterator[FirstGuess]:
    """Without end, the likeliest first. `sites` are those of the best template of spots or gaps. Collective."""
    level, s = like.level, like.level.states
    feature, levelling = feature_of(templates), levelling_taxes(level)
    # A template's taxes would leave a place alone where a map makes its controls not pay. To clear it may pay all the
    # same, so every other guess brings the template's controls about.
    shifts = itertools.cycle([None, levelling])

    def made(template: Template, distances: Array, shift: Array | None) -> Trajectory:
        u = template.at(distances)
        if shift is not None:
            u[..., s:] = feedback.moved(u[..., s:], shift, one_signed(level)[:, s:])[0]
        return like.approaching(u)

    def guess(origin: str, template: Template, distances: Array) -> FirstGuess:
        shift = next(shifts)
        origin += ", under the controls of uniform land" * (shift is not None)
        return FirstGuess(origin, partial(made, template, distances, shift))

    # To first order, a feature gains what its costates add to the worth of the start's states.
    premium = (feature.profile[0, 0, s:] - feature.profile[0, -1, s:]) * level.scale[s:] * level.scale[:s]
    worth = sites.smoothed(like.start @ (premium / (abs(premium).sum() + TINY)))
    has_features = worth.std() > FEATURELESS

    def spread() -> Iterator[FirstGuess]:
        random, scores = np.random.default_rng(seed), (worth - worth.mean()) / worth.std() if has_features else 0
        for k, (closest, bonus) in enumerate(
            itertools.cycle(itertools.product(GUESSES.closest, (0, GUESSES.edge_bonus)))
        ):
            is_noisy = k >= 2 * len(GUESSES.closest) or not has_features
            noise = is_noisy * GUESSES.score_noise * random.normal(size=len(worth))
            centres = sites.spread(np.round(scores + bonus * sites.on_edge + noise, 6), closest * feature.spacing)
            where = "on the start's features" if has_features else "at random"
            yield guess(f"{len(centres)} {feature.kind.value} {where}", feature, sites.nearest(centres)[0])

    def regular() -> Iterator[FirstGuess]:
        lattices = (
            guess(f"a lattice of {feature.kind.value}, {name}", feature, x)
            for name, x in sites.lattices(bool(has_features) or not level.uniform)
        )
        for template in templates:
            if template is feature:
                yield from itertools.islice(lattices, 3)
            elif template.kind is Kind.STRIPES:
                yield from (
                    guess(f"stripes, {name}", template, x) for name, x in Sites(level.space, template.spacing).stripes()
                )
        yield from lattices

    first, second = (spread(), regular()) if has_features else (regular(), spread())
    for source in itertools.cycle([first, first, second]):
        yield from itertools.islice(source, 1)
