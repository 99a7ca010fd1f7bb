"""Compiling a model's Hamiltonian at one point into the kernels of pointwise.c, by Firedrake's form compiler."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from vegfire import compiled
from vegfire.disk import replacing
from vegfire.models.base import Model
from vegfire.problem import constraint_kernels, hamiltonian, implicit
from vegfire.problem.constraint_kernels import gauged_in, pressing_in, priced_in
from vegfire.problem.optimality import optimality
from vegfire.problem.quantities import quantities_at, quantity_names
from vegfire.problem.shared_powers import with_shared_powers
from vegfire.stack import firedrake

#: The modules that derive the kernels, so that a change in one empties the cache.
_GENERATORS = (
    *("kernels", "hamiltonian", "optimality", "implicit", "maximiser", "power_domain", "power_laws"),
    *("constraint_terms", "constraint_kernels", "shared_powers"),
)


@cache
def library(kind: type[Model], regime: str, is_hot: bool, is_busy: bool = False) -> Callable[..., None]:
    """The hot functions, or the others, which are only optimised if they are to be busy. The regime with free controls
    only serves to find flat states, so none of it is worth optimising."""
    source, macros = source_of(kind, regime)  # type: ignore[arg-type]
    is_worth_it = (is_hot or is_busy) and regime != hamiltonian.FREE
    sees_nan = bool(macros["X"] or macros["PRICES"])
    return compiled.load(source, macros | {"HOT": int(is_hot)}, sees_nan=sees_nan, is_hot=is_worth_it)


@cache
def source_of(kind: type[Model], regime: str) -> tuple[str, dict[str, int]]:
    """pointwise.c with the model's kernels, and its macros. X is 0 unless Newton's method finds the controls."""
    model, here = kind(), Path(__file__)
    count, inputs = len(hamiltonian.unknowns(model, regime)), len(hamiltonian.inputs(model, regime))
    kernels, controls = _kernels(model, regime, count, inputs), len(model.controls)
    is_implicit = "local_kernel" in kernels
    kernels += here.with_name("implicit.c").read_text() * is_implicit
    source = here.with_name("pointwise.c").read_text().replace("KERNELS", kernels)
    if priced_in(model, regime):
        source += f"#if HOT\n{here.with_name('rationing.c').read_text()}#endif\n"
    sizes = {"M": count, "P": inputs, "S": len(model.states), "K": controls, "Q": len(quantity_names(model))}
    kinds = {"PRICES": priced_in(model, regime), "GAUGES": gauged_in(model), "PRESSURES": pressing_in(model, regime)}
    sizes |= {name: len(x) for name, x in kinds.items()} | {"SLOPES": len(model.parameters) * (regime == "social")}
    return source, sizes | {"X": implicit.chosen_count(controls) * is_implicit}


def _kernels(model: Model, regime: str, count: int, inputs: int) -> str:
    """C for one point. It is cached on disk under the signature of the model's UFL, since deriving it takes seconds."""
    import finat.ufl
    import loopy
    import tsfc
    import ufl
    from pyop2.configuration import configuration

    def element(width: int) -> Any:
        return finat.ufl.VectorElement("DG", ufl.interval, 0, dim=width)

    point = ufl.Mesh(finat.ufl.VectorElement("P", ufl.interval, 1))
    controls = len(model.controls)
    w = list(ufl.Coefficient(ufl.FunctionSpace(point, element(count + inputs + implicit.chosen_count(controls)))))
    chosen, k = w[count + inputs :], w[-controls:]
    h = hamiltonian.Hamiltonian(model, regime, w[:count], w[count : count + inputs], chosen)
    coefficients = [*h.diffusion(), *h.speeds(), *implicit.finite_bounds(h)]
    stated = [
        *quantities_at(model, [*h.states, *k], h.inputs).values(),
        *h.dynamics(k),
        h.profit(k),
        h.softening(k),
        *(h.constraints.slack(x, k) for x in h.structure.constraints),
        h.statement.salvage(),
        *coefficients,
        *h.where_acting(h.stated_controls() or k, 0.0),
    ]
    tests = ufl.TestFunction(ufl.FunctionSpace(point, element(len(stated))))
    signature = (ufl.dot(ufl.as_vector(stated), tests) * ufl.dx).signature()
    generators = (Path(__file__).with_name(f"{name}.py").read_text() for name in _GENERATORS)
    key = [signature, regime, str(count), firedrake.__file__, *generators]
    cached = Path(configuration["cache_dir"], "vegfire", hashlib.sha256("\n".join(key).encode()).hexdigest() + ".c")
    with suppress(OSError):
        return cached.read_text()

    outputs = {
        "rates": [*h.rates(), *(entry for row in h.jacobian() for entry in row)],
        "outcome": [*h.controls, h.profit(h.controls)],
        "optimality": optimality(h),
        "coefficients": coefficients,
        "salvage": h.salvage(),
    }
    if regime == "social":
        outputs["hamiltonian"] = h.maximised()
    if found := quantities_at(model, [*h.states, *h.controls], h.inputs):
        outputs["quantities"] = list(found.values())
    outputs |= {name: entries for name, entries in constraint_kernels.outputs(h).items() if entries}
    if h.closed_form is None:
        outputs["local"] = implicit.local_model(h, chosen)
    source = ""
    for name, entries in outputs.items():
        # The extra last entry keeps `w` among the kernel's arguments even if nothing else depends on it.
        vector = with_shared_powers(ufl.as_vector([*entries, w[0]]))
        kernel = tsfc.compile_expression_dual_evaluation(vector, element(len(vector)), domain=point, name=name)
        code = loopy.generate_code_v2(kernel.ast).device_code()
        source += code.replace(f"void {name}(", f"INLINE void {name}_kernel(") + "\n"
    source = source.replace("  for (", '  _Pragma("GCC unroll 256") for (')
    with suppress(OSError), replacing(cached) as temporary:
        temporary.write_text(source)
    return source
