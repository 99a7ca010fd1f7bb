"""Letting GDAL see a file and nothing else.

GDAL picks a format by the content, and many formats name other files or network addresses. So a file must be what its
suffix says, and must hold no such link; and it is opened in a folder that has only itself and its own companions.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from xml.etree import ElementTree

from vegfire.errors import InputError
from vegfire.gis.archives import unpacked
from vegfire.readers.references import ARCHIVES, Reference
from vegfire.readers.text import read_bytes, read_text

MAX_TEXT_BYTES = 500_000_000
_SIGNATURES = {
    "gpkg": (b"SQLite format 3\0",),
    "shp": (b"\0\0\x27\x0a",),
    "msk": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),  # a TIFF
}
_KML_LINKS = ("NetworkLink", "NetworkLinkControl")


@contextmanager
def isolated(reference: Reference) -> Iterator[Reference]:
    """What to open in its place. Whatever is raised there becomes an InputError that names the real file."""
    file = reference.file
    reference.require_readable()
    if not file.is_file():
        read_bytes(file, 0)  # says what it is instead
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as contents:
        source = reference
        try:
            source = unpacked(reference, Path(contents)) if reference.suffix in ARCHIVES else reference
            yield _placed(source, Path(folder))
        except InputError as error:
            raise InputError(str(error).replace(str(source.file), str(file))) from None
        except MemoryError:
            raise
        except Exception as error:  # each library has errors of its own
            cause = re.sub(re.escape(folder) + r"/input", file.stem, str(error.__cause__ or error)).splitlines() or [""]
            raise InputError(f"{file}: cannot be read as a .{reference.suffix} file: {cause[0][:200]}") from None


def _placed(source: Reference, folder: Path) -> Reference:
    """A raster's own content needs no test, since it is opened with one driver. Its mask is opened with any."""
    file, suffix, companions = source.file, source.suffix, source.companions()
    alone = folder / f"input.{suffix}"
    if suffix in ("geojson", "json", "kml"):
        alone.write_bytes((_plain_kml if suffix == "kml" else _plain_geojson)(file))
        return Reference(alone, suffix, source.options)
    # SQLite would follow a link, and merge the pending edits into the user's file.
    is_copied = suffix == "gpkg" and bool(companions)
    for ending, other in {f".{suffix}": file, **companions}.items():
        _require_signature(other, ending.rpartition(".")[2])
        (shutil.copyfile if is_copied else os.symlink)(other.absolute(), folder / f"input{ending}")
    if suffix == "gpkg":
        _vet_database(file, alone.as_uri() + "?immutable=1" * (not is_copied))
    return Reference(alone, suffix, source.options)


def _require_signature(file: Path, suffix: str) -> None:
    with file.open("rb") as stream:
        if not stream.read(16).startswith(_SIGNATURES.get(suffix, b"")):
            raise InputError(f"{file}: its content is not that of a .{suffix} file")


def _vet_database(file: Path, address: str) -> None:
    with closing(sqlite3.connect(address, uri=True)) as database:
        statements = [sql or "" for (sql,) in database.execute("SELECT sql FROM sqlite_master WHERE type != 'trigger'")]
    if any(re.search(r"(?is)\busing\W+virtual|\bcreate\W+view\b.*(ogr_|gdal_|load_extension)", x) for x in statements):
        raise InputError(f"{file}: it has a table that refers to another file, which vegfire does not follow")


def _plain_geojson(file: Path) -> bytes:
    """With nothing but its features and the name of its system."""

    def vetted(entry: dict) -> dict:
        if isinstance(crs := entry.get("crs"), dict) and "type" in entry:
            name = str((crs.get("properties") or {}).get("name", ""))
            if str(crs.get("type")).lower() != "epsg" and not (
                crs.get("type") == "name" and re.fullmatch(r"[\w:.]+", name)
            ):
                raise InputError(f"{file}: its projection is a link, which vegfire does not follow; name an EPSG code")
        return entry

    data = json.loads(read_text(file, MAX_TEXT_BYTES), object_hook=vetted)
    if data.get("type") != "FeatureCollection":
        feature = data if data.get("type") == "Feature" else {"type": "Feature", "properties": {}, "geometry": data}
        data = {"features": [feature]} | ({"crs": data["crs"]} if "crs" in data else {})
    kept = {"type": "FeatureCollection"} | {key: data[key] for key in ("crs", "features") if key in data}
    return json.dumps(kept).replace("<", "\\u003c").replace("gdal_", "gdal\\u005f").encode()


def _plain_kml(file: Path) -> bytes:
    content = read_bytes(file, MAX_TEXT_BYTES)
    root = ElementTree.fromstring(content)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        if element.tag in _KML_LINKS or element.tag.startswith("OGR"):
            raise InputError(f"{file}: it links to another file ({element.tag}), which vegfire does not follow")
    if root.tag != "kml":
        raise InputError(f"{file}: its content is not that of a .kml file")
    for parent in root.iter():
        parent[:] = [x for x in parent if x.tag not in ("styleUrl", "Style", "StyleMap", "Link", "Icon")]
    root.attrib = {"xmlns": "http://www.opengis.net/kml/2.2"}
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))
