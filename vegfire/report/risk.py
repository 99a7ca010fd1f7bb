"""The scores of a plan on scenarios, in sentences and tables."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from vegfire.report.labels import Record, estimate, number, symbol
from vegfire.store.vetting import printable

_POLICIES = {
    "effort": "the fixed effort",
    "tax": "the tax",
    "decisions": "the decisions",
    "replanned": "planning again",
    "foresight": "foresight",
}
_CHANCES = {"chance_broken": "a constraint is broken", "chance_collapse": "a stock collapses"}


def about_risk(summary: Record) -> Iterator[str]:
    if not (policies := summary.get("policies")):
        return
    means = [
        f"{estimate(x['mean'], x['mean_error'])} with {policy_name(key)}" for key, x in policies.items() if has_mean(x)
    ]
    count = len(summary["scenarios"])
    yield f"Over {count} scenario{'s' * (count > 1)}, the mean of J is {'; '.join(means) or 'not known'}."
    if summary.get("planned_value") is not None:
        yield f"Under the parameters that it was made for, the plan earns J = {number(summary['planned_value'], 4)}."
    (first, base), *others = policies.items()
    for key, entry in others if has_mean(base) and count > 1 else ():
        if has_mean(entry):
            gains = np.subtract(entry["values"], base["values"])
            gain = estimate(float(gains.mean()), float(gains.std(ddof=1)) / count**0.5)
            yield f"Scenario by scenario, {policy_name(key)} gains {gain} over {policy_name(first)}."
    for key, entry in policies.items():
        for event in (x for x in _CHANCES if entry[x]):
            yield f"With {policy_name(key)}, {_CHANCES[event]} in {entry[event]:.0%} of the scenarios."
        if failures := entry["failures"]:
            cause = printable(failures[0]["cause"], 300)
            yield f"With {policy_name(key)}, {len(failures)} scenario(s) have no J: {cause}."
    if count > 1:
        yield "The errors are those of sampling, as if the scenarios were independent draws."
    if "foresight" in policies:
        yield "Foresight is a local optimum, and so an estimate and no bound."


def policy_name(key: str) -> str:
    return _POLICIES.get(key, printable(key, 20))


def has_mean(entry: Record) -> bool:
    return entry["mean"] is not None


def risk_tables(summary: Record) -> Iterator[tuple[str, list[str], list[list[Any]]]]:
    """The title, header and rows of each."""
    if not (policies := summary.get("policies")):
        return
    rows = [
        [key, estimate(x["mean"], x["mean_error"]), number(x["spread"], 3), number(x["worst_tenth"], 4)]
        + [None if x[event] is None else f"{x[event]:.0%}" for event in _CHANCES]
        for key, x in policies.items()
    ]
    yield "Risk", ["Policy", "Mean J", "Spread", "Worst tenth", "Constraint broken", "Stock collapses"], rows
    scenarios = summary["scenarios"]
    names = [name for name, x in scenarios[0].items() if "draw=" not in str(x).replace(" ", "")]
    rows = [
        [
            k + 1,
            *(printable(x[name]).rpartition("/")[2] for name in names),
            *(y["values"][k] for y in policies.values()),
        ]
        for k, x in enumerate(scenarios)
    ]
    yield "J in each scenario", ["Scenario", *map(symbol, names), *policies], rows
