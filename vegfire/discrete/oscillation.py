"""The data oscillation: the error in a value from what a map or a start does between the nodes.

Two meshes can both miss a narrow reserve and agree perfectly. So the inputs are also compared with their interpolants
at many more points, and the difference is priced to first order: by the Hamiltonian for a map, by the costates for a
start. Likewise two meshes can agree by chance on a linear control that switches between their nodes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.geometry.domain import Box
from vegfire.linear.matrices import compressed
from vegfire.parallel import shares, total
from vegfire.problem.gauges import Gauges
from vegfire.problem.rationing import Market
from vegfire.problem.structure import Constraint

#: The points at which inputs are compared with their interpolants, by dimension.
SAMPLES = {1: 20_000, 2: 60_000}
#: The Hamiltonian's excess is of the first order in that error, and leaves out how the solution answers it.
SWITCH_SAFETY = 1.5
#: A constraint's map jumps near a point where its interpolant is off by this share of its range.
JUMP = 0.01


class DataOscillation:
    """That of the level `study`. Solutions are given on the level `search`, over whose ranks all is collective."""

    def __init__(self, study: SemiDiscreteSystem, search: SemiDiscreteSystem) -> None:
        self._study, self._search = study, search
        self._starts: dict[object, Array] = {}

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        """This rank's part of points all over the domain, and their shares of it."""
        (points, weights), comm = self._everywhere(), self._search.comm
        own = slice(*shares(len(points), comm.size)[comm.rank : comm.rank + 2])
        return points[own], weights[own]

    def _everywhere(self) -> tuple[Array, Array]:
        domain = self._study.space.domain
        if not domain.has_space:
            return domain.samples(), np.ones(1)
        if isinstance(domain, Box):
            count = round(SAMPLES[domain.dimension] ** (1 / domain.dimension))
            axes = [((np.arange(count) + 0.5) / count - 0.5) * length for length in domain.size]
            points = np.stack([x.ravel() for x in np.meshgrid(*axes)], -1)
            return points, np.full(len(points), 1 / len(points))
        while 4 * len(domain.cells) <= SAMPLES[2]:
            domain = domain.refined()
        every = slice(None, None, 1 + len(domain.cells) // SAMPLES[2])
        return domain.vertices[domain.cells[every]].mean(1), domain.areas()[every] / domain.areas()[every].sum()

    def _both(self, at: Callable[[Array], Array]) -> tuple[Array, Array]:
        """A field at the samples: as it is, and as the mesh has it."""
        nodes, points = self._study.space.nodes, self._samples[0]
        true, maximum = at(points), self._search.space.maximum
        matrix, reached = compressed(nodes.interpolation(points))
        flat = true.reshape(len(true), -1)
        return true, np.clip(matrix @ at(nodes.points_of(reached)), -maximum(-flat), maximum(flat))

    @cached_property
    def _maps(self) -> list[dict[str, Array]]:
        pairs = {name: self._both(source.at) for name, source in self._study.parameters.maps.items()}
        true, seen = ({name: pair[k].ravel() for name, pair in pairs.items()} for k in (0, 1))
        nodes, points = self._study.space.nodes, self._samples[0]
        seen |= {name: true[name] for name in self._study.problem.zoned}  # the nodes share out their true areas
        for name in (x for x in pairs if x not in self._study.model.parameters):
            # A constraint holds at the nodes alone. So near a jump, each node stands for the land nearest to it.
            nearest = nodes.points_of(np.ravel(nodes.interpolation(points).argmax(1)))
            jumps = abs(true[name] - seen[name]) > JUMP * self._range(true[name])
            seen[name] = np.where(jumps, self._study.parameters.maps[name].at(nearest).ravel(), seen[name])
        return [true, seen]

    def _range(self, values: Array) -> float:
        return float(self._search.space.maximum(np.c_[values, -values]).sum())

    def of_constraints(self, kinds: Sequence[Constraint], u: Array, marginal_costs: Array) -> float:
        """That of constraints on the states whose bounds or regions are maps, from how far u is off them in between."""
        search, (true, seen), forcing = self._search, self._maps, self._search.problem.varying
        is_mapped = np.array([x.scope != "total" and any(y in true.keys() - forcing for y in x.inputs) for x in kinds])
        if not (is_mapped & (marginal_costs != 0)).any():
            return 0.0
        values, market = self._sampled(u), Market(self._samples[1], search.comm)
        gauges, meshed = (Gauges([replace(search.without_maps, fields=x)], kinds, market) for x in (true, seen))
        slacks = gauges.slacks(values)
        misses = np.where(gauges.is_mean, abs(slacks - meshed.slacks(values)), gauges.violations(slacks))
        return float(search.space.maximum(misses) @ (abs(marginal_costs) * is_mapped))

    def _sampled(self, u: Array) -> Array:
        return self._search.space.at(self._samples[0]) @ u

    def of_field(self, u: Array) -> float:
        """The size of the error in the value of the steady state u."""
        search, has_switches = self._search, bool(self._search.structure.linear)
        if not (search.parameters.maps or has_switches):
            return 0.0
        values, weights = self._sampled(u), self._samples[1]
        true, seen = (total(search.comm, weights @ self._hamiltonians(values, fields)) for fields in self._maps)
        error = abs(true - seen)
        if has_switches:
            at_nodes = self._hamiltonians(u, {name: search.reaction.fields[name] for name in search.parameters.maps})
            closer = (search.node_count / self._study.node_count) ** (2 / search.dimension)
            error += SWITCH_SAFETY * closer * abs(seen - search.space.mean(at_nodes))
        return float(error * search.duration)

    def _hamiltonians(self, u: Array, maps: dict[str, Array]) -> Array:
        search, s = self._search, self._search.states
        reaction = replace(search.without_maps, fields=maps)
        gains = reaction.linearise(u)[0][:, :s] * search.scale[:s]
        prices = u[:, s:] * search.scale[s:] if search.canonical else 0 * gains
        return reaction.outcome(u)[:, -1] + (gains * prices).sum(1)

    def of_start(self, at: Callable[[Array], Array], costates: Array) -> float:
        """The same for a start, given the path's first costates in physical units."""
        if at not in self._starts:
            self._starts[at] = np.subtract(*self._both(at))[:, : self._search.states]
        worth = (self._starts[at] * self._sampled(costates)).sum(1)
        return float(abs(total(self._search.comm, self._samples[1] @ worth)))
