"""How a study names a GIS file and a part of it: "farm.gpkg:layer=fields", "rain.tif:band=2"."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from vegfire.errors import InputError
from vegfire.readers.text import quoted

RASTERS, VECTORS = ("tif", "tiff", "asc"), ("geojson", "json", "gpkg", "shp", "kml")
#: These refer to other files or are archives, so they are known only to be refused.
REFUSED = ("vrt", "kmz", "zip", "gml", "nc", "img")
#: The files that belong to one of these by sharing its stem.
COMPANIONS = {
    "shp": (".shx", ".dbf", ".prj", ".cpg"),
    "asc": (".prj", ".asc.aux.xml"),
    "tif": (".tfw", ".tif.aux.xml"),
    "tiff": (".tfw", ".tiff.aux.xml"),
}
_REFERENCE = re.compile(
    rf"(.*?\.({'|'.join((*RASTERS, *VECTORS, *REFUSED))}))(?::([^/\\]*))?", re.IGNORECASE | re.DOTALL
)


@dataclass(frozen=True)
class Reference:
    file: Path
    suffix: str
    options: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> Reference | None:
        """None if the text names no such file. An option without a name is the band or the layer."""
        if not (match := _REFERENCE.fullmatch(text.strip())):
            return None
        suffix, options = match[2].lower(), {}
        for option in filter(str.strip, (match[3] or "").split(",")):
            name, _, value = (x.strip() for x in option.rpartition("="))
            options[name.lower() or ("band" if suffix in RASTERS else "layer")] = value
        return cls(Path(match[1]), suffix, options)

    @staticmethod
    def text(file: str, options: Mapping[str, object]) -> str:
        return file + ":" * bool(options) + ",".join(f"{name}={value}" for name, value in options.items())

    def require_options(self, known: Collection[str]) -> None:
        for name in self.options.keys() - set(known):
            raise InputError(f"{self.file}: it has no option {quoted(name)} here; there is {', '.join(known)}")

    def companions(self) -> list[Path]:
        """Those that exist, in either letter case."""
        names = (
            self.file.stem + x for end in COMPANIONS.get(self.suffix, ()) for x in dict.fromkeys((end, end.upper()))
        )
        return [file for name in names if (file := self.file.with_name(name)).is_file()]
