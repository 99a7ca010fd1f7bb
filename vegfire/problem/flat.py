"""The flat steady states of a model, and checking its controls where they lie."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from vegfire.arrays import TINY, Array, Mask
from vegfire.errors import InputError, SolverError
from vegfire.models.base import Model
from vegfire.problem.gauges import Gauges
from vegfire.problem.hamiltonian import FREE, unknowns
from vegfire.problem.inspection import states_optimal_control
from vegfire.problem.pointwise import NO_BOUND, UNBOUNDED, Pointwise
from vegfire.problem.structure import MOST_STRAIN, SOFTNESS, structure_of

#: A state whose largest value is this close to its lower bound, relative to its scale, has died out.
EXTINCT = 1e-6
#: Seeded starting points, all of which take their Newton steps at once, and the most steps.
STARTS, STEPS = 400, 60
#: Extinct states are sought for this many sets of states that have died out, the smallest sets first.
MOST_SUBSETS = 15
#: A root's residual is at most this share of the terms in each equation. A false one has a share near 1.
RESIDUAL = 1e-8
#: A step goes at most this share of the way to a bound, or changes an unbounded unknown by this share of its size.
DAMPING = 0.7
#: If there is no flat state, the first parameter is tried at these multiples.
NEARBY = (1, 1.5, 1 / 1.5, 3, 1 / 3, 10, 0.1, 100, 0.01)
#: The controls are checked at this many points, spread by this share of each unknown's size around the flat state.
CHECKED_POINTS, CHECKED_SPREAD = 200, 0.1
#: Newton's method has converged once its step is this share of each unknown.
STEP_TOLERANCE = 1e-10
#: In that test, an unknown counts as at least this large.
SMALL_FOR_TEST = 1e-3
#: When its step is limited, it counts as at least this large.
SMALL_FOR_STEP = 0.05
#: An unbounded state, or a control, may always move this far, so that it can change its sign.
LEAST_ROOM = 0.2
#: A scaled unknown under this may be a zero that was only approached. A state beyond its inverse has run away.
NEAR_ZERO = 1e-12
#: Two roots are one if they agree to this share.
SAME_ROOT = 1e-6
#: Unknowns near zero need only agree to this.
SAME_NEAR_ZERO = 1e-9
#: Starting points are spread by normal distributions, in decades: the mean and width of the costates' common size, the
#: width among them, and the two widths, one of which each point takes, of the states about their typical sizes.
COSTATE_DECADES, DECADES_AMONG_COSTATES, STATE_DECADES = (-0.2, 0.9), 0.3, (0.3, 1.2)


def unscaled(model: Model, values: dict[str, float], regime: str | None = None) -> Pointwise:
    """The model with its states scaled by their declared sizes, before anything is known of the costates."""
    regime = regime or model.regime
    scale = np.ones(len(unknowns(model, regime)))
    scale[: len(model.states)] = [abs(state.typical) for state in model.states.values()]
    return Pointwise(model, regime, scale, values)


def flat_states(model: Model, values: dict[str, float]) -> Array:
    """The living roots of the reaction terms in physical units, the most profitable first."""
    return _flat_states(type(model), tuple(values.items())).copy()  # type: ignore[arg-type]


@lru_cache(64)
def _flat_states(kind: type[Model], values: tuple[tuple[str, float], ...]) -> Array:
    reaction = unscaled(kind(), dict(values))
    starts = samples(reaction, STARTS)
    if reaction.regime == "social":
        starts = np.r_[_stationary_points(reaction), starts]
    return _ranked(reaction, _roots(reaction, starts))


def extinct_states(model: Model, values: dict[str, float]) -> Array:
    """The roots in which some state rests at its lower bound, in physical units, the most profitable first."""
    reaction = unscaled(model, values)
    bounded, found = np.flatnonzero(reaction.lower > UNBOUNDED).tolist(), [np.zeros((0, len(reaction.scale)))]
    subsets = (list(x) for size in range(len(bounded)) for x in itertools.combinations(bounded, size + 1))
    for dead in itertools.islice(subsets, MOST_SUBSETS):
        u = samples(reaction, STARTS // 4)
        u[:, dead] = reaction.lower[dead]
        u = _roots(reaction, u, dead)
        found.append(u[(abs(reaction.linearise(u)[0][:, dead]) < EXTINCT * values["rho"]).all(1)])
    return _ranked(reaction, np.concatenate(found))


def holding_state(model: Model, values: dict[str, float]) -> Array:
    """For a model with no flat state: the states' typical sizes, with the costates that come nearest to holding them
    there."""
    reaction, s = unscaled(model, values), len(model.states)
    u = samples(reaction, STARTS)
    u[:, :s] = np.sign([state.typical for state in model.states.values()])
    with np.errstate(all="ignore"):
        u = u[_is_admissible(reaction, u)]
        speeds = np.nan_to_num(abs(reaction.linearise(u)[0][:, :s]).sum(1), nan=np.inf)
    if not len(u):
        raise SolverError(f"{model!r} has no flat steady state, and no optimal control at its states' typical sizes")
    return u[np.argmin(speeds)] * reaction.scale


def _is_admissible(reaction: Pointwise, u: Array) -> Mask:
    return np.isfinite(reaction.outcome(u)[:, -1]) & (reaction.optimality(u)[0] | (reaction.regime != "social"))


def _keeps_constraints(reaction: Pointwise, u: Array) -> Mask:
    values = reaction.values
    penalised = [
        x for x in structure_of(reaction.model).constraints if x.is_penalised and values[f"stiffness:{x.name}"]
    ]
    if not (penalised and len(u)):
        return reaction.is_rationed(u)
    gauges = Gauges([reaction], penalised)
    is_kept = gauges.violations(gauges.slacks(u)) <= MOST_STRAIN * values[SOFTNESS] * gauges.sizes
    return reaction.is_rationed(u) & is_kept.all(1)


def _ranked(reaction: Pointwise, u: Array) -> Array:
    """The distinct admissible roots in physical units, the most profitable first."""
    with np.errstate(all="ignore"):
        u = u[_is_admissible(reaction, u) & _keeps_constraints(reaction, u)]
        profit = reaction.outcome(u)[:, -1]
    order = np.lexsort((-u[:, 0], -(profit / (abs(profit).max(initial=0) + TINY)).round(9)))
    return _distinct(u[order], reaction.states) * reaction.scale


def nearest_flat_state(model: Model, values: dict[str, float]) -> tuple[float, Array]:
    """The first parameter and the best flat state. Patterns can outlive that, so the parameter is moved if there is
    none."""
    name = next(iter(model.parameters))
    for factor in NEARBY:
        if model.limits(name).admits(values[name] * factor):
            found = flat_states(model, {**values, name: values[name] * factor})
            if len(found):
                return values[name] * factor, found[0]
    raise SolverError(f"{model!r} has no flat steady state in which the states survive, at or near these parameters")


def reference_state(model: Model, values: dict[str, float]) -> Array:
    return nearest_flat_state(model, values)[1]


def require_defined(model: Model, values: dict[str, float]) -> None:
    """Refuses a planner's model whose equations are nowhere finite, or whose controls miss every stationary point."""
    free, reaction = unscaled(model, values, FREE), unscaled(model, values)
    with np.errstate(all="ignore"):
        u = free_samples(free)
        if not (np.isfinite(free.outcome(u)).all(1) & np.isfinite(free.linearise(u)[0]).all(1)).any():
            raise InputError(f"the profit or the dynamics of {model!r} are not finite anywhere; is a divisor zero?")
    if not len(flat_states(model, values)) and len(u := _stationary_points(reaction)):
        fits = reaction.optimality(u)[0]
        if not fits.any():
            raise _not_optimal(reaction, u[0])


def require_optimal_near(model: Model, values: dict[str, float], flat: Array, size: Array) -> None:
    """Refuses controls that maximise H at the flat state alone. Points where all are at a bound tell nothing."""
    reaction = unscaled(model, values)
    spread = np.random.default_rng(0).uniform(-CHECKED_SPREAD, CHECKED_SPREAD, (CHECKED_POINTS, len(flat)))
    u = (flat + size * spread) / reaction.scale
    fits, bounded = reaction.optimality(u)
    with np.errstate(all="ignore"):
        telling = np.isfinite(reaction.outcome(u)).all(1) & ~bounded.all(1)
    if (telling & ~fits).sum() > (telling & fits).sum():
        raise _not_optimal(reaction, u[np.argmax(telling & ~fits)])


def _not_optimal(reaction: Pointwise, u: Array) -> InputError:
    model = reaction.model
    where = ", ".join(
        f"{name} = {x:.3g}" for name, x in zip(unknowns(model, "social"), u * reaction.scale, strict=True)
    )
    is_stated = states_optimal_control(model)
    return InputError(
        f"model {type(model).__name__}: the optimal control fails the first-order condition dH/d(control) = 0, "
        f"or H is not concave there, for example at {where}" + "; correct `optimal_control` or leave it out" * is_stated
    )


def _roots(reaction: Pointwise, u: Array, held: Sequence[int] = ()) -> Array:
    """Where damped Newton steps lead from each point, if to a true root. The states `held` stay as they are."""
    s, lower, found = reaction.states, reaction.lower, []
    lower[list(held)] = NO_BOUND
    with np.errstate(all="ignore"):
        for _ in range(STEPS):
            u, step = _newton_steps(reaction, u, held)
            done = (abs(step) <= STEP_TOLERANCE * (abs(u) + SMALL_FOR_TEST)).all(1)
            found.append((u - step)[done])
            room = DAMPING * (abs(u) + SMALL_FOR_STEP)
            room[:, :s] = _room_of_states(u[:, :s], lower)
            u = (u - step / np.maximum(1, (abs(step) / room).max(1, keepdims=True, initial=0)))[~done]
            if not len(u := _alive(u, lower)):
                break
        u = _alive(np.concatenate(found), lower)
        # A root at zero is only ever approached, and so is no smaller than its own residual.
        rounded = np.where(abs(u) < NEAR_ZERO, 0.0, u)
        u = np.where((_residual(reaction, rounded) <= RESIDUAL)[:, None], rounded, u)
        return u[_residual(reaction, u) <= RESIDUAL]


def _residual(reaction: Pointwise, u: Array) -> Array:
    """At each point, the largest share of an equation's terms that is left over."""
    rates, sizes = reaction.balance(u)
    return np.asarray((abs(rates) / np.maximum(sizes, TINY)).max(1))


def _stationary_points(reaction: Pointwise) -> Array:
    """The states and costates of the roots at which no control is at a bound, whether or not they maximise H.

    Here the controls are unknowns too. That system stays smooth where the control law is steep, as with nearly linear
    costs, and it is linear in the costates, so their size and sign need no guess.
    """
    free, s = unscaled(reaction.model, reaction.values, FREE), reaction.states
    u, found = free_samples(free), []
    with np.errstate(all="ignore"):
        rates, blocks = free.linearise(u)
        usable = np.isfinite(rates).all(1) & np.isfinite(blocks).all((1, 2))
        u = u[usable]
        u[:, s : 2 * s] -= (np.linalg.pinv(blocks[usable, s:, s : 2 * s]) @ rates[usable, s:, None])[..., 0]
        for _ in range(STEPS):
            u, step = _newton_steps(free, u)
            is_costate = np.arange(u.shape[1]) // s == 1
            done = (abs(step) <= STEP_TOLERANCE * (abs(u) + SMALL_FOR_TEST * ~is_costate)).all(1)
            found.append((u - step)[done])
            room, k, (low, high) = np.full(u.shape, np.inf), u[:, 2 * s :], _control_bounds(free, u)
            room[:, :s] = _room_of_states(u[:, :s], free.lower)
            ahead = np.where(step[:, 2 * s :] > 0, k - low, high - k)
            room[:, 2 * s :] = np.minimum(DAMPING * ahead, 2 * abs(k) + LEAST_ROOM)
            u = (u - step / np.maximum(1, (abs(step) / room).max(1, keepdims=True, initial=0)))[~done]
            if not len(u := _alive(u, free.lower)):
                break
        u = np.concatenate(found)
        return _distinct(u[_residual(free, u) <= RESIDUAL, : 2 * s], s)


def _newton_steps(reaction: Pointwise, u: Array, held: Sequence[int] = ()) -> tuple[Array, Array]:
    """The points that have a Newton step, and those steps."""
    rates, blocks = reaction.linearise(u)
    for i in held:
        rates[:, i], blocks[:, i], blocks[:, :, i], blocks[:, i, i] = 0, 0, 0, 1
    usable = np.isfinite(rates).all(1) & np.isfinite(np.linalg.slogdet(blocks)[1])
    return u[usable], np.linalg.solve(blocks[usable], rates[usable][..., None])[..., 0]


def _room_of_states(states: Array, lower: Array) -> Array:
    unbounded = DAMPING * (abs(states) + SMALL_FOR_STEP) + LEAST_ROOM
    return np.where(lower > UNBOUNDED, DAMPING * (states - lower), unbounded)


def _alive(u: Array, lower: Array) -> Array:
    states = u[:, : len(lower)]
    return u[np.isfinite(u).all(1) & ((states > lower + EXTINCT) & (abs(states) < 1 / NEAR_ZERO)).all(1)]


def _distinct(u: Array, states: int) -> Array:
    """The first of each set of equal rows."""
    floor = SAME_NEAR_ZERO * np.where(np.arange(u.shape[1]) < states, 1, abs(u).max(0, initial=0).clip(max=1))
    kept = []
    while len(u):
        kept.append(u[0])
        u = u[(abs(u - u[0]) > SAME_ROOT * abs(u[0]) + floor).any(1)]
    return np.reshape(kept, (-1, u.shape[1]))


def samples(reaction: Pointwise, count: int) -> Array:
    """States within a few decades of their declared sizes, and other unknowns of any size and sign."""
    random = np.random.default_rng(0)
    s, lower = reaction.states, reaction.lower
    u = random.choice([-1.0, 1.0], (count, len(reaction.scale))) * 10 ** random.normal(*COSTATE_DECADES, (count, 1))
    u[:, s:] *= 10 ** random.normal(0, DECADES_AMONG_COSTATES, u[:, s:].shape)
    typical = np.sign([state.typical for state in reaction.model.states.values()])
    spread = 10 ** (random.normal(0, 1, (count, s)) * random.choice(STATE_DECADES, (count, 1)))
    above_bound = lower + (typical - np.maximum(lower, UNBOUNDED)) * spread
    u[:, :s] = np.where(lower > UNBOUNDED, above_bound, typical * (2 - spread))
    return u


def free_samples(free: Pointwise) -> Array:
    """The same with the controls inside their bounds, and no costates yet."""
    u, s = samples(free, STARTS // 2), free.states
    k, (low, high) = u[:, 2 * s :], _control_bounds(free, u)
    with np.errstate(invalid="ignore"):
        between = low + (high - low) * abs(k) / (1 + abs(k))
    bounded = [np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)]
    u[:, s:] = np.c_[np.zeros((len(u), s)), np.select(bounded, [between, low + abs(k), high - abs(k)], k)]
    return u


def _control_bounds(reaction: Pointwise, u: Array) -> Array:
    """The lower bounds at each point, and then the upper ones; infinite where there is none."""
    bounds = np.array(reaction.control_bounds(u))
    return np.where(abs(bounds) < -UNBOUNDED, bounds, np.copysign(np.inf, bounds))
