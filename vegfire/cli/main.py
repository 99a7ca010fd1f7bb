"""The `vegfire` command: standard output carries the answer, standard error everything else."""

from __future__ import annotations

import json
import logging
import os
import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import TextIO

from vegfire.cli.arguments import parse
from vegfire.cli.startup import import_stack
from vegfire.errors import InputError

DONE, BAD_INPUT, NO_ANSWER = 0, 2, 3


def main(argv: Sequence[str] | None = None) -> int:
    began = time.perf_counter()
    # MPI is not running yet, but every launcher tells a process its rank.
    first = all(os.environ.get(name, "0") == "0" for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK"))
    arguments = sys.argv[1:] if argv is None else argv
    if first:
        options = parse(arguments)
    else:
        try:
            with open(os.devnull, "w") as silence, redirect_stderr(silence), redirect_stdout(silence):
                options = parse(arguments)
        except SystemExit:
            return DONE  # rank 0 has the message and the status; failing here first could cut it off
    try:
        if options.command in ("report", "export", "new"):
            return _with_files(options) if first else DONE
        return _solve(options, began)
    except (InputError, OSError) as error:
        if first:
            print(f"vegfire: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("vegfire: interrupted; the same command resumes the run", file=sys.stderr, flush=True)
        os._exit(130)


def _with_files(options: Namespace) -> int:
    if options.command == "new":
        from vegfire.files.templates import listing, write_template

        print("\n".join(map(str, write_template(options.name, Path(options.folder)))) if options.name else listing())
        return DONE
    if options.command == "report":
        from vegfire.report.page import write_report

        written = write_report(options.folder, options.out, options.plot)
    else:
        from vegfire.files.export import export

        written = export(options.folder, options.out)
    print(json.dumps({options.command: str(written)}) if options.json else written)
    return DONE


class _Progress(logging.Handler):
    def __init__(self, began: float, quiet: bool) -> None:
        super().__init__()
        self.began, self.quiet = began, quiet
        self.notes: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        if warning:
            self.notes.append(record.getMessage())
        if warning or not self.quiet:
            sys.stderr.write(
                f"[{time.perf_counter() - self.began:6.1f} s] {'warning: ' * warning}{record.getMessage()}\n"
            )


def _keep_output_clean() -> TextIO:
    """Sends what PETSc and users' models print to standard error, and returns the real standard output."""
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    return answer


def _solve(options: Namespace, began: float) -> int:
    answer, progress, log = _keep_output_clean(), _Progress(began, options.quiet), logging.getLogger("vegfire")
    log.addHandler(progress)
    log.setLevel(logging.INFO)
    log.propagate = False
    import_stack(options.petsc)
    from vegfire.stack import MPI

    try:
        from vegfire.cli.tables import describe
        from vegfire.ranks import on_root
        from vegfire.runs.run import Run

        run = Run(options, progress.notes, began)
        summary = run.execute()

        def present() -> None:
            print(
                json.dumps(summary, indent=1) if options.json else describe(summary, run.folder),
                file=answer,
                flush=True,
            )
            if summary["status"] != "done":
                print(f"vegfire: {summary['status']}", file=sys.stderr)
            if options.figures and summary["nodes"]:
                from vegfire.report.figures import draw_figures

                draw_figures(run.folder, getattr(options, "plot", ()))

        on_root(MPI.COMM_WORLD, present)
    except (InputError, OSError):
        raise
    except Exception:
        if MPI.COMM_WORLD.size == 1:
            raise
        traceback.print_exc()  # a fault on one rank must not leave the others waiting
        MPI.COMM_WORLD.Abort(1)
    return DONE if summary["status"] == "done" else NO_ANSWER
