"""The one place where methods are chosen: for a problem, the size of its land, and the ranks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np

from vegfire.discrete import memory
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.plan import MeshPlan
from vegfire.discrete.settings import Settings
from vegfire.geometry.domain import Domain
from vegfire.parallel import Layout
from vegfire.problem.control_problem import SEARCH_SOFTNESS, ControlProblem
from vegfire.problem.flat import flat_states
from vegfire.problem.pointwise import Pointwise
from vegfire.problem.structure import SOFTNESS
from vegfire.spaces.space import CoarsenedSpace, PointSpace


@dataclass(frozen=True)
class StrategySettings:
    #: Land is small up to this many of the model's sharpest fronts in length, or squares of them in area. That is twice
    #: the paper's rectangle; beyond it the steady states are too many to list, and paths seldom settle in time.
    small_line: float = 250
    small_plane: float = 3000
    #: On a search level of this many nodes, half the effort is all that users will wait for.
    vast_nodes: int = 100_000
    #: On a line one LU of the whole path is quickest up to this many unknowns; multigrid in time copes badly with
    #: kinks and with the many intervals of a forcing, so with those it serves for more.
    block_lu_unknowns: int = 60_000
    stiff_block_lu_unknowns: int = 100_000
    #: A whole line with fewer nodes is quicker by multigrid in time than in space.
    in_time_nodes: int = 2000
    #: A direct solver is no fallback if its factors would have more bytes, since each then takes minutes.
    largest_fallback: float = 4e9
    #: Multigrid down to the search level copes with a drift this many times as fast as diffusion in a reaction time.
    strongest_drift: float = 3
    #: Under a drift a defect takes up to 150 factorisations. Beyond this many nodes they outlast the whole search.
    counted_nodes: int = 2000


STRATEGY = StrategySettings()


class Land(Enum):
    """On `SMALL` land steady states are listed. `LARGE` land is split on every level, and never factorised."""

    SMALL = "small"
    MEDIUM = "medium"
    LARGE = "large"


class LinearSolver(Enum):
    """The preconditioners of a path's Jacobian; each value is what users are told."""

    DIRECT = "a sparse LU"
    BLOCK_LU = "a block LU"
    IN_TIME = "multigrid in time"
    IN_SPACE = "multigrid in space"
    WAVEFORM = "waveform multigrid"


@dataclass(frozen=True)
class Effort:
    """That of the search. Nothing in it depends on the ranks, so that the answer does not."""

    pattern_guesses: int
    rounds_of_moves: int
    #: The trials that a round of moves makes side by side, and the guesses that are climbed side by side.
    trials: int
    batch: int


@dataclass(frozen=True)
class Strategy:
    land: Land
    dimension: int
    has_space: bool
    #: The rate at which a disturbance of the model's reference state grows under a fixed tax.
    growth: float
    #: Whether a pattern can change in ways that J hardly feels: on a plane, or by travelling along a periodic slope.
    has_neutral_modes: bool
    #: Whether there are linear controls, or constraints that do more than bound a control.
    has_kinks: bool
    #: Whether paths carry any multipliers.
    is_constrained: bool
    #: Whether the control law keeps any constraint.
    limits_controls: bool
    #: Whether an ascent that ends violently is made again with steps by GMRES. That pays under a forcing on a plane. On
    #: large land GMRES's sums would make the search depend on the ranks.
    retries_by_gmres: bool
    effort: Effort
    #: Whether a path may end on a cycle that seasons force, or on one that the optimum has by itself.
    joins_seasons: bool
    joins_free_cycles: bool
    #: What the search does not try, and why.
    left_out: dict[str, str]
    #: The mesh for which the user has asked for the direct method.
    direct_on: Domain | None

    @classmethod
    def chosen(cls, problem: ControlProblem, plan: MeshPlan, settings: Settings) -> Strategy:
        domain, structure, values = plan.study, problem.structure, problem.parameters.values
        fronts = domain.area / problem.scales.length**domain.dimension
        is_small = fronts <= (STRATEGY.small_line if domain.dimension == 1 else STRATEGY.small_plane)
        land = Land.LARGE if plan.is_large else Land.SMALL if is_small or not domain.has_space else Land.MEDIUM
        kept_by = {x.kept_by for x in structure.constraints if values[f"stiffness:{x.name}"]}
        has_kinks = bool(structure.linear or kept_by - {"bound"})
        left_out = dict(_left_out(problem, land, plan.search_nodes, has_kinks))
        growth, effort = _growth(problem), _effort(land, domain.dimension, plan.search_nodes)
        effort = effort if growth <= 0 else replace(effort, pattern_guesses=2, rounds_of_moves=0)
        if "patterns" in left_out or not domain.has_space:
            effort = replace(effort, pattern_guesses=0, rounds_of_moves=0)
        may_cycle = "cycles" not in left_out and problem.end is None
        return cls(
            land,
            domain.dimension,
            domain.has_space,
            growth=growth,
            has_neutral_modes=domain.dimension == 2 or (any(domain.periodic) and not problem.promises.reflections),
            has_kinks=has_kinks,
            is_constrained="multipliers" in kept_by or bool(problem.crossable),
            limits_controls=bool(kept_by - {"multipliers"}),
            retries_by_gmres=bool(problem.parameters.forcing) and domain.dimension == 2 and land is not Land.LARGE,
            effort=effort,
            joins_seasons=may_cycle and bool(problem.parameters.forcing and settings.period),
            joins_free_cycles=may_cycle and problem.is_stationary and land is Land.SMALL,
            left_out=left_out,
            direct_on=domain if settings.method == "direct" else None,
        )

    @property
    def flows(self) -> bool:
        """Whether the flow can go uphill. It needs dynamics that are stable under a fixed tax. Without it each guess is
        dear, so there are few with a pattern, and no local moves."""
        return self.growth <= 0

    @property
    def shares_time(self) -> bool:
        """Whether time slabs share a path to a steady state. One with kinks may need an ascent, which marches."""
        return not (self.has_kinks or self.is_constrained or self.limits_controls)

    def is_direct(self, level: SemiDiscreteSystem) -> bool:
        return level.space.domain is self.direct_on and not isinstance(level.space, CoarsenedSpace | PointSpace)

    def linear_solvers(
        self, level: SemiDiscreteSystem, intervals: int, layout: Layout, arrives: bool, has_coarser: bool = False
    ) -> Iterator[LinearSolver]:
        """The one to try first, and then slower but surer ones that fit in the memory. Collective over `layout.world`.

        The path `arrives` if it has to be followed all the way to a steady state. It `has_coarser` if it has been
        solved on the search level, with no constraint binding.
        """
        nodes, unknowns, is_one_slab = level.node_count, level.shape[1], layout.time.size == 1
        is_whole_line = (level.dimension == 1 or nodes == 1) and level.comm.size == 1
        is_stiff = not self.shares_time or bool(level.forcing)
        most = STRATEGY.stiff_block_lu_unknowns if is_stiff else STRATEGY.block_lu_unknowns * (not arrives)

        def fits(need: float) -> bool:
            return memory.fits(need / layout.world.size, layout.world)

        if self.is_direct(level):
            yield LinearSolver.DIRECT
            return
        if is_one_slab and is_whole_line and intervals * nodes * unknowns <= most:
            yield LinearSolver.BLOCK_LU
        else:
            is_short = is_whole_line and nodes < STRATEGY.in_time_nodes
            is_waveform = is_one_slab and (not arrives or self.land is Land.LARGE)
            is_in_space = has_coarser and not (is_waveform or is_short or has_strong_drift(level.problem))
            yield from [LinearSolver.WAVEFORM] * is_waveform + [LinearSolver.IN_SPACE] * is_in_space
            factors = 2 * intervals * memory.factor_bytes(nodes, level.dimension, unknowns)
            if not (is_waveform or is_in_space or has_coarser) or fits(factors):
                yield LinearSolver.IN_TIME
            elif not (is_waveform or is_in_space):
                yield LinearSolver.IN_SPACE
        factors = memory.factor_bytes(nodes, level.dimension, unknowns * intervals) / 2
        if factors < STRATEGY.largest_fallback and fits(factors):
            yield LinearSolver.DIRECT

    def described(self, layout: Layout) -> dict[str, Any]:
        """The entry of a summary, where the study's mesh has this layout."""
        solver = LinearSolver.BLOCK_LU if self.dimension == 1 else LinearSolver.WAVEFORM
        keeping = ["augmented Lagrangian"] * self.is_constrained + ["exact control law"] * self.limits_controls
        return {
            "land": self.land.value if self.has_space else "none",
            "ascent": ["flow"] * self.flows + ["monotone ascent", "Newton's method"],
            "linear_solver": (solver if self.direct_on is None else LinearSolver.DIRECT).value,
            "constraints": " and an ".join(keeping) or None,
            "pattern_guesses": self.effort.pattern_guesses,
            "rounds_of_moves": self.effort.rounds_of_moves,
            "cycles": ["forced"] * self.joins_seasons + ["free"] * self.joins_free_cycles,
            "parts": layout.space.size,
            "left_out": [f"{name}: {reason}" for name, reason in self.left_out.items()],
        }


def has_strong_drift(problem: ControlProblem) -> bool:
    return problem.scales.drift > STRATEGY.strongest_drift


def _effort(land: Land, dimension: int, nodes: int) -> Effort:
    """On wider land a round holds more moves, and guesses differ less in their mean. On a plane few moves pay."""
    if land is Land.LARGE:
        return Effort(6, 12, 1, 1) if nodes < STRATEGY.vast_nodes else Effort(3, 5, 1, 1)
    rounds = {(1, Land.SMALL): 2, (1, Land.MEDIUM): 16, (2, Land.SMALL): 16, (2, Land.MEDIUM): 32}
    return Effort(6 * dimension, rounds[dimension, land], 2, 4)


def _growth(problem: ControlProblem) -> float:
    """The reference state knows of no constraints, so with any on the controls the best flat state that keeps them is
    judged."""
    scales, values, s = problem.scales, problem.parameters.values, len(problem.model.states)
    values = values | ({SOFTNESS: SEARCH_SOFTNESS} if SOFTNESS in values else {})
    reaction = Pointwise(problem.model, problem.model.regime, scales.size, values)
    is_limited = any(x.kept_by != "multipliers" for x in problem.structure.constraints)
    state = next(iter(flat_states(problem.model, values) if is_limited else ()), scales.reference)
    block = reaction.linearise((state / scales.size)[None])[1][0, :s, :s]
    return float(np.linalg.eigvals(block).real.max()) if np.isfinite(block).all() else scales.rate


def _left_out(problem: ControlProblem, land: Land, nodes: int, has_kinks: bool) -> Iterator[tuple[str, str]]:
    levelled = problem.levelled()
    if any(x.on for x in problem.model.controls.values()):
        yield "patterns", "no guesses with a pattern and no local moves, since a control acts on the boundary"
    elif not (levelled.promises.dispersion_relation and levelled.has_constant_stiffness):
        yield "patterns", "no guesses with a pattern and no local moves, since not every state just diffuses"
    if problem.end is None and (land is Land.LARGE or has_kinks):
        cause = "on large land" if land is Land.LARGE else "with linear controls or constraints"
        yield "cycles", f"no path is followed onto a cycle {cause}, which leaves J as it is"
    if problem.is_stationary and problem.scales.drift and land is not Land.SMALL and nodes > STRATEGY.counted_nodes:
        yield "steady end", "no path is followed to a steady state under a drift on wide land, which leaves J as it is"
