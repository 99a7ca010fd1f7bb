"""The scales of size, time and length that a flat steady state reveals."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from vegfire.arrays import TINY, Array
from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.problem.flat import unscaled
from vegfire.problem.structure import structure_of

#: A flat state's value is an unknown's size, unless it is under this share of the size that is otherwise expected.
VANISHING = 1e-3
#: Patterns reach far from the flat state, so rates are probed at these multiples of its states and of its costates.
PROBED_STATES, PROBED_COSTATES = (0.1, 1, 2), (0.5, 1)
#: Where nothing diffuses, a front counts as this share of the land's width.
FRONT_AT_REST = 0.02
#: A drift is judged by the speed that it keeps under on this share of the land, which spares cliffs and noise.
USUAL_SHARE = 0.9


@dataclass(frozen=True)
class Scales:
    """The size of each unknown, the fastest rate of the slowest state, and the width of the sharpest front. They are
    judged at the unknowns `reference`, in physical units."""

    size: Array
    rate: float
    length: float
    reference: Array
    #: The thinnest layer that a drift piles up against diffusion, and the highest ratio of a drift's speed to that of
    #: diffusion within a reaction time.
    layer: float = math.inf
    drift: float = 0.0
    #: Whether some state does not diffuse, at least in places; and the states that do not move at all.
    immobile: bool = False
    resting: tuple[str, ...] = ()


def scales(model: Model, values: dict[str, float], flat: Array, fields: dict[str, Array], width: float) -> Scales:
    """`fields` has the inputs that vary, at samples of a land of this `width`."""
    reaction, s = unscaled(model, values), len(model.states)
    size = abs(flat)
    size[:s] = np.where(size[:s] > VANISHING * reaction.scale[:s], size[:s], reaction.scale[:s])
    multiples = itertools.product(PROBED_STATES, PROBED_COSTATES)
    probes = np.array([np.r_[[a] * s, [b] * (len(flat) - s)] for a, b in multiples])
    with np.errstate(all="ignore"):
        blocks = abs(np.nan_to_num(replace(reaction, scale=np.ones(len(flat))).linearise(probes * flat)[1], posinf=0))
    # A feedback loop through another unknown acts at the root of its gain, or more slowly if that unknown is fast.
    loops, own = blocks * blocks.transpose(0, 2, 1), np.einsum("pii->pi", blocks)
    through = np.maximum(np.sqrt(loops), own[:, None]) + TINY
    own = (loops / through).sum(2).max(0)[:s]
    rates = np.maximum(own, values["rho"])
    if len(flat) > s:
        # A costate may vanish at the flat state. Its natural size is then what a unit of its state could earn.
        profit = abs(reaction.outcome(flat[None] / reaction.scale)[0, -1])
        natural = (blocks[:, s:, :s].max(0) @ size[:s] + profit / size[:s]) / rates
        size[s:] = np.where(size[s:] > VANISHING * natural, size[s:], natural)
        size[size == 0] = 1
        own_states = s - len(structure_of(model).totals)  # a total is worth about as much as they are
        size[s + own_states :] = (size[:s] * size[s:])[:own_states].max() / size[own_states:s]
    sampled, count = replace(reaction, fields=fields), max(map(len, fields.values()), default=1)
    diffusion, least = reaction.diffusion()[0], sampled.diffusion(count).min(0)
    if not (diffusion >= 0).all():
        raise InputError(f"model {type(model).__name__}: no diffusion coefficient may be under 0, as in {diffusion}")
    speeds = sampled.speeds(count)
    usual, fronts = np.quantile(speeds, USUAL_SHARE, 0), np.sqrt(diffusion / rates)[diffusion > 0]
    return Scales(
        size,
        float(rates[: s - len(structure_of(model).totals)].min()),
        float(fronts.min() if len(fronts) else FRONT_AT_REST * width),
        flat,
        layer=float((diffusion[usual > 0] / usual[usual > 0]).min(initial=math.inf)),
        drift=float((usual / np.sqrt(diffusion * rates + TINY)).max()),
        immobile=bool((least <= 0).any()),
        resting=tuple(itertools.compress(model.states, (diffusion == 0) & ~speeds.any(0))),
    )
