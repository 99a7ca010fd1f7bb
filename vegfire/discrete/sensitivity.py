"""What one more unit of each parameter is worth, by the envelope theorem.

At an optimum J is stationary in the path, so dJ/dp is the discounted integral of dH/dp at fixed states and costates.
H is maximised anew at each value of p, which allows for bounds that move with it. Results are arrays (own nodes,
parameters), whose means over the land are the derivatives.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import Moments, SemiDiscreteSystem
from vegfire.linear.stiffness import Stiffness
from vegfire.parallel import max_abs
from vegfire.problem.gauges import Gauges
from vegfire.problem.hamiltonian import Hamiltonian
from vegfire.problem.pointwise import Pointwise

#: The step of a difference quotient, as a share of the parameter's size. It leaves about seven digits.
STEP = 1e-7
#: So many points are evaluated at once, which hides Python's overhead and still fits the cache.
BATCH_POINTS = 8000


def elasticities(
    level: SemiDiscreteSystem, sensitivities: Mapping[str, float], value: float
) -> dict[str, float | None]:
    """The percentages by which a value changes, relative to its size, for 1% more of each parameter's mean."""
    return {name: level.parameters[name] * x / abs(value) + 0.0 if value else None for name, x in sensitivities.items()}


class Envelope:
    """For the parameters of a level's model, in their order. Collective."""

    def __init__(self, level: SemiDiscreteSystem) -> None:
        self._level, problem = level, level.problem
        self.names = tuple(level.model.parameters)
        moving = tuple(problem.promises.transport_inputs if problem.hamiltonian is Hamiltonian else self.names)
        is_plain = problem.hamiltonian is Hamiltonian and not problem.structure.dimension
        self._diffusing, self._moving = moving * is_plain, moving * (not is_plain)
        #: Those whose worth is known place by place. That of the others is spread evenly.
        self.mapped = tuple(x for x in self.names if x not in ("rho", *self._moving, *problem.differentiated))

    def of_flow(self, moments: Moments, stack: Array, weights: Array, delays: Array) -> Array:
        """That of a weighted sum of profits. `delays` are the derivatives of the `weights` in rho, negated."""
        level, worths = self._level, np.zeros((self._level.shape[0], len(self.names)))
        count = max(1, BATCH_POINTS // level.node_count)
        for part in (slice(k, k + count) for k in range(0, len(stack), count)):
            worths += np.tensordot(weights[part], self._slopes(moments[part], stack[part]), 1)
        return self.delayed(worths, float(delays @ level.profits(stack, moments)))

    def of_steady_state(self, u: Array) -> Array:
        """That of staying at u for ever."""
        rho = self._level.rho
        return self.of_flow([self._level], u[None], np.array([1 / rho]), np.array([1 / rho**2]))

    def of_gauges(self, gauges: Gauges, stack: Array, multipliers: Array) -> Array:
        """That of a weighted sum of slacks, which for quantities of the states may depend on the parameters."""
        worths, usual = np.zeros((self._level.shape[0], len(self.names))), gauges.local_slacks(stack)
        for j, (name, step) in enumerate(zip(self.names, self._steps, strict=True) if gauges.gauged else ()):
            worths[:, j] = (multipliers * (gauges.raised(name, step).local_slacks(stack) - usual)).sum((0, 2)) / step
        return worths

    def of_salvage(self, u: Array) -> Array:
        reaction = self._level.reaction
        raised = [reaction.raised(name, step).salvage(u)[0] for name, step in zip(self.names, self._steps, strict=True)]
        return (np.transpose(raised) - reaction.salvage(u)[0][:, None]) / self._steps

    def delayed(self, worths: Array, product: float) -> Array:
        """With the effect of rho on the discount factor, where value times delay is this `product`."""
        return worths - product * (np.array(self.names) == "rho")

    def totals(self, worths: Array) -> dict[str, float]:
        return dict(zip(self.names, (self._level.space.mean(worths) + 0.0).tolist(), strict=True))

    @cached_property
    def _steps(self) -> list[float]:
        level, fields = self._level, self._level.reaction.fields
        sizes = (max_abs(level.comm, np.array(fields.get(x, level.parameters[x]), float)) for x in self.names)
        return [
            STEP * (size or abs(level.model.limits(x).default) or 1) for x, size in zip(self.names, sizes, strict=True)
        ]

    @cached_property
    def _raised(self) -> dict[str, SemiDiscreteSystem]:
        """For each parameter that moves the states. They serve all times, as their matrices are dear to assemble."""
        pairs = zip(self.names, self._steps, strict=True)
        return {name: self._level.raised(name, step) for name, step in pairs if name in self._moving}

    def _slopes(self, moments: Moments, stack: Array) -> Array:
        """dH/dp for each field of a stack."""
        level, s = self._level, self._level.states
        reaction, points = Pointwise.joined([x.reaction for x in moments], level.shape[0]), stack.reshape(-1, 2 * s)
        reaction = reaction.cleared(points)
        slopes = reaction.slopes(points, np.array(self._steps))
        if self._diffusing:
            products, count = self._gradient_products(stack), len(points) if reaction.fields else 1
            usual = reaction.diffusion(count)
            for j, (name, step) in enumerate(zip(self.names, self._steps, strict=True)):
                if name in self._diffusing and (change := reaction.raised(name, step).diffusion(count) - usual).any():
                    slopes[:, j] -= np.einsum("ni,ni->n", change / step, products)
        slopes = slopes.reshape(*stack.shape[:2], -1)
        whole = level.hamiltonians(stack, moments=moments) if self._moving else 0.0
        for j, name in ((j, name) for j, name in enumerate(self.names) if name in self._moving):
            raised, step = self._raised[name], self._steps[j]
            views = [raised.reacting(x.reaction.raised(name, step)) for x in moments]
            slopes[..., j] = (raised.hamiltonians(stack, moments=views) - whole)[:, None] / step
        return slopes

    def _gradient_products(self, stack: Array) -> Array:
        """grad(state) . grad(costate) at each point, from Laplacians by the product rule."""
        level, space = self._level, self._level.space
        laplacian = space.cache.built(
            Envelope, lambda: Stiffness([space.laplacian], space.mass, space.distribution.stored)
        )
        states, costates = np.split(level.scale * stack, 2, -1)
        of_states, of_costates = np.split(level.scale * laplacian.apply(stack, np.empty(stack.shape)), 2, -1)
        products = np.concatenate([states * costates] * 2, -1)
        of_products = laplacian.apply(products, np.empty(stack.shape))[..., : level.states]
        return ((costates * of_states + states * of_costates - of_products) / 2).reshape(-1, level.states)
