import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

sys.argv = sys.argv[:1]  # PETSc would take pytest's options for its own

ROOT = Path(__file__).parent.parent
#: With the tests marked `quick`, these files make up `scripts/test quick`.
QUICK = "routes", "interface", "strategy", "formula", "study", "table", "newton", "releases"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in QUICK:
            item.add_marker("quick")


def hearing_ctrl_c():
    """A shell's background job ignores it, and hands that on to its children."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


class Command:
    """Runs `vegfire` in a process of its own, in a scratch folder."""

    def __init__(self, folder):
        self.folder = folder

    def start(self, *arguments, ranks=1, **options):
        launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
        # os.environ, unlike the C environment, lacks what MPI has set up for this process.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])}
        command = [*launcher, sys.executable, "-m", "vegfire", *map(str, arguments)]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "preexec_fn": hearing_ctrl_c} | options
        return subprocess.Popen(command, cwd=self.folder, env=environment, text=True, **options)

    def __call__(self, *arguments, ranks=1, status=0):
        process = self.start(*arguments, ranks=ranks)
        try:
            self.stdout, self.stderr = process.communicate(timeout=600)
        finally:
            process.terminate()
        assert process.returncode == status, self.stderr
        assert "Traceback" not in self.stderr
        return self.stdout

    def json(self, command, *arguments, **options):
        return json.loads(self(command, "--json", *arguments, **options))


@pytest.fixture
def command(tmp_path):
    return Command(tmp_path)


@pytest.fixture
def shared_path(tmp_path):
    """One scratch folder for all ranks."""
    from vegfire.stack import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def tuned():
    """Changes fields of a `...Settings` object for one test."""
    before = []

    def tune(settings, **fields):
        before.append((settings, dict(vars(settings))))
        vars(settings).update(fields)

    yield tune
    for settings, fields in reversed(before):
        vars(settings).update(fields)
