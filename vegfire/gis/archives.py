"""Unpacking the one file of shapes in a zip archive or a KMZ."""

from __future__ import annotations

import shutil
import zipfile
from pathlib import Path, PurePosixPath

from vegfire.errors import InputError
from vegfire.readers.references import ARCHIVES, COMPANIONS, VECTORS, Reference
from vegfire.readers.text import quoted

MAX_UNPACKED_BYTES = 500_000_000
#: Python unpacks the other methods without a bound on its memory.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def unpacked(reference: Reference, folder: Path) -> Reference:
    """That file, with its companions, in `folder`. Among several, the option `layer` chooses by name, and is then used
    up. The archive's own names are never used as paths."""
    file, options = reference.file, dict(reference.options)
    with zipfile.ZipFile(file) as archive:
        members = {PurePosixPath(x.filename.replace("\\", "/")): x for x in archive.infolist() if not x.is_dir()}
        chosen = _chosen(file, [x for x in members if _holds_shapes(x)], options)
        suffix = chosen.suffix[1:].lower()
        stem, endings = str(chosen.with_suffix("")).lower(), (f".{suffix}", *COMPANIONS.get(suffix, ()))
        wanted = {end: x for name, x in members.items() for end in endings if str(name).lower() == stem + end}
        # Python stops reading a member at the size that the archive states for it.
        if (size := sum(x.file_size for x in wanted.values())) > MAX_UNPACKED_BYTES:
            raise InputError(f"{file}: it unpacks to {size:,} bytes; the limit is {MAX_UNPACKED_BYTES:,}")
        for end, member in wanted.items():
            if member.compress_type not in _METHODS or member.flag_bits & 1:
                raise InputError(f"{file}: it has a password or an unusual compression; unpack it yourself")
            with archive.open(member) as source, (folder / f"unpacked{end}").open("wb") as copy:
                shutil.copyfileobj(source, copy)
    return Reference(folder / f"unpacked.{suffix}", suffix, options)


def _holds_shapes(name: PurePosixPath) -> bool:
    """macOS adds hidden twins of all files. A .json in an archive tends to describe the data."""
    return name.suffix[1:].lower() in set(VECTORS) - {*ARCHIVES, "json"} and not name.name.startswith("._")


def _chosen(file: Path, names: list[PurePosixPath], options: dict[str, str]) -> PurePosixPath:
    if not names:
        raise InputError(f"{file}: it holds no Shapefile or other file of shapes; a raster has to be unpacked")
    asked = options.get("layer")
    named = [x for x in names if asked in (x.stem, x.name, str(x))]
    if len(named) == 1 and (len(names) > 1 or named[0].suffix.lower() not in (".gpkg", ".kml")):
        del options["layer"]
        return named[0]
    if len(names) == 1:
        return names[0]
    example = Reference.text(file.name, {"layer": names[0]})
    listed = quoted(", ".join(map(str, names)), 300)
    raise InputError(
        f"{file}: it holds {len(names)} files of shapes; choose one of {listed}, as in {quoted(example, 200)}"
    )
