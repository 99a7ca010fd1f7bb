"""What the best path asks of the land's manager: where to rest it, where and when to harvest, and what that gains."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array
from vegfire.report.dates import moment
from vegfire.report.labels import Record, field_name, number, symbol
from vegfire.store.dates import calendar_of
from vegfire.store.result import Result, StoredPath

#: A place is at rest while its control is under this share of the control's mean over the land and the time.
RESTING = 0.05
#: It is left alone if it is at rest for this share of the discounted time.
LEFT_ALONE = 0.9
#: It is rested first if it begins after this share.
RESTED_FIRST = 0.02
#: A share of the land under this is not worth a sentence.
MENTIONED = 0.01
#: The main effort is this share of all.
MAIN = 0.8
#: It is even if that takes this share of the land.
EVEN = 0.7
#: A set of places lies to one side if its centre is this many of the land's standard deviations from the middle.
ONE_SIDED = 0.4
#: The simple policies are known to this share of J.
BASELINE_ERROR = 1e-3
_SIDES = {1: [("left", "right")], 2: [("west", "east"), ("south", "north")]}


@dataclass(frozen=True, eq=False)
class Decision:
    """For the `control`, at each node: its `mean` over the discounted time, and when it `begins`, which is infinite
    where the land is left alone. `weights` are the path's times' shares of the discounted time."""

    path: StoredPath
    control: str
    weights: Array
    mean: Array
    begins: Array


def decision_of(result: Result) -> Decision | None:
    """None unless a search has found a path, with a control inside the land that is never negative.
    A managed plan has its table instead."""
    path = result.best
    if path is None or "policy" in path.record or not (result.summary.get("optimisation") or path.id == "so-far"):
        return None
    if path.zones is not None:
        return None
    if not result.domain.has_space or not (
        names := [name for name in path.roles["controls"] if name not in path.boundary]
    ):
        return None
    values, times = path.values[..., path.names.index(names[0])], path.times
    rho = result.summary.get("study", {}).get("parameters", {}).get("rho")
    weights = np.gradient(times) * np.exp(-(rho if isinstance(rho, float) and rho > 0 else 0.0) * times)
    weights[[0, -1]] /= 2
    mean = (weights := weights / weights.sum()) @ values
    if not values.min() >= 0 or not mean.any():
        return None
    is_active = values > RESTING * (result.weights @ mean)
    begins = np.where(weights @ ~is_active >= LEFT_ALONE, np.inf, times[is_active.argmax(0)])
    return Decision(path, names[0], weights, mean, begins)


def sentences(decision: Decision) -> Iterator[str]:
    path, result, name = decision.path, decision.path.result, field_name(decision.path, decision.control)
    shares, begins, calendar = result.weights, decision.begins, calendar_of(result.summary)
    alone = np.isinf(begins)
    first = ~alone & (np.interp(begins, path.times, np.cumsum(decision.weights) - decision.weights) > RESTED_FIRST)
    if shares @ alone >= MENTIONED:
        yield f"Leave {shares @ alone:.0%} of the land with next to no {name}, {_where(result, alone)}."
    if shares @ first >= MENTIONED:
        until = moment(calendar, float(np.median(begins[first])), 2)
        yield f"Rest {shares @ first:.0%} of the land at first, {_where(result, first)}, until about {until}."
    if shares @ (alone | first) < MENTIONED:
        yield f"Under {MENTIONED:.0%} of the land needs a rest."
    order = np.argsort(-decision.mean, kind="stable")
    efforts = np.cumsum((shares * decision.mean)[order])
    main = np.isin(np.arange(len(order)), order[: np.searchsorted(efforts, MAIN * efforts[-1]) + 1])
    if shares @ main < EVEN:
        yield f"Put {MAIN:.0%} of the {name} on {shares @ main:.0%} of the land, {_where(result, main)}."
    else:
        yield f"Spread the {name} about evenly."
    course = path.means[decision.control]
    usual, peak = number(float(decision.weights @ course), 3), int(course.argmax())
    if course[peak] > (1 + RESTING) * course.min():
        highest = f"{number(course[peak], 3)} {'on' if calendar else 'at'} {moment(calendar, path.times[peak], 2)}"
        yield f"Over the land, the {name} is {number(course[0], 3)} at first, peaks at {highest}, and averages {usual}."
    else:
        yield f"Keep it at about {usual}."


def gains(summary: Record) -> Iterator[str]:
    best, others = summary.get("best"), summary.get("baselines", {})
    for key, rival in (("uniform", "the best uniform rate"), ("private", "private harvesters")):
        if best and (value := others.get(key)) is not None:
            gain, error = best["value"] - value, BASELINE_ERROR * abs(value) + (best.get("value_error") or 0)
            if gain < -error:
                cause = "as its decisions are too coarse" if "decisions" in best else "so it is not the best there is"
                yield f"The plan earns less than {rival} (J = {number(value, 4)}), {cause}."
            elif gain <= error:
                yield f"The plan earns about as much as {rival} (J = {number(value, 4)})."
            else:
                share = f", or {gain / value:.1%}," if value > 0 and gain < 10 * value else ""
                yield f"The plan gains {number(gain, 3)}{share} over {rival} (J = {number(value, 4)})."
    if (free := others.get("unrestricted")) is not None:
        yield f"Free to change at every place and time, a plan earns J = {number(free, 4)}."
        if (kept := others.get("share_of_gain")) is not None:
            yield f"This one keeps {f'{kept:.0%}' if kept > 0 else 'none'} of that plan's gain over the uniform rate."
    if best and others and (known := ", ".join(map(symbol, summary.get("forcing", {}).get("means", {})))):
        yield f"These figures assume that {known} is known in advance; the command risk scores the plan without that."


def _where(result: Result, places: np.ndarray) -> str:
    points, shares = result.points, result.weights
    middle = shares @ points
    offsets = ((shares * places) @ points / (shares @ places) - middle) / np.sqrt(shares @ (points - middle) ** 2)
    pairs = zip(_SIDES[points.shape[1]], offsets, strict=True)
    sides = [names[int(x > 0)] for names, x in pairs if abs(x) > ONE_SIDED]
    return (
        f"mostly in the {'-'.join(sides[::-1])}"
        if sides
        else "spread all over it"
        if shares @ places > 0.5
        else "in patches"
    )
