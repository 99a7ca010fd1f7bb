"""The rates that are the same everywhere and always, and roughly what each earns on the land as one point."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array, rounded
from vegfire.discrete.constraints import Constraints, varies
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.lumped import flattened
from vegfire.discrete.violations import on_controls
from vegfire.models.base import Bound
from vegfire.problem.optimality import NUDGE
from vegfire.problem.pointwise import MOST_OVERDRAFT
from vegfire.spacetime.grading import Grading
from vegfire.stack import MPI


@dataclass(frozen=True)
class ScanSettings:
    #: So many rates are tried at once, which costs little more than one does.
    rates: int = 200
    #: Each round after the first is drawn around the `best_few` so far, and narrows their spread about tenfold.
    rounds: int = 3
    best_few: int = 12
    #: The first round spans these decades around a rate's size.
    decades: tuple[float, float] = (-2.5, 1.5)
    #: The implicit steps that follow each rate up to the `horizon`, in units of 1 / rho. They give J to about 1%.
    steps: int = 60
    newton_steps: int = 3
    horizon: float = 8
    #: A rate may break a constraint by this share of its bound more than the best does.
    give: float = 0.05


SCAN = ScanSettings()
#: A tax matters if any of these multiples of it changes a control.
PROBES = (-1, 0, 0.1, 10)


@dataclass(frozen=True)
class Rates:
    """Those of the regime "tax" or "effort", in the model's units. `usual` is the plan's own mean, and `size` is 0
    for one that has no effect."""

    regime: str
    names: tuple[str, ...]
    lower: Array
    upper: Array
    usual: Array
    size: Array

    @classmethod
    def taxes(cls, level: SemiDiscreteSystem, means: dict[str, float]) -> Rates:
        names, taxed = level.model.costate_names(), level.under("tax")
        usual = np.array([means[name] for name in names])
        size, has_effect = np.where(usual, abs(usual), level.scale[level.states :]), np.zeros(len(names), bool)
        for i, axis in enumerate(np.diag(size)):
            reactions = (taxed.imposing(level.space.tiled(usual + x * axis)).reaction for x in (0, *PROBES))
            first, *others = (np.nan_to_num(x.outcome(np.ones(taxed.shape))[:, :-1]) for x in reactions)
            has_effect[i] = level.comm.allreduce(any((x != first).any() for x in others), MPI.LOR)
        limit = np.where(has_effect, np.inf, 0)
        return cls("tax", names, -limit, limit, usual * has_effect, size * has_effect)

    @classmethod
    def controls(cls, level: SemiDiscreteSystem, means: dict[str, float]) -> Rates:
        """Their bounds include the constraints that are numbers. One that varies is left to the model, which cuts an
        imposed control off at it."""

        def number(bound: Bound, side: int) -> float:
            if isinstance(bound, str) and not isinstance(value := level.model.values.get(bound, bound), str):
                return value
            return side * math.inf if isinstance(bound, str) or callable(bound) else bound

        controls = level.model.controls
        lower, upper = np.array([(number(x.lower, -1), number(x.upper, 1)) for x in controls.values()], float).T
        for x in (x for x in on_controls(level) if x.subject in controls and not (x.scope or x.is_regional)):
            if not varies(level, x):
                j, bound = list(controls).index(x.subject), level.parameters[f"bound:{x.name}"]
                lower[j] = max(lower[j], bound) if x.sign > 0 else lower[j]
                upper[j] = min(upper[j], bound) if x.sign < 0 or x.is_equality else upper[j]
        lower, upper = lower + NUDGE, upper - NUDGE  # at 0 itself the kernels would take a negative power as 0
        usual = np.clip([means[name] for name in controls], lower, upper)
        fallback = np.where(np.isfinite(upper - lower), upper - lower, 1.0)
        return cls(
            "effort",
            tuple(controls),
            lower,
            upper,
            usual,
            np.where(abs(usual) > 2 * NUDGE, abs(usual), fallback) * (upper > lower),
        )

    def scanned(self, level: SemiDiscreteSystem, start: Array) -> Array:
        """The best on the land as one point, from the scaled states `start`."""
        point, random, shape = flattened(level), np.random.default_rng(0), (SCAN.rates, len(self.names))
        anchors = np.where(random.random(shape) < 0.5, np.clip(0, self.lower, self.upper), self.usual)
        drawn = anchors + random.choice([-1, 1], shape) * self.size * 10 ** random.uniform(*SCAN.decades, shape)
        rates, values = np.zeros((0, shape[1])), np.zeros(0)
        for _ in range(SCAN.rounds):
            drawn = np.clip(drawn, self.lower, self.upper)
            rates, values = np.r_[rates, drawn], np.r_[values, _flat_values(point, start, self.regime, drawn)]
            few = rates[np.argsort(-values, kind="stable")[: SCAN.best_few]]
            drawn = few[0] + 2 * random.normal(size=(SCAN.rates, SCAN.best_few)) @ (few - few[0]) / SCAN.best_few**0.5
        return np.clip(rounded(few[0]), self.lower, self.upper)


def _flat_values(point: SemiDiscreteSystem, start: Array, regime: str, rates: Array) -> Array:
    """For each row of the rates; -inf for one that cannot be carried out, or that breaks a constraint by
    more than another."""
    onset = Grading.onset_for(point.problem.scales.rate, point.slow_rate)
    mesh = Grading(onset / 4, point.rho, point.end or SCAN.horizon / point.rho).mesh(SCAN.steps, MPI.COMM_SELF)
    views = point.under(regime).imposing(rates).during(mesh.times)
    u, values, identity = np.tile(start, (len(rates), 1)), np.zeros(len(rates)), np.eye(point.states)
    steps, path = zip(views, mesh.inverse_lengths, mesh.discounted(point.rho), strict=True), []
    with np.errstate(all="ignore"):
        is_possible, violations = views[0].reaction.optimality(u)[0], np.zeros(len(rates))
        for view, rate, weight in steps:
            before, reaction = u, view.reaction
            for _ in range(SCAN.newton_steps):
                speeds, blocks = reaction.linearise(u)
                matrices = rate * identity - blocks
                is_possible &= np.isfinite(np.linalg.slogdet(matrices)[1])
                matrices[~is_possible] = identity
                step = np.linalg.solve(matrices, (speeds - rate * (u - before))[..., None])[..., 0]
                u = np.maximum(u + np.clip(step, -(room := (1 + abs(u)) / 2), room), reaction.lower)
            is_possible &= (abs(step) <= room).all(1)  # else the states are running away
            values += weight * reaction.outcome(u)[:, -1]
            path.append(u)
        if constraints := Constraints(point, mesh.times[1:]):
            violations = (constraints.gauges.violations(constraints.slack(np.array(path))) / constraints.sizes).max(
                (0, 2)
            )
        values += math.exp(-point.rho * mesh.times[-1]) * reaction.salvage(u)[0]
        held_back = reaction.overdrafts(u - (u <= reaction.lower), 1 / point.slow_rate).max(1)
    is_possible &= np.isfinite(values) & (held_back <= MOST_OVERDRAFT)
    return np.where(
        is_possible & (violations <= violations[is_possible].min(initial=np.inf) + SCAN.give), values, -np.inf
    )
