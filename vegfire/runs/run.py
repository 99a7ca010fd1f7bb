"""One run of a command: its output folder, resuming it, meeting the tolerance, and its summary."""

from __future__ import annotations

import hashlib
import json
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from vegfire import __version__
from vegfire.errors import InputError, SolverError
from vegfire.parallel import on_root, say, warn
from vegfire.paths.errors import ErrorBudget
from vegfire.paths.path import CanonicalPath
from vegfire.policy.accuracy import within_tolerance
from vegfire.policy.guesses import folder_and_id
from vegfire.readers.conditions import texts
from vegfire.readers.references import Reference
from vegfire.readers.study import Study, resolve_state
from vegfire.readers.text import is_table
from vegfire.runs import jobs, records
from vegfire.runs.cautions import cautions, headline_errors
from vegfire.runs.digests import contents, files_named
from vegfire.runs.saving import Collection
from vegfire.runs.setup import kind_of, read_study, study_of_plan, system_of
from vegfire.runs.sweep import at_value
from vegfire.stack import MPI
from vegfire.store.folder import Folder, default_folder, plain
from vegfire.store.relative import relative_to
from vegfire.store.result import FORMAT_VERSION, read_json
from vegfire.system import CanonicalSystem

#: So many of the best paths are stored in full, unless `output.paths` is given.
KEPT_PATHS = 5
#: Options that do not change what is computed.
_PRESENTATION = ("out", "json", "quiet", "overwrite", "figures", "plot", "study", "set")
#: Options that count only if they are given, so that a run without them is the same as in releases that lack them.
_ADDED = {"solve": ("guess",), "optimise": ("guess",), "sweep": ("optimise", "start"), "diagram": ("second",)}


class Run:
    """Collective. `notes` is this rank's list of warnings so far, and `began` when the process did."""

    def __init__(self, options: Namespace, notes: list[str], began: float) -> None:
        self.options, self.notes, self.began, self.comm = options, notes, began, MPI.COMM_WORLD
        is_plans = options.command == "risk" and not options.study
        self.study = study_of_plan(options.plan, options.set) if is_plans else read_study(options.study, options.set)
        with suppress(AttributeError, InputError):  # a start that is no STATE is refused with the other inputs
            self.study = replace(self.study, start=resolve_state(options.start))
        if options.command == "sweep" and options.optimise:  # the study need not be whole without the swept key
            self.study = at_value(kind_of(self.study), self.study, options.vary, jobs.swept_values(options)[0])
        self._held: list[Folder] = []
        self._plan: CanonicalPath | None = None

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
        def start_over(refinements: int) -> None:
            on_root(self.comm, lambda: self._held[0].start_over(refinements=refinements))

        system, command = system.keeping_checkpoints_in(self._work / "journal"), self.options.command
        out, status = within_tolerance(system, self._judged_attempt, start_over, done)
        if command in ("solve", "optimise"):
            if out.summary.get("best"):
                jobs.add_baselines(self.study, self.options, out)
            out.keep_paths((self.study.output or {}).get("paths", KEPT_PATHS))
        for caution in cautions(plain(out.summary), system.tolerance) if command != "diagram" else ():
            warn(caution)
        out.summary = (
            jobs.EMPTY[self.options.command] | out.summary | {"status": status, "arguments": _arguments(self.options)}
        )
        return out.finished(
            self.options.command, self.study.to_dict(), time.perf_counter() - self.began, self._all_notes()
        )

    def _judged_attempt(self, system: CanonicalSystem) -> tuple[tuple[Collection, str], ErrorBudget | None]:
        """Once `search.seconds` have run out, there is no second attempt."""
        out, status = self._attempt(system)
        self._plan = out.plan
        is_final = self.options.command == "diagram" or out.summary.get("optimisation", {}).get("out_of_time")
        return (out, status), None if is_final else headline_errors(plain(out.summary))

    def _attempt(self, system: CanonicalSystem) -> tuple[Collection, str]:
        system, job = jobs.prepare(system, self.study, self.options)
        out = Collection(self._work, system, self._plan)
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


def _states(study: Study, options: Namespace) -> Iterator[str]:
    starts = study.start.values() if isinstance(study.start, dict) else [study.start]
    given = [
        *(x for x in starts if isinstance(x, str)),
        *(getattr(options, name, None) for name in ("start", "target", *["guess"] * (not _begins_from_path(options)))),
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
            files += reference.files()
        elif is_table(text) or (folder and folder != "mode"):
            files.append(Path(text) if is_table(text) else Path(folder, "states", f"{name}.npy"))
    if getattr(options, "policy", None) and (folder := jobs.parse_policy(options.policy)[1]):
        files += sorted(Path(folder, "paths").glob("*.npy"))
    if path := options.guess if _begins_from_path(options) else getattr(options, "plan", None):
        files += sorted(Path(folder_and_id(path)[0], "paths").glob("*.npy"))
    return files


def _begins_from_path(options: Namespace) -> bool:
    return options.command in ("solve", "optimise") and bool(options.guess)


def _files_of(study: Study) -> Iterator[object]:
    """What its management and its scenarios name."""
    yield (study.management or {}).get("zones")
    for entry in (study.scenarios or {}).values():
        yield from entry if isinstance(entry, list) else [entry["resample"]]


def _arguments(options: Namespace) -> dict[str, Any]:
    unsaid = (*_PRESENTATION, *(x for x in _ADDED.get(options.command, ()) if not getattr(options, x)))
    return {name: value for name, value in vars(options).items() if name not in unsaid}


def _identity(study: Study, options: Namespace) -> str:
    """A digest of everything that the answer depends on, the contents of input files included, but not the ranks."""
    asked = study.to_dict()
    asked["solver"].pop("time_slabs", None)
    digest = hashlib.sha256(json.dumps([__version__, asked, _arguments(options)], sort_keys=True).encode())
    named = [study.domain.mesh, study.domain.outline, study.domain.sides, study.model.rpartition(":")[0]]
    paths = (
        x
        for x in (
            *named,
            *study.parameters.values(),
            *(study.guess or {}).values(),
            *texts(study.constraints),
            *_files_of(study),
        )
        if isinstance(x, str) and Path(x).is_absolute()
    )
    digest.update(contents(_saved_inputs(study, options) + files_named(paths)))
    return digest.hexdigest()
