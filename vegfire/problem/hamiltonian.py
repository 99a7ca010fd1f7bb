"""A model as one Hamiltonian in UFL. Everything that vegfire solves is a derivative of it.

`Hamiltonian.form` states the problem, and weak_form.py differentiates that. The other methods are its terms at a single
point, from which pointwise.py compiles the fast kernels.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from types import SimpleNamespace
from typing import Any

import finat.ufl
import ufl
from ufl.algorithms import expand_derivatives

from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.models.loading import describe_fault
from vegfire.problem.maximiser import maximise

#: The planner's regime with the controls left as unknowns, whose equations are the first-order conditions.
FREE = "free"
#: A control counts as optimal if H has a maximum within this share of its size, which is taken as at least the second.
CONTROL_ACCURACY, SMALLEST_CONTROL = 1e-6, 1e-3
#: Added to a control at its bound, so that an infinite slope at zero, as of log or a root, shows its sign.
NUDGE = 1e-60
#: H counts as higher at a bound only by more than this share of its size, which rounding cannot cause.
ROUNDING = 1e-9


def inputs(model: Model, regime: str) -> tuple[str, ...]:
    """What a regime needs at each point beside its unknowns: the parameters, and a tax or effort if it imposes one."""
    imposed = {"tax": model.costate_names(), "effort": tuple(model.controls)}.get(regime, ())
    return (*model.parameters, *(f"{regime}:{name}" for name in imposed))


def unknowns(model: Model, regime: str) -> tuple[str, ...]:
    """The states, followed by the costates if a planner sets the controls."""
    costates = model.costate_names() if regime in ("social", FREE) else ()
    return (*model.states, *costates, *(model.controls if regime == FREE else ()))


@cache
def symbols(count: int) -> Any:
    """A vector of functions in the plane, on no particular mesh. They are quadratic, so UFL keeps their derivatives."""
    mesh = ufl.Mesh(finat.ufl.VectorElement("P", ufl.triangle, 1))
    return ufl.Coefficient(ufl.FunctionSpace(mesh, finat.ufl.VectorElement("P", ufl.triangle, 2, dim=count)))


@dataclass(frozen=True)
class Measures:
    """What a Hamiltonian integrates over. `nodes` is the lumped rule, for terms without derivatives; `cells` is for
    terms with them; `boundary(name)` is a side of a box or a named curve of a mesh."""

    nodes: Any
    cells: Any
    boundary: Callable[[str], Any]


class Hamiltonian:
    """The current-value Hamiltonian: the profit, plus the costates times the states' rates of change.

    `u` and `p` are UFL scalars in the order of `unknowns` and `inputs`, in the model's own units.
    """

    def __init__(self, model: Model, regime: str, u: Sequence[Any], p: Sequence[Any]) -> None:
        self.model, self.regime = model, regime
        count, given = len(model.states), len(model.parameters)
        self.p = SimpleNamespace(**dict(zip(model.parameters, p, strict=False)))
        self.imposed = list(p[given:])
        self.u = [ufl.variable(x) for x in u]
        self.states = self.u[:count]
        self.costates = self.imposed if regime == "tax" else self.u[count : 2 * count] or [0.0] * count

    def form(self, controls: Sequence[Any], measures: Measures) -> Any:
        """The Hamiltonian of the whole domain. Diffusion is integrated by parts, so nothing crosses the boundary."""
        pairs = zip(self.diffusion(), self.states, self.costates, strict=True)
        transport = sum(d * ufl.dot(ufl.grad(state), ufl.grad(costate)) for d, state, costate in pairs)
        return self.density(controls) * measures.nodes - transport * measures.cells

    def dynamics(self, controls: Sequence[Any]) -> list[Any]:
        return self._ordered("dynamics", self.model.states, self._point(controls), self.p)

    def diffusion(self) -> list[Any]:
        return self._ordered("diffusion", self.model.states, self.p)

    def profit(self, controls: Sequence[Any]) -> Any:
        return self._scalar("profit", self._ask("profit", self._point(controls), self.p))

    def density(self, controls: Sequence[Any]) -> Any:
        """The terms without transport, which are all that the controls enter."""
        return self.profit(controls) + sum(a * f for a, f in zip(self.costates, self.dynamics(controls), strict=True))

    def bounds(self) -> list[tuple[Any, Any]]:
        """Each control's lower and upper bound; None where there is none."""

        def bound(x: float | str) -> Any:
            return getattr(self.p, x) if isinstance(x, str) else ufl.as_ufl(float(x)) if math.isfinite(x) else None

        return [(bound(control.lower), bound(control.upper)) for control in self.model.controls.values()]

    def clamp(self, controls: Sequence[Any]) -> list[Any]:
        clamped = []
        for k, (lower, upper) in zip(controls, self.bounds(), strict=True):
            k = k if lower is None else ufl.max_value(k, lower)
            clamped.append(k if upper is None else ufl.min_value(k, upper))
        return clamped

    def stated_controls(self) -> list[Any] | None:
        """The controls as the regime or the model gives them; None if they have to be derived."""
        if self.regime == "effort":
            return self.imposed
        if self.regime == FREE:
            return self.u[2 * len(self.states) :]
        if self.regime == "open-access":
            if (controls := self.open_access_controls()) is None:
                raise InputError(f"model {type(self.model).__name__} defines no open_access_control")
            return controls
        costate = SimpleNamespace(**dict(zip(self.model.states, map(ufl.as_ufl, self.costates), strict=True)))
        if self._ask("optimal_control", self._point(()), costate, self.p) is None:
            return None
        return self._ordered("optimal_control", self.model.controls, self._point(()), costate, self.p)

    def open_access_controls(self) -> list[Any] | None:
        if self._ask("open_access_control", self._point(()), self.p) is None:
            return None
        return self._ordered("open_access_control", self.model.controls, self._point(()), self.p)

    @cached_property
    def controls(self) -> list[Any]:
        """The control law of the regime, within the bounds."""
        stated = self.stated_controls()
        if stated is None:
            return maximise(self)
        return stated if self.regime == FREE else self.clamp(stated)

    def rates(self) -> list[Any]:
        """dH/d(costate), then rho costate - dH/d(state), the controls held fixed (the envelope theorem)."""
        rates = self.dynamics(self.controls)
        if self.regime not in ("social", FREE):
            return rates
        # Fresh variables hide the controls' dependence on the states from this derivative, but not from later ones.
        fresh = Hamiltonian(self.model, self.regime, self.u, list(vars(self.p).values()))
        density = fresh.density(self.controls)
        rates += [
            self.p.rho * costate - _derivative(density, state)
            for state, costate in zip(fresh.states, self.costates, strict=True)
        ]
        return rates + [_derivative(density, k) for k in self.controls if self.regime == FREE]

    def jacobian(self) -> list[list[Any]]:
        return [[_derivative(rate, x) for x in self.u] for rate in self.rates()]

    def optimality(self) -> list[Any]:
        """For each control: its distance to its nearer bound; then for each, 1 if it maximises H with the others held,
        else 0; then the second derivatives of H in the controls, row by row."""
        if self.regime == FREE:
            return [0.0] * len(self.controls) * (2 + len(self.controls))
        controls = [ufl.variable(k + NUDGE) for k in self.controls]
        slopes = [_derivative(self.density(controls), k) for k in controls]
        room, verdicts = zip(*map(self._verdict, range(len(controls))), strict=True)
        return [*room, *verdicts, *(_derivative(slope, k) for slope in slopes for k in controls)]

    def _verdict(self, i: int) -> tuple[Any, Any]:
        """H must fall on both sides of control i, where its bounds leave room, and be no higher at either bound."""

        def moved(value: Any) -> tuple[Any, Any, Any]:
            """H, and its first two derivatives, with the control at this value."""
            k = ufl.variable(value)
            density = self.density([k if j == i else other + NUDGE for j, other in enumerate(self.controls)])
            return density, _derivative(density, k), _derivative(_derivative(density, k), k)

        k, room, verdict = self.controls[i], ufl.as_ufl(1.0), ufl.as_ufl(1.0)
        step, best = CONTROL_ACCURACY * (abs(k) + SMALLEST_CONTROL), moved(k + NUDGE)[0]
        rounding = ROUNDING * (abs(best) + abs(self.profit(self.controls)))
        for side, bound in zip((-1, 1), self.bounds()[i], strict=True):
            falls = ufl.le(side * moved(k + side * step)[1], 0)
            if bound is not None:
                there, _, curvature = moved(bound - side * NUDGE)
                # A fractional power of a negative number is taken as zero. That is no gain, and it has no curvature.
                gains = ufl.And(ufl.gt(there - best, rounding), ufl.gt(abs(curvature), 0))
                verdict *= ufl.conditional(ufl.And(gains, ufl.gt(side * (bound - k), step)), 0.0, 1.0)
                falls, room = ufl.Or(falls, ufl.le(side * (bound - k), step)), ufl.min_value(room, side * (bound - k))
            verdict *= ufl.conditional(falls, 1.0, 0.0)
        return room, verdict

    def _point(self, controls: Sequence[Any]) -> SimpleNamespace:
        names = (*self.model.states, *self.model.controls)
        return SimpleNamespace(**dict(zip(names, (*self.states, *controls), strict=False)))

    def _ask(self, method: str, *arguments: Any) -> Any:
        function = getattr(self.model, method)
        try:
            return function(*arguments)
        except Exception as error:
            fault = describe_fault(error, function.__code__.co_filename).replace("'types.SimpleNamespace' object", "it")
            raise InputError(f"{fault} (in `{method}`, which must be written in UFL)") from error

    def _scalar(self, method: str, value: Any) -> Any:
        if not isinstance(value, int | float) and getattr(value, "ufl_shape", None) != ():
            raise InputError(f"{type(self.model).__name__}.{method} gave {value!r} where a scalar was expected")
        return ufl.as_ufl(value)

    def _ordered(self, method: str, names: Mapping[str, Any], *arguments: Any) -> list[Any]:
        answer = self._ask(method, *arguments)
        demand = f"{type(self.model).__name__}.{method} must return a dictionary of {', '.join(names)}"
        if not isinstance(answer, Mapping):
            raise InputError(demand)
        faults = [f"has the unknown key {key!r}" for key in answer if key not in names]
        if faults := faults + [f"lacks {name!r}" for name in names if name not in answer]:
            raise InputError(f"{demand}, but it {' and '.join(faults)}")
        return [self._scalar(method, answer[name]) for name in names]


def _derivative(expression: Any, variable: Any) -> Any:
    return expand_derivatives(ufl.diff(ufl.as_ufl(expression), variable))
