"""What a Hamiltonian's form allows the solvers to assume. Each promise is read off the form itself, so a new term takes
away those that it breaks without anyone having to remember."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import ufl

from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.problem.hamiltonian import Hamiltonian, Measures, inputs
from vegfire.problem.structure import TIME, structure_of
from vegfire.problem.symbols import has_direction, holds, symbols
from vegfire.problem.transport import transport_of


@dataclass(frozen=True)
class Promises:
    #: Beside the terms at the nodes, each state has one constant matrix, and its costate has the adjoint. That is all
    #: that the fast kernels can do.
    constant_stiffness: bool
    #: Apart from the maps, a root of the reaction is a steady state, and a wave's growth on it depends on the length
    #: of its wave vector alone. Short waves decay.
    dispersion_relation: bool
    #: Apart from the fields at the nodes, the mirror image of a solution is one too.
    reflections: bool
    #: The parameters that the transport depends on.
    transport_inputs: frozenset[str]
    #: The maps of which only the gradient counts.
    slopes_only: frozenset[str]
    #: Changes whenever the form does.
    signature: str

    def without_space(self) -> Promises:
        """On a single node no transport acts, and the only wave is the flat one."""
        return replace(self, constant_stiffness=True, dispersion_relation=True, transport_inputs=frozenset())


@cache
def inspect_form(kind: type[Hamiltonian], model_class: type[Model]) -> Promises:
    model, structure = model_class(), structure_of(model_class)
    unknowns, controls = 2 * len(model.states), len(model.controls)
    w = symbols(unknowns + controls + len(inputs(model, "social")), structure.dimension or 2)
    u, k, p = list(w)[:unknowns], list(w)[unknowns : unknowns + controls], list(w)[unknowns + controls :]
    mesh = w.ufl_function_space().ufl_domain()
    dx, ds = ufl.dx(domain=mesh), ufl.ds(domain=mesh)
    measures = Measures(dx(degree=1), dx(degree=2), lambda name: ds(zlib.crc32(name.encode())), 1)
    hamiltonian, transport = kind(model, "social", u, p), transport_of(model)
    form = hamiltonian.form(k, measures)
    _require_plain_controls(kind(model, "social", u, p), k, measures)

    is_usual = kind.form is Hamiltonian.form
    is_closed = all(integral.integral_type() == "cell" for integral in form.integrals())
    is_diffusion = transport is None or all(map(transport.is_diffusion, range(len(model.states))))
    is_uniform = not (structure.is_open or structure.sloping or structure.has_means or structure.immobile)
    if transport is not None and is_usual:
        is_directed = transport.has_direction
    else:
        is_directed = any(has_direction(integral.integrand(), w) for integral in form.integrals())
    terms = [x.integrand() for x in form.integrals()] + [
        x for pair in hamiltonian.bounds() for x in pair if x is not None
    ]
    moving = ufl.as_ufl(hamiltonian.transport(measures))
    return Promises(
        constant_stiffness=is_usual and (transport is None or transport.is_linear),
        dispersion_relation=is_usual and is_diffusion and is_uniform,
        reflections=is_closed and not is_directed,
        transport_inputs=frozenset(
            name for name in (*model.parameters, TIME) if holds(moving, hamiltonian.inputs.get(name))
        ),
        slopes_only=frozenset(x for x in structure.sloping if not any(holds(t, hamiltonian.inputs[x]) for t in terms)),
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
    if any(holds(integral.integrand(), *controls) for integral in probe.form(controls, measures).integrals()):
        raise InputError(f"{kind.__name__}.form uses a control outside the density, which the control law misses")
