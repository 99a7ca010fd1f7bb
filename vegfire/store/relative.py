"""Keeping the paths of the user's machine out of a result."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

#: The file in a text such as "/maps/rain.tif:band=2" or "tax:/results/plan:to-s1".
_ABSOLUTE = re.compile(r"(?:(?:tax|effort):)?(/.*?)(?::[^/]*)?", re.DOTALL)


def relative_to(folder: Path, data: dict[str, Any]) -> dict[str, Any]:
    """Wherever a summary names a file of its study or its arguments, it now does so from the folder."""
    matches = map(_ABSOLUTE.fullmatch, _texts([data.get("study"), data.get("arguments")]))
    files = sorted({x[1] for x in matches if x}, key=len, reverse=True)
    if not files:
        return data
    pattern, home = re.compile("|".join(map(re.escape, files))), os.path.realpath(folder)

    def shortened(match: re.Match[str]) -> str:
        parent, name = os.path.split(match[0])
        return os.path.relpath(os.path.join(os.path.realpath(parent), name), home)

    def changed(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: changed(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return list(map(changed, value))
        return pattern.sub(shortened, value) if isinstance(value, str) else value

    return changed(data)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _texts(entry)
