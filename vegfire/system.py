"""A model on a domain, as users hold it."""

from __future__ import annotations

import copy
import datetime
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from vegfire import __version__
from vegfire.arrays import Array
from vegfire.checkpoints import Journal
from vegfire.discrete.hierarchy import Hierarchy
from vegfire.discrete.plan import MeshPlan
from vegfire.discrete.settings import Settings
from vegfire.discrete.strategy import Strategy
from vegfire.errors import InputError
from vegfire.geometry.domain import Domain, box
from vegfire.geometry.frame import Frame
from vegfire.models.base import Model
from vegfire.parallel import Comm
from vegfire.problem.conditions import Conditions
from vegfire.problem.control_problem import ControlProblem
from vegfire.problem.management import Management
from vegfire.problem.shared_survey import SharedSurvey
from vegfire.problem.totals import counting, uncounted
from vegfire.readers.conditions import checked, nested
from vegfire.stack import MPI, kept_in_petsc


class CanonicalSystem:
    """A model on its land, with Pontryagin's equations for it. Every function that takes one is collective over `comm`.

    Within the package it is only a handle: solvers take what they need from `levels`, `settings` and `journal`.

    Args:
        model: What is maximised, and the dynamics.
        domain: The land; by default the model's own box.
        tolerance: The relative error wanted in values. It sets whatever is not given of the grids.
        intervals, horizon: The number of time intervals of a path, and the time that it spans at first.
        method: "auto", "iterative" or "direct".
        time_slabs: The ranks form so many groups, each of which splits the mesh.
        comm: The ranks; by default all.
        checkpoints: A folder in which searches keep their progress, and from which they take it up again.
        assembly: With "firedrake", Firedrake assembles the weak form even where the fast kernels apply.
        defect: With "count", defects are counted afresh on the study's mesh, and not followed there.
        boundary, constraints, management: Dictionaries in the shape of a study's tables with those names.
        period: That with which parameters repeat, if they vary in time.
        end: The final time, if there is one.
        start_date, time_unit: The date of t = 0; and "day", "week", "month" or "year".
    """

    def __init__(
        self,
        model: Model,
        domain: Domain | None = None,
        *,
        tolerance: float = 1e-4,
        intervals: int | None = None,
        horizon: float | None = None,
        method: str = "auto",
        time_slabs: int | None = None,
        comm: Comm | None = None,
        checkpoints: str | os.PathLike[str] | None = None,
        assembly: str = "auto",
        defect: str = "auto",
        boundary: Mapping[str, Any] | None = None,
        constraints: Mapping[str, Any] | None = None,
        period: float | None = None,
        end: float | None = None,
        start_date: datetime.date | str | None = None,
        time_unit: str | None = None,
        management: Mapping[str, Any] | None = None,
    ) -> None:
        comm = kept_in_petsc(MPI.COMM_WORLD if comm is None else comm)
        times = period, end, None if start_date is None else str(start_date), time_unit
        settings = Settings(tolerance, intervals, horizon, method, time_slabs, assembly, defect, *times)
        settings.check(comm.size)
        land = box(model.size) if domain is None else domain
        conditions = Conditions.of(model := uncounted(model), land, boundary, constraints, end)
        problem = ControlProblem.of(
            counting(model, conditions.bounds), land, comm, conditions, tolerance, settings.timing
        )
        #: The limits on what a plan may decide, if there are any.
        self.management = None if management is None else Management.of(management, land, comm)
        zonings = [x.zones for x in (*problem.zoned.values(), self.management) if x is not None]
        self.levels = Hierarchy.planned(problem, land.following(zonings), settings, comm)
        #: The tables that were given, in the shape of a study file.
        self.tables = {
            name: nested(checked(name, x)) for name, x in (("boundary", boundary), ("constraints", constraints)) if x
        }
        self.tables |= {"management": self.management.table} if self.management else {}
        self.checkpoints = None if checkpoints is None else Path(checkpoints)

    model = property(lambda self: self.problem.given)
    comm = property(lambda self: self.levels.comm)
    tolerance = property(lambda self: self.settings.tolerance)
    intervals = property(lambda self: self.settings.intervals)
    horizon = property(lambda self: self.settings.horizon)
    method = property(lambda self: self.settings.method)

    @property
    def problem(self) -> ControlProblem:
        return self.levels.problem

    @property
    def plan(self) -> MeshPlan:
        return self.levels.plan

    @property
    def strategy(self) -> Strategy:
        return self.levels.strategy

    @property
    def settings(self) -> Settings:
        return self.levels.settings

    @property
    def points(self) -> Array:
        """The coordinates of all nodes, in the order of every array that a result hands out."""
        return self.levels.study.space.nodes.points

    @property
    def frame(self) -> Frame | None:
        """Land that has no projection of its own is in that of its maps."""
        frame, maps = self.plan.study.frame, self.problem.parameters.maps.values()
        crs = next((x.crs for x in maps if isinstance(x, SharedSurvey) and x.crs), "")
        return replace(frame, crs=crs, given_crs=crs) if frame and not frame.crs else frame

    @cached_property
    def journal(self) -> Journal:
        """The checkpoints of this very problem; those of others may share the folder."""
        if self.checkpoints is None:
            return Journal()
        plan, settings = self.plan, replace(self.settings, time_slabs=None)
        identity = [__version__, self.problem.content(), plan.study, plan.traced, plan.spacing, settings]
        return Journal(self.checkpoints, identity, self.levels.search_layout.space)

    def require_stationary(self, what: str) -> None:
        if not self.problem.is_stationary:
            raise InputError(f"{what} needs steady states, but {self.problem.why_unsteady}; use solve or optimise")

    def refined(self, factor: float = 2) -> CanonicalSystem:
        """The same problem with cells `factor` times narrower. A mesh's cells are halved, or its degree is raised."""
        if not 0 < factor < math.inf:
            raise InputError(f"a mesh is refined by a factor above 0, not {factor}")
        return self.changed(plan=replace(self.plan, study=self.plan.study.refined(factor), traced=False))

    def changed(
        self, problem: ControlProblem | None = None, plan: MeshPlan | None = None, settings: Settings | None = None
    ) -> CanonicalSystem:
        """With some of its parts replaced, and new levels."""
        levels = Hierarchy(problem or self.problem, plan or self.plan, settings or self.settings, self.comm)
        return self._with(levels.holding_maps(), self.checkpoints)

    def at(self, name: str, value: float) -> CanonicalSystem:
        """The same meshes and scales with one parameter changed."""
        return self._with(self.levels.at(name, value), self.checkpoints)

    def keeping_checkpoints_in(self, folder: Path) -> CanonicalSystem:
        return self._with(self.levels, folder)

    def from_time(self, t: float) -> CanonicalSystem:
        """What is left of the problem at this time, which becomes its t = 0."""
        problem, parameters = self.problem, self.problem.parameters
        if (end := problem.end and problem.end - t) is None and parameters.forcing is None:
            return self
        parameters = parameters.with_forcing(parameters.forcing.from_time(t)) if parameters.forcing else parameters
        return self.changed(replace(problem, parameters=parameters, end=end), settings=replace(self.settings, end=end))

    def on_own_mesh(self, model: Model, comm: Comm) -> CanonicalSystem:
        """The model with other parameters, on this very mesh, with no management and no checkpoints."""
        levels = Hierarchy(self.problem, replace(self.plan, asked=self.plan.study), self.settings, self.comm)
        other = self._with(levels, None)
        other.tables = {name: x for name, x in self.tables.items() if name != "management"}
        return other.for_model(model, comm)

    def for_model(self, model: Model, comm: Comm) -> CanonicalSystem:
        """Another model with the same land and settings, and meshes of its own. Only a planner keeps constraints."""
        settings = self.settings if comm is self.comm else replace(self.settings, time_slabs=None)
        tables: dict[str, Any] = {
            name: x for name, x in self.tables.items() if name == "boundary" or model.regime == "social"
        }
        other = CanonicalSystem(
            model, self.plan.asked, **asdict(settings), **tables, comm=comm, checkpoints=self.checkpoints
        )
        problem = replace(other.problem, hamiltonian=self.problem.hamiltonian)
        return other.changed(problem, replace(other.plan, replicate_search=self.plan.replicate_search))

    def _with(self, levels: Hierarchy, checkpoints: Path | None) -> CanonicalSystem:
        other = copy.copy(self)
        other.levels, other.checkpoints = levels, checkpoints
        vars(other).pop("journal", None)
        return other
