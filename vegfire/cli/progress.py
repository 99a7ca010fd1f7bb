"""Progress on standard error: plain lines in a batch, and bars on a terminal."""

from __future__ import annotations

import logging
import os
import sys
import time
from typing import Any

#: The level of the records that move a bar, which is under that of the messages. parallel.py sends them.
STEPS = logging.INFO - 5


def is_terminal() -> bool:
    """mpiexec gives every rank a pipe, so scripts/run passes on what it has seen."""
    return (sys.stderr.isatty() or os.environ.get("VEGFIRE_TERMINAL") == "1") and os.environ.get("TERM") != "dumb"


class Lines(logging.Handler):
    """`notes` collects the warnings, which are shown even if it is `quiet`."""

    def __init__(self, began: float, quiet: bool) -> None:
        super().__init__()
        self.began, self.quiet = began, quiet
        self.notes: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if is_warning := record.levelno >= logging.WARNING:
            self.notes.append(record.getMessage())
        if is_warning or not (self.quiet or record.levelno == STEPS):
            self.write(f"[{time.perf_counter() - self.began:6.1f} s] {'warning: ' * is_warning}{record.getMessage()}")

    def write(self, line: str) -> None:
        sys.stderr.write(line + "\n")

    def finish(self) -> None:
        """Clears the way for other output."""


class Bars(Lines):
    """One bar for the task at hand, with the best J so far; and under it the latest message."""

    def __init__(self, began: float) -> None:
        from rich import progress
        from rich.console import Console

        super().__init__(began, quiet=False)
        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(30),
            progress.TaskProgressColumn(),
        )
        ending = progress.TimeElapsedColumn(), progress.TextColumn("{task.fields[best]}", markup=False)
        console = Console(stderr=True, force_terminal=True)
        self._bars = progress.Progress(
            *columns,
            *ending,
            console=console,
            transient=True,
            refresh_per_second=2,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task, self._best = self._bars.add_task("starting", total=None, best=""), ""

    def emit(self, record: logging.LogRecord) -> None:
        if not self._bars.live.is_started:
            self._bars.start()
            self._bars.console.show_cursor()  # Ctrl-C ends the process at once, and would leave it hidden
        if record.levelno > logging.INFO or getattr(record, "lasting", False):
            super().emit(record)
        elif record.levelno == STEPS:
            fields: Any = record
            self._best = self._best if fields.best is None else f"best J so far {fields.best:.6g}"
            self._bars.tasks[0].total, self._bars.tasks[0].finished_time = fields.total, None
            self._bars.update(
                self._task, description=record.getMessage(), completed=fields.done, best=self._best, refresh=True
            )
        elif self._bars.tasks[0].total is None or self._bars.tasks[0].finished:
            self._bars.tasks[0].total, self._bars.tasks[0].finished_time = None, None
            self._bars.update(self._task, description=record.getMessage().strip()[:50])

    def write(self, line: str) -> None:
        self._bars.console.print(line, markup=False, highlight=False, soft_wrap=True)

    def finish(self) -> None:
        self._bars.stop()
