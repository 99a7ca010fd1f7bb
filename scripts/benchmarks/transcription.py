"""An independent solver for problems on a line: direct transcription, by CasADi and IPOPT.

It never forms costate equations. Space is finite volumes about the vertices, and time is 3-stage Radau collocation.
IPOPT finds a local optimum.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.problems import Problem
from vegfire import Vegetation

#: The states and controls, by name, at some points and a time.
Guess = Callable[[np.ndarray, float], dict[str, np.ndarray]]

#: An infinite horizon is cut off after so many times 1 / rho.
HORIZON = 15
#: Seasons are resolved for so many times 1 / rho, with this share of the intervals in each period.
RESOLVED, PERIOD_SHARE = 10, 0.2
#: In place of each so many of those, a record that repeats gets one between each two of its rows.
FEWEST_IN_PERIOD = 4
#: Late in time J is blind, and the barrier would drive a control up for ever. So each is under this many typical
#: states.
LARGEST_CONTROL = 1e4
OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-9, "acceptable_tol": 1e-7, "max_iter": 300, "mu_init": 1e-4}
#: IPOPT fails after so many seconds. Seasons that are short beside 1 / rho would take it hours.
PATIENCE = 15.0
MEANS = ("mean", "total", "final_mean")


def time_mesh(problem: Problem, intervals: int) -> np.ndarray:
    """Graded from the start, and towards a final time. It has the kinks of a record among its times."""
    rho, period = problem.values["rho"], problem.period
    horizon, fine = problem.end or HORIZON / rho, np.linspace(0, 1, 2001)
    density = 1 / (0.15 / rho + fine * horizon) + bool(problem.end) / (0.15 / rho + (1 - fine) * horizon)
    times = horizon * np.interp(
        np.linspace(0, 1, intervals + 1), (np.cumsum(density) - density[0]) / density[1:].sum(), fine
    )
    knots = np.zeros(0) if problem.record is None else problem.record[0]
    if period:
        count = round(PERIOD_SHARE * intervals)
        count = count if problem.record is None else (len(knots) - 1) * math.ceil(count / FEWEST_IN_PERIOD)
        knots = np.arange(0, RESOLVED / rho, period / count)
    knots = knots[(knots > 0) & (knots < 0.999 * horizon)]
    is_apart = abs(times[:, None] - knots).min(1, initial=math.inf) > np.gradient(times) / 3
    return np.unique(np.r_[0, times[is_apart][1:-1], knots, horizon])


def _stage(problem: Problem, x: np.ndarray) -> Any:
    """From the scaled unknowns and the weather's factor: the rates, mean profit, what is bounded and salvage."""
    model, h = problem.family.model(**problem.values), x[1] - x[0]
    weights = ca.DM(np.r_[0.5, np.ones(len(x) - 2), 0.5] * h)
    z, factor = ca.SX.sym("z", len(x), len(model.states) + len(model.controls)), ca.SX.sym("factor")
    columns = zip([*model.states, *model.controls], _scales(problem), ca.horzsplit(z), strict=True)
    fields, values = {name: scale * column for name, scale, column in columns}, dict[str, Any](model.values)
    values[next(iter(problem.values))] *= factor
    u, p = SimpleNamespace(**fields), SimpleNamespace(**values)

    def mean(field: Any) -> Any:
        return ca.dot(weights, field + ca.SX.zeros(len(x))) / problem.length

    rates = []
    for name, state in model.states.items():
        field, is_last = fields[name], name == list(model.states)[-1]
        flux = -model.diffusion(p)[name] * ca.diff(field) / h + is_last * problem.speed * (field[1:] + field[:-1]) / 2
        rate, outside = problem.exchange if problem.exchange and is_last else (0, 0)
        flux = ca.vertcat(-rate * (field[0] - outside), flux, rate * (field[-1] - outside))
        rates.append((model.dynamics(u, p)[name] - ca.diff(flux) / weights) / state.typical)
    bounded, limit = ca.SX(0, 1), problem.limit
    if limit:
        own = {"harvest": model.harvest(u, p)} if isinstance(model, Vegetation) else model.quantities(u, p)
        bounded = mean((fields | dict(own))[limit.name]) if limit.scope in MEANS else (fields | dict(own))[limit.name]
    results = [ca.vertcat(*rates), mean(model.profit(u, p)), bounded, mean(model.salvage(u, p))]
    return ca.Function("stage", [ca.vec(z), factor], results)


def _slacks(problem: Problem, bounded: Any, x: np.ndarray, times: np.ndarray, weights: np.ndarray) -> Any:
    """From what is `bounded` at the times, which have these weights."""
    if (limit := problem.limit) is None:
        return bounded
    bounds = np.transpose([limit.bound(x, t) for t in times])
    bounds = np.trapezoid(bounds, x, axis=0)[None] / problem.length if limit.scope in MEANS else bounds
    slacks = bounded @ weights - limit.level if limit.scope == "total" else bounded - bounds
    slacks = slacks[:, -1] if limit.scope.startswith("final") else slacks
    return slacks / limit.level * (-1 if limit.option == "at_most" else 1)


def _scales(problem: Problem) -> list[float]:
    model = problem.family.model
    return [x.typical for x in model.states.values()] + [1.0] * len(model.controls)


def transcribed(problem: Problem, cells: int, intervals: int, guess: Guess | None) -> float:
    """J, or NaN if IPOPT fails. Without a guess, it begins from the start and small constant controls."""
    model, x = problem.family.model, np.linspace(-problem.length / 2, problem.length / 2, cells + 1)
    times, nodes, scales = time_mesh(problem, intervals), ca.collocation_points(3, "radau"), _scales(problem)
    slopes, _, quadrature = (np.array(a) for a in ca.collocation_coeff(nodes))
    steps, rho = np.diff(times), problem.values["rho"]
    at = (times[:-1, None] + np.outer(steps, nodes)).ravel()
    unknowns = ca.MX.sym("z", len(x) * len(scales), len(at))
    rates, profits, bounded, salvages = _stage(problem, x).map(len(at))(unknowns, problem.factor(at)[None])
    derivative = np.zeros((len(at) + 1, len(at)))
    for j, step in enumerate(steps):
        derivative[3 * j : 3 * j + 4, 3 * j : 3 * j + 3] = slopes / step

    def column(fields: dict[str, Any]) -> np.ndarray:
        return np.concatenate([(fields[name] + 0 * x) / c for name, c in zip(names, scales, strict=True)])

    names, size = [*model.states, *model.controls], len(x) * len(model.states)
    plain = {name: f(x[:, None]) for name, f in problem.start.items()} | dict.fromkeys(model.controls, 0.05)
    speeds = ca.horzcat(column(plain)[:size], unknowns[:size, :]) @ ca.sparsify(ca.DM(derivative))
    weights = np.outer(steps, quadrature).ravel()
    value, slacks = profits @ (weights * np.exp(-rho * at)), _slacks(problem, bounded, x, at, weights)
    value += salvages[-1] * math.exp(-rho * times[-1]) * bool(problem.end)
    largest = LARGEST_CONTROL * max(scales)
    lower = {name: s.lower for name, s in model.states.items()}
    lower |= {name: max(float(c.lower), -largest) for name, c in model.controls.items()}  # type: ignore[arg-type]
    upper = dict.fromkeys(model.states, math.inf)
    upper |= {name: min(float(c.upper), largest) for name, c in model.controls.items()}  # type: ignore[arg-type]
    programme = {"x": ca.vec(unknowns), "f": -value * len(x), "g": ca.vertcat(ca.vec(speeds - rates), ca.vec(slacks))}
    ipopt = OPTIONS | {"bound_relax_factor": 0, "max_cpu_time": PATIENCE}
    options = {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False}
    solver = ca.nlpsol("solver", "ipopt", programme, options)
    answer = solver(
        x0=np.concatenate([column(guess(x, t) if guess else plain) for t in at]),
        lbx=np.tile(column(lower), len(at)),
        ubx=np.tile(column(upper), len(at)),
        lbg=0,
        ubg=np.r_[
            np.zeros(size * len(at)),
            np.full(slacks.numel(), 0 if problem.limit and problem.limit.option == "equals" else np.inf),
        ],
    )
    return -float(answer["f"]) / len(x) if solver.stats()["success"] else math.nan


def extrapolated(problem: Problem, guess: Guess | None, cells: int = 12, intervals: int = 20) -> tuple[float, float]:
    """J and its error, from three meshes that begin with this one."""
    values = np.zeros(3)
    for k in range(len(values)):
        values[k] = transcribed(problem, cells << k, round(intervals * 1.5**k), guess)
        if math.isnan(values[k]):
            return math.nan, math.nan
    rough, best = values[1:] + np.diff(values) / 3
    return float(best), float(abs(best - rough))
