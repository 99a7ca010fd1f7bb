"""The best way into a regular pattern, learned on a small cell of level land with its maps averaged."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from vegfire.arrays import Array, rounded
from vegfire.ascent.climbing import uphill
from vegfire.ascent.flow import can_flow
from vegfire.discrete.lumped import LumpedSystem
from vegfire.geometry.domain import Box
from vegfire.parallel import Comm, parallel_map
from vegfire.paths.trajectory import Trajectory
from vegfire.problem.control_problem import ControlProblem
from vegfire.search.flat_optima import FLAT
from vegfire.spectrum.dispersion import Waves
from vegfire.stack import MPI
from vegfire.steady.guesses import STRONG, Guesser
from vegfire.steady.symmetry import Symmetries


@dataclass(frozen=True)
class TemplateSettings:
    #: The distances between features that are tried, in critical wave lengths. Strong patterns differ from weak ones.
    spacings: tuple[float, ...] = (0.7, 1.0, 1.4, 2.0)
    #: Then the best so far is multiplied and divided by each of these in turn.
    between: tuple[float, ...] = (1.18, 1.09)
    #: A first guess's features have this share of that distance as their radius, and go uphill for so many `steps`.
    radius: float = 0.25
    steps: int = 32
    #: A cell whose states vary by less than this in the end, in scaled units, has gone flat.
    faded: float = 0.05
    #: No pattern is sought whose cell has a number of nodes across that is outside this range.
    fewest_nodes: int = 2
    most_nodes: int = 60


TEMPLATES = TemplateSettings()
PROFILE_POINTS = 24


class Kind(Enum):
    SPOTS = "spots"
    GAPS = "gaps"
    STRIPES = "stripes"


@dataclass(frozen=True)
class Template:
    """Features that are `spacing` apart, worth `value`. `profile` (intervals, `PROFILE_POINTS`, unknowns) has the path
    at distances from a feature's centre up to `reach`."""

    kind: Kind
    spacing: float
    value: float
    reach: float
    profile: Array

    def at(self, distances: Array) -> Array:
        """The path at nodes this far from their nearest feature."""
        place = np.minimum(distances / self.reach, 1) * (PROFILE_POINTS - 1)
        below = np.minimum(place.astype(int), PROFILE_POINTS - 2)
        share = (place - below)[:, None]
        return (1 - share) * np.take(self.profile, below, 1) + share * np.take(self.profile, below + 1, 1)


def feature_of(templates: Sequence[Template]) -> Template:
    """The best of which one can be put anywhere, which a stripe cannot."""
    return next((x for x in templates if x.kind is not Kind.STRIPES), templates[0])


def best_templates(like: Trajectory, spacing: float, flat_value: float, ranks: Comm) -> list[Template]:
    """The best of each kind, the most valuable first, for the mean of this path's start and on its time mesh. There are
    none if the model forms no patterns that fit the land. `spacing` is that of the cells' nodes. Collective.

    Without the flow each cell is dear. Only one distance is then tried, and a pattern has to beat the `flat_value`.
    """
    level, problem = like.level, like.level.problem.levelled()
    if not like.strategy.effort.pattern_guesses:
        return []
    reference, start = level.problem.scales.reference / level.scale, rounded(level.space.mean(like.start))
    wave_length = 2 * math.pi / Waves.at(replace(level.without_maps, model=problem.model), reference).critical()
    widest = min(2 * level.space.domain.width, 2 * TEMPLATES.most_nodes * spacing)
    distances = [
        x * wave_length for x in TEMPLATES.spacings if 2 * TEMPLATES.fewest_nodes * spacing < x * wave_length < widest
    ]
    least = -math.inf
    if not can_flow(like):
        distances = sorted(distances, key=lambda x: abs(math.log(x / wave_length)))[:1]
        least = flat_value + FLAT.same_value * abs(flat_value) if math.isfinite(flat_value) else least
    kinds = list(Kind) if level.dimension == 2 else [Kind.SPOTS]

    def learn(task: tuple[Kind, float]) -> Template | None:
        found = _learned(like, problem, start, *task, spacing)
        return found if found and found.value > least else None

    def best(tasks: list[tuple[Kind, float]], known: list[Template]) -> list[Template]:
        found = sorted([*known, *filter(None, parallel_map(ranks, learn, tasks))], key=lambda x: x.value)
        return sorted({x.kind: x for x in found}.values(), key=lambda x: -x.value)

    templates = best([(kind, x) for x in distances for kind in kinds], [])
    for factor in TEMPLATES.between:
        templates = best([(x.kind, x.spacing * factor**way) for x in templates[:1] for way in (-1, 1)], templates)
    return templates


def _learned(
    like: Trajectory, levelled: ControlProblem, start: Array, kind: Kind, distance: float, spacing: float
) -> Template | None:
    """A hexagonal pattern's cell has a feature in two opposite corners. The profile runs along its long side."""
    whole, is_hexagonal = like.level, like.level.dimension == 2 and kind is not Kind.STRIPES
    size = np.array([3**0.5, 1] if is_hexagonal else [1]) * distance / 2
    problem = replace(levelled, parameters=whole.parameters.levelled())
    box = Box(tuple(size.tolist()), None, None, (False,) * len(size)).resolved(spacing)
    cell = LumpedSystem.on(problem, box, MPI.COMM_SELF)
    corners = np.array([-size / 2, size / 2][: 1 + is_hexagonal])
    nearest = np.linalg.norm(cell.space.points[:, None] - corners, axis=2).min(1)
    shape = (2 * np.exp(-((nearest / (TEMPLATES.radius * distance)) ** 2)) - 1) * (-1 if kind is Kind.GAPS else 1)
    pattern = Guesser(cell, problem.scales.reference[None] / cell.scale, Symmetries(cell), 0).shaped(shape, STRONG)
    on_cell = replace(like, level=cell, start=cell.space.tiled(start), multipliers=None)
    flowed = uphill(on_cell.approaching(np.tile(pattern, (len(like.u), 1, 1))), TEMPLATES.steps, is_rough=True)
    reach = distance / (3**0.5 if is_hexagonal else 2)
    line = corners[0] + np.outer(np.linspace(0, reach, PROFILE_POINTS), np.eye(len(size))[0])
    profile, value = cell.space.at(line) @ flowed.path.u, flowed.estimate()
    late = profile[-2 if cell.end is None else len(profile) // 2, :, : cell.states]
    has_faded = not (np.ptp(late, axis=0) > TEMPLATES.faded * np.maximum(abs(late).min(0), 1)).any()
    is_pattern = not (flowed.is_lost.any() or has_faded) and math.isfinite(value)
    return Template(kind, distance, value, reach, profile) if is_pattern else None
