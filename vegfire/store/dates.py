"""The dates of a stored result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from vegfire.readers.calendar import Calendar


def calendar_of(summary: Mapping[str, Any]) -> Calendar | None:
    """None unless its study gave the date of t = 0."""
    time = summary.get("study", {}).get("time", {})
    return Calendar.of(time.get("unit"), time["start"]) if time.get("start") else None
