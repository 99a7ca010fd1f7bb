"""The flat steady states of a model, and the scales of size, time and length that they reveal."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from vegfire.discrete.nodes import Array
from vegfire.discrete.pointwise import Pointwise
from vegfire.errors import InputError, SolverError
from vegfire.models.base import Model
from vegfire.models.hamiltonian import unknowns

#: A state whose largest value is this close to its lower bound, relative to its scale, has died out.
EXTINCT = 1e-6


@dataclass(frozen=True)
class Scales:
    """The size of each unknown, the fastest rate of the slowest state, and the width of the sharpest front."""

    size: Array
    rate: float
    length: float


def unscaled(model: Model, values: dict[str, float]) -> Pointwise:
    """The model with its states scaled by their declared sizes, before anything is known of the costates."""
    scale = np.ones(len(unknowns(model, model.regime)))
    scale[: len(model.states)] = [abs(state.typical) for state in model.states.values()]
    return Pointwise(model, model.regime, scale, values)


def flat_states(reaction: Pointwise, tries: int = 400) -> Array:
    """The living roots of the reaction terms in physical units, the most profitable first.

    Damped Newton steps run on all the seeded starting points at once.
    """
    s, lower = reaction.states, reaction.lower
    u = _samples(reaction, tries)
    roots = []
    with np.errstate(all="ignore"):
        for _ in range(60):
            rates, blocks = reaction.linearise(u)
            usable = np.isfinite(rates).all(1) & (abs(np.linalg.det(np.nan_to_num(blocks))) > 1e-200)
            u, step = u[usable], np.linalg.solve(blocks[usable], rates[usable][..., None])[..., 0]
            done = (abs(step) <= 1e-10 * (abs(u) + 1e-3)).all(1)
            roots.append((u - step)[done])
            room = 0.7 * (abs(u) + 0.05)
            room[:, :s] = np.where(lower > -1e100, 0.7 * (u[:, :s] - lower), room[:, :s] + 0.2)
            u = u - step / np.maximum(1, (abs(step) / room).max(1, keepdims=True, initial=0))
            u = u[~done & (abs(u).max(1, initial=0) < 1e12) & (u[:, :s] > lower + EXTINCT).all(1)]
            if not len(u):
                break
        u = np.concatenate(roots)
        u = u[(u[:, :s] > lower + EXTINCT).all(1)]
        profit = reaction.outcome(u)[:, -1]
    good = np.isfinite(profit) & (reaction.optimality(u)[0] | (reaction.regime != "social"))
    distinct: list[Array] = []
    for root in u[good][np.lexsort((-u[good, 0], -profit[good].round(9)))]:
        if not any(np.allclose(root, known, rtol=1e-6, atol=1e-9) for known in distinct):
            distinct.append(root)
    return np.reshape(distinct, (-1, len(reaction.scale))) * reaction.scale


def nearest_flat_state(model: Model, values: dict[str, float]) -> tuple[float, Array]:
    """The first parameter and the best flat state. Patterns can outlive that, so the parameter is moved if there is
    none."""
    name = next(iter(model.parameters))
    for factor in (1, 1.5, 1 / 1.5, 3, 1 / 3, 10, 0.1, 100, 0.01):
        if model.limits(name).admits(values[name] * factor):
            found = flat_states(unscaled(model, {**values, name: values[name] * factor}))
            if len(found):
                return values[name] * factor, found[0]
    raise SolverError(f"{model!r} has no flat steady state in which the states survive, at or near these parameters")


def reference_state(model: Model, values: dict[str, float]) -> Array:
    return nearest_flat_state(model, values)[1]


def check_optimal_control(reaction: Pointwise) -> None:
    """Refuses a stated control that does not maximise H. A control may be undefined for costates of the wrong sign."""
    u = _samples(reaction, 200)
    with np.errstate(all="ignore"):
        defined = np.isfinite(reaction.outcome(u)).all(1)
        fits, bounded = reaction.optimality(u)
    inside = defined & ~bounded.all(1)
    if not fits.any() or (inside & ~fits).sum() > 0.1 * inside.sum():
        model = reaction.model
        bad = u[np.argmax(inside & ~fits)] * reaction.scale
        where = ", ".join(f"{name} = {x:.3g}" for name, x in zip(unknowns(model, "social"), bad, strict=True))
        raise InputError(
            f"model {type(model).__name__}: the optimal control fails the first-order condition dH/d(control) = 0, "
            f"or H is not concave there, for example at {where}; correct `optimal_control` or leave it out"
        )


def scales(model: Model, values: dict[str, float], flat: Array) -> Scales:
    reaction, s = unscaled(model, values), len(model.states)
    size = abs(flat)
    size[:s] = np.where(size[:s] > 1e-3 * reaction.scale[:s], size[:s], reaction.scale[:s])
    # Patterns reach far from the flat state, so the rates are probed around it: in the gaps and on the peaks.
    probes = np.array([np.r_[[a] * s, [b] * (len(flat) - s)] for a, b in itertools.product((0.1, 1, 2), (0.5, 1))])
    with np.errstate(all="ignore"):
        blocks = abs(np.nan_to_num(replace(reaction, scale=np.ones(len(flat))).linearise(probes * flat)[1], posinf=0))
    # A feedback loop through another unknown acts at the root of its gain, or more slowly if that unknown is fast.
    loops, own = blocks * blocks.transpose(0, 2, 1), np.einsum("pii->pi", blocks)
    through = np.maximum(np.sqrt(loops), own[:, None]) + 1e-300
    own = (loops / through).sum(2).max(0)[:s]
    rates = np.maximum(own, values["rho"])
    if len(flat) > s:
        # A costate may vanish at the flat state. Its natural size is then what a unit of its state could earn.
        profit = abs(reaction.outcome(flat[None] / reaction.scale)[0, -1])
        natural = (blocks[:, s:, :s].max(0) @ size[:s] + profit / size[:s]) / rates
        size[s:] = np.where(size[s:] > 1e-3 * natural, size[s:], natural)
        size[size < 1e-12 * size.max()] = 1
    diffusion = reaction.diffusion()[0]
    if not (diffusion > 0).all():
        raise InputError(f"model {type(model).__name__}: every diffusion coefficient must be above 0, not {diffusion}")
    return Scales(size, float(rates.min()), float(np.sqrt(diffusion / rates).min()))


def _samples(reaction: Pointwise, count: int) -> Array:
    """States within a few decades of their declared sizes, and costates of any size and sign."""
    random = np.random.default_rng(0)
    s, lower = reaction.states, reaction.lower
    u = random.choice([-1.0, 1.0], (count, len(reaction.scale))) * 10 ** random.normal(-0.2, 0.9, (count, 1))
    u[:, s:] *= 10 ** random.normal(0, 0.3, u[:, s:].shape)
    typical = np.sign([state.typical for state in reaction.model.states.values()])
    spread = 10 ** (random.normal(0, 1, (count, s)) * random.choice([0.3, 1.2], (count, 1)))
    u[:, :s] = np.where(lower > -1e100, lower + (typical - np.maximum(lower, -1e100)) * spread, typical * (2 - spread))
    return u
