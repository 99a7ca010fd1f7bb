"""Failures from outside the mathematics: each ends all ranks at once, with its cause."""

import os
import re
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import vegfire
from vegfire import installation, machine

ROOT = Path(__file__).parents[2]
FAILING = """
import logging
from mpi4py import MPI
from vegfire import Vegetation

class Breaks(logging.Handler):
    def emit(self, record):
        raise ZeroDivisionError("only here")

class Failing(Vegetation):
    pass

if MPI.COMM_WORLD.rank == 0:
    logging.getLogger("vegfire").addHandler(Breaks())
"""


def test_a_kernel_cache_that_one_rank_cannot_write_ends_the_job(command):
    (command.folder / "file").write_text("")
    (command.folder / "model.py").write_text(
        "from mpi4py import MPI\n"
        "from pyop2.configuration import configuration\n"
        "from vegfire import Vegetation\n"
        "class Mine(Vegetation):\n"
        "    pass\n"
        "if MPI.COMM_WORLD.rank == 1:\n"
        "    configuration['cache_dir'] = 'file/cache'\n"
    )
    command("steady", "--guess", "flat", "--set", "model=model.py:Mine", ranks=2, status=2)
    assert re.search(r"vegfire: .*Not a directory.*file/cache.* \(on rank 1\)", command.stderr)


def test_a_fault_on_one_rank_ends_the_job_with_its_traceback(command):
    (command.folder / "model.py").write_text(FAILING)
    process = command.start("steady", "--set", "model=model.py:Failing", ranks=2)
    try:
        assert "ZeroDivisionError: only here" in process.communicate(timeout=300)[1]
    finally:
        process.terminate()
    assert process.returncode == 1


def test_a_program_ends_although_one_rank_alone_has_left_garbage_to_petsc():
    program = (
        "from vegfire.stack import MPI, PETSc\n"
        "vector = PETSc.Vec().create(MPI.COMM_WORLD)\n"
        "if MPI.COMM_WORLD.rank == 1:\n"
        "    vector.destroy()\n"
        "del vector\n"
    )
    launcher = ["timeout", "120", "mpiexec", "-n", "2", sys.executable]
    assert subprocess.run([*launcher, "-c", program], env=dict(os.environ), check=False).returncode == 0


def test_ctrl_c_gives_one_line_wherever_it_strikes(command):
    for delay in (0, 0.2, 0.5):
        process = command.start("solve", "--out", f"out{delay}")
        assert any("branch" in line for line in process.stderr)
        time.sleep(delay)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
        process.communicate()
        assert process.returncode == 130
        assert rest.endswith("vegfire: interrupted; the same command resumes the run\n")
        assert "Traceback" not in rest


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ([f"domain.mesh={ROOT}/tests/cases/field-20km.msh"], "if it is in metres or other units"),
        (["domain.size=[1e9]"], "if it is in metres or other units"),
        (["domain.size=[10,10]", "domain.cells=[3000,3000]"], "use fewer domain.cells"),
        (["domain.size=[10,10]", "domain.cells=[40,40]", "solver.method=direct"], "use solver.method = iterative"),
    ],
)
def test_what_is_too_large_is_refused_before_it_is_built(command, settings, advice):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))

    process = command.start("solve", *(f"--set={x}" for x in settings), preexec_fn=limit)
    message = process.communicate(timeout=300)[1]
    assert process.returncode == 2
    assert "each can have 4.3 GB" in message
    assert advice in message


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": "3000000", "slurm/job/step/memory.max": "max"}),
        (
            "5:cpu,cpuacct:/\n4:memory:/slurm/job/step",
            {"memory/memory.limit_in_bytes": str(2**63 - 4096), "memory/slurm/job/memory.limit_in_bytes": "3000000"},
        ),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "3000000"}),
    ],
)
def test_a_jobs_memory_limit_is_read_under_both_cgroup_versions(tmp_path, groups, limits):
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert machine.cgroup_limit(tmp_path) == 3e6


@pytest.mark.parametrize(
    ("given", "interface"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, "lo"),
        ({"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, None),
        ({"SLURM_PROCID": "0"}, None),
        ({"OMPI_MCA_btl_tcp_if_include": "ib0"}, "ib0"),
        ({"OMPI_MCA_btl_tcp_if_exclude": "docker0"}, None),
    ],
)
def test_mpi_keeps_to_loopback_only_on_one_machine_and_only_while_it_starts(monkeypatch, given, interface):
    monkeypatch.setattr(os, "environ", dict(given))
    with machine.without_a_network():
        assert dict(os.environ).get("OMPI_MCA_btl_tcp_if_include") == interface
    assert os.environ == given


def test_an_unfit_installation_is_named(monkeypatch):
    with pytest.raises(vegfire.InputError, match="complex128 scalars"):
        installation.require_petsc(complex, has_mumps=True)
    with pytest.raises(vegfire.InputError, match="without MUMPS"):
        installation.require_petsc(float, has_mumps=False)
    monkeypatch.setattr(installation, "FIREDRAKE", "2019.4")
    with pytest.raises(vegfire.InputError, match=r"has Firedrake 20.*needs 2019\.4"):
        installation.require_versions()


def test_firedrakes_version_is_bounded_alike_everywhere():
    assert re.search(rf'"firedrake\[slepc]>={installation.FIREDRAKE},<', (ROOT / "pyproject.toml").read_text())
    assert f"firedrake_version={installation.FIREDRAKE}." in (ROOT / "scripts/environment.sh").read_text()
