"""The canonical system's weak form, as the derivative of the Hamiltonian.

With states x and costates lambda, Pontryagin's principle reads

    x_t = dH/d(lambda),    lambda_t = rho lambda - dH/dx,

with the controls held fixed in both derivatives (the envelope theorem) and then replaced by their law. The costates'
transport and boundary conditions follow from this for any term of H.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import finat.ufl
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from vegfire.models.base import Model
from vegfire.problem.hamiltonian import Hamiltonian, Measures, inputs, unknowns
from vegfire.problem.implicit import chosen_count
from vegfire.problem.symbols import symbols
from vegfire.stack import firedrake

#: The base of a power counts as zero under this size, as in pointwise.c.
VANISHING_BASE = 1e-100
#: An exponent is whole if the sine of pi times it is under this.
WHOLE_EXPONENT = 1e-12


@dataclass(frozen=True)
class WeakForm:
    """F in  signs u_t + F(u) = 0,  with the signs 1 for states and -1 for costates; dF/du; and the total profit."""

    residual: Any
    jacobian: Any
    profit: Any


def weak_form(
    kind: type[Hamiltonian],
    model: Model,
    regime: str,
    u: Any,
    undershoot: Any,
    scale: Any,
    p: Sequence[Any],
    chosen: Sequence[Any],
    measures: Measures,
) -> WeakForm:
    """`u` is a vector function of the unknowns over their `scale`, and `p` has the regime's inputs. Controls
    without a closed form need what has been `chosen` at u.

    The states in `u` have been raised to their floors, and `undershoot` is the true states less those, so zero or
    negative. The state equations are extended linearly by it.
    """
    space, count = u.function_space(), len(model.states)
    test, zeros = firedrake.TestFunction(space), [0] * count
    physical = [scale[i] * u[i] for i in range(u.ufl_shape[0])]
    weights = [test[i] / scale[i] for i in range(u.ufl_shape[0])]
    states, costates = physical[:count], physical[count:]

    pair, controls = (_placeholder(space, size) for size in (2 * count, len(model.controls)))
    hamiltonian = kind(model, "social", list(pair), p[: len(inputs(model, "social"))])
    form, direction = (
        hamiltonian.form(hamiltonian.held(list(controls)), measures),
        ufl.TestFunction(pair.ufl_function_space()),
    )
    variation = expand_derivatives(ufl.derivative(form, pair, direction))
    law = _control_law(model, regime, [*physical, *p, *chosen])
    actual = {pair: ufl.as_vector([*states, *(costates or zeros)]), controls: law}

    def minus_variation(along: list[Any]) -> Any:
        return expand_derivatives(-ufl.replace(variation, actual | {direction: ufl.as_vector(along)}))

    residual = state_equations = minus_variation([*zeros, *weights[:count]])
    if costates:
        discounting = hamiltonian.p.rho * sum(a * z for a, z in zip(costates, weights[count:], strict=True))
        residual = state_equations + minus_variation([*weights[count:], *zeros]) + discounting * measures.nodes
    earned = form - hamiltonian.softening(list(controls)) * measures.nodes
    return WeakForm(
        residual=_finished(residual + ufl.derivative(state_equations, u, undershoot)),
        jacobian=_finished(ufl.derivative(residual, u, firedrake.TrialFunction(space))),
        profit=_finished(ufl.replace(earned, {pair: ufl.as_vector([*states, *zeros]), controls: law})),
    )


def _placeholder(like: Any, size: int) -> Any:
    element = finat.ufl.VectorElement(like.ufl_element().sub_elements[0], dim=size)
    return ufl.Coefficient(ufl.FunctionSpace(like.ufl_domain(), element))


def _control_law(model: Model, regime: str, arguments: list[Any]) -> Any:
    """As a vector, at the given unknowns and inputs."""
    kind: type = type(model)
    return ufl.replace(_symbolic_law(kind, regime), {symbols(len(arguments)): ufl.as_vector(arguments)})


@cache
def _symbolic_law(kind: type, regime: str) -> Any:
    """Derived once for all meshes, since SymPy may take seconds."""
    model = kind()
    count, chosen = len(unknowns(model, regime)), chosen_count(len(model.controls))
    w = list(symbols(count + len(inputs(model, regime)) + chosen))
    return ufl.as_vector(Hamiltonian(model, regime, w[:count], w[count:-chosen], w[-chosen:]).controls)


def _finished(form: Any) -> Any:
    return map_integrand_dags(_SafePowers(), expand_derivatives(form))


class _SafePowers(MultiFunction):
    """Takes every fractional power of zero or less as zero. Where a control is at its bound, the chain rule multiplies
    such a power, which would be infinite, by the control's derivative, which is zero."""

    expr = MultiFunction.reuse_if_untouched

    def multi_index(self, node: Any) -> Any:
        return node

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        if not isinstance(exponent, classes.ScalarValue):
            is_whole = ufl.lt(abs(ufl.sin(math.pi * exponent)), WHOLE_EXPONENT)
            below_zero = ufl.conditional(is_whole, ufl.cos(math.pi * exponent), 0.0)
            at_zero = ufl.conditional(ufl.eq(exponent, 0), 1.0, 0.0)
            otherwise = ufl.conditional(ufl.lt(base, -VANISHING_BASE), below_zero, at_zero)
        elif float(exponent).is_integer():
            return self.reuse_if_untouched(node, base, exponent)
        else:
            otherwise = 0.0
        size = ufl.exp(exponent * ufl.ln(ufl.max_value(abs(base), VANISHING_BASE)))
        return ufl.conditional(ufl.gt(base, VANISHING_BASE), 1.0, otherwise) * size
