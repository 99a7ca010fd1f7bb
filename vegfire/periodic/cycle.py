"""A periodic state as users see it, and taking one from a guess to the study's level."""

from __future__ import annotations

import math

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.hierarchy import Hierarchy
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.readout import Readout
from vegfire.errors import SolverError
from vegfire.parallel import Layout, stage
from vegfire.periodic.floquet import Floquet, floquet
from vegfire.periodic.jacobian import factors_fit, is_direct
from vegfire.periodic.orbit import Orbit
from vegfire.periodic.problem import more_instants, solve_orbit, truncation
from vegfire.system import CanonicalSystem

#: Instants are added, up to `MOST_INSTANTS`, until the last harmonics are under this share of the root of the
#: tolerance, by dimension. Values converge about as the square of those harmonics.
TRUNCATION_SHARE = {1: 1e-3, 2: 0.1}
MOST_INSTANTS = {1: 121, 2: 27}
#: A cycle is stored and measured at this many times for each of its instants, or at `FEWEST_SAMPLES`.
SAMPLES_PER_INSTANT = 2
FEWEST_SAMPLES = 32
#: Its extremes are sought among this many phases, a `BATCH` at a time.
EXTREME_PHASES = 512
BATCH = 32


class Cycle:
    """A periodic state. Its time 0 is that of the forcing, if there is one.

    `value` is J from time 0 on. On a free cycle no phase is special, so there it is the mean over all of them.
    `multipliers` has the Floquet multipliers that count towards the `defect`, and the largest few of the others; a free
    cycle's multiplier 1 is left out. `mean`, `min` and `max` are over the land and the period.
    """

    def __init__(self, system: CanonicalSystem, guess: Orbit, id: str, origin: str) -> None:
        """From an orbit on the search level; SolverError if it does not survive refinement. Collective."""
        self.system, self.id, self.origin, levels = system, id, origin, system.levels
        with stage("Cycle"):
            self.on_search, time_error = _resolved(levels, guess)
            self.on_finer = _on_finer(levels, self.on_search)
        with stage("Defect"):
            self.floquet: Floquet = floquet(levels.search, layout_of(levels, levels.search), self.on_search)
        level, self.orbit = levels.study, self.on_finer if levels.study_is_finer else self.on_search
        self.period, self.defect, self.margin = self.orbit.period, self.floquet.defect, self.floquet.margin
        self.multipliers = np.exp(self.floquet.exponents * self.on_search.period)
        self.value, self.profit = _value(level, self.orbit), float(self.orbit.profits(level).mean())
        difference = _value(levels.finer, self.on_finer) - _value(levels.search, self.on_search)
        self.time_error, self.value_error = time_error, levels.space_error(difference) + time_error
        self.flat, self.is_target = all(map(level.space.is_flat, self.orbit.u)), self.defect == 0
        self.times = np.linspace(0, self.period, max(SAMPLES_PER_INSTANT * len(self.orbit.u), FEWEST_SAMPLES) + 1)
        self.mean, self.min, self.max = ranges(level, self.orbit)

    def __repr__(self) -> str:
        return f"<Cycle {self.id}: period {self.period:.6g}, value {self.value:.6g}, defect {self.defect}>"

    def on(self, system: CanonicalSystem) -> Cycle:
        """The same cycle on another system's meshes. Collective."""
        level, orbit = system.levels.search, self.on_search
        guess = Orbit(self.system.levels.search.space.to(level.space) @ orbit.u, orbit.period)
        if (found := solve_orbit(level, layout_of(system.levels, level), guess)) is None:
            raise SolverError(f"the cycle was lost on {level.node_count:,} nodes")
        return Cycle(system, found, self.id, self.origin)

    def at(self, t: float) -> dict[str, Array]:
        """States, costates, controls and profit at `system.points`. Collective."""
        return Readout(self.system.levels.study).named(self.on_own_nodes(t))

    def on_own_nodes(self, t: float) -> Array:
        return Readout(self.system.levels.study).of(self.orbit.at(np.array([t / self.period]))[0], t)


def layout_of(levels: Hierarchy, level: SemiDiscreteSystem) -> Layout:
    """How the ranks share an orbit. On a line one sparse LU beats any slabs, unless the user asks for them."""
    layout = levels.search_layout if level is levels.search else levels.layout
    return layout.one_slab() if is_direct(level, 1) and not levels.settings.time_slabs else layout


def ranges(level: SemiDiscreteSystem, orbit: Orbit) -> list[dict[str, float]]:
    """The mean, the least and the greatest value of each unknown and control."""
    readout = Readout(level)
    names, count = readout.names[:-1], EXTREME_PHASES if level.dimension == 1 else BATCH
    means, lows, highs = [], [], []
    for phases in np.split(np.arange(count) / count, count // BATCH):
        pairs = zip(phases, orbit.at(phases), strict=True)
        values = np.array([readout.of(u, phase * orbit.period)[:, :-1] for phase, u in pairs])
        means.append(level.space.mean(values.mean(0)))
        lows.append(-level.space.maximum(-values.min(0)))
        highs.append(level.space.maximum(values.max(0)))
    return [dict(zip(names, x.tolist(), strict=True)) for x in (np.mean(means, 0), np.min(lows, 0), np.max(highs, 0))]


def _value(level: SemiDiscreteSystem, orbit: Orbit) -> float:
    values = orbit.values(level)
    return float(values[0] if level.forcing else values.mean())


def _resolved(levels: Hierarchy, orbit: Orbit) -> tuple[Orbit, float]:
    """On enough instants, and what the last addition changed in its value."""
    level, layout, change = levels.search, layout_of(levels, levels.search), math.nan
    allowed = TRUNCATION_SHARE[level.dimension] * levels.settings.tolerance**0.5
    while (count := more_instants(orbit)) and (math.isnan(change) or truncation(level, orbit) > allowed):
        if count > MOST_INSTANTS[level.dimension] and not math.isnan(change):
            break
        if (finer := solve_orbit(level, layout, orbit.resampled(count))) is None:
            raise SolverError(f"the cycle was lost on {count} instants")
        orbit, change = finer, abs(_value(level, finer) - _value(level, orbit))
    return orbit, change


def _on_finer(levels: Hierarchy, orbit: Orbit) -> Orbit:
    level, layout = levels.finer, layout_of(levels, levels.finer)
    if not factors_fit(level, len(orbit.u), layout):
        raise SolverError(f"the sparse factors for a cycle on {level.node_count:,} nodes do not fit in memory")
    if found := solve_orbit(level, layout, Orbit(levels.search.space.to(level.space) @ orbit.u, orbit.period)):
        return found
    raise SolverError(f"the cycle exists on the search mesh, but not on {level.node_count:,} nodes")
