"""What a mesh does not see of a map or a start, because it lies between the nodes, and what that is worth.

Two meshes can both miss a narrow reserve and agree perfectly. So the inputs are also compared with their interpolants
at many more points, and the difference is priced to first order: by the Hamiltonian for a map, by the costates for a
start.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.domain import Box
from vegfire.discrete.nodes import Array

SAMPLES = {1: 20_000, 2: 60_000}


class Unseen:
    """For the mesh `fine`. Solutions are given on the whole mesh `base`; nothing here communicates."""

    def __init__(self, fine: Discretisation, base: Discretisation) -> None:
        self._fine, self._base = fine, base
        self._starts: dict[object, Array] = {}

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        """Points all over the domain, and their shares of it."""
        domain = self._fine.space.domain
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
        nodes, points = self._fine.space.nodes, self._samples[0]
        true = at(points)
        return true, np.clip(nodes.interpolation(points) @ at(nodes.points), true.min(0), true.max(0))

    @cached_property
    def _maps(self) -> list[dict[str, Array]]:
        pairs = {name: self._both(source.at) for name, source in self._fine.parameters.maps.items()}
        return [{name: pair[k].ravel() for name, pair in pairs.items()} for k in (0, 1)]

    def _sampled(self, u: Array) -> Array:
        return self._base.space.nodes.interpolation(self._samples[0]) @ u

    def of_maps(self, u: Array) -> float:
        """The size of the error in the value of the steady state u."""
        base, s = self._base, self._base.states
        if not base.parameters.maps:
            return 0.0
        values, densities = self._sampled(u), []
        for fields in self._maps:
            reaction = replace(base.reaction, fields=fields)
            gains = reaction.linearise(values)[0][:, :s] * base.scale[:s]
            prices = values[:, s:] * base.scale[s:] if base.canonical else 0 * gains
            densities.append(reaction.outcome(values)[:, -1] + (gains * prices).sum(1))
        return float(abs(self._samples[1] @ (densities[0] - densities[1])) / base.rho)

    def of_start(self, at: Callable[[Array], Array], costates: Array) -> float:
        """The same for a start, given the path's first costates in physical units."""
        if at not in self._starts:
            self._starts[at] = np.subtract(*self._both(at))[:, : self._base.states]
        return float(abs(self._samples[1] @ (self._starts[at] * self._sampled(costates)).sum(1)))
