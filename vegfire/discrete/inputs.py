"""The inputs of a control problem at the nodes of one mesh, and cheap views of that mesh with other inputs."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Self

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.land_inputs import land_inputs
from vegfire.discrete.local_forcing import Inputs, LocalForcing
from vegfire.discrete.softening import Softening, market_of
from vegfire.discrete.transport_matrices import Diffusion
from vegfire.parallel import collectively
from vegfire.problem.control_problem import SEARCH_SOFTNESS, ControlProblem
from vegfire.problem.edges import Edges
from vegfire.problem.parameters import check_range
from vegfire.problem.pointwise import AT_BOUND, Pointwise
from vegfire.problem.structure import LEAK, SOFTNESS, TIME
from vegfire.spaces.patches import Patches
from vegfire.spaces.space import PointSpace, Space


class NodalInputs:
    """The `reaction` has the terms without derivatives, and the controls, at this rank's nodes of the `space`.

    Methods that return `Self` give a view, which shares the mesh and its matrices. All is collective over `comm`.
    """

    def __init__(self, problem: ControlProblem, space: Space) -> None:
        self.problem, self.space, self.comm, self.structure = problem, space, space.comm, problem.structure
        self.model, self.parameters, self.promises = problem.model, problem.parameters, problem.promises
        self._maps = self.parameters.maps_at(space.points, self.comm)
        self.patches = Patches.on(space, [x.zones for x in problem.zoned.values()]) if problem.zoned else None
        if self.patches is not None:
            self._maps |= {name: self.patches.means(x) for name, x in self.in_patches(self.patches).items()}
        collectively(self.comm, self._check_maps)
        # A single point stands for the whole land. Its inputs are all numbers, and its values are the means.
        self._is_point = isinstance(space, PointSpace)
        self._land = {} if self._is_point else land_inputs(problem, space)
        self._is_penalised, self._shifts = True, dict[str, Array]()
        market = market_of(space) if any(x.is_mean for x in self.structure.priced) else None
        self.reaction = Pointwise(self.model, self.model.regime, problem.scales.size, *self._inputs(), market=market)
        self.reaction = replace(self.reaction, edges=self._edges())
        forcing, self.end = self.parameters.forcing, problem.end
        #: What varies in time, if anything does. The level itself has its mean.
        self.forcing = None if forcing is None else LocalForcing(forcing, self.model, space)
        self.diffusion = Diffusion(space, self.reaction, self.parameters, self._maps)
        self.diffusion.require_positive()

    # Other parameters.

    def at(self, name: str, value: float) -> Self:
        """With one parameter changed."""
        other = self._changed(parameters=self.parameters.changed(name, value))
        if name in self.model.parameters and name not in self.promises.transport_inputs:
            return other
        diffusion = Diffusion(self.space, other.reaction, other.parameters, self._maps)
        drifts_otherwise = self.structure.dimension and name in self.promises.transport_inputs
        if drifts_otherwise or not np.array_equal(diffusion.extremes, self.diffusion.extremes):
            other.diffusion = diffusion
        return other

    def raised(self, name: str, step: float) -> Self:
        """With so much added to a parameter, or to all of its map."""
        maps = {key: x + step * (key == name) for key, x in self._maps.items()}
        other = self._changed(parameters=self.parameters.raised(name, step), _maps=maps)
        other.diffusion = Diffusion(self.space, other.reaction, other.parameters, maps)
        return other

    def reacting(self, reaction: Pointwise) -> Self:
        """With other terms at the nodes, and the same transport."""
        other = copy.copy(self)
        other.reaction = reaction
        return other

    def reporting(self, u: Array) -> Self:
        """For what is harvested and earned at u. An imposed effort goes on where a stock has died out, and under a root
        even the usual floor would yield a harvest there."""
        reaction = self.reaction
        has_died = reaction.regime == "effort" and (u < reaction.lower + reaction.floor).any()
        return self.reacting(replace(reaction, floor=AT_BOUND)) if has_died else self

    @property
    def without_maps(self) -> Pointwise:
        """The reaction with every map replaced by its mean."""
        return replace(self.reaction, fields={}, market=None, edges=None)

    @property
    def uniform(self) -> bool:
        """Whether the roots of the reaction are flat steady states with a dispersion relation. A map spoils that."""
        fields = self.reaction.fields
        is_level = not fields or (self.parameters.contrast == 0 and len(fields) == len(self._maps))
        return is_level and self.promises.dispersion_relation

    @property
    def shaping_fields(self) -> list[Array]:
        """The inputs that vary over the land, which a symmetry has to keep."""
        return [x for name, x in self.reaction.fields.items() if name not in self.promises.slopes_only]

    # Other times.

    @property
    def rho(self) -> float:
        return self.parameters.values["rho"]

    @property
    def slow_rate(self) -> float:
        """The inverse of the time that matters: rho, unless the horizon ends sooner."""
        return max(self.rho, 1 / (self.end or math.inf))

    @property
    def duration(self) -> float:
        """The integral of the discount factor."""
        return (self.end or 0.0) if self.rho == 0 else -math.expm1(-self.rho * (self.end or math.inf)) / self.rho

    def unforced(self) -> Self:
        """With the forcing's mean at all times."""
        other = copy.copy(self)
        other.forcing = None
        return other

    def when(self, t: float) -> Self:
        return self if self.forcing is None else self.given(self.forcing.at(np.array([t], float)))[0]

    def at_times(self, times: Array) -> list[Self]:
        return [self] * len(times) if self.forcing is None else self.given(self.forcing.at(times))

    def during(self, edges: Array) -> list[Self]:
        """With the mean of the forcing over each interval between these times."""
        return [self] * (len(edges) - 1) if self.forcing is None else self.given(self.forcing.during(edges))

    def on_last(self, edges: Array) -> Self:
        """The last of `during`."""
        means = {} if self.forcing is None else self.forcing.during(edges)
        return self.given({name: x[-1:] for name, x in means.items()})[0] if means else self

    def over_period(self, count: int) -> list[Self]:
        """At so many evenly spaced instants."""
        return [self] * count if self.forcing is None else self.given(self.forcing.over_period(count))

    def given(self, inputs: Inputs) -> list[Self]:
        """At each of the times of these inputs."""
        reaction, views = self.reaction, []
        for k in range(len(inputs[TIME])):
            values = reaction.values | {name: x[k] for name, x in inputs.items() if x.ndim == 1}
            fields = reaction.fields | {name: x[k] for name, x in inputs.items() if x.ndim == 2}
            views.append(self.reacting(replace(reaction, values=values, fields=fields)))
        return views

    # Someone else at the controls.

    def under(self, regime: str) -> Self:
        """The states alone, under a regime other than the planner's."""
        scale = self.reaction.scale[: self.reaction.states].copy()
        return self.reacting(replace(self.reaction, regime=regime, scale=scale))

    def imposing(self, values: Array) -> Self:
        """The regime "tax" or "effort" with that field (own nodes, costates or controls), in physical units."""
        imposed = dict(zip(self.imposed_names, values.T, strict=True))
        return self.reacting(replace(self.reaction, fields=self.reaction.fields | imposed))

    @property
    def imposed_names(self) -> list[str]:
        """Those of the inputs that its regime imposes."""
        regime = self.reaction.regime
        return [f"{regime}:{name}" for name in (self.model.costate_names() if regime == "tax" else self.model.controls)]

    # Linear controls, and the penalty that keeps a steady state to the constraints.

    @property
    def softness(self) -> float:
        return self.parameters.values.get(SOFTNESS, 0.0)

    @property
    def is_soft(self) -> bool:
        """Whether the softness has any effect."""
        return bool(self.structure.linear) or any(self._stiffnesses.values())

    @property
    def softening(self) -> Softening:
        return Softening(self.reaction, self.parameters.values | self._stiffnesses, self.space)

    def softened(self, softness: float) -> Self:
        return self if softness == self.softness else self.at(SOFTNESS, softness)

    def for_searching(self) -> Self:
        """So soft that a rough guess can be improved."""
        return self.softened(max(self.softness, SEARCH_SOFTNESS)) if self.is_soft else self

    def unpenalised(self) -> Self:
        """Without the penalty, for a path, which keeps its constraints by multipliers; and with totals that count."""
        has_any = any(self._stiffnesses.values()) or (self.structure.totals and self._is_penalised)
        return self._changed(_is_penalised=False) if has_any else self

    def shifted(self, shifts: Array) -> Self:
        """With the penalty setting in so far before each bound, as `Softening.violations` gives them."""
        names = (f"shift:{x.name}" for x in self.softening.penalised)
        return self._changed(_shifts=dict(zip(names, shifts.T, strict=True)))

    @property
    def _stiffnesses(self) -> dict[str, float]:
        names = (f"stiffness:{x.name}" for x in self.structure.constraints if x.is_penalised)
        return {name: self.parameters.values[name] * self._is_penalised for name in names}

    def _changed(self, **attributes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        values, fields = other._inputs()  # noqa: SLF001
        other.reaction = replace(self.reaction, values=values, fields=fields, edges=other._edges())  # noqa: SLF001
        return other

    def _inputs(self) -> tuple[dict[str, float], dict[str, Array]]:
        """The reaction's numbers and fields. The penalty of a constraint on a mean is no part of it."""
        values = self.parameters.values | self._stiffnesses | ({} if self._is_penalised else {LEAK: 0.0})
        means = (x for x in self.structure.constraints if x.is_penalised and x.is_mean and not self._is_point)
        values |= {f"stiffness:{x.name}": 0.0 for x in means}
        return values, self.parameters.blend(self._maps) | self._land | self._shifts

    def _edges(self) -> Edges | None:
        if (patches := self.patches) is None:
            return None
        inputs = self.parameters.blend(self.in_patches(patches))
        return patches.edges.giving({name: x[patches.is_on_edge] for name, x in inputs.items()})

    def in_patches(self, patches: Patches) -> dict[str, Array]:
        """The values of the zoned maps, whose zones are the first of these patches."""
        pairs = zip(self.problem.zoned, patches.labels.T, strict=False)
        return {name: self.parameters.zoned[name].values[labels] for name, labels in pairs}

    def _check_maps(self) -> None:
        for name, values in self._maps.items():
            if len(values):
                check_range(self.model, name, values, self.space.points, self.space.domain)
