"""What a Hamiltonian's form allows the solvers to assume. Each promise is read off the form itself, so a new term takes
away those that it breaks without anyone having to remember."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.problem.hamiltonian import Hamiltonian, Measures, symbols


@dataclass(frozen=True)
class Promises:
    #: The form is the model's profit and dynamics at each node, less its diffusion, and nothing else. So each state
    #: has one constant matrix, which its costate shares. That is all that the fast kernels can do.
    constant_stiffness: bool
    #: Apart from the maps, a root of the reaction is a steady state, and a wave's growth on it depends on the length
    #: of its wave vector alone.
    dispersion_relation: bool
    #: Apart from the maps, the mirror image of a solution is one too.
    reflections: bool
    #: The parameters that the transport depends on.
    transport_inputs: frozenset[str]
    #: Changes whenever the form does.
    signature: str


@cache
def inspect_form(kind: type[Hamiltonian], model_class: type[Model]) -> Promises:
    model = model_class()
    unknowns, controls = 2 * len(model.states), len(model.controls)
    w = symbols(unknowns + controls + len(model.parameters))
    u, k, p = list(w)[:unknowns], list(w)[unknowns : unknowns + controls], list(w)[unknowns + controls :]
    mesh = w.ufl_function_space().ufl_domain()
    dx, ds = ufl.dx(domain=mesh), ufl.ds(domain=mesh)
    measures = Measures(dx(degree=1), dx(degree=2), lambda name: ds(zlib.crc32(name.encode())))
    hamiltonian = kind(model, "social", u, p)
    form = hamiltonian.form(k, measures)
    _require_plain_controls(kind(model, "social", u, p), k, measures)

    # What the kernels compute, written out apart from `form` and `density` so that a change there is noticed.
    states, costates = hamiltonian.states, hamiltonian.costates
    density = hamiltonian.profit(k) + sum(a * f for a, f in zip(costates, hamiltonian.dynamics(k), strict=True))
    pairs = zip(hamiltonian.diffusion(), states, costates, strict=True)
    diffusion = sum(d * ufl.dot(ufl.grad(state), ufl.grad(costate)) for d, state, costate in pairs)
    is_local = not any(_is_spatial(node) for node in unique_pre_traversal(density))
    is_plain = is_local and form.signature() == (density * measures.nodes - diffusion * measures.cells).signature()

    nodes = [node for integral in form.integrals() for node in unique_pre_traversal(integral.integrand())]
    is_closed = all(integral.integral_type() == "cell" for integral in form.integrals())
    in_diffusion = set(unique_pre_traversal(diffusion))
    return Promises(
        constant_stiffness=is_plain,
        dispersion_relation=is_plain,
        reflections=is_closed and not any(_has_direction(node, w) for node in nodes),
        transport_inputs=frozenset(name for name, x in zip(model.parameters, p, strict=True) if x in in_diffusion),
        signature=form.signature(),
    )


def _require_plain_controls(probe: Any, controls: list[Any], measures: Measures) -> None:
    """The control law and the kernels come from `Hamiltonian` itself. So a subclass may change `form` alone, and may
    not use the controls there outside the density."""
    kind = type(probe)
    methods = (name for name in vars(Hamiltonian) if name != "form" and not name.startswith("__"))
    if changed := [name for name in methods if getattr(kind, name) is not getattr(Hamiltonian, name)]:
        raise InputError(f"{kind.__name__} overrides `{changed[0]}`; terms without derivatives belong in the model")
    probe.density = lambda _: probe.states[0]
    for integral in probe.form(controls, measures).integrals():
        if not set(controls).isdisjoint(unique_pre_traversal(integral.integrand())):
            raise InputError(f"{kind.__name__}.form uses a control outside the density, which the control law misses")


def _is_spatial(node: Any) -> bool:
    is_derivative = isinstance(node, classes.Derivative) and not isinstance(node, classes.VariableDerivative)
    return is_derivative or isinstance(node, classes.GeometricQuantity)


def _has_direction(node: Any, scalars: Any) -> bool:
    """Whether it may single out a direction: a vector made of components, a component of one, or the coordinates."""
    if isinstance(node, classes.Indexed):
        tensor, indices = node.ufl_operands
        return tensor is not scalars and any(isinstance(index, classes.FixedIndex) for index in indices)
    if _is_spatial(node):
        return not isinstance(node, classes.Grad | classes.Div)
    return isinstance(node, classes.ListTensor | classes.Perp | classes.Cross)
