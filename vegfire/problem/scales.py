"""The scales of size, time and length that a flat steady state reveals."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from vegfire.arrays import TINY, Array
from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.problem.flat import unscaled

#: A flat state's value is an unknown's size, unless it is under this share of the size that is otherwise expected.
VANISHING = 1e-3
#: Patterns reach far from the flat state, so rates are probed at these multiples of its states and of its costates.
PROBED_STATES, PROBED_COSTATES = (0.1, 1, 2), (0.5, 1)


@dataclass(frozen=True)
class Scales:
    """The size of each unknown, the fastest rate of the slowest state, and the width of the sharpest front. They are
    judged at the unknowns `reference`, in physical units."""

    size: Array
    rate: float
    length: float
    reference: Array


def scales(model: Model, values: dict[str, float], flat: Array) -> Scales:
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
    diffusion = reaction.diffusion()[0]
    if not (diffusion > 0).all():
        raise InputError(f"model {type(model).__name__}: every diffusion coefficient must be above 0, not {diffusion}")
    return Scales(size, float(rates.min()), float(np.sqrt(diffusion / rates).min()), flat)
