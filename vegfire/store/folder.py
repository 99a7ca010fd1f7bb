"""Taking charge of an output folder: a new one, one to resume, or one to replace. Nothing is overwritten silently."""

from __future__ import annotations

import itertools
import json
import math
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from vegfire.disk import PARTIAL, replacing, sync
from vegfire.errors import InputError
from vegfire.store.lock import Lock
from vegfire.store.relative import relative_to
from vegfire.store.result import CYCLES, FORMAT_VERSION, WORTHS, damage, read_json

DEFAULT_PARENT = Path("vegfire-results")
#: What a run makes; anything else in the folder is the user's, and is never touched. The run's own mark goes last.
ENTRIES = ("summary.json", "report.html", "export", "figures", "states", "paths", "journal", "mesh.npz", "run.json")
#: A run that replaces a result works in this subfolder.
STAGED = ".replacement"
#: That takes this name once the old result has gone.
INCOMING = ".incoming"
#: Where earlier releases kept an old result while they replaced it.
_SET_ASIDE = ".replaced"


def plain(value: Any) -> Any:
    """Strict JSON: NumPy's types become Python's, and a number that is not finite becomes null."""
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, data: dict[str, Any]) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(plain({"format_version": FORMAT_VERSION, **data}), indent=1) + "\n", "utf-8")


def default_folder(command: str, identity: str) -> Path:
    """The folder in which this same run was interrupted, or else the next free one."""
    for number in itertools.count(1):
        folder = DEFAULT_PARENT / f"{command}-{number}"
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            return folder
        with suppress(InputError):
            if read_json(folder / "run.json").get("identity") == identity and not (folder / "summary.json").exists():
                Lock(folder).release()
                return folder
    raise AssertionError


class Folder:
    """Held by one process. `run` describes the run; its "identity" says whether an earlier one was the same.

    The run writes to `work`. That is `path` itself, unless a result there has to stay until this one is whole.
    `damaged` says what was wrong with this same run's finished result, if it is computed again for that reason.
    """

    def __init__(self, path: Path, run: dict[str, Any], overwrite: bool) -> None:
        self.path, self.work, self.run = path, path, run
        self.resumed = self.finished = False
        self.damaged = ""
        try:
            self._made = not path.exists()
            path.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(path)
        except OSError as error:
            raise InputError(f"{path}: cannot be used as the output folder: {error.strerror}") from None
        try:
            self._take(overwrite)
        except BaseException:
            self.release()
            raise

    def _take(self, overwrite: bool) -> None:
        path, just_replaced = self.path, self._move_in()
        present = [name for name in ENTRIES if os.path.lexists(path / name)]
        if present and "run.json" not in present:
            raise InputError(
                f"{path} already holds {present[0]}, but is no vegfire result; choose another output folder"
            )
        if self._resume(path / STAGED):
            return
        if not (path / "summary.json").exists():
            if self._resume(path):
                return
        elif (just_replaced or not overwrite) and self._same_run(path):
            self.damaged = damage(path)
            if not self.damaged:
                self.finished = self.resumed = True
                return
        if present and not (overwrite or self.damaged):
            read_json(path / "run.json")  # refuses a newer format, or a damaged file, as such
            raise InputError(
                f"{path} already holds the result of another run; choose another --out, or add --overwrite"
            )
        _remove(path / STAGED)
        self.work = path / STAGED if present else path
        self.note()

    def _same_run(self, folder: Path) -> dict[str, Any] | None:
        with suppress(InputError):
            earlier = read_json(folder / "run.json")
            if self.run["identity"] and earlier.get("identity") == self.run["identity"]:
                return earlier
        return None

    def _resume(self, folder: Path) -> bool:
        if earlier := self._same_run(folder):
            self.work, self.run, self.resumed = folder, earlier, True
            for leftover in [
                *folder.glob(f".*{PARTIAL}*"),
                *(x for place in ("*", CYCLES, f"*/{WORTHS}") for x in folder.glob(f"{place}/.*{PARTIAL}*")),
            ]:
                leftover.unlink()
        return self.resumed

    def _move_in(self) -> bool:
        """Puts a whole replacement, if there is one, in the old result's place. Killed at any point, it can go on."""
        staged, incoming = self.path / STAGED, self.path / INCOMING
        if (staged / "summary.json").exists() and not staged.is_symlink():
            for name in ENTRIES:
                _remove(self.path / name)
            staged.rename(incoming)
            sync(self.path)
        if not incoming.is_dir() or incoming.is_symlink():
            return False
        for name in reversed(ENTRIES):
            if name != "journal" and (incoming / name).exists():
                (incoming / name).rename(self.path / name)
        sync(self.path)
        _remove(incoming)
        return True

    def note(self, **changes: Any) -> None:
        self.run.update(changes)
        write_json(self.work / "run.json", relative_to(self.path, self.run))

    def start_over(self, **changes: Any) -> None:
        """Drops the results so far, which another mesh is about to replace."""
        for name in ("states", "paths", "mesh.npz"):
            _remove(self.work / name)
        self.note(**changes)

    def finish(self, summary: dict[str, Any]) -> None:
        write_json(self.work / "summary.json", relative_to(self.path, summary))
        _remove(self.work / "journal")
        if self.work != self.path:
            self._move_in()
        for name in (STAGED, _SET_ASIDE):
            _remove(self.path / name)

    def abandon(self) -> None:
        """After bad input: puts everything back as it was, and lets go of the folder."""
        if self.resumed:
            return
        for entry in [self.work / name for name in ENTRIES] if self.work == self.path else [self.work]:
            _remove(entry)
        self.release()
        if self._made or self.path.parent == DEFAULT_PARENT:
            with suppress(OSError):
                self.path.rmdir()

    def release(self) -> None:
        self._lock.release()


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
