"""How a study names a file and a part of it: "farm.gpkg:layer=fields", "rain.tif:band=2", "rain.csv:column=mm"."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vegfire.errors import InputError
from vegfire.readers.text import TABLE_SUFFIXES, is_table, quoted

RASTERS, ARCHIVES = ("tif", "tiff", "asc"), ("zip", "kmz")
VECTORS = ("geojson", "json", "gpkg", "shp", "kml", *ARCHIVES)
#: Formats that are known only to be refused: what they hold, and so what to save them as.
REFUSED = {
    **dict.fromkeys(("nc", "nc4", "hdf", "h5", "grb", "grib", "grib2"), "one variable of it as a GeoTIFF"),
    **dict.fromkeys(("vrt", "img", "bil", "bip", "bsq", "flt", "adf", "hgt", "dem", "grd", "jp2"), "it as a GeoTIFF"),
    **dict.fromkeys(("gml", "gpx", "gdb", "fgb", "dxf", "dwg", "tab", "mif", "parquet"), "it as a GeoPackage"),
    **dict.fromkeys(("xlsx", "xls", "ods"), "its sheet as CSV"),
}
#: The files that belong to one of these by sharing its stem. A GeoPackage's has the edits that its program has saved,
#: but not yet merged.
COMPANIONS = {
    "shp": (".shx", ".dbf", ".prj", ".cpg"),
    "gpkg": (".gpkg-wal",),
    "asc": (".prj", ".asc.aux.xml", ".asc.msk"),
    "tif": (".tfw", ".tif.aux.xml", ".tif.msk"),
    "tiff": (".tfw", ".tiff.aux.xml", ".tiff.msk"),
}
_FILE = rf"(.*?\.({'|'.join((*RASTERS, *VECTORS, *REFUSED))}))"
#: A slash after the colon is taken for part of the path, if that can be.
_REFERENCES = [re.compile(_FILE + x, re.IGNORECASE | re.DOTALL) for x in (r"(?::([^/\\]*))?", r":(.*=.*)")]
_TABLE = re.compile(rf"(.*?\.({'|'.join(x[1:] for x in TABLE_SUFFIXES)})):([^/\\]*=.*)", re.IGNORECASE | re.DOTALL)
#: The options by which any file's values are converted to the model's units.
SCALING = ("scale", "offset")
_QUOTED = r"""\s*(?:"(?:[^"]|"")*"|'(?:[^']|'')*')\s*"""
_OPTION = re.compile(rf"(?:({_QUOTED}|[^,=]*)=)?({_QUOTED}|[^,]*)(?:,|\Z)")


@dataclass(frozen=True)
class Reference:
    file: Path
    suffix: str
    options: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> Reference | None:
        """None if the text names no GIS file. An option without a name is the band or the layer."""
        match = next(filter(None, (x.fullmatch(text.strip()) for x in _REFERENCES)), None)
        return cls._matched(match) if match else None

    @classmethod
    def of_table(cls, text: str) -> Reference | None:
        """None if the text names no table."""
        if match := _TABLE.fullmatch(text.strip()):
            return cls._matched(match)
        return cls(Path(text), text.rpartition(".")[2].lower(), {}) if is_table(text) else None

    @classmethod
    def of_file(cls, text: str) -> Reference | None:
        """To a file of either kind."""
        return cls.of_table(text) or cls.parse(text)

    @classmethod
    def _matched(cls, match: re.Match[str]) -> Reference:
        suffix, options = match[2].lower(), {}
        for typed, value in (x for x in _OPTION.findall(match[3] or "") if "".join(x).strip()):
            name = _unquoted(typed).lower() or ("band" if suffix in RASTERS else "layer")
            if name in options:
                raise InputError(f"{match[1]}: its option {quoted(name)} is given twice")
            options[name] = _unquoted(value)
        return cls(Path(match[1]), suffix, options)

    @staticmethod
    def text(file: str, options: Mapping[str, object]) -> str:
        """The inverse of `parse`."""
        return file + ":" * bool(options) + ",".join("=".join(map(_written, x)) for x in options.items())

    def number(self, option: str, default: float) -> float:
        try:
            if option not in self.options:
                return default
            if math.isfinite(value := float(self.options[option])):
                return value
        except ValueError:
            pass
        raise InputError(f"{self.file}: {option} must be a finite number, not {quoted(self.options[option])}")

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return values * self.number("scale", 1.0) + self.number("offset", 0.0)

    def without(self, options: Collection[str]) -> Reference:
        return replace(self, options={name: x for name, x in self.options.items() if name not in options})

    def require_readable(self) -> None:
        if self.suffix in REFUSED:
            raise InputError(
                f"{self.file}: vegfire does not read the format .{self.suffix}; save {REFUSED[self.suffix]}"
            )

    def require_options(self, known: Collection[str]) -> None:
        for name in self.options.keys() - set(known):
            raise InputError(f"{self.file}: it has no option {quoted(name)} here; there is {', '.join(known)}")

    def companions(self) -> dict[str, Path]:
        """By their endings, those that exist in either letter case and are not empty."""
        file = self.file.resolve() if self.suffix == "gpkg" else self.file  # SQLite follows links
        spellings = ((end, x) for end in COMPANIONS.get(self.suffix, ()) for x in _spellings(file, end))
        return {end: x for end, x in spellings if x.is_file() and x.stat().st_size}

    def files(self) -> list[Path]:
        """All that its content depends on."""
        return [self.file, *self.companions().values()]


def _spellings(file: Path, ending: str) -> list[Path]:
    """The most usual comes last."""
    endings = [ending.upper(), ending]
    if ending.startswith(file.suffix.lower()):
        endings.append(file.suffix + ending[len(file.suffix) :])
    return [file.with_name(file.stem + x) for x in endings]


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1].replace(2 * text[0], text[0]) if re.fullmatch(_QUOTED, text) else text


def _written(value: object) -> str:
    text = str(value)
    return '"' + text.replace('"', '""') + '"' if re.search(r"""[,=/\\]|^["']""", text) else text
