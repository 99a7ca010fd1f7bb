"""Writing figures, pages and exports: each file atomically, inside one folder, and never over a file of the user's."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from vegfire.disk import replacing
from vegfire.errors import InputError

#: In a folder that the user chose, this lists the files that vegfire made there and may replace.
REGISTER = ".vegfire-files"


def write_outputs(root: Path, files: Mapping[str, Iterable[bytes]], own: Path, result: Path) -> list[Path]:
    """Writes each file from its pieces. `own` is the default place in the `result`, whose names are vegfire's."""
    at_home = root == own or (not own.is_symlink() and root.resolve() == own.resolve())
    top, targets = (result, [own / name for name in files]) if at_home else (root, [root / name for name in files])
    for folder in {parent for target in targets for parent in target.relative_to(top).parents[:-1]}:
        if (top / folder).is_symlink():
            raise InputError(f"{top / folder} is a link, which vegfire does not write through; choose another --out")
    try:
        if not at_home:
            _register(root, files)
        for target, pieces in zip(targets, files.values(), strict=True):
            with replacing(target) as temporary, temporary.open("wb") as file:
                file.writelines(pieces)
    except OSError as error:
        raise InputError(f"{root}: cannot write there: {error.strerror}; choose another --out") from None
    return targets


def _register(root: Path, names: Iterable[str]) -> None:
    register = root / REGISTER
    known = set(register.read_text("utf-8", "replace").splitlines()) if register.is_file() else set()
    for name in names:
        if name not in known and os.path.lexists(root / name):
            raise InputError(f"{root / name} exists, and vegfire did not write it there; choose another --out")
    with replacing(register) as temporary:
        temporary.write_text("".join(f"{name}\n" for name in sorted(known.union(names))), "utf-8")
