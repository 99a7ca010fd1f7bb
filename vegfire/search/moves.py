"""Improving a patterned path by local moves, many at once where they are far apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vegfire.arrays import Array
from vegfire.ascent.flow import Climbed
from vegfire.parallel import total
from vegfire.paths.trajectory import Trajectory
from vegfire.search.sites import Sites
from vegfire.search.template import Template


@dataclass(frozen=True)
class MoveSettings:
    """Distances are in feature spacings."""

    #: Moves are this far apart, so that each can be judged by itself.
    apart: float = 1.7
    #: A move replaces the path within its `core`, and fades out over its `rim`.
    core: float = 0.4
    rim: float = 0.25
    #: This share of the moves clears the ground. The others plant a feature, which shifts one that is near.
    clearing: float = 0.25
    #: Sites are drawn by normal scores, to which each side of the land that they lie on adds this.
    edge_bonus: float = 0.4


MOVES = MoveSettings()


@dataclass(frozen=True)
class Trial:
    """The path `u` after a move at each of the `centres`, and what each has gained in J."""

    centres: Array
    u: Array
    gains: Array


def moved(path: Trajectory, template: Template, sites: Sites, random: np.random.Generator) -> tuple[Trajectory, Array]:
    """A guess with a move at each of some random sites, and those sites."""
    centres = sites.spread(
        random.normal(size=len(sites.points)) + MOVES.edge_bonus * sites.on_edge, MOVES.apart * sites.spacing
    )
    (distances, which), clears = sites.nearest(centres), random.random(len(centres)) < MOVES.clearing
    new = path.approaching(template.at(np.where(clears[which], np.inf, distances)))
    share = np.interp(distances / sites.spacing, (MOVES.core, MOVES.core + MOVES.rim), (1, 0))[:, None]
    return replace(path, u=path.u + share * (new.u - path.u)), centres


@np.errstate(all="ignore")
def judged(before: Trajectory, after: Climbed, sites: Sites, centres: Array) -> Trial:
    """Shares the difference in J between two solutions out among the moves. Collective.

    That difference is the integral of the Hamiltonian's excess over its tangent at either solution. Unlike the profit,
    this is of second order, and so vanishes where a move is only felt through what diffuses.
    """
    level, s = before.level, before.level.states
    units, density = level.scale[:s] * level.scale[s:], np.zeros(level.shape[0])
    shares, stages = before.time_mesh.discounted(level.rho), (before.stages(), after.path.stages())
    for share, view, a, b in zip(shares, before.form().interval_levels, *stages, strict=True):
        rates = (view.reaction.linearise(a)[0] + (later := view.reaction.linearise(b)[0])) / 2
        mean, change = (a + b) / 2, b - a
        profit = view.reaction.outcome(b)[:, -1] - view.reaction.outcome(a)[:, -1]
        if level.is_soft:
            profit += view.softening.smoothing(a) - view.softening.smoothing(b)
        growth, slope = 2 * (later - rates)[:, :s], rates[:, s:] + level.rho * mean[:, s:]
        density += share * (profit + (mean[:, s:] * growth - slope * change[:, :s]) @ units)
    which = sites.nearest(centres)[1]
    density[after.is_lost | ~np.isfinite(density)] = -np.inf
    return Trial(
        centres, after.path.u, total(level.comm, np.bincount(which, level.space.weights * density, len(centres)))
    )


def combined(path: Trajectory, trials: Sequence[Trial], sites: Sites, least_gain: float) -> tuple[Trajectory, int]:
    """The path with the moves that paid, the best first, and their number. One that is near a better one from another
    trial is left out."""
    gainful = [(x.gains[i], k, i) for k, x in enumerate(trials) for i in np.flatnonzero(x.gains > least_gain).tolist()]
    kept: list[list[int]] = [[] for _ in trials]
    for _, k, i in sorted(gainful, reverse=True):
        rivals = [x.centres[kept[j]] for j, x in enumerate(trials) if j != k and kept[j]]
        if all(sites.nearest(x, trials[k].centres[i])[0] > MOVES.apart * sites.spacing for x in rivals):
            kept[k].append(i)
    u = path.u.copy()
    for trial, moves in zip(trials, kept, strict=True):
        nodes = np.isin(sites.nearest(trial.centres)[1], moves)
        u[:, nodes] += trial.u[:, nodes] - path.u[:, nodes]
    return replace(path, u=u), sum(map(len, kept))
