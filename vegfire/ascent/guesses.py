"""First guesses at the best path, from what the model and the start reveal."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from vegfire.arrays import TINY, Array, rounded
from vegfire.ascent.sites import Sites
from vegfire.ascent.template import Kind, Template, approaching, feature_of
from vegfire.ascent.trajectory import Trajectory
from vegfire.errors import SolverError
from vegfire.problem import flat
from vegfire.steady.named import flat_root

#: A guess that imposes no pattern has ripples of this relative size, so that it cannot rest on a flat saddle of J. They
#: are this many waves, whose lengths lie between the last two numbers of the model's sharpest fronts.
RIPPLE, RIPPLE_WAVES, RIPPLE_LENGTHS = 0.05, 24, (12, 60)
#: Features are spread at no less than these shares of their best distance, since they end up farther apart than that.
CLOSEST = (0.8, 0.9, 0.7)
#: The start's features have scores with a spread of 1. A side of the land adds the first number in every other guess,
#: since it mirrors a feature for free; and from the second round on, noise of the second size is added.
EDGE_BONUS, SCORE_NOISE = 1.0, 0.7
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
    return approaching(like.level, like.grading, like.start, np.broadcast_to(end, like.u.shape))


def plain_guesses(like: Trajectory, optima: Sequence[tuple[str, Array]], seed: int) -> list[FirstGuess]:
    """Those that impose no pattern: the flat problem's `optima`, and at each place the nearest of their ends."""
    level, s = like.level, like.level.states
    guesses = [FirstGuess(f"{optima[0][0]}, with ripples", partial(_rippled, like, optima[0][1], seed))]
    guesses += [FirstGuess(name, partial(towards, like, u)) for name, u in optima]
    ends = (
        flat.flat_states(level.model, level.parameters.values),
        flat.extinct_states(level.model, level.parameters.values),
    )
    if len(every := np.concatenate(ends) / level.scale) > 1 and not level.is_flat(like.start):
        nearest = np.argmin([((like.start - u[:s]) ** 2).sum(1) for u in every], 0)
        if np.ptp(level.space.maximum(np.outer(nearest, [1.0, -1.0])) * [1, -1]):
            guesses.append(FirstGuess("the nearest flat state at each place", partial(towards, like, every[nearest])))
    return guesses


def steady_guesses(like: Trajectory) -> list[FirstGuess]:
    """Towards the steady state that the flat one becomes with open sides, of which the flat problem knows little."""
    try:
        return [FirstGuess("a steady state", partial(towards, like, rounded(flat_root(like.level).u)))]
    except SolverError:
        return []


def _rippled(like: Trajectory, end: Array, seed: int) -> Trajectory:
    level, random = like.level, np.random.default_rng(seed)
    directions = random.normal(size=(RIPPLE_WAVES, level.dimension))
    numbers = 2 * np.pi / (level.problem.scales.length * np.geomspace(*RIPPLE_LENGTHS, RIPPLE_WAVES))
    waves = directions * (numbers / np.linalg.norm(directions, axis=1))[:, None]
    ripples = np.cos(level.space.points @ waves.T + random.uniform(0, 2 * np.pi, RIPPLE_WAVES)).sum(1)
    return towards(like, end * rounded(np.exp(RIPPLE * ripples / RIPPLE_WAVES**0.5))[:, None])


def patterned_guesses(like: Trajectory, templates: Sequence[Template], sites: Sites, seed: int) -> Iterator[FirstGuess]:
    """Without end, the likeliest first. `sites` are those of the best template of spots or gaps. Collective."""
    level, s = like.level, like.level.states
    feature = feature_of(templates)

    def guess(origin: str, template: Template, distances: Array) -> FirstGuess:
        return FirstGuess(origin, lambda: approaching(level, like.grading, like.start, template.at(distances)))

    # To first order, a feature gains what its costates add to the worth of the start's states.
    premium = (feature.profile[0, 0, s:] - feature.profile[0, -1, s:]) * level.scale[s:] * level.scale[:s]
    worth = sites.smoothed(like.start @ (premium / (abs(premium).sum() + TINY)))
    has_features = worth.std() > FEATURELESS

    def spread() -> Iterator[FirstGuess]:
        random, scores = np.random.default_rng(seed), (worth - worth.mean()) / worth.std() if has_features else 0
        for k, (closest, bonus) in enumerate(itertools.cycle(itertools.product(CLOSEST, (0, EDGE_BONUS)))):
            is_noisy = k >= 2 * len(CLOSEST) or not has_features
            noise = is_noisy * SCORE_NOISE * random.normal(size=len(worth))
            centres = sites.spread(np.round(scores + bonus * sites.on_edge + noise, 6), closest * feature.spacing)
            where = "on the start's features" if has_features else "at random"
            yield guess(f"{len(centres)} {feature.kind.value} {where}", feature, sites.nearest(centres)[0])

    def regular() -> Iterator[FirstGuess]:
        lattices = (
            guess(f"a lattice of {feature.kind.value}, {name}", feature, x)
            for name, x in sites.lattices(has_features or not level.uniform)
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
