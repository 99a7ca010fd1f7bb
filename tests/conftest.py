import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

sys.argv = sys.argv[:1]  # PETSc would take pytest's options for its own

ROOT = Path(__file__).parent.parent


class Command:
    """Runs `vegfire` in a process of its own, in a scratch folder."""

    def __init__(self, folder):
        self.folder = folder

    def start(self, *arguments, ranks=1, **options):
        launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
        # os.environ, unlike the C environment, lacks what MPI has set up for this process.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])}
        command = [*launcher, sys.executable, "-m", "vegfire", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, cwd=self.folder, env=environment, text=True, **pipes, **options)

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
