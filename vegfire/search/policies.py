"""Guesses at a path that follow from a policy, or from an earlier path."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vegfire.arrays import Array, rounded
from vegfire.ascent.climbing import from_afar
from vegfire.ascent.rollout import Marcher, Policy
from vegfire.discrete.constraints import Constraints
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import InputError, SolverError
from vegfire.parallel import total
from vegfire.paths import feedback
from vegfire.paths.integration import Integration
from vegfire.paths.path import CanonicalPath
from vegfire.paths.replay import AnyPath, Replay
from vegfire.paths.trajectory import Trajectory, one_signed
from vegfire.search.uniform_rates import Rates
from vegfire.system import CanonicalSystem

#: Simple policies are simulated at this tolerance; the true error is under half of it.
TOLERANCE = 2e-3
#: The taxes that bring controls about are sought in so many steps.
INVERSION_STEPS = 40
#: After this many steps of the monotone ascent, a policy's costates agree with its taxes, and so it can serve as a
#: path.
FIRST_STEPS = 16


def under_tax(like: Trajectory, taxes: Array) -> Trajectory:
    """The states under these scaled taxes, which last; if that cannot be simulated, they stay at the start."""
    s, marcher = like.level.states, Marcher(like.damped())
    u = np.empty((like.intervals, *like.level.shape))
    u[..., :s], u[..., s:] = like.start, taxes
    with np.errstate(all="ignore"):
        if found := marcher.follow(Policy(u, np.zeros((*u.shape[:2], s, s)))):
            u[..., :s] = found[0]
    marcher.close()
    return replace(like, u=u, multipliers=None)


def under_controls(like: Trajectory, controls: Callable[[float], Array]) -> tuple[Trajectory, float]:
    """A few steps uphill from these controls, and what they themselves earn. Raises SolverError if they cannot be
    carried out."""
    level, mesh, s = like.level, like.damped().time_mesh, like.level.states
    run = Integration(level, None, TOLERANCE, "effort", feedback.Plan(controls), times=mesh.times)
    try:
        run.integrate(like.start.copy(), quietly=True)
    except InputError as error:
        raise SolverError(str(error)) from None
    states, theta = (
        np.array([*run.states, *[run.states[-1]] * (len(mesh) + 1 - len(run.times))]),
        mesh.theta[:, None, None],
    )
    points = zip(level.during(mesh.times), theta * states[1:] + (1 - theta) * states[:-1], strict=True)
    middles = map(controls, (mesh.times[1:] + mesh.times[:-1]) / 2)
    stages = rounded(np.array([np.c_[x, _taxes(view, x, k)] for (view, x), k in zip(points, middles, strict=True)]))
    guess = replace(like, u=np.concatenate([rounded(states[1:]), stages[..., s:]], -1), multipliers=None)
    return from_afar(guess, FIRST_STEPS, stages=stages).path, run.value


def under_best_uniform(like: Trajectory) -> Trajectory:
    """Under the uniform controls that earn most on the land as one point, within the constraints if any do. Raises
    SolverError if none can be simulated."""
    level = like.level
    usual = level.without_maps.outcome((level.problem.scales.reference / level.scale)[None])[0]
    rates = Rates.controls(level, dict(zip(level.model.controls, np.nan_to_num(usual), strict=False)))
    best = rates.scanned(level, rounded(level.space.mean(like.start)))
    return under_controls(like, lambda _: level.space.tiled(best))[0]


def levelling_taxes(level: SemiDiscreteSystem) -> Array | None:
    """The change of the usual taxes that makes up for the maps, so that the usual controls are chosen at every node.
    None if they are chosen anyway. Collective."""
    usual, s = level.space.tiled(level.problem.scales.reference / level.scale), level.states
    controls = level.without_maps.outcome(usual)[:, :-1]
    if not total(level.comm, np.sum(~np.isclose(level.outcome(usual)[:, :-1], controls, equal_nan=True))):
        return None
    return rounded(_taxes(level, usual[:, :s], controls) - usual[:, s:])


@np.errstate(all="ignore")
def _taxes(level: SemiDiscreteSystem, states: Array, controls: Array) -> Array:
    """Those under which the states change as under the controls, at no less profit. They minimise the maximised
    Hamiltonian less their worth times that change, which is convex; here by damped Newton steps at each node."""
    s, is_signed = level.states, one_signed(level)[:, level.states :]
    wanted = level.under("effort").imposing(controls).reaction.linearise(states)[0]

    def judged(taxes: Array) -> tuple[Array, Array, Array]:
        rates, blocks = level.reaction.linearise(u := np.c_[states, taxes])
        missing = wanted - rates[:, :s]
        worth = level.reaction.outcome(u)[:, -1] - level.softening.smoothing(u)
        worth -= (taxes * missing) @ (level.scale[:s] * level.scale[s:])
        return np.where(level.reaction.optimality(u)[0], worth, np.inf), missing, np.nan_to_num(blocks[:, :s, s:])

    taxes = level.space.tiled((level.problem.scales.reference / level.scale)[s:])
    damping = np.full(len(taxes), level.problem.scales.rate)
    for _ in range(INVERSION_STEPS):
        worth, missing, answers = judged(taxes)
        steps = np.linalg.pinv(answers + damping[:, None, None] * np.eye(s)) @ np.nan_to_num(missing)[..., None]
        trial = feedback.moved(taxes, steps[..., 0], is_signed)[0]
        is_better = judged(trial)[0] < worth
        taxes, damping = np.where(is_better[:, None], trial, taxes), damping * np.where(is_better, 1 / 4, 8)
    return taxes


class EarlierPath:
    """One that was computed or stored, for any mesh, horizon and parameters. Making it refuses one that cannot
    serve. It is taken from its time `delay` on."""

    def __init__(self, system: CanonicalSystem, path: AnyPath, delay: float = 0.0) -> None:
        known = path.readout.names if isinstance(path, CanonicalPath) else getattr(path, "names", ())
        level = system.levels.coarse
        self._multipliers = [x for x in (f"multiplier_{x.name}" for x in Constraints(level).kinds) if x in known]
        pairs = zip(level.model.states, level.model.costate_names(), strict=True)
        totals = [x for pair in pairs if pair[0] in level.structure.totals for x in pair if x not in known]
        self._is_known = [x not in totals for x in (*level.names, *self._multipliers)]  # any other is guessed to be 0
        self._replay = Replay(system, path, [x for x in (*level.names, *self._multipliers) if x not in totals], "guess")
        self.label, self._delay = self._replay.label, delay

    def fitted(self, like: Trajectory) -> Trajectory:
        """From the start of this path, and on its grids."""
        level, at, s = like.level, self._replay.on(like.level.space), like.level.states
        values = np.zeros((len(like.time_mesh.times), level.shape[0], len(self._is_known)))
        values[..., self._is_known] = rounded(np.array(list(map(at, self._delay + like.time_mesh.times))))
        values, multipliers = np.split(values, [2 * s], -1)
        values /= level.scale
        nearness = np.exp(-like.time_mesh.times[1:] / like.grading.onset)
        states = values[1:, :, :s] + np.multiply.outer(nearness, like.start - values[0, :, :s])
        u = np.concatenate([np.maximum(states, level.reaction.lower), values[:-1, :, s:]], -1)
        constraints, given = Constraints(level), dict(zip(self._multipliers, multipliers[1:].T, strict=True))
        estimates = [given.get(f"multiplier_{x.name}", 0 * u[..., 0].T) for x in constraints.kinds]
        spans = [like.time_mesh.spans[-1] if x.is_final else 1 for x in constraints.kinds]  # such a one is a jump
        guess = replace(like, u=u, multipliers=None)
        return guess.around(np.transpose(estimates) / (spans * constraints.costate_scales)) if given else guess
