"""A control problem before it meets a mesh."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from vegfire.arrays import Array
from vegfire.errors import InputError, SolverError
from vegfire.geometry.domain import Domain
from vegfire.geometry.zones import ZonedMap
from vegfire.models.base import Model, ParameterError
from vegfire.parallel import Comm
from vegfire.problem import flat, posing
from vegfire.problem.conditions import Conditions
from vegfire.problem.forcing import Forcing, Timing
from vegfire.problem.hamiltonian import Hamiltonian
from vegfire.problem.inspection import Inspection, equations, inspected
from vegfire.problem.parameters import Parameters
from vegfire.problem.promises import Promises, inspect_form
from vegfire.problem.scales import Scales, scales
from vegfire.problem.statement import has_transport
from vegfire.problem.structure import LEAK, PLAIN, SOFTNESS, TIME, Structure, input_label, posed, structure_of
from vegfire.problem.transport import traced

#: Scales are judged at this softness, and optima are sought at it, where all is smooth on the scale of the model.
SEARCH_SOFTNESS = 0.05


@dataclass(frozen=True)
class ControlProblem:
    """A model that is posed on its land: its maps are read, and its structure and its scales are known. The class
    `hamiltonian` turns it into a form."""

    model: Model
    parameters: Parameters
    scales: Scales
    hamiltonian: type[Hamiltonian] = Hamiltonian
    conditions: Conditions = field(default_factory=Conditions)
    dimension: int = 2
    #: Of a finite horizon.
    end: float | None = None
    #: The states that a planner's controls could take through their lower bounds.
    crossable: tuple[str, ...] = ()
    #: The parameters whose gradients the model takes, whether or not they have any here.
    differentiated: frozenset[str] = frozenset()
    has_space: bool = True

    @classmethod
    def of(
        cls,
        given: Model,
        land: Domain,
        comm: Comm,
        conditions: Conditions | None = None,
        tolerance: float = 1e-4,
        timing: Timing | None = None,
    ) -> ControlProblem:
        """Refuses a model that cannot be honoured. Collective."""
        conditions, found = conditions or Conditions(), inspected(given, land.dimension)
        timing = timing or Timing()
        _require_horizon(given, found, end := timing.end)
        if land.has_space and len(given.size) and not has_transport(given):
            raise InputError(f"model {type(given).__name__} does not define `diffusion`; without space, set size = ()")
        parameters = Parameters.of(given, land, comm, timing, conditions.inputs)
        for empty in (x for x in conditions.regions if not parameters[f"where:{x.name}"]):
            words = conditions.in_words(empty, parameters[f"bound:{empty.name}"])
            raise InputError(
                f"the region of the constraint {words} covers none of the land, or is too small to be seen"
            )
        slow_rate = max(parameters["rho"], 1 / (end or math.inf))
        softness = min(posing.softness_for(tolerance, land.dimension), SEARCH_SOFTNESS)
        model = _posed(given, posing.structure_for(given, found, land, tuple(parameters.maps), conditions))
        fields = posing.sampled_fields(model, parameters, land, comm)
        values = dict(parameters.values)
        values |= {name: x for name, x in posing.flat_inputs(model, land, fields).items() if name not in values}
        # Flat states leave out a quota for a part of the land, as the rest is free of it.
        values |= dict.fromkeys({f"where:{x.name}" for x in structure_of(model).priced} & set(parameters.maps), 0.0)
        values |= {LEAK: slow_rate} if structure_of(model).totals else {}
        values |= {"rho": slow_rate} | ({SOFTNESS: SEARCH_SOFTNESS} if conditions.bounds else {})
        if has_planner := model.regime == "social":
            model, values = posing.with_linear_controls(model, values)
            values |= {SOFTNESS: SEARCH_SOFTNESS} if structure_of(model).linear else {}
            flat.require_defined(model, values)
        reference = _reference(model, values)
        if structure_of(model).linear:
            exact = values | {SOFTNESS: softness**2}
            values = posing.centred(model, exact, _reference(model, exact)) | {SOFTNESS: SEARCH_SOFTNESS}
            reference = _reference(model, values)
        measured = scales(model, values, reference, fields, land.width)
        if has_planner:
            flat.require_optimal_near(model, values, reference, measured.size)
        for x in conditions.exchanges:
            if x.state in measured.resting:
                raise InputError(
                    f"boundary.{x.side}.{x.state}: {x.state} does not move, so it cannot feel the boundary"
                )
        if SOFTNESS in values:
            values |= posing.stiffnesses(model, values, measured) | {SOFTNESS: softness}
        model = _posed(model, replace(structure_of(model), immobile=measured.immobile))
        parameters = replace(parameters, values=values | {"rho": parameters["rho"]})
        if found.timed:
            forcing = parameters.forcing or Forcing.scanned(model, {}, land, timing)
            parameters = parameters.with_forcing(posing.with_time(forcing, model, values, measured))
        crossable = posing.crossable(model, parameters, measured, fields, slow_rate) if has_planner else ()
        facts = land.dimension, end, crossable, found.differentiated, land.has_space
        problem = cls(model, parameters, measured, Hamiltonian, conditions, *facts)
        for name in problem.varying.intersection(problem.structure.sloping):
            raise ParameterError(name, f"parameter {name} cannot vary in time, since the model takes its gradient")
        return problem

    @property
    def is_stationary(self) -> bool:
        """Whether the future looks the same from every time, so that there are steady states."""
        return self.parameters.forcing is None and self.end is None and not self.structure.totals

    @property
    def why_unsteady(self) -> str:
        if (forcing := self.parameters.forcing) is None:
            return "time.end makes the horizon finite" if self.end else "a total over time is constrained"
        for name in (x for x in forcing.sources if x not in self.model.parameters):
            return f"the {input_label(name)} varies in time"
        names = ", ".join(forcing.sources)
        return (
            f"the parameter{'s' * (', ' in names)} {names} var{'y' if ', ' in names else 'ies'} in time"
            if names
            else "the model depends on the time"
        )

    @property
    def varying(self) -> frozenset[str]:
        """The inputs that vary in time."""
        return frozenset() if self.parameters.forcing is None else frozenset([*self.parameters.forcing.sources, TIME])

    @property
    def has_constant_stiffness(self) -> bool:
        return self.promises.constant_stiffness and self.varying.isdisjoint(self.promises.transport_inputs)

    @property
    def zoned(self) -> dict[str, ZonedMap]:
        """The maps whose edges are kept sharp. Transport needs one value at each node, and so does a price."""
        given = {} if self.structure.priced else self.parameters.zoned
        return {name: x for name, x in given.items() if name not in self.promises.transport_inputs}

    @property
    def structure(self) -> Structure:
        return structure_of(self.model)

    @cached_property
    def given(self) -> Model:
        """The model as the user wrote it."""
        return _posed(self.model, PLAIN)

    @property
    def promises(self) -> Promises:
        classes: tuple[type, type] = self.hamiltonian, type(self.model)
        found = inspect_form(*classes)
        return found if self.has_space else found.without_space()

    def at(self, name: str, value: float) -> ControlProblem:
        """With one parameter or one input of its structure changed, and the same scales."""
        model = self.model.replace(**{name: value}) if name in self.model.parameters else self.model
        return replace(self, model=model, parameters=self.parameters.changed(name, value))

    def levelled(self) -> ControlProblem:
        """On level land with closed sides, and with no constraint on a mean or in a region."""
        old, kind = self.structure, type(self.given)
        is_plain = not old.dimension or traced(kind, old.methods, old.dimension, ()).is_plain  # type: ignore[arg-type]
        methods = ("flux",) * ("flux" in old.methods)
        constraints = tuple(x for x in old.constraints if x.scope == "total" or not (x.is_mean or x.is_regional))
        salvage = ("salvage",) * ("salvage" in old.methods)
        new = Structure(salvage, linear=old.linear, constraints=constraints, immobile=old.immobile, timed=old.timed)
        new = new if is_plain else replace(new, methods=methods + salvage, dimension=old.dimension)
        return replace(self, model=_posed(self.model, new), conditions=Conditions())

    def content(self) -> list[Any]:
        """Plain data that changes whenever the problem does."""
        numbers = [self.parameters.content(), self.scales, self.conditions.exchanges, self.end]
        return [equations(self.given, self.dimension), self.promises.signature, self.structure, *numbers]


def _require_horizon(model: Model, found: Inspection, end: float | None) -> None:
    if end is None and model.values["rho"] == 0:
        raise ParameterError("rho", "parameter rho must be above 0, not 0, unless time.end makes the horizon finite")
    if end is None and "salvage" in found.methods:
        raise InputError(f"model {type(model).__name__} has `salvage`, but the horizon is infinite; give time.end")


def _posed(model: Model, structure: Structure) -> Model:
    return model if structure == structure_of(model) else posed(model, structure)


def _reference(model: Model, values: dict[str, float]) -> Array:
    try:
        return flat.reference_state(model, values)
    except SolverError:
        if model.regime != "social" and not structure_of(model).is_open:
            raise
        return flat.holding_state(model, values)
