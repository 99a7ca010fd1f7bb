"""Taking charge of an output folder: a new one, one to resume, or one to replace. Nothing is overwritten silently."""

from __future__ import annotations

import fcntl
import itertools
import json
import math
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from vegfire.errors import InputError
from vegfire.files.atomic import PARTIAL, replacing
from vegfire.files.result import FORMAT_VERSION, read_json

DEFAULT_PARENT = Path("vegfire-results")
#: What a run makes; anything else in the folder is the user's, and is never touched. The run's own mark goes last.
ENTRIES = ("summary.json", "report.html", "export", "figures", "states", "paths", "journal", "mesh.npz", "run.json")
REPLACED = ".replaced"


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
                os.close(_lock(folder))
                return folder
    raise AssertionError


def _lock(folder: Path) -> int:
    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(handle)
        raise InputError(f"{folder}: another run is writing to this folder") from None
    except OSError:
        pass  # some network file systems have no locks
    return handle


class Folder:
    """Held by one process. `run` describes the run; its "identity" says whether an earlier one was the same."""

    def __init__(self, path: Path, run: dict[str, Any], overwrite: bool) -> None:
        self.path, self.run, self.resumed = path, run, False
        try:
            self._made = not path.exists()
            path.mkdir(parents=True, exist_ok=True)
            self._handle = _lock(path)
        except OSError as error:
            raise InputError(f"{path}: cannot be used as the output folder: {error.strerror}") from None
        try:
            self._take(overwrite)
        except BaseException:
            self.release()
            raise

    def _take(self, overwrite: bool) -> None:
        path = self.path
        present = [name for name in ENTRIES if os.path.lexists(path / name)]
        if present and "run.json" not in present:
            raise InputError(
                f"{path} already holds {present[0]}, but is no vegfire result; choose another output folder"
            )
        if present and not overwrite:
            earlier = read_json(path / "run.json")
            if not self.run["identity"] or earlier.get("identity") != self.run["identity"]:
                raise InputError(
                    f"{path} already holds the result of another run; choose another --out, or add --overwrite"
                )
            self.run, self.resumed = earlier, True
            for leftover in [*path.glob(f".*{PARTIAL}"), *path.glob(f"*/.*{PARTIAL}")]:
                leftover.unlink()
            return
        if present:  # the old result is kept aside until the new run has got past its input
            _remove(path / REPLACED)
            (path / REPLACED).mkdir()
            for name in present:
                (path / name).rename(path / REPLACED / name)
        self.note()

    @property
    def finished(self) -> bool:
        return (self.path / "summary.json").exists()

    def note(self, **changes: Any) -> None:
        self.run.update(changes)
        write_json(self.path / "run.json", self.run)

    def start_over(self, **changes: Any) -> None:
        """Drops the results so far, which another mesh is about to replace."""
        for name in ("states", "paths", "mesh.npz"):
            _remove(self.path / name)
        self.note(**changes)

    def finish(self, summary: dict[str, Any]) -> None:
        write_json(self.path / "summary.json", summary)
        _remove(self.path / "journal")
        _remove(self.path / REPLACED)

    def abandon(self) -> None:
        """After bad input: puts everything back as it was."""
        if self.resumed:
            return
        for name in ENTRIES:
            _remove(self.path / name)
            if (self.path / REPLACED / name).exists():
                (self.path / REPLACED / name).rename(self.path / name)
        _remove(self.path / REPLACED)
        if self._made or self.path.parent == DEFAULT_PARENT:
            with suppress(OSError):
                self.path.rmdir()

    def release(self) -> None:
        os.close(self._handle)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
