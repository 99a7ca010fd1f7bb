"""Finding a problem's structure, and the numbers that its terms have in the flat problem: the land as one point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vegfire.arrays import TINY, Array
from vegfire.errors import InputError
from vegfire.geometry.domain import Domain
from vegfire.models.base import Model
from vegfire.parallel import Comm
from vegfire.problem import flat
from vegfire.problem.conditions import Conditions, side_named
from vegfire.problem.forcing import Forcing
from vegfire.problem.hamiltonian import FREE, inputs
from vegfire.problem.inspection import Inspection, states_optimal_control
from vegfire.problem.parameters import Parameters
from vegfire.problem.pointwise import MOST_OVERDRAFT, UNBOUNDED, Pointwise
from vegfire.problem.quantities import quantity_names
from vegfire.problem.scales import Scales
from vegfire.problem.structure import TIME, Structure, posed, structure_of
from vegfire.problem.transport import traced

#: The softness is this share of the root of the tolerance, by dimension, since the error that it leaves in J is nearly
#: its square. On a plane the time mesh is too coarse for sharper kinks.
SOFTNESS_SHARE = {1: 0.1, 2: 0.3}
#: The step of a difference quotient, as a share of the land's width.
DIFFERENCE_STEP = 1e-6
#: The size of a control or a quantity is its largest at the reference state, with these shares of the costates.
SIZED_AT = (1, 0.5)


def structure_for(
    model: Model, found: Inspection, land: Domain, maps: tuple[str, ...], conditions: Conditions
) -> Structure:
    """As far as it can be told without numbers."""
    exchanging = tuple(name for name in model.states if any(x.state == name for x in conditions.exchanges))
    structure = Structure(
        sides=found.sides, exchanging=exchanging, constraints=tuple(conditions.bounds), timed=found.timed
    )
    methods = tuple(name for name in found.methods if name != "flux")
    if found.has_gradients:
        kind: type = type(model)
        if not (transport := traced(kind, found.methods, land.dimension, maps)).is_plain:
            return replace(structure, methods=found.methods, dimension=land.dimension, sloping=transport.sloping)
    return replace(structure, methods=methods)


def sampled_fields(model: Model, parameters: Parameters, land: Domain, comm: Comm) -> dict[str, Array]:
    """The maps and their slopes, at the land's samples. Collective."""
    points = land.samples()
    fields, step = parameters.maps_at(points, comm), DIFFERENCE_STEP * land.width
    for name in structure_of(model).sloping:
        for axis, offset in enumerate(step * np.eye(land.dimension)):
            ahead, behind = (np.clip(points + x, points.min(0), points.max(0)) for x in (offset, -offset))
            rise = parameters.maps[name].at(ahead) - parameters.maps[name].at(behind)
            fields[f"slope:{name}:{axis}"] = rise.ravel() / (ahead - behind)[:, axis]
    return fields


def flat_inputs(model: Model, land: Domain, fields: dict[str, Array]) -> dict[str, float]:
    """The model's terms on the boundary are spread over the land. A study's are left out, since a held value would
    hold all of it; and constraints have no stiffness yet."""
    structure, label = structure_of(model), f"model {type(model).__name__}"
    values = {name: float(np.mean(fields.get(name, 0.0))) for name in structure.inputs}
    return values | {f"side:{x}": land.side_length(side_named(land, x, label)) / land.area for x in structure.sides}


def with_time(forcing: Forcing, model: Model, values: dict[str, float], scales: Scales) -> Forcing:
    """For a model that reads the time: with the changes in its equations, at the reference state, as a signal."""
    reaction = Pointwise(model, model.regime, scales.size, values, {TIME: forcing.times})
    u = np.tile(scales.reference / scales.size, (len(forcing.times), 1))
    with np.errstate(all="ignore"):
        (rates, sizes), profits = reaction.balance(u), reaction.outcome(u)[:, -1]
        columns = np.nan_to_num(np.c_[rates, profits], posinf=0, neginf=0)
        sizes = np.nan_to_num(np.c_[abs(rates) + sizes, abs(profits)], posinf=0)
    return forcing.with_signal(columns / (2 * forcing.weights @ sizes + TINY))


def crossable(
    model: Model, parameters: Parameters, scales: Scales, fields: dict[str, Array], slow_rate: float
) -> tuple[str, ...]:
    """The states that go on falling at their lower bounds, for some of many unknowns, places and times."""
    reaction, random = Pointwise(model, model.regime, scales.size, parameters.values), np.random.default_rng(0)
    u, forcing = flat.samples(reaction, flat.STARTS), parameters.forcing
    varying = fields | (forcing.means | {TIME: forcing.times} if forcing else {})
    drawn = {name: random.choice(np.ravel(x), len(u)) for name, x in varying.items() if name in inputs(model, "social")}
    reaction, found = replace(reaction, fields=drawn), []
    for i, name in enumerate(model.states):
        emptied = np.where(np.arange(u.shape[1]) == i, reaction.lower[i] - 1, u)
        with np.errstate(all="ignore"):
            falls = reaction.overdrafts(emptied, 1 / slow_rate)[:, i] > MOST_OVERDRAFT
            found += [name] * bool(reaction.lower[i] > UNBOUNDED and (falls & reaction.optimality(emptied)[0]).any())
    return tuple(found)


def softness_for(tolerance: float, dimension: int) -> float:
    return SOFTNESS_SHARE[dimension] * tolerance**0.5


def with_linear_controls(model: Model, values: dict[str, float]) -> tuple[Model, dict[str, float]]:
    """Gives each control in which H is linear a quadratic cost. At softness 1, that is what the profit is and what the
    control changes in it, with the interest on any salvage value, over the square of the control's range."""
    if states_optimal_control(model):
        return model, values
    free, s = flat.unscaled(model, values, FREE), len(model.states)
    u = flat.free_samples(free)
    u[:, s : 2 * s] = flat.samples(free, len(u))[:, s : 2 * s]
    with np.errstate(all="ignore"):
        curvatures = np.einsum("nii->ni", free.linearise(u)[1])[:, 2 * s :]
    is_linear = (curvatures == 0).any(0) & ((curvatures == 0) | ~np.isfinite(curvatures)).all(0)
    names = [name for name, linear in zip(model.controls, is_linear, strict=True) if linear]
    for name in names:
        values = values | _smoothing(free, name)
    return posed(model, replace(structure_of(model), linear=tuple(names))) if names else model, values


def _smoothing(free: Pointwise, name: str) -> dict[str, float]:
    model, s, i = free.model, free.states, list(free.model.controls).index(name)
    u = np.zeros((2, len(free.scale)))
    u[:, :s] = np.sign([state.typical for state in model.states.values()])
    low, high = (x[0] for x in free.control_bounds(u))
    if low[i] < UNBOUNDED or high[i] > -UNBOUNDED:
        raise InputError(
            f"model {type(model).__name__}: H is linear in {name}, so it has no maximum unless {name} has both a lower "
            "and an upper bound"
        )
    is_between = (low > UNBOUNDED) & (high < -UNBOUNDED)
    u[:, 2 * s :] = np.where(is_between, (low + high) / 2, np.clip(0, low + 1, high - 1))
    u[:, 2 * s + i] = low[i], high[i]
    with np.errstate(all="ignore"):
        stakes = np.r_[free.outcome(u)[:, -1], free.values["rho"] * free.salvage(u)[0]]
    stake = float(np.nan_to_num(abs(stakes), posinf=0).sum()) or 1.0
    weight = 1.0 if (side := model.controls[name].on) is None else free.values[f"side:{side}"]
    return {f"cost:{name}": stake / weight / ((high[i] - low[i]) ** 2 or 1), f"centre:{name}": (low[i] + high[i]) / 2}


def centred(model: Model, values: dict[str, float], reference: Array) -> dict[str, float]:
    """With each such cost centred on the control at this flat state, which the cost then hardly moves."""
    reaction = flat.unscaled(model, values)
    controls = dict(zip(model.controls, reaction.outcome(reference[None] / reaction.scale)[0].tolist(), strict=False))
    return values | {f"centre:{name}": controls[name] for name in structure_of(model).linear}


def stiffnesses(model: Model, values: dict[str, float], scales: Scales) -> dict[str, float]:
    """With the "size:" of what each constraint bounds. At softness 1, a violation of that size changes the costates by
    theirs in a reaction time. So the size times the stiffness is a natural multiplier."""
    if not (constraints := structure_of(model).constraints):
        return {}
    s, reaction, names = len(model.states), Pointwise(model, "social", scales.size, values), list(model.states)
    u = np.array([np.r_[[1] * s, [x] * s] for x in SIZED_AT]) * scales.reference / scales.size
    with np.errstate(all="ignore"):
        others = np.nan_to_num(abs(np.c_[reaction.outcome(u)[:, :-1], reaction.quantities(u)]), posinf=0).max(0)
    sizes = dict(zip((*names, *model.controls, *quantity_names(model)), (*scales.size[:s], *others), strict=True))
    worths, found = dict(zip(names, scales.size[:s] * scales.size[s:], strict=True)), dict[str, float]()
    for x in constraints:
        size = sizes[x.bounded] if x.bounded in names else max(sizes[x.bounded], abs(values[f"bound:{x.name}"])) or 1
        worth = worths.get(x.bounded, max(worths.values()))
        found |= {f"size:{x.name}": float(size), f"stiffness:{x.name}": float(scales.rate * worth / size**2)}
    return found
