"""The method of multipliers: the loop around any solver of paths that makes it keep the constraints."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vegfire.arrays import TINY, Array, rounded
from vegfire.discrete.constraints import Constraints
from vegfire.discrete.violations import entry_of, shortfall_in_words
from vegfire.errors import CannotKeep, SolverError
from vegfire.paths.trajectory import Trajectory


@dataclass(frozen=True)
class MultiplierSettings:
    #: Unless an update leaves under this share of an instant's violation, its stiffness is multiplied by `stiffening`.
    wanted_fall: float = 0.5
    stiffening: float = 4
    #: A constraint cannot be kept if so many such updates in a row each leave more than the share `unyielding`.
    stalls: int = 5
    unyielding: float = 0.95
    #: Nor if, after as many stiffenings in all, the multipliers value what is still violated at this many first Js.
    hopeless: float = 1e3
    most_updates: int = 40
    #: Ripples may leave a violation that only wild multipliers could remove. So one of up to `give` times what is
    #: allowed, and more as discounting makes it cheap, is accepted if so many `tries` do not lessen it, or cannot be
    #: solved.
    give: float = 10
    tries: int = 2
    #: J counts as at least this share of what the states are worth at their scales.
    least_size: float = 1e-3


MULTIPLIERS = MultiplierSettings()
#: A search lets a constraint give this share of its bound. The Lagrangian takes back what that earns.
ROUGH_VIOLATION = 0.2

Solve = Callable[[Trajectory], Trajectory]


def kept(path: Trajectory, solve: Solve, allowed: float, leeway: float = 1, polish: Solve | None = None) -> Trajectory:
    """Solves and updates the multipliers until every constraint is kept to `leeway` times the `allowed` share of its
    bound, and what is left to settle is worth no more than that share of J. Once a result could be borne, it uses
    `polish`, which may give up sooner. Collective."""
    hardness, last, stalls, stalled = np.ones(1), np.full(1, np.inf), 0, (path, np.zeros(0))
    bearable, least, tries, last_lags, first_size = None, np.inf, 0, last, 0.0
    for _ in range(MULTIPLIERS.most_updates):
        try:
            gaps, lags, worth = _gaps(path := (solve if bearable is None else polish or solve)(path))
        except SolverError:
            if bearable is None and stalls >= MULTIPLIERS.tries:
                raise _infeasible(*stalled) from None
            if bearable is None:
                raise
            return bearable
        gap, worth = gaps.max(initial=0), worth / _size(path) if worth else 0.0
        if (left := max(gap / leeway, worth)) <= allowed:
            return path
        discounted = gaps * np.sqrt(_fading(path))
        if left < least and max(discounted.max(), worth) <= min(MULTIPLIERS.give * allowed, ROUGH_VIOLATION):
            bearable, least, tries = path, left, 0
        elif bearable is not None and (tries := tries + 1) >= MULTIPLIERS.tries:
            return bearable
        stalls = stalls + 1 if gap > max(MULTIPLIERS.unyielding * last.max(), allowed) else 0
        stalled = stalled if stalls else (path, gaps)
        is_hopeless = bearable is None and lags.sum() > MULTIPLIERS.hopeless * (first_size := first_size or _size(path))
        if stalls == MULTIPLIERS.stalls or (
            is_hopeless and hardness.max() >= MULTIPLIERS.stiffening**MULTIPLIERS.stalls
        ):
            raise _infeasible(*stalled)
        # Only where it is needed, since Newton's method stumbles over stiff constraints on long intervals.
        is_slow = gaps > np.maximum(MULTIPLIERS.wanted_fall * last, leeway * allowed / 2)
        if worth > gap / leeway:
            is_slow |= lags > np.maximum(MULTIPLIERS.wanted_fall * last_lags, lags.max() / 2)
        hardness = hardness * np.where(is_slow, MULTIPLIERS.stiffening, 1)
        path, last, last_lags = path.updated(hardness[:, None]), gaps, lags
    if bearable is None:
        raise SolverError(f"the multipliers of the constraints did not settle in {MULTIPLIERS.most_updates} updates")
    return bearable


def violation(path: Trajectory) -> float:
    """The largest, as a share of its bound. One of a state's own lower bound counts by what it is still worth, as it
    does in a simulation. Collective."""
    gaps = _gaps(path)[0]
    return (
        float((gaps * np.where(Constraints(path.level).is_lower_bound, _fading(path), 1)).max()) if gaps.size else 0.0
    )


def unsettled_worth(path: Trajectory) -> float:
    """What further updates of the multipliers could change in J. Collective."""
    return _gaps(path)[2]


def _fading(path: Trajectory) -> Array:
    """For each interval and constraint, the discount factor. For a state's own lower bound it also has how far that
    state's costate has fallen, as it does where the state grows without end."""
    level, constraints = path.level, Constraints(path.level)
    worths = rounded(level.space.mean(abs(path.u[..., level.states :]))) + TINY
    fallen = dict(zip(level.model.states, np.minimum(worths / worths[0], 1).T, strict=True))
    pairs = zip(constraints.kinds, constraints.is_lower_bound, strict=True)
    columns = [fallen[x.subject] if is_own else np.ones(len(worths)) for x, is_own in pairs]
    return np.transpose(columns) * np.exp(-level.rho * path.time_mesh.times[1:, None])


def _size(path: Trajectory) -> float:
    level, s = path.level, path.level.states
    return path.form().value(path.u)[1] + MULTIPLIERS.least_size * float(level.scale[:s] @ level.scale[s:])


def _gaps(path: Trajectory) -> tuple[Array, Array, float]:
    """For each interval and constraint, the largest violation as a share of the bound; and the *lag*, the multiplier
    times the distance from the bound. Then the sum of the lags, in the units of J.

    A dip under a lower bound counts only as far as the dynamics, so far, explain it. The rest is the mesh's ripple,
    which no control could mend.
    """
    form, level, s = path.form(), path.level, path.level.states
    if (augmentation := form.augmentation) is None:
        return np.zeros(0), np.zeros(0), 0.0
    constraints, slack = augmentation.constraints, augmentation.slack(path.u)
    if constraints.is_lower_bound.any():
        ends = np.concatenate([path.u[..., :s], form.all_stages(path.u)[..., s:]], -1)
        views = zip(form.interval_levels, ends, strict=True)
        numbers = {name: i for i, name in enumerate(level.model.states)}
        states = [numbers.get(x.bounded, 0) for x in constraints.kinds]
        depths = np.array([x.reaction.overdrafts(u, 1 / level.slow_rate) for x, u in views])[..., states]
        for k in range(1, len(depths)):
            depths[k] = np.clip(-slack[k], 0, depths[k] + depths[k - 1])
        slack = np.where(constraints.is_lower_bound, np.maximum(slack, -depths), slack)
    worst = level.space.maximum(np.hstack(list(constraints.gauges.violations(slack)))).reshape(len(slack), -1)
    lags = augmentation.worths(abs(augmentation.values(path.u) * slack))
    return worst / constraints.sizes, rounded(lags), float(lags.sum())


def _infeasible(path: Trajectory, gaps: Array) -> CannotKeep:
    interval, index = np.unravel_index(gaps.argmax(), gaps.shape)
    augmentation = path.form().augmentation
    assert augmentation is not None
    constraints, level = augmentation.constraints, path.level
    x, is_own = constraints.kinds[index], constraints.is_lower_bound[index]
    entry = entry_of(level, x, constraints.bounds[index] if is_own else None)
    slacks = constraints.slack(path.u)[interval] * constraints.state_scales
    missed = shortfall_in_words(level, x, entry, level.space.maximum(constraints.gauges.violations(slacks))[index])
    return CannotKeep(
        f"the problem is infeasible, as the {'lower bound' if is_own else 'constraint'} {entry['text']} cannot be "
        f"kept: on the path that comes nearest, {missed} by t = {path.time_mesh.times[interval + 1]:.3g}"
    )
