"""The scenarios of a study, each as the parameters in which it differs."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vegfire.errors import InputError
from vegfire.models.base import ParameterError
from vegfire.parallel import on_root
from vegfire.problem.parameters import Parameters
from vegfire.problem.records import RECORD_OPTIONS
from vegfire.readers.record import clock_columns
from vegfire.readers.references import SCALING, Reference
from vegfire.readers.study import checked_table
from vegfire.system import CanonicalSystem

Scenario = dict[str, float | str]


def scenarios_of(system: CanonicalSystem, given: Mapping[str, Any] | None, seed: int) -> list[Scenario]:
    """Refuses any that cannot be read. Records are drawn alike, so that wet years stay with their prices.
    Collective."""
    if not (table := checked_table("scenarios", given or {}, Path())):
        raise InputError('risk needs a table [scenarios], with an entry such as R = ["dry.csv", "wet.csv", 20]')
    columns: dict[str, list[float | str]] = {}
    for typed, entry in table.items():
        if (name := system.model.parameter_name(typed)) in columns or name == "rho":
            raise InputError(
                f"scenarios.{typed} {'cannot differ, as J rests on it' if name == 'rho' else 'is given twice'}"
            )
        own = Reference.of_table(str(system.model.values[name]))
        if isinstance(entry, list):
            columns[name] = [_listed(system, x, own) for x in entry]
        else:
            drawn = ({"block": f"{entry['block']:.15g}", "seed": seed, "draw": k} for k in range(entry["count"]))
            columns[name] = [_listed(system, entry["resample"], own, x) for x in drawn]
        for value in dict.fromkeys(columns[name] if isinstance(entry, list) else columns[name][:1]):
            try:
                Parameters.of(
                    system.model.replace(**{name: value}), system.plan.study, system.comm, system.settings.timing
                )
            except ParameterError as error:
                raise InputError(f"scenarios.{typed}: {error}") from None
    if len({len(x) for x in columns.values()}) > 1:
        counts = ", ".join(f"{name} has {len(x)}" for name, x in columns.items())
        raise InputError(f"[scenarios] must give each parameter as many values, but {counts}")
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def _listed(
    system: CanonicalSystem, value: float | str, own: Reference | None, drawn: Mapping[str, object] | None = None
) -> float | str:
    """A record that is the parameter's `own` is read as it is there. One from other years begins on the same day of the
    year."""
    if not isinstance(value, str) or (table := Reference.of_table(value)) is None:
        return value
    options: dict[str, object] = {}
    if own is not None and own.file.resolve() == table.file.resolve():
        options |= {name: x for name, x in own.options.items() if name in ("column", *SCALING, *RECORD_OPTIONS[:3])}
    elif system.settings.start_date and on_root(system.comm, lambda: clock_columns(table.file)):
        options["from"] = "any"
    return Reference.text(str(table.file), options | table.options | dict(drawn or {}))
