"""UFL's symbols on no particular mesh, and questions about expressions in them."""

from __future__ import annotations

from functools import cache
from typing import Any

import finat.ufl
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal


@cache
def _mesh(dimension: int) -> Any:
    return ufl.Mesh(finat.ufl.VectorElement("P", ufl.triangle if dimension == 2 else ufl.interval, 1))


@cache
def symbols(count: int, dimension: int = 2) -> Any:
    """A vector of functions. They are quadratic, so UFL keeps their derivatives."""
    element = finat.ufl.VectorElement("P", _mesh(dimension).ufl_cell(), 2, dim=count)
    return ufl.Coefficient(ufl.FunctionSpace(_mesh(dimension), element))


def new_scalars(count: int, dimension: int) -> list[Any]:
    """The same as separate functions, which can be replaced one by one."""
    space = ufl.FunctionSpace(_mesh(dimension), finat.ufl.FiniteElement("P", _mesh(dimension).ufl_cell(), 2))
    return [ufl.Coefficient(space) for _ in range(count)]


def derivative(expression: Any, variable: Any) -> Any:
    return expand_derivatives(ufl.diff(ufl.as_ufl(expression), variable))


def holds(expression: Any, *parts: Any) -> bool:
    return not set(parts).isdisjoint(unique_pre_traversal(expression))


def is_zero(expression: Any) -> bool:
    return isinstance(expression, classes.Zero)


def is_spatial_derivative(node: Any) -> bool:
    return isinstance(node, classes.Derivative) and not isinstance(node, classes.VariableDerivative)


def has_direction(expression: Any, scalars: Any = None) -> bool:
    """Whether it may single out a direction: by a vector made of components, a component of one, or the coordinates.
    The vector of `scalars` is none in space."""

    def is_directed(node: Any) -> bool:
        if isinstance(node, classes.Indexed):
            tensor, indices = node.ufl_operands
            return tensor is not scalars and any(isinstance(index, classes.FixedIndex) for index in indices)
        if is_spatial_derivative(node):
            return not isinstance(node, classes.Grad | classes.Div)
        return isinstance(node, classes.GeometricQuantity | classes.ListTensor | classes.Perp | classes.Cross)

    return any(map(is_directed, unique_pre_traversal(expression)))
