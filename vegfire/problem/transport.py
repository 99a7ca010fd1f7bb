"""The terms of a model that hold gradients, set apart from those that each node has by itself.

A state's gradient is treated as so many more variables. The gradient of a map is an input like any other, so a term
that holds only those stays with the nodes.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_pre_traversal

from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.problem.statement import Statement
from vegfire.problem.structure import TIME, Structure, structure_of, unposed
from vegfire.problem.symbols import derivative, has_direction, holds, is_zero, new_scalars

#: Artificial diffusion sets in at this share of the highest cell Peclet number, from where it grows smoothly.
ONSET = 0.75
#: Keeps the length of a vector differentiable at zero.
LEAST_SQUARE = 1e-60


def highest_peclet(degree: int) -> float:
    """Up to this cell Peclet number, Lobatto elements give a steady boundary layer that is monotone."""
    return degree + 1


class Transport:
    """Its attributes are scalars in symbols of its own, which `at` replaces. Only the `maps` have gradients."""

    def __init__(self, kind: type[Model], methods: tuple[str, ...], dimension: int, maps: tuple[str, ...]) -> None:
        self._model = model = kind()
        self._x, self._k, self._p = (
            new_scalars(len(x), dimension) for x in (model.states, model.controls, model.parameters)
        )
        (self._t,) = new_scalars(1, dimension)
        self._g = [new_scalars(dimension, dimension) for _ in model.states]
        self._slopes = {name: new_scalars(dimension, dimension) for name in maps}
        self._gradients = list(itertools.chain(*self._g))
        statement = Statement(model, self._x, [*self._p, self._t], methods)
        stated, dynamics, profit = (
            statement.fluxes(self._k, dimension),
            statement.dynamics(self._k),
            statement.profit(self._k),
        )
        usual = [-d * ufl.grad(x) for d, x in zip(statement.diffusion(stated), self._x, strict=True)]
        whole = [stated.get(name, flux) for name, flux in zip(model.states, usual, strict=True)]
        #: For each state, the components of its flux.
        self.fluxes = [[self._scalarised("flux", flux[j]) for j in range(dimension)] for flux in whole]
        rates, profit_rate = [self._scalarised("dynamics", f) for f in dynamics], self._scalarised("profit", profit)
        #: The dynamics and the profit without the states' gradients, and what those add.
        self.dynamics, self.profit = [self._level(f) for f in rates], self._level(profit_rate)
        self.carried, self.carried_profit = [self._added(f) for f in rates], self._added(profit_rate)
        moving = [*itertools.chain(*self.fluxes), *self.carried, self.carried_profit]
        if any(holds(term, *self._k) for term in moving):
            raise InputError(
                f"model {kind.__name__}: a control stands in a flux, or in one term with a state's derivative. "
                "vegfire chooses the controls from the values at each point, so it cannot honour that"
            )
        terms = [*moving, *self.dynamics, self.profit]
        self.sloping = tuple(name for name, slope in self._slopes.items() if any(holds(x, *slope) for x in terms))
        self.has_direction = bool(self.sloping) or any(map(has_direction, [*whole, *dynamics, profit]))
        #: Whether the model's `diffusion` says all.
        self.is_plain = not self.sloping and all(map(is_zero, [*self.carried, self.carried_profit]))
        self.is_plain &= self.fluxes == [[self._scalarised("flux", x[j]) for j in range(dimension)] for x in usual]

    def at(self, states: Sequence[Any], controls: Sequence[Any], inputs: Mapping[str, Any]) -> dict[Any, Any]:
        """What `ufl.replace` needs for a term without the states' gradients."""
        known = dict(zip((*self._x, *self._k), (*states, *controls), strict=False))
        known |= {symbol: inputs[name] for name, symbol in zip(self._model.parameters, self._p, strict=True)}
        known |= {self._t: inputs[TIME]} if TIME in inputs else {}
        return known | {
            x: inputs[f"slope:{name}:{j}"] for name in self.sloping for j, x in enumerate(self._slopes[name])
        }

    def density(self, states: Sequence[Any], costates: Sequence[Any], inputs: Mapping[str, Any], cell: Any) -> Any:
        """The Hamiltonian's terms with the states' gradients. The flux is integrated by parts, so it conserves mass.

        `cell` is a cell's Jacobian over the highest Peclet number. Diffusion is added where a state drifts faster than
        that allows. It stands in the Hamiltonian, so the costates get its exact adjoint.
        """
        known = self.at(states, (), inputs)
        known |= {x: state.dx(j) for state, g in zip(states, self._g, strict=True) for j, x in enumerate(g)}
        density = ufl.replace(self.carried_profit, known)
        for i, (state, costate) in enumerate(zip(states, costates, strict=True)):
            flux = ufl.as_vector([ufl.replace(x, known) for x in self.fluxes[i]])
            if not all(map(is_zero, self._velocities[i])):
                across = ufl.dot(ufl.as_vector([ufl.replace(x, known) for x in self._velocities[i]]), cell)
                needed = ufl.sqrt(ufl.dot(across, across) + LEAST_SQUARE) / ONSET
                lacking = ufl.max_value(needed - ufl.replace(self._diffusivities[i], known), 0)
                flux -= lacking**2 / needed * ufl.grad(state)
            density += ufl.dot(flux, ufl.grad(costate)) + costate * ufl.replace(self.carried[i], known)
        return density

    @cached_property
    def diffusion(self) -> list[Any]:
        """How fast each state diffuses on a flat field."""
        return list(map(self._level, self._diffusivities))

    @cached_property
    def speeds(self) -> list[Any]:
        """How fast each drifts there."""
        return [ufl.sqrt(sum(self._level(x) ** 2 for x in velocity)) for velocity in self._velocities]

    @cached_property
    def is_linear(self) -> bool:
        """Whether each state has one constant matrix: its terms are linear in itself and hold no other."""
        for x, g, flux, carried in zip(self._x, self._g, self.fluxes, self.carried, strict=True):
            for term in (*flux, carried):
                if any(holds(derivative(term, own), *self._x, *self._gradients) for own in (x, *g)):
                    return False
                if not is_zero(ufl.replace(term, dict.fromkeys((x, *g), 0))):
                    return False
        return is_zero(self.carried_profit)

    def is_diffusion(self, i: int) -> bool:
        """Whether state i moves by a linear diffusion that is the same in all directions."""
        tensor = [[derivative(flux, g) for g in self._g[i]] for flux in self.fluxes[i]]
        is_isotropic = all(
            x == tensor[0][0] if j == k else is_zero(x) for j, row in enumerate(tensor) for k, x in enumerate(row)
        )
        is_level = not holds(tensor[0][0], *itertools.chain(*self._slopes.values()))
        return (
            self.is_linear and is_isotropic and is_level and all(map(is_zero, [*self._velocities[i], self.carried[i]]))
        )

    @cached_property
    def _velocities(self) -> list[list[Any]]:
        """With a state's own gradient at zero, and the others' as they are."""
        return [
            [
                self._level(derivative(along, x) - derivative(carried, slope), g)
                for along, slope in zip(flux, g, strict=True)
            ]
            for x, g, flux, carried in zip(self._x, self._g, self.fluxes, self.carried, strict=True)
        ]

    @cached_property
    def _diffusivities(self) -> list[Any]:
        pairs = zip(self.fluxes, self._g, strict=True)
        return [self._level(-sum(map(derivative, flux, g)) / len(g), g) for flux, g in pairs]

    def _scalarised(self, method: str, expression: Any) -> Any:
        """Without indices, and with a symbol for each component of a gradient."""
        expression, label = expand_indices(expand_derivatives(expression)), f"model {type(self._model).__name__}"
        known = dict(zip(self._x, self._g, strict=True))
        known |= {
            symbol: self._slopes.get(name) or [0, 0]
            for name, symbol in zip(self._model.parameters, self._p, strict=True)
        }
        components = {}
        known[self._t] = [0, 0]
        for node in unique_pre_traversal(expression):
            if isinstance(node, classes.Indexed) and isinstance(gradient := node.ufl_operands[0], classes.Grad):
                if isinstance(of := gradient.ufl_operands[0], classes.Grad):
                    raise InputError(f"{label}: `{method}` holds a second derivative; write -div(F) as the `flux` F")
                if of not in known:
                    raise InputError(f"{label}: `{method}` holds the derivative of a control, which cannot be honoured")
                components[node] = known[of][int(node.ufl_operands[1][0])]
        return self._replaced(expression, components)

    def _level(self, expression: Any, gradients: Sequence[Any] = ()) -> Any:
        """With these components of gradients at zero, or all of them."""
        return self._replaced(expression, dict.fromkeys(gradients or self._gradients, 0))

    def _replaced(self, expression: Any, known: dict[Any, Any]) -> Any:
        try:
            return ufl.replace(ufl.as_ufl(expression), known)
        except (ArithmeticError, ValueError) as error:
            name = type(self._model).__name__
            raise InputError(f"model {name} is not defined or not smooth where a gradient is zero: {error}") from None

    def _added(self, e: Any) -> Any:
        """e less its value without the states' gradients, with as few terms as can be told."""
        if not holds(e, *self._gradients):
            return classes.Zero()
        if isinstance(e, classes.Sum):
            return sum(map(self._added, e.ufl_operands))
        if isinstance(e, classes.Product | classes.Division):
            first, second = e.ufl_operands
            if not holds(second, *self._gradients):
                return type(e)(self._added(first), second)
            if isinstance(e, classes.Product) and not holds(first, *self._gradients):
                return first * self._added(second)
        return e - self._level(e)


@cache
def traced(kind: type[Model], methods: tuple[str, ...], dimension: int, maps: tuple[str, ...]) -> Transport:
    return Transport(kind, methods, dimension, maps)


def transport_of(model: Model) -> Transport | None:
    """None if the states move by the model's `diffusion` alone."""
    structure: Structure = structure_of(model)
    kind: type = unposed(type(model))
    return traced(kind, structure.methods, structure.dimension, structure.sloping) if structure.dimension else None
