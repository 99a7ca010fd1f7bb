"""The levels that a problem is solved on, and how the ranks share each."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

from vegfire.arrays import TINY
from vegfire.discrete import memory
from vegfire.discrete.assembled import AssembledSystem
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.lumped import LumpedSystem
from vegfire.discrete.oscillation import DataOscillation
from vegfire.discrete.plan import COARSE_SHARE, LARGE_LAND_NODES, LINEAR_SPACING, MeshPlan, spacings
from vegfire.discrete.room import require_room
from vegfire.discrete.settings import Settings
from vegfire.discrete.strategy import Land, Strategy
from vegfire.errors import InputError
from vegfire.geometry.domain import Box, Domain
from vegfire.parallel import Comm, Layout, collectively, stage
from vegfire.problem.control_problem import ControlProblem
from vegfire.problem.transport import ONSET, highest_peclet
from vegfire.stack import PETSc

#: A mesh is split only while each part keeps this many nodes; the other ranks become time slabs.
NODES_PER_PART = 3000
#: On large land time slabs would wait for each other, so parts may be this small.
NODES_PER_LARGE_PART = 500
#: A path's memory is estimated for this many intervals, unless the user has set them.
EXPECTED_INTERVALS = 32
#: The nodes of a richer mesh are about this many times as close.
RICHER = 1.35
#: The difference to a richer mesh is nearly the study's whole error. This factor covers what that mesh still lacks.
SAFETY_AGAINST_RICHER = 1.5
#: At the first order, halving the cells shows only half of it.
SAFETY_AT_FIRST_ORDER = 2.5
#: The usual safety factor of Richardson's estimate from a coarser mesh (Roache's grid convergence index).
SAFETY_AGAINST_COARSER = 1.25
#: That estimate divides the difference by (ratio of spacings)^order - 1, but by no less than this.
LEAST_GAIN = 0.5


class Hierarchy:
    """Up to four levels, each built on first use and collectively.

    - `study` is the mesh that results are given on.
    - `search` just resolves the patterns. Searches and continuation run there, and it is multigrid's coarsest level. On
      a small study it is `study` itself.
    - `finer` is where everything is solved a second time, which gives the error: `study`, unless that is `search`, and
      then a richer mesh than was asked for.
    - `coarse` is where optima are sought and compared. Ranks share it like `search`, which it may be.
    """

    def __init__(self, problem: ControlProblem, plan: MeshPlan, settings: Settings, comm: Comm) -> None:
        self.problem, self.plan, self.settings, self.comm = problem, plan, settings, comm

    @classmethod
    def planned(cls, problem: ControlProblem, land: Domain, settings: Settings, comm: Comm) -> Hierarchy:
        """Chooses whatever `land` leaves open. Land too large for the machine is refused before any cell is split."""
        if settings.assembly != "auto" and not land.has_space:
            raise InputError(f"solver.assembly = {settings.assembly} needs a mesh, but there is no space")
        search, study = spacings(land, problem.scales, settings.tolerance)
        if land.automatic:
            nodes, search_nodes = (land.area / x**land.dimension for x in (study, max(study, search)))
            is_large = land.dimension == 2 and search_nodes >= LARGE_LAND_NODES
            unresolved = cls(problem, MeshPlan(land, land, search, replicate_search=not is_large), settings, comm)
            sizes = nodes, search_nodes, land.dimension, len(problem.scales.size)
            unresolved._require(memory.Demand(*sizes, comm.size, unresolved._parts(nodes), large=is_large))
        plan = MeshPlan(land, collectively(comm, lambda: land.resolved(study)), search)
        problem = replace(problem, parameters=problem.parameters.averaged_for(plan.study, comm))
        return cls(problem, replace(plan, replicate_search=not plan.is_large), settings, comm).holding_maps()

    def holding_maps(self) -> Hierarchy:
        """Deals the problem's tables out as the search level is, which must precede any level. Collective."""
        parameters = self.problem.parameters
        if parameters.maps:
            self.problem = replace(self.problem, parameters=parameters.moved(*self.table_sharing))
        return self

    @property
    def table_sharing(self) -> tuple[Comm, bool]:
        """The ranks that share one copy of a table, and whether it is cut into strips for them."""
        return self.search_layout.space, self.plan.is_large

    def at(self, name: str, value: float) -> Hierarchy:
        """The same meshes with one parameter changed."""
        other = Hierarchy(self.problem.at(name, value), self.plan, self.settings, self.comm)
        other.layout, other.study = self.layout, self.study.at(name, value)
        other.search = self.search.at(name, value) if self.study_is_finer else other.study
        other.finer = other.study if self.study_is_finer else self.finer.at(name, value)
        return other

    @cached_property
    def strategy(self) -> Strategy:
        return Strategy.chosen(self.problem, self.plan, self.settings)

    @property
    def assembly(self) -> type[SemiDiscreteSystem]:
        """The fast kernels if the form allows them, unless the user has asked for Firedrake's assembly."""
        is_fast = self.settings.assembly == "auto" and self.problem.has_constant_stiffness
        return LumpedSystem if is_fast else AssembledSystem

    @cached_property
    def layout(self) -> Layout:
        """How the ranks share the study's mesh."""
        domain, settings = self.plan.study, self.settings
        cells = max(domain.cells or ()) if isinstance(domain, Box) else len(domain.cells)
        parts = self._parts(domain.node_count, most=cells)
        must_be_whole = self.plan.traced or settings.method == "direct" or domain.dimension == domain.degree == 1
        is_small = self.plan.single_mesh and self.plan.replicate_search and not settings.time_slabs
        is_whole = must_be_whole or is_small or parts == 1
        return Layout.slabs(self.comm) if is_whole else Layout.split(self.comm, parts)

    @property
    def search_layout(self) -> Layout:
        """How they share the search level. Its `time` joins the groups that can each take a task of their own."""
        return Layout.slabs(self.comm) if self.plan.replicate_search else self.layout

    @cached_property
    def study_is_finer(self) -> bool:
        """Whether `finer` is `study`, and `search` a separate level. That may have the same mesh, where only the
        study's is split. If this is false, `search` is `study`."""
        return not self.plan.single_mesh or self.layout.space.size != self.search_layout.space.size

    @cached_property
    def study(self) -> SemiDiscreteSystem:
        self.require_memory(paths=False)
        if self.layout.space.size > 1:  # what Python has dropped of earlier split meshes is only freed collectively
            PETSc.garbage_cleanup(self.layout.space)
        with stage("Mesh"):
            return self.assembly.on(self.problem, self.plan.study, self.layout.space)

    @cached_property
    def search(self) -> SemiDiscreteSystem:
        plan, comm = self.plan, self.search_layout.space
        if not self.study_is_finer:
            return self.study
        self.require_memory(paths=False)
        if plan.single_mesh or isinstance(plan.study, Box):
            return self.assembly.on(self.problem, plan.study if plan.single_mesh else plan.search_box, comm)
        return self.study.coarsened(LINEAR_SPACING * plan.spacing, split=comm.size > 1)

    @cached_property
    def coarse(self) -> SemiDiscreteSystem:
        land, spacing, search = self.plan.study, self.plan.coarse_spacing, self.search
        if not land.has_space:
            return search
        if isinstance(land, Box):
            box = replace(land, cells=None, degree=None).resolved(spacing)
            is_worth_having = box.node_count < COARSE_SHARE * search.node_count
            return self.assembly.on(self.problem, box, search.comm) if is_worth_having else search
        if land.area / (LINEAR_SPACING * spacing) ** 2 <= COARSE_SHARE * search.node_count:
            return self.study.coarsened(LINEAR_SPACING * spacing, split=search.comm.size > 1)
        lower = replace(land, degree=land.degree_for(spacing))
        is_worth_having = lower.node_count < COARSE_SHARE * search.node_count
        return self.assembly.on(self.problem, lower, search.comm) if is_worth_having else search

    @cached_property
    def finer(self) -> SemiDiscreteSystem:
        if self.study_is_finer or not self.problem.has_space:
            return self.study
        return self.assembly.on(self.problem, self._richer, self.layout.space)

    @cached_property
    def _richer(self) -> Domain:
        return self.plan.study.refined() if self.may_be_first_order else self.plan.richer

    def has_room_for_finer(self, intervals: int) -> bool:
        """For an optimised path on that level. Collective over the ranks that share it."""
        if self.study_is_finer or not self.plan.is_large:
            return True
        demand = replace(self.demand(intervals, arrives=False), nodes=self._richer.node_count)
        return memory.fits(demand.per_rank, self.layout.space)

    @property
    def may_be_first_order(self) -> bool:
        """Whether diffusion may have been added against a drift. That is of the first order in the cells' width.
        Edges of zones that cut through cells do better, but erratically."""
        problem, domain = self.problem, self.plan.study
        if (problem.zoned or isinstance(domain, Box)) and not domain.follows_zones:
            return True
        if not problem.structure.dimension:
            return False
        assert domain.degree
        spacing = (domain.area / self.plan.search_nodes) ** (1 / domain.dimension)
        peclet = spacing * domain.degree / (problem.scales.layer + TINY)
        return peclet > ONSET * highest_peclet(domain.degree) or not problem.promises.constant_stiffness

    @property
    def node_count(self) -> int:
        """Of the study's mesh. A box need not be built for this."""
        return self.plan.study.node_count if isinstance(self.plan.study, Box) else self.study.node_count

    @cached_property
    def oscillation(self) -> DataOscillation:
        return DataOscillation(self.study, self.search)

    def space_error(self, difference: float) -> float:
        """The error of a value on the study's mesh, from its difference between `search` and `finer`.

        Values converge at twice the degree, but only the degree itself is counted on; and with a map, which may jump,
        only the first order.
        """
        domain = self.plan.study
        if not self.study_is_finer:
            return (SAFETY_AT_FIRST_ORDER if self.may_be_first_order else SAFETY_AGAINST_RICHER) * abs(difference)
        order = self.plan.search_box.degree if isinstance(domain, Box) else 2
        assert domain.degree and order
        if self.plan.single_mesh or (isinstance(domain, Box) and domain.degree < order):
            return SAFETY_AGAINST_COARSER * abs(difference)
        ratio = (self.study.node_count / self.search.node_count) ** (1 / domain.dimension)
        gain = ratio ** (1 if self.problem.parameters.maps or self.may_be_first_order else order) - 1
        return SAFETY_AGAINST_COARSER * abs(difference) / max(gain, LEAST_GAIN)

    def error_from_coarse(self, difference: float) -> float:
        """The same where `search` is the study's mesh, from the difference to `coarse`. It counts on the first order
        alone, and is infinite where both may have the same fault."""
        ratio = (self.study.node_count / self.coarse.node_count) ** (1 / self.plan.study.dimension)
        if self.study_is_finer or self.may_be_first_order or ratio <= 1:
            return math.inf
        return SAFETY_AGAINST_COARSER * abs(difference) / (ratio - 1)

    def demand(self, intervals: int, arrives: bool = True) -> memory.Demand:
        """The sizes of a path on the study's mesh, or without intervals those of a steady state. One that `arrives` is
        followed all the way to a steady state. Any other is sized for the richer mesh that may have to judge it, except
        on large land, where that mesh is only used if there is room."""
        domain, is_direct, strategy = self.plan.study, self.settings.method == "direct", self.strategy
        has_richer = self.plan.single_mesh and not (arrives or self.plan.is_large)
        nodes = domain.node_count * (RICHER**domain.dimension if has_richer else 1)
        sizes = nodes, self.plan.search_nodes, domain.dimension, len(self.problem.scales.size)
        assert domain.degree
        couplings = (domain.degree + 2) ** domain.dimension if self.assembly is AssembledSystem else 0
        shares = self.comm.size, self.layout.space.size
        kinds = strategy.land is Land.LARGE, not arrives, strategy.is_constrained
        return memory.Demand(*sizes, *shares, intervals, 0, is_direct, couplings, *kinds)

    def optimising_demand(self, intervals: int | None = None) -> memory.Demand:
        """That of a search and its best path, which on small land may lead to a steady state."""
        may_arrive = self.strategy.land is Land.SMALL and self.problem.is_stationary
        count = self.settings.intervals or intervals or EXPECTED_INTERVALS
        return max((self.demand(count, x) for x in {False, may_arrive}), key=lambda x: x.per_rank)

    def require_room_to_optimise(self) -> None:
        """For the usual intervals. More are only taken as far as they fit."""
        self._require(self.optimising_demand())

    def require_memory(self, paths: bool, modes: float = 0) -> None:
        """Refuses work that does not fit. `modes` is the number of eigenvectors that the search level will need."""
        intervals = self.settings.intervals or EXPECTED_INTERVALS
        self._require(replace(self.demand(intervals if paths else 0), modes=modes))

    def _parts(self, nodes: float, most: float = float("inf")) -> int:
        """Into how many parts a mesh of this size is split, if it is."""
        size, slabs = self.comm.size, self.settings.time_slabs
        least = NODES_PER_PART if self.plan.replicate_search else NODES_PER_LARGE_PART
        most = min(most, size // slabs if slabs else nodes / least)
        return max(n for n in range(1, size + 1) if size % n == 0 and (n == 1 or n <= most))

    def _require(self, demand: memory.Demand) -> None:
        require_room(demand, self.comm, self.plan.asked, self.problem.scales.length)
