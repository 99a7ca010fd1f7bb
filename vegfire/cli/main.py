"""The `vegfire` command: standard output carries the answer, standard error everything else."""

from __future__ import annotations

import io
import json
import logging
import os
import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import TextIO

from vegfire.cli import failures
from vegfire.cli.arguments import parse
from vegfire.cli.progress import STEPS, Bars, Lines, is_terminal
from vegfire.cli.startup import import_stack

DONE, NO_ANSWER = 0, 3


def main(argv: Sequence[str] | None = None) -> int:
    began = time.perf_counter()
    first = failures.is_first_rank()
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
    except KeyboardInterrupt:
        failures.interrupted()
    except Exception as error:
        return failures.report(error)


def _with_files(options: Namespace) -> int:
    if options.command == "new":
        from vegfire.readers.templates import listing, write_template

        print("\n".join(map(str, write_template(options.name, Path(options.folder)))) if options.name else listing())
        return DONE
    if options.command == "report":
        from vegfire.report.page import write_report

        written = write_report(options.folder, options.out, options.plot)
    else:
        from vegfire.store.export import export

        written = export(options.folder, options.out, options.times, options.formats)
    print(json.dumps({options.command: str(written)}) if options.json else written)
    return DONE


def _keep_output_clean() -> TextIO:
    """Sends what PETSc and users' models print to standard error, and returns the real standard output.

    Lines are written whole, since Open MPI joins the beginning of one to whatever comes next on either stream.
    """
    if isinstance(sys.stderr, io.TextIOWrapper):
        sys.stderr.reconfigure(line_buffering=True, write_through=False)
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    return answer


def _solve(options: Namespace, began: float) -> int:
    answer, log, has_bars = _keep_output_clean(), logging.getLogger("vegfire"), is_terminal() and not options.quiet
    progress = Bars(began) if has_bars and failures.is_first_rank() else Lines(began, options.quiet or has_bars)
    log.addHandler(progress)
    log.setLevel(STEPS if has_bars else logging.INFO)
    log.propagate = False
    failures.exit_on_interrupt()
    try:
        import_stack(options.petsc)
    except Exception as error:
        # MPI may have started. Ending in the usual way would then wait for the ranks that did not fail.
        os._exit(failures.report(error))
    from vegfire.stack import MPI

    reserved = MPI.COMM_WORLD.Dup()
    try:
        return (_check if options.command == "check" else _run)(options, progress, answer)
    except Exception as error:
        progress.finish()
        return failures.report(error, reserved)


def _check(options: Namespace, progress: Lines, answer: TextIO) -> int:
    from vegfire.cli.text import describe_check
    from vegfire.errors import SolverError
    from vegfire.runs.check import check
    from vegfire.runs.jobs import start_of
    from vegfire.runs.setup import read_study, system_of

    try:
        system = system_of(study := read_study(options.study, options.set))
    except SolverError as error:
        progress.finish()
        print(f"vegfire: {error}" * failures.is_first_rank(), file=sys.stderr)
        return NO_ANSWER
    found = check(system, start_of(system, study, options), options.out)
    progress.finish()
    if system.comm.rank == 0:
        print(
            json.dumps(found | {"notes": progress.notes}, indent=1) if options.json else describe_check(found),
            file=answer,
            flush=True,
        )
    return DONE


def _run(options: Namespace, progress: Lines, answer: TextIO) -> int:
    from vegfire.cli.text import describe
    from vegfire.parallel import on_root
    from vegfire.runs.run import Run

    run = Run(options, progress.notes, progress.began)
    summary = run.execute()
    progress.finish()

    def present() -> None:
        if summary["status"] != "done":
            print(f"vegfire: {summary['status']}", file=sys.stderr)
        print(json.dumps(summary, indent=1) if options.json else describe(summary, run.folder), file=answer, flush=True)
        if options.figures and summary["nodes"]:
            from vegfire.report.figures import draw_figures

            draw_figures(run.folder, getattr(options, "plot", ()))

    on_root(run.comm, present)
    return DONE if summary["status"] == "done" else NO_ANSWER
