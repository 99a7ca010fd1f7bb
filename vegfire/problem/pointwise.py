"""A model's canonical system at arrays of points, compiled from its Hamiltonian by Firedrake's form compiler."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from vegfire import compiled
from vegfire.arrays import Array
from vegfire.disk import replacing
from vegfire.models.base import Model
from vegfire.problem import hamiltonian, implicit
from vegfire.problem.optimality import optimality
from vegfire.problem.quantities import quantities_at, quantity_names
from vegfire.stack import firedrake

#: How far above its lower bound a state is raised before the model sees it, relative to its scale.
FLOOR = 1e-9
#: A floor that is as good as the bound itself, even under a root, and at which the kernels' powers still hold.
AT_BOUND = 1e-90
#: The dynamics may take a state this far through its lower bound, in scaled units. That is the usual tolerance.
MOST_OVERDRAFT = 1e-4
#: Stands for a lower bound of minus infinity, which the kernels cannot hold. Any bound under `UNBOUNDED` is none.
NO_BOUND, UNBOUNDED = -1e300, -1e100
#: Several controls are at a maximum if no eigenvalue of H's Hessian, scaled to a unit diagonal, is above this.
FLAT_CURVATURE = 1e-8
#: The functions of pointwise.c that solvers spend their time in.
_HOT = ("linearise", "outcome", "chosen")
#: The modules that derive the kernels, so that a change in one empties the cache.
_GENERATORS = ("pointwise", "hamiltonian", "optimality", "implicit", "maximiser", "power_domain", "power_laws")


@dataclass(frozen=True)
class Pointwise:
    """The reaction terms of one regime. Unknowns are arrays (points, unknowns), divided by `scale`.

    `values` has a number for each input; `fields` overrides some of them with one value for each point.
    """

    model: Model
    regime: str
    scale: Array
    values: dict[str, float]
    fields: dict[str, Array] = field(default_factory=dict)
    floor: float = FLOOR

    @staticmethod
    def joined(reactions: Sequence[Pointwise], count: int) -> Pointwise:
        """One for the points of all in turn. Each has `count` of them, and they differ in their inputs alone."""
        first = reactions[0]
        names = hamiltonian.inputs(first.model, first.regime)
        varying = (name for name in names if any(x.values.get(name) != first.values.get(name) for x in reactions))
        fields = {name: np.repeat([x.values[name] for x in reactions], count) for name in varying}
        fields |= {name: np.concatenate([x.fields[name] for x in reactions]) for name in first.fields}
        return replace(first, fields=fields)

    def raised(self, name: str, step: float) -> Pointwise:
        """With so much added to an input at every point."""
        fields = self.fields | ({name: self.fields[name] + step} if name in self.fields else {})
        return replace(self, values=self.values | {name: self.values[name] + step}, fields=fields)

    @cached_property
    def _arguments(self) -> tuple[Any, ...]:
        names = hamiltonian.inputs(self.model, self.regime)
        columns = np.array([names.index(name) for name in self.fields], np.int64)
        fields = np.array(list(self.fields.values()), float)
        return compiled.bound(self.scale, self.lower + self.floor, self.numbers, len(self.fields), columns, fields)

    @property
    def states(self) -> int:
        return len(self.model.states)

    @property
    def numbers(self) -> Array:
        """`values` in the order of the inputs."""
        return np.array([self.values.get(name, 0.0) for name in hamiltonian.inputs(self.model, self.regime)], float)

    @property
    def lower(self) -> Array:
        """The states' lower bounds, scaled; finite, since the kernels assume there is no infinity."""
        bounds = np.array([state.lower for state in self.model.states.values()])
        return np.maximum(bounds / self.scale[: self.states], NO_BOUND)

    @property
    def signs(self) -> Array:
        """1 for states and -1 for costates: `linearise` gives the rates times these."""
        return np.where(np.arange(len(self.scale)) < self.states, 1.0, -1.0)

    def linearise(self, u: Array, rates: Array | None = None, blocks: Array | None = None) -> tuple[Array, Array]:
        """The signed rates, and their Jacobian at each point."""
        rates = np.empty(u.shape) if rates is None else rates
        blocks = np.empty((*u.shape, u.shape[-1])) if blocks is None else blocks
        self._call("linearise", u, rates, blocks)
        return rates, blocks

    def outcome(self, u: Array) -> Array:
        """The controls, then the profit."""
        return self._plain("outcome", u, len(self.model.controls) + 1)

    def quantities(self, u: Array) -> Array:
        """The model's own, in the order of `quantity_names`."""
        count = len(quantity_names(self.model))
        return self._plain("quantities", u, count) if count else np.zeros((len(u), 0))

    def salvage(self, u: Array) -> tuple[Array, Array, Array]:
        """Its value, its gradient in the states and its Hessian, in the model's units."""
        s = self.states
        value, gradient, hessian = np.split(self._plain("salvage", u, 1 + s + s * s), [1, 1 + s], 1)
        return value[:, 0], gradient, hessian.reshape(-1, s, s)

    def diffusion(self, count: int = 1) -> Array:
        """With each state at its scale, as are the `speeds`."""
        return self._coefficients(np.ones((count, len(self.scale))))[0]

    def speeds(self, count: int = 1) -> Array:
        return self._coefficients(np.ones((count, len(self.scale))))[1]

    def control_bounds(self, u: Array) -> tuple[Array, Array]:
        """The lower ones and the upper ones; beyond `UNBOUNDED` where there is none."""
        low, high = self._coefficients(u)[2:]
        return low, high

    @property
    def is_implicit(self) -> bool:
        """Whether the controls have no closed form."""
        return _source(type(self.model), self.regime)[1]["X"] > 0  # type: ignore[arg-type]

    def chosen(self, u: Array) -> Array:
        """What a weak form needs of such controls; see implicit.py."""
        return self._plain("chosen", u, implicit.chosen_count(len(self.model.controls)))

    def optimality(self, u: Array) -> tuple[np.ndarray, np.ndarray]:
        """At each point, whether the controls maximise H within their bounds; and for each control, whether a bound is
        active."""
        count = len(self.model.controls)
        room, verdicts, curvatures = np.split(self._plain("optimality", u, count * (2 + count)), [count, 2 * count], 1)
        optimal, active = (verdicts == 1).all(1) & np.isfinite(room).all(1), room <= 0
        if count > 1:  # each control may be the best by itself at a saddle of H
            with np.errstate(all="ignore"):
                hessians = curvatures.reshape(-1, count, count)
                units = np.where(active, 0, abs(np.einsum("nii->ni", hessians)) ** -0.5)
                normalised = np.nan_to_num(hessians * units[:, None] * units[:, :, None], posinf=0, neginf=0)
            optimal &= np.linalg.eigvalsh(normalised)[:, -1] <= FLAT_CURVATURE
        return optimal, active

    def balance(self, u: Array) -> tuple[Array, Array]:
        """The signed rates, and the size of the terms in each: what it changes by if every unknown is doubled.

        A state counts as at least its scale. A costate does not, since near zero it can change a control without limit.
        """
        rates, blocks = self.linearise(u)
        is_state = self.signs > 0
        return rates, np.einsum("nij,nj->ni", abs(blocks), abs(u) + is_state) + self.values["rho"] * is_state

    def overdrafts(self, u: Array, time: float) -> Array:
        """How far the dynamics have taken each state through its lower bound: its depth under it, but no more than
        it loses in this `time` at the bound itself. So the ripples of a mesh around a dead state do not count."""
        depths = np.maximum(self.lower - u[:, : self.states], 0)
        if not depths.any():
            return depths
        at_bound = np.c_[np.maximum(u[:, : self.states], self.lower), u[:, self.states :]]
        with np.errstate(all="ignore"):
            losses = -time * replace(self, floor=AT_BOUND).linearise(at_bound)[0][:, : self.states]
        return np.clip(np.nan_to_num(losses), 0, depths)

    def continued_profit(self, u: Array) -> Array:
        """What the profit would gain if it went on linearly under the states' floors, as the dynamics do. Only with
        that are the equations there those of an optimum."""
        s = self.states
        if not (deficits := np.minimum(u[:, :s] - self.lower - self.floor, 0)).any():
            return np.zeros(len(u))
        (rates, blocks), units = self.linearise(u), self.scale[:s] * self.scale[s:]
        slopes = units * (rates + self.values["rho"] * u)[:, s:] - np.einsum(
            "ni,nij->nj", units * u[:, s:], blocks[:, :s, :s]
        )
        return (slopes * deficits).sum(1)

    def _coefficients(self, u: Array) -> list[Array]:
        s, controls = self.states, len(self.model.controls)
        return np.split(self._plain("coefficients", u, 2 * (s + controls)), [s, 2 * s, 2 * s + controls], 1)

    def _plain(self, name: str, u: Array, width: int) -> Array:
        values = np.empty((len(u), width))
        self._call(name, u, values)
        return values

    def _call(self, name: str, u: Array, *outputs: Array) -> None:
        assert u.shape[1:] == self.scale.shape and all(len(x) == len(u) for x in self.fields.values())
        call = _library(type(self.model), self.regime, name in _HOT)  # type: ignore[arg-type]
        call(name, len(u), np.ascontiguousarray(u), *self._arguments, *outputs)


@cache
def _library(kind: type[Model], regime: str, is_hot: bool) -> Callable[..., None]:
    """The regime with free controls only serves to find flat states, so none of it is worth optimising."""
    source, macros = _source(kind, regime)  # type: ignore[arg-type]
    is_worth_it = is_hot and regime != hamiltonian.FREE
    return compiled.load(source, macros | {"HOT": int(is_hot)}, sees_nan=macros["X"] > 0, is_hot=is_worth_it)


@cache
def _source(kind: type[Model], regime: str) -> tuple[str, dict[str, int]]:
    """pointwise.c with the model's kernels, and its macros. X is 0 unless Newton's method finds the controls."""
    model, here = kind(), Path(__file__)
    count, inputs = len(hamiltonian.unknowns(model, regime)), len(hamiltonian.inputs(model, regime))
    kernels, controls = _kernels(model, regime, count, inputs), len(model.controls)
    is_implicit = "local_kernel" in kernels
    kernels += here.with_name("implicit.c").read_text() * is_implicit
    source, chosen = here.with_suffix(".c").read_text().replace("KERNELS", kernels), implicit.chosen_count(controls)
    sizes = {"M": count, "P": inputs, "S": len(model.states), "K": controls, "Q": len(quantity_names(model))}
    return source, sizes | {"X": chosen * is_implicit}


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
    if found := quantities_at(model, [*h.states, *h.controls], h.inputs):
        outputs["quantities"] = list(found.values())
    if h.closed_form is None:
        outputs["local"] = implicit.local_model(h, chosen)
    source = ""
    for name, entries in outputs.items():
        # The extra last entry keeps `w` among the kernel's arguments even if nothing else depends on it.
        vector = ufl.as_vector([*entries, w[0]])
        kernel = tsfc.compile_expression_dual_evaluation(vector, element(len(vector)), domain=point, name=name)
        code = loopy.generate_code_v2(kernel.ast).device_code()
        source += code.replace(f"void {name}(", f"INLINE void {name}_kernel(") + "\n"
    source = source.replace("  for (", '  _Pragma("GCC unroll 256") for (')
    with suppress(OSError), replacing(cached) as temporary:
        temporary.write_text(source)
    return source
