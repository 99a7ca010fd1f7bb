"""A steady state as users see it, and taking one from the search level to the study's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.checkpoints import storable
from vegfire.discrete.fields import Field, OnLevels
from vegfire.discrete.hierarchy import Hierarchy
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.readout import Readout
from vegfire.discrete.sensitivity import Envelope, elasticities
from vegfire.discrete.violations import entry_of, violations_of
from vegfire.errors import InputError, SolverError
from vegfire.nonlinear.hardening import SHARE_LEFT, SOFTER
from vegfire.parallel import parallel_map, stage, total, warn
from vegfire.problem.pointwise import FLOOR
from vegfire.spaces.functions import as_functions
from vegfire.spacetime.implicit_step import factors_fit
from vegfire.spectrum.defect import Region, by_shift_invert, spectrum
from vegfire.spectrum.finer import follow
from vegfire.spectrum.slow import Spectrum
from vegfire.steady.constraints import Kept, kept
from vegfire.steady.problem import solve_steady
from vegfire.system import CanonicalSystem

#: Beside the eigenvalues that count, about this many are kept.
KEPT_MODES = 8
#: If Newton's method on the finer level moves this far, in scaled units, it has gone to another state.
ANOTHER_STATE = 0.5
#: A mesh that the user made very coarse can move any eigenvalue, so a richer one under this size is counted afresh.
RECOUNTED_NODES = 1000
#: The error of the eigenvalue nearest to the strip is this many times its change between the levels.
MARGIN_SAFETY = 2
#: Within `PINNED_MARGIN` times rho of the strip it is this many: modes that barely move a spot converge erratically, as
#: the mesh pins the spot here or there.
PINNED_SAFETY = 10
PINNED_MARGIN = 0.02


@storable
@dataclass
class Root:
    """A steady state on the search level, and how it was found."""

    u: Array
    origin: str
    slow: Spectrum | None = None

    def spectrum(self, search: SemiDiscreteSystem) -> Spectrum:
        if self.slow is None:
            self.slow = spectrum(search, self.u).slowest(KEPT_MODES)
        return self.slow


@dataclass(frozen=True)
class Solved:
    """A root with its spectrum, and that on the study's level. The state itself is `on_search` and `on_study`, where
    it keeps its constraints exactly."""

    root: Root
    search_spectrum: Spectrum
    on_search: Kept
    on_study: Kept
    spectrum: Spectrum
    #: The part of `value_error` that comes from maps between the nodes.
    oscillation_error: float
    #: These four need the state on both levels.
    value_error: float = np.nan
    other_defect: int | None = None
    margin_error: float = np.nan
    regularisation_error: float = 0.0

    @property
    def u(self) -> Array:
        return self.on_study.u


class SteadyState(Field):
    """A canonical steady state. Where harvesters act on their own, `defect` counts the unstable modes instead.
    Where a constraint binds, it and its `margin` are None."""

    def __init__(self, system: CanonicalSystem, solved: Solved, id: str) -> None:
        level, slow = system.levels.study, solved.spectrum
        self.system, self.solved, self.id, self.origin = system, solved, id, solved.root.origin
        self.profit = level.profit(solved.u)
        self.value, self.value_error = self.profit / level.rho, solved.value_error
        #: Whether paths can end here. Under a binding constraint, that is judged with its softness.
        self.is_target, self.decay_rate = slow.defect == 0, slow.decay_rate
        self.defect: int | None = None if solved.on_study.binds else slow.defect
        self.margin = None if self.defect is None else slow.margin
        #: Whether a second mesh gives the same defect, and the nearest eigenvalue is larger than its own error.
        self.defect_certain = (
            self.defect is not None and solved.other_defect == self.defect and solved.margin_error < slow.margin
        )
        self.flat = level.space.is_flat(solved.u)
        self.mean = dict(zip(level.names, (level.space.mean(solved.u) * level.scale).tolist(), strict=True))

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.id

    def __repr__(self) -> str:
        return f"<SteadyState {self.id}: value {self.value:.6g}, defect {self.defect}>"

    @cached_property
    def active_bounds(self) -> dict[str, float]:
        """For each control that a bound holds somewhere, the share of the domain where it does. Collective."""
        level = self.system.levels.study
        shares = level.space.mean(level.reaction.optimality(self.solved.u)[1])
        return {name: float(share) for name, share in zip(level.model.controls, shares, strict=True) if share}

    @cached_property
    def constraints(self) -> dict[str, dict[str, Any]]:
        """For each: whether it binds and on what share of the domain, its multiplier and its violation. Collective."""
        level, u, multipliers = self.system.levels.study, self.solved.u, self.solved.on_study.multipliers
        kinds, maximum = level.structure.constraints if level.canonical else (), level.space.maximum
        if not (entries := {x.name: entry_of(level, x) for x in kinds}):
            return entries
        violations = violations_of(level, kinds, u[None], None)[0]
        columns = level.space.mean(1.0 * (multipliers != 0)), maximum(abs(multipliers)), violations
        for entry, share, multiplier, violation in zip(entries.values(), *(x.tolist() for x in columns), strict=True):
            entry |= {"binds": share > 0, "largest_share": share}
            entry |= {"largest_multiplier": multiplier, "largest_violation": violation}
        return entries

    @cached_property
    def sensitivities(self) -> dict[str, float] | None:
        """dJ/dp for each parameter, with this state as the start; None without a planner. Collective."""
        return None if self.worths is None else Envelope(self.system.levels.study).totals(self.worths)

    @property
    def elasticities(self) -> dict[str, float | None] | None:
        """The same times p, over the size of J. Collective."""
        found = self.sensitivities
        return None if found is None else elasticities(self.system.levels.study, found, self.value)

    @cached_property
    def worths(self) -> Array | None:
        """The sensitivities at each of this rank's nodes. Collective."""
        level = self.system.levels.study
        if not level.canonical:
            return None
        envelope, gauges, u = Envelope(level.unforced()), level.softening.gauges, self.solved.u
        if not gauges.gauged:
            return envelope.of_steady_state(u)
        multipliers = self.solved.on_study.multipliers[:, [x.is_penalised for x in level.structure.constraints]]
        return (
            envelope.of_steady_state(u) + envelope.of_gauges(gauges, u[None], gauges.averaged(multipliers)) / level.rho
        )

    @cached_property
    def boundary_controls(self) -> dict[str, float]:
        """The mean of each over its side. Collective."""
        readout = Readout(self.system.levels.study)
        means = total(readout.level.comm, (readout.weights * self.on_own_nodes()).sum(0)).tolist()
        return {name: x for name, x in zip(readout.names, means, strict=True) if name in readout.sides}

    @property
    def eigenvalues(self) -> np.ndarray:
        """Those that count towards the defect, and the slowest few of the others."""
        return np.sort_complex(self.solved.spectrum.values)

    @cached_property
    def fields(self) -> dict[str, Array]:
        """States, costates, controls and profit at `system.points`. Collective."""
        return Readout(self.system.levels.study).named(self.on_own_nodes())

    def on_own_nodes(self) -> Array:
        """The same as columns, at this rank's nodes alone. Collective."""
        return Readout(self.system.levels.study).of(np.c_[self.solved.u, self.solved.on_study.multipliers])

    def functions(self) -> dict[str, Any]:
        """The same as Firedrake functions. Collective."""
        space = self.system.levels.study.space
        return as_functions(space.domain, space.nodes, self.fields, self.system.comm)

    def on(self, level: SemiDiscreteSystem) -> Array:
        own, u = self.system.levels.study, self.solved.u
        if level.space is not own.space:
            u = own.space.at(level.space.points) @ u
        count = min(len(own.scale), len(level.scale))
        return u[:, :count] * (own.scale[:count] / level.scale[:count])

    def on_levels(self, levels: Hierarchy) -> OnLevels:
        if levels is self.system.levels:
            return OnLevels(self.solved.on_search.u, self.on(levels.finer))
        return super().on_levels(levels)


def finish(system: CanonicalSystem, root: Root, id: str) -> SteadyState:
    """The root on the study's level, with its spectrum."""
    return SteadyState(system, _solve(system.levels, root), id)


def finish_all(system: CanonicalSystem, roots: Sequence[Root]) -> list[SteadyState]:
    """Those of the roots that exist on the study's level; time slabs share the work. Their ids are left empty."""

    def attempt(root: Root) -> Solved | str:
        try:
            return _solve(system.levels, root)
        except SolverError as error:
            return str(error)

    _ = system.levels.search, system.levels.study  # these are built by all ranks together
    states = []
    for root, solved in zip(roots, parallel_map(system.levels.layout.time, attempt, roots), strict=True):
        if isinstance(solved, str):
            warn(f"left out a state from {root.origin}: {solved}")
        else:
            states.append(SteadyState(system, solved, ""))
    return states


def _solve(levels: Hierarchy, root: Root) -> Solved:
    search, finer = levels.search, levels.finer
    with stage("Defect"):
        coarse = root.spectrum(search)
    with stage("Steady state"):
        guess = search.space.to(finer.space) @ root.u
        attempt = solve_steady(finer, guess, search)
    oscillation, on_search = levels.oscillation.of_field(root.u), kept(search, root.u)
    if not attempt or finer.space.norm(attempt.u - guess) >= ANOTHER_STATE:
        if levels.study_is_finer:
            failure = attempt.failure or "Newton's method left it"
            raise SolverError(f"it exists on the search mesh, but on the study's mesh {failure}")
        return Solved(root, coarse, on_search, on_search, coarse, oscillation)
    on_finer = kept(finer, attempt.u, search)
    error = levels.space_error((search.profit(on_search.u) - finer.profit(on_finer.u)) / search.rho) + oscillation
    if (dead := np.flatnonzero(search.extinct(root.u))).size:  # the model sees such a state at its floor
        lifted = root.u.copy()
        lifted[:, dead] += 3 * FLOOR
        error += abs(search.profit(lifted) - search.profit(root.u)) / search.rho
    with stage("Defect"):
        fine = _finer_spectrum(levels, root, attempt.u)
    on_study, own, other = (on_finer, fine, coarse) if levels.study_is_finer else (on_search, coarse, fine)
    nearest = int(np.argmin(abs(own.edges)))
    change = abs(own.edges[nearest] - other.edges[min(nearest, len(other.edges) - 1)])
    safety = PINNED_SAFETY if own.margin < PINNED_MARGIN * search.rho else MARGIN_SAFETY
    remainder = _remainder(search, on_search.u)
    errors = oscillation, error + remainder, other.defect, float(safety * change), remainder
    return Solved(root, coarse, on_search, on_study, own, *errors)


def _remainder(level: SemiDiscreteSystem, u: Array) -> float:
    """What the smoothing of linear controls leaves in the state's value."""
    if not level.structure.linear:
        return 0.0
    if not (attempt := solve_steady(softer := level.softened(SOFTER * level.softness), u)):
        return np.nan
    return SHARE_LEFT * abs(softer.profit(kept(softer, attempt.u).u) - level.profit(u)) / level.rho


def _finer_spectrum(levels: Hierarchy, root: Root, u: Array) -> Spectrum:
    """Counted afresh where that is cheap or the user has asked for it; else followed from the search level."""
    search, finer, coarse = levels.search, levels.finer, root.spectrum(levels.search)
    if not levels.study_is_finer and (finer.node_count < RECOUNTED_NODES or finer.is_flat_state(u)):
        return spectrum(finer, u)
    if levels.settings.defect != "count":
        return follow(coarse, search, finer, u)
    if not factors_fit(finer):
        raise InputError(f"solver.defect = count needs a sparse LU on {finer.node_count:,} nodes, which does not fit")
    if finer.is_flat_state(u):
        return spectrum(finer, u)
    guesses = search.space.to(finer.space) @ coarse.vectors
    return by_shift_invert(finer, u, Region.around(search, root.u), guesses).slowest(KEPT_MODES)
