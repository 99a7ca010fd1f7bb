"""The table [scenarios]: for each parameter a list of values, or a record from which they are drawn."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vegfire.errors import InputError
from vegfire.readers.keys import check_field, check_number, described
from vegfire.readers.references import Reference

MOST_SCENARIOS = 100_000
#: So many are drawn unless a `count` is given.
USUAL_COUNT = 20


def check_scenarios(value: Any, folder: Path) -> list[float | str] | dict[str, Any]:
    """One entry. Raises with the rest of the sentence "KEY ..."."""
    if isinstance(value, list | tuple) and 0 < len(value) <= MOST_SCENARIOS:
        return [check_field(x, folder) for x in value]
    if not (isinstance(value, Mapping) and "resample" in value):
        example = '["dry.csv", 20], or { resample = "rain.csv", block = 12, count = 100 }'
        raise InputError(f"must be a list of values or a record to draw from, as in {example}; not {described(value)}")
    options = {name: x for name, x in value.items() if name not in ("resample", "block", "count")}
    source = value["resample"]
    record = check_field({"file": source, **options} if options else source, folder)
    if not Reference.of_table(str(record)):
        raise InputError(f"can only resample a record in a table, not {described(source)}")
    if "block" not in value:
        raise InputError("needs a block: the length of the pieces that are drawn, such as 12 for years of months")
    block, count = check_number(value["block"]), check_number(value.get("count", USUAL_COUNT))
    if not (block > 0 and count.is_integer() and 0 < count <= MOST_SCENARIOS):
        raise InputError(f"needs a block above 0, and a whole count from 1 to {MOST_SCENARIOS:,}")
    return {"resample": record, "block": block, "count": int(count)}
