"""Which column of a table is which: the names that people and programs give to coordinates, values and row labels."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NoReturn

from vegfire.readers.text import nearest, quoted

#: A field named like a coordinate has this after its name, in files that are read and in exports.
FIELD_SUFFIX = "_field"
#: ParaView's column with a 0 wherever a probe found no data.
VALID = "vtkValidPointMask"

_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]\s*$")
_GREEK = str.maketrans({"\u03bb": "lambda", "\u03bc": "mu"})

# The patterns below match `folded` names. In turn: surveyors, ArcGIS, QGIS, ParaView, R's sp.
_COORDINATES = {
    "x": re.compile(r"easting|lon(g|gitude)?|(point|centroid)x|xcoord(inate)?|points:?0|coords\.x1"),
    "y": re.compile(r"northing|lat(itude)?|(point|centroid)y|ycoord(inate)?|points:?1|coords\.x2"),
}
_GEOMETRY = re.compile(r"wkt(geom)?|geom(etry)?")
#: Columns that programs add by themselves. None of them is taken for a map's values.
_BOOKKEEPING = re.compile(
    r"(f|o|object|point|cell|origf)?id|index|cat|(row|plot|site|point)(no|nr|number|id)?|unnamed:0|shape\*?|optional"
    r"|points:?2|pointsmagnitude|pointz|arclength|time(step)?|vtk\w+|band|spatialref"
)


def bare(name: str) -> str:
    """A column's name without its unit in brackets, quotes, spaces or underscores."""
    name = unicodedata.normalize("NFKC", name[:200]).translate(_GREEK)
    return re.sub(r"""[\s_'"\u200b]""", "", _UNIT.sub("", name))


def folded(name: str) -> str:
    return bare(name).casefold()


def is_geometry(name: str) -> bool:
    """Whether the column holds points as well-known text, such as POINT (1 2)."""
    return bool(_GEOMETRY.fullmatch(folded(name)))


@dataclass(frozen=True)
class Wanted:
    """The columns to read. If the required column `any_name` is absent, one named "value", or else the only one that
    can hold values, stands for it."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    any_name: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.required, *self.optional)

    def count_among(self, header: Collection[str]) -> int:
        """How many of the wanted columns a line names."""
        typed = set(map(folded, header))
        return sum(
            folded(name) in typed or any(_is_alias(name, x) or (name in _COORDINATES and is_geometry(x)) for x in typed)
            for name in set(self.names)
        )

    def locate(
        self,
        header: Sequence[str],
        unnamed: Collection[int],
        remarks: Callable[[], Collection[int]],
        refuse: Callable[[str], NoReturn],
    ) -> dict[str, int]:
        """The position of each wanted column that is there. `unnamed` are those that hold values but have no name, and
        `remarks` finds those that hold only words."""
        matcher = _Matcher(header, refuse)
        for name in self.names:
            # Where other columns give the position, one named x or y is free to hold a field of that name.
            axis = name.removesuffix(FIELD_SUFFIX)
            if axis != name and axis in _COORDINATES and not matcher.by_name([name]) and matcher.by_alias(axis):
                matcher.by_name([axis], key=name)
        matcher.by_name(self.names)
        for axis in _COORDINATES.keys() & self.names:
            matcher.by_alias(axis)
        positions, any_name = matcher.positions, self.any_name
        if "x" not in positions and (geometry := [at for at, typed in matcher.free.items() if is_geometry(typed)]):
            positions |= {axis: geometry[0] for axis in _COORDINATES if axis in self.names}
        if any_name and any_name not in positions and not matcher.by_name(["value"], key=any_name):
            candidates = [at for at, typed in matcher.free.items() if _may_hold_values(typed)] + list(unnamed)
            candidates = sorted(set(candidates) - set(remarks())) or candidates
            if len(candidates) == 1 and all(name in positions for name in self.required if name != any_name):
                positions[any_name] = candidates[0]
        for name in self.required:
            if name not in positions:
                refuse(self._absence(name, header, matcher.free.values()))
        return {name: positions[name] for name in self.names if name in positions}

    def _absence(self, name: str, header: Sequence[str], free: Collection[str]) -> str:
        if (axis := name.removesuffix(FIELD_SUFFIX)) != name and axis in _COORDINATES:
            hint = f"; the column {axis} is the coordinate, so the field {axis} goes in one named {name}"
        else:
            hint = f"; is {quoted(near)} meant to be it?" if (near := nearest(name, free)) else ""
        alias = " (or value)" if name == self.any_name else ""
        return f"no column {name}{alias} among {quoted(', '.join(header), 200)}{hint}"


def _is_alias(axis: str, typed: str) -> bool:
    return axis in _COORDINATES and bool(_COORDINATES[axis].fullmatch(folded(typed)))


def _may_hold_values(typed: str) -> bool:
    return not any(pattern.fullmatch(folded(typed)) for pattern in (_BOOKKEEPING, _GEOMETRY, *_COORDINATES.values()))


class _Matcher:
    """Hands out the columns of a header, so that none serves twice."""

    def __init__(self, header: Sequence[str], refuse: Callable[[str], NoReturn]) -> None:
        self.free = {position: name for position, name in enumerate(header) if name}
        self.positions: dict[str, int] = {}
        self._refuse = refuse

    def by_name(self, names: Sequence[str], key: str | None = None) -> bool:
        """Closer spellings are matched first. Says whether all were found; `key` renames the one column sought."""
        spellings: list[Callable[[str], str]] = [str, bare, folded]
        for spelling in spellings:
            for name in names:
                hits = [at for at, typed in self.free.items() if spelling(typed) == spelling(name)]
                self._take(key or name, hits, f"are both named {name}")
        return all((key or name) in self.positions for name in names)

    def by_alias(self, axis: str) -> bool:
        hits = [at for at, typed in self.free.items() if _is_alias(axis, typed)]
        self._take(axis, hits, f"could both be {axis}")
        return axis in self.positions

    def _take(self, name: str, hits: Sequence[int], clash: str) -> None:
        if name in self.positions or not hits:
            return
        if len(hits) > 1:
            self._refuse(f"columns {hits[0] + 1} and {hits[1] + 1} {clash}")
        self.positions[name] = hits[0]
        del self.free[hits[0]]
