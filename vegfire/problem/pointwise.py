"""A model's canonical system at arrays of points, evaluated by compiled kernels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from vegfire import compiled
from vegfire.arrays import Array, Index, Mask
from vegfire.models.base import Model
from vegfire.problem import hamiltonian, implicit
from vegfire.problem.constraint_kernels import gauged_in, pressing_in, priced_in
from vegfire.problem.edges import Edges
from vegfire.problem.kernels import library, source_of
from vegfire.problem.quantities import quantity_names
from vegfire.problem.rationing import Market, Rationing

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
_HOT = ("linearise", "outcome", "slopes", "chosen", "slacks", "bordered", "clear")
#: Those that run on every interval of a finished path. On so many points they are worth the time to optimise them.
_ALONG_PATH, MANY_POINTS = ("optimality", "quantities"), 20_000
#: Those that do not depend on the controls.
_WITHOUT_CONTROLS = ("coefficients", "salvage", "gauges")
#: Those that are evaluated in each patch of an edge.
_BY_PATCHES = ("linearise", "outcome", "slopes", "quantities", "pressures", "optimality")


@dataclass(frozen=True)
class Pointwise:
    """The reaction terms of one regime. Unknowns are arrays (points, unknowns), divided by `scale`.

    `values` has a number for each input; `fields` overrides some of them with one value for each point. With a `market`
    the points are whole fields on it, one after another, and whatever depends on the controls is collective. Points on
    `edges` get the mean over their patches.
    """

    model: Model
    regime: str
    scale: Array
    values: dict[str, float]
    fields: dict[str, Array] = field(default_factory=dict)
    floor: float = FLOOR
    market: Market | None = None
    edges: Edges | None = None

    @staticmethod
    def joined(reactions: Sequence[Pointwise], count: int) -> Pointwise:
        """One for the points of all in turn. Each has `count` of them, and they differ in their inputs alone."""
        first = reactions[0]
        names = hamiltonian.inputs(first.model, first.regime)
        varying = (name for name in names if any(x.values.get(name) != first.values.get(name) for x in reactions))
        fields = {name: np.repeat([x.values[name] for x in reactions], count) for name in varying}
        fields |= {name: np.concatenate([x.fields[name] for x in reactions]) for name in first.fields}
        edges = first.edges and Edges.joined([x.edges for x in reactions if x.edges], count)
        return replace(first, fields=fields, edges=edges)

    def parts(self, count: int) -> list[Pointwise]:
        """The reverse: one for each of so many equal runs of points."""
        rows = {name: x.reshape(count, -1) for name, x in self.fields.items()}
        return [replace(self, fields={name: x[k] for name, x in rows.items()}) for k in range(count)]

    def raised(self, name: str, step: float) -> Pointwise:
        """With so much added to an input at every point."""
        fields = self.fields | ({name: self.fields[name] + step} if name in self.fields else {})
        edges = self.edges
        edges = edges.giving({name: edges.inputs[name] + step}) if edges and name in edges.inputs else edges
        return replace(self, values=self.values | {name: self.values.get(name, 0.0) + step}, fields=fields, edges=edges)

    def of_points(self, points: Index, inputs: dict[str, Array]) -> Pointwise:
        """For these of its points alone, with other values of some inputs."""
        fields = {name: x[points] for name, x in self.fields.items() if name not in inputs}
        return replace(self, fields=fields | inputs, market=None, edges=None)

    @cached_property
    def _in_patches(self) -> Pointwise:
        assert self.edges is not None
        return self.of_points(self.edges.points, self.edges.inputs)

    @cached_property
    def _arguments(self) -> tuple[Any, ...]:
        names = hamiltonian.inputs(self.model, self.regime)
        columns = np.array([names.index(name) for name in self.fields], np.int64)
        return compiled.bound(self.scale, self.lower + self.floor, self.numbers, len(self.fields), columns, self._table)

    @cached_property
    def _table(self) -> Array:
        return np.array(list(self.fields.values()), float)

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
        if self.price_names and self.price_names[0] not in self.fields:
            return self.cleared(u).linearise(u, rates, blocks)
        self._call("linearise", u, rates, blocks)
        if self.shared_prices < len(self.price_names):
            blocks += self.answers(u)
        return rates, blocks

    def outcome(self, u: Array) -> Array:
        """The controls, then the profit."""
        return self._plain("outcome", u, len(self.model.controls) + 1)

    def slopes(self, u: Array, steps: Array) -> Array:
        """The derivatives of the planner's H in the parameters, as differences over these steps. Transport and the
        penalty of a constraint are left out."""
        self._call("slopes", u, values := np.empty((len(u), len(self.model.parameters))), given=[steps])
        return values

    def quantities(self, u: Array) -> Array:
        """The model's own, in the order of `quantity_names`."""
        count = len(quantity_names(self.model))
        return self._plain("quantities", u, count) if count else np.zeros((len(u), 0))

    def gauges(self, u: Array) -> tuple[Array, Array, Array]:
        """The quantities that are `gauged_in` the model, with their gradients and Hessians in the scaled states. Under
        a floor they go on linearly."""
        s, scale = self.states, self.scale[: self.states]
        found = self._plain("gauges", u, len(gauged_in(self.model)) * (1 + s + s * s)).reshape(
            len(u), -1, 1 + s + s * s
        )
        gradients, hessians = found[..., 1 : 1 + s] * scale, found[..., 1 + s :].reshape(len(u), -1, s, s)
        deficits = np.minimum(u[:, None, :s] - self.lower - self.floor, 0)
        return found[..., 0] + (gradients * deficits).sum(-1), gradients, hessians * np.outer(scale, scale)

    def multipliers(self, u: Array) -> dict[str, Array]:
        """By name, those of the constraints on the controls. A price is that before any weight of a region."""
        cleared, pressing = self.cleared(u), [x.name for x in pressing_in(self.model, self.regime)]
        found = {name.removeprefix("price:"): cleared.fields[name] for name in self.price_names}
        pressures = self._plain("pressures", u, len(pressing)).T if pressing else ()
        return found | dict(zip(pressing, pressures, strict=True))

    # Constraints that are kept by prices; see rationing.py.

    @property
    def price_names(self) -> tuple[str, ...]:
        return _price_names(type(self.model), self.regime)  # type: ignore[arg-type]

    @property
    def shared_prices(self) -> int:
        """How many hold for the whole market."""
        return self._rationing.shared if self.market else 0

    def cleared(self, u: Array) -> Pointwise:
        """With the prices for these unknowns among its fields, where they then stay as they are."""
        if not (count := len(self.price_names)) or self.price_names[0] in self.fields:
            return self
        trial = replace(self, fields=self.fields | dict.fromkeys(self.price_names, np.zeros(len(u))))
        trial.fields.update(zip(self.price_names, trial._table[-count:], strict=True))  # noqa: SLF001
        trial._call("clear", u, *self._rationing.arguments)  # noqa: SLF001
        return trial

    def is_rationed(self, u: Array) -> Mask:
        """Whether there are prices that keep the constraints at each point."""
        if not self.price_names:
            return np.ones(len(u), bool)
        fields = self.cleared(u).fields
        return self._rationing.are_found(np.stack([fields[name] for name in self.price_names], -1))

    def slacks(self, u: Array) -> Array:
        """For each priced constraint, its slack's gradient in the prices, and then the slack."""
        count = len(self.price_names)
        return self._plain("slacks", u, count * (count + 1)).reshape(len(u), count, count + 1)

    def answers(self, u: Array) -> Array:
        """Once `cleared`: what the prices at each point add to the Jacobian of the signed rates."""
        return self._rationing.answers(*self._prices(u)).reshape(*u.shape, u.shape[1])

    def shared_answers(self, u: Array) -> Array:
        """And the factors that the market's prices add to dF/du."""
        self._rationing.answers(*(both := self._prices(u)))
        return self._rationing.factors(*both)

    @cached_property
    def _rationing(self) -> Rationing:
        return Rationing(priced_in(self.model, self.regime), self.values, self.market)

    def _prices(self, u: Array) -> tuple[Array, Array]:
        """And the bordered Jacobian, for the signed rates and the scaled unknowns."""
        count, shape, m = len(self.price_names), self._rationing.shape(len(u)), u.shape[1]
        bordered = self._plain("bordered", u, (count + m) ** 2).reshape(len(u), count + m, count + m)
        bordered[:, count:] *= (self.signs / self.scale)[:, None]
        bordered[:, :, count:] *= self.scale
        bordered[:, :, count : count + self.states] *= u[:, None, : self.states] >= self.lower + self.floor
        prices = np.stack([self.fields[name] for name in self.price_names], -1)
        return prices.reshape(*shape, count), bordered.reshape(*shape, count + m, count + m)

    # The rest of the model.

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
        return source_of(type(self.model), self.regime)[1]["X"] > 0  # type: ignore[arg-type]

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
        if not (depths.any() or self.market):
            return depths
        at_bound = np.c_[np.maximum(u[:, : self.states], self.lower), u[:, self.states :]]
        with np.errstate(all="ignore"):
            losses = -time * replace(self, floor=AT_BOUND).linearise(at_bound)[0][:, : self.states]
        return np.clip(np.nan_to_num(losses), 0, depths)

    def continued_profit(self, u: Array) -> Array:
        """What the profit would gain if it went on linearly under the states' floors, as the dynamics do. Only with
        that are the equations there those of an optimum."""
        s = self.states
        if not (deficits := np.minimum(u[:, :s] - self.lower - self.floor, 0)).any() and not self.market:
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

    def _call(self, name: str, u: Array, *outputs: Any, given: Sequence[Array] = ()) -> None:
        assert u.shape[1:] == self.scale.shape and all(len(x) == len(u) for x in self.fields.values())
        cleared = self if name in _WITHOUT_CONTROLS or not self.price_names else self.cleared(u)
        is_busy = name in _ALONG_PATH and len(u) >= MANY_POINTS
        call = library(type(self.model), self.regime, name in _HOT, is_busy)  # type: ignore[arg-type]
        call(name, len(u), np.ascontiguousarray(u), *cleared._arguments, *given, *outputs)  # noqa: SLF001
        if self.edges is not None and name in _BY_PATCHES:
            found = [np.empty((len(self.edges.points), *x.shape[1:])) for x in outputs]
            self._in_patches._call(name, u[self.edges.points], *found, given=given)  # noqa: SLF001
            for values, out in zip(found, outputs, strict=True):
                (self.edges.largest if name == "optimality" else self.edges.average)(values, out)


@cache
def _price_names(kind: type[Model], regime: str) -> tuple[str, ...]:
    return tuple(f"price:{x.name}" for x in priced_in(kind(), regime))
