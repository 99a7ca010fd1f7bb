"""One run of a command: its output folder, resuming it, meeting the tolerance, and its summary."""

from __future__ import annotations

import hashlib
import json
import os
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from vegfire import __version__
from vegfire.discrete.plan import REFINEMENT
from vegfire.errors import InputError, SolverError
from vegfire.parallel import on_root, say, warn
from vegfire.policy.baselines import baselines
from vegfire.problem.structure import SOFTNESS
from vegfire.readers.references import Reference
from vegfire.readers.study import Study, resolve_state
from vegfire.readers.text import is_table
from vegfire.runs import jobs, records
from vegfire.runs.cautions import cautions, regularisation_error, space_error
from vegfire.runs.saving import Collection
from vegfire.runs.setup import read_study, system_of
from vegfire.stack import MPI
from vegfire.store.folder import Folder, default_folder, plain
from vegfire.store.relative import relative_to
from vegfire.store.result import FORMAT_VERSION, read_json
from vegfire.system import CanonicalSystem

#: How often a mesh of vegfire's own choosing is refined to meet the tolerance, by dimension.
REFINEMENTS = {1: 3, 2: 1}
#: The softness of linear controls and constraints may leave this share of the tolerance. If it leaves more, it is
#: divided by the second number, at most so many times.
SOFTNESS_SHARE, HARDENING, HARDENINGS = 0.5, 4, 2
#: So many of the best paths are stored in full, unless `output.paths` is given.
KEPT_PATHS = 5
#: A larger file than this is known by its size and its date, since only a window of it may be needed.
LARGEST_HASHED = 2**28
#: Options that do not change what is computed.
_PRESENTATION = ("out", "json", "quiet", "overwrite", "figures", "plot", "study", "set")


class Run:
    """Collective. `notes` is this rank's list of warnings so far, and `began` when the process did."""

    def __init__(self, options: Namespace, notes: list[str], began: float) -> None:
        self.options, self.notes, self.began, self.comm = options, notes, began, MPI.COMM_WORLD
        self.study = read_study(options.study, options.set)
        with suppress(AttributeError, InputError):  # a start that is no STATE is refused with the other inputs
            self.study = replace(self.study, start=resolve_state(options.start))
        self._held: list[Folder] = []

    def execute(self) -> dict[str, Any]:
        """The summary; its "status" is "done" or says why there is no answer."""
        try:
            system: CanonicalSystem | SolverError = system_of(self.study)
        except SolverError as error:
            system = error
        self.folder, self._work, state = on_root(self.comm, self._claim)
        try:
            if state["finished"]:
                say(f"{self.folder} already holds this run's result; --overwrite computes it again")
                return on_root(self.comm, lambda: read_json(self.folder / "summary.json"))
            say(f"{'resuming the run in' if state['resumed'] else 'writing to'} {self.folder}", lasting=True)
            summary = (
                self._without_system(system)
                if isinstance(system, SolverError)
                else self._compute(system, state["refinements"])
            )
            on_root(self.comm, lambda: self._held[0].finish(summary))
            return relative_to(self.folder, summary)
        except InputError:
            for folder in self._held:  # not collective, since the error may be one rank's alone
                folder.abandon()
            raise
        finally:
            for folder in self._held:
                folder.release()

    def _claim(self) -> tuple[Path, Path, dict[str, Any]]:
        options, identity = self.options, _identity(self.study, self.options)
        path = Path(options.out) if options.out else default_folder(options.command, identity)
        if options.overwrite and any(
            path.resolve() in file.resolve().parents for file in _saved_inputs(self.study, options)
        ):
            raise InputError(f"{path} holds an input of this run, so it cannot be overwritten; choose another --out")
        run = {"command": options.command, "identity": identity, "study": self.study.to_dict(), "refinements": 0}
        self._held.append(folder := Folder(path, run, options.overwrite))
        if folder.damaged:
            warn(f"{folder.damaged}; computing the run again")
        return (
            path,
            folder.work,
            {
                "finished": folder.finished,
                "resumed": folder.resumed,
                "refinements": folder.run.get("refinements", 0),
            },
        )

    def _compute(self, system: CanonicalSystem, done: int) -> dict[str, Any]:
        system = system.keeping_checkpoints_in(self._work / "journal")
        allowed = REFINEMENTS[system.plan.study.dimension] * system.plan.asked.automatic
        for refinements in range(allowed + 1):
            if refinements >= done:
                system, out, status = self._hard_enough(system, refinements)
                error = space_error(plain(out.summary))
                if error <= system.tolerance or refinements == allowed or self.options.command == "diagram":
                    break
                if refusal := _too_large(system.refined(REFINEMENT), paths="paths" in out.summary):
                    warn(f"the mesh is not refined to meet the tolerance: {refusal}")
                    break
                say(f"the mesh's error, {error:.1e} of the value, is above the tolerance; refining it")
                on_root(self.comm, lambda k=refinements: self._held[0].start_over(refinements=k + 1))  # type: ignore[misc]
            system = system.refined(REFINEMENT)
        for caution in cautions(plain(out.summary), system.tolerance) if self.options.command != "diagram" else ():
            warn(caution)
        if self.options.command in ("solve", "optimise"):
            out.keep_paths((self.study.output or {}).get("paths", KEPT_PATHS))
            if out.summary.get("best"):
                out.summary["baselines"] = baselines(system, jobs.start_of(system, self.study, self.options))
        out.summary = (
            jobs.EMPTY[self.options.command] | out.summary | {"status": status, "arguments": _arguments(self.options)}
        )
        return out.finished(
            self.options.command, self.study.to_dict(), time.perf_counter() - self.began, self._all_notes()
        )

    def _hard_enough(self, system: CanonicalSystem, refinements: int) -> tuple[CanonicalSystem, Collection, str]:
        out, status = self._attempt(system)
        for _ in range(HARDENINGS * (self.options.command != "diagram")):
            if (error := regularisation_error(plain(out.summary))) <= SOFTNESS_SHARE * system.tolerance:
                break
            say(f"the regularisation leaves {error:.1e} of the value; making it weaker")
            on_root(self.comm, lambda: self._held[0].start_over(refinements=refinements))
            system = system.changed(system.problem.at(SOFTNESS, system.problem.parameters[SOFTNESS] / HARDENING))
            out, status = self._attempt(system)
        return system, out, status

    def _attempt(self, system: CanonicalSystem) -> tuple[Collection, str]:
        system, job = jobs.prepare(system, self.study, self.options)
        out = Collection(self._work, system)
        try:
            if job(out):
                return out, "done"
        except SolverError as error:
            return out, str(error)
        failed = [
            row["status"] for key in ("paths", "levels") for row in out.summary.get(key, []) if row["value"] is None
        ]
        return out, failed[0] if failed else "nothing was found"

    def _without_system(self, error: SolverError) -> dict[str, Any]:
        summary = {
            "format_version": FORMAT_VERSION,
            "command": self.options.command,
            **jobs.EMPTY[self.options.command],
        }
        summary |= {"status": str(error), "nodes": 0, "seconds": round(time.perf_counter() - self.began, 3)}
        return plain(summary | records.environment(self.comm) | {"study": self.study.to_dict(), "notes": []})

    def _all_notes(self) -> list[str]:
        return list(dict.fromkeys(note for notes in self.comm.allgather(self.notes) for note in notes))


def _too_large(system: CanonicalSystem, paths: bool) -> str:
    try:
        system.levels.require_memory(paths)
    except InputError as error:
        return str(error)
    return ""


def _states(study: Study, options: Namespace) -> Iterator[str]:
    starts = study.start.values() if isinstance(study.start, dict) else [study.start]
    given = [
        *(x for x in starts if isinstance(x, str)),
        *(getattr(options, name, None) for name in ("start", "target", "guess")),
    ]
    for text in [*given, *(getattr(options, "between", None) or ()), *(getattr(options, "targets", None) or ())]:
        with suppress(InputError):
            yield resolve_state(text or "flat")


def _saved_inputs(study: Study, options: Namespace) -> list[Path]:
    """The files that the run starts from."""
    files = []
    for text in _states(study, options):
        folder, _, name = text.rpartition(":")
        if reference := Reference.parse(text):
            files += [reference.file, *reference.companions()]
        elif is_table(text) or (folder and folder != "mode"):
            files.append(Path(text) if is_table(text) else Path(folder, "states", f"{name}.npy"))
    if getattr(options, "policy", None) and (folder := jobs.parse_policy(options.policy)[1]):
        files += sorted(Path(folder, "paths").glob("*.npy"))
    return files


def _arguments(options: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(options).items() if name not in _PRESENTATION}


def _identity(study: Study, options: Namespace) -> str:
    """A digest of everything that the answer depends on, the contents of input files included, but not the ranks."""
    asked = study.to_dict()
    asked["solver"].pop("time_slabs", None)
    digest = hashlib.sha256(json.dumps([__version__, asked, _arguments(options)], sort_keys=True).encode())
    named = [study.domain.mesh, study.domain.outline, study.domain.sides, study.model.rpartition(":")[0]]
    files = _saved_inputs(study, options)
    for text in (x for x in (*named, *study.parameters.values()) if isinstance(x, str) and Path(x).is_absolute()):
        files += [reference.file, *reference.companions()] if (reference := Reference.parse(text)) else [Path(text)]
    for file in filter(os.path.isfile, files):
        with suppress(OSError), file.open("rb") as content:
            if (status := file.stat()).st_size > LARGEST_HASHED:
                digest.update(repr((status.st_size, status.st_mtime_ns)).encode())
            else:
                digest.update(hashlib.file_digest(content, "sha256").digest())
    return digest.hexdigest()
