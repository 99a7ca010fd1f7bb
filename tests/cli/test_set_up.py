"""The scripts that find or build a stack, and the compiler that every run needs."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import hearing_ctrl_c

from vegfire import toolchain

ROOT = Path(__file__).parents[2]


def only(folder, *programs):
    """A folder for the PATH with these programs alone."""
    folder.mkdir()
    for name in programs:
        (folder / name).symlink_to(shutil.which(name))
    return str(folder)


def run(*command, **environment):
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


def test_a_machine_with_no_way_to_a_stack_is_told_how_to_get_one(tmp_path):
    path = only(tmp_path / "bin", "bash", "dirname", "readlink", "grep", "cksum", "id")
    done = run(ROOT / "scripts/run", "--help", PATH=path, HOME=str(tmp_path))
    assert done.returncode == 2
    assert "no micromamba, mamba or conda on the PATH" in done.stderr
    assert not (tmp_path / ".cache").exists()


def test_a_script_that_a_run_starts_finds_the_same_stack(tmp_path):
    (tmp_path / "inner.py").write_text("import sys; print(sys.prefix)")
    (tmp_path / "outer.py").write_text(
        "import os, subprocess, vegfire.stack\n"
        f"subprocess.run(['{ROOT}/scripts/run', '{tmp_path}/inner.py'], env=os.environ, check=True)"
    )
    done = run(ROOT / "scripts/run", tmp_path / "outer.py", **os.environ | {"VEGFIRE_PYTHON": sys.executable})
    assert (done.stdout.strip(), done.stderr) == (sys.prefix, "")


def test_without_a_compiler_there_is_one_line(tmp_path):
    # Open MPI's wrapper, which PETSc names as its compiler, calls this one.
    done = run(sys.executable, "-m", "vegfire", "check", **os.environ | {"OMPI_CC": str(tmp_path / "gone")})
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1
    assert "C compiler" in done.stderr


def test_two_ranks_without_a_compiler_say_so_once(tmp_path):
    missing = os.environ | {"OMPI_CC": str(tmp_path / "gone")}
    done = run("mpiexec", "-n", "2", sys.executable, "-m", "vegfire", "check", **missing)
    assert done.returncode == 2
    assert done.stderr.count("C compiler") == 1


def test_ctrl_c_on_two_ranks_gives_the_status_130(tmp_path):
    options = {"cwd": tmp_path, "env": os.environ | {"VEGFIRE_PYTHON": sys.executable}, "stderr": subprocess.PIPE}
    command = [ROOT / "scripts/run", "-n", "2", "solve"]
    with subprocess.Popen(command, **options, text=True, preexec_fn=hearing_ctrl_c, process_group=0) as process:
        assert any("branch" in line for line in process.stderr)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        rest = process.stderr.read()
    assert process.returncode == 130
    assert rest.endswith("vegfire: interrupted; the same command resumes the run\n")
    assert "Traceback" not in rest


@pytest.mark.parametrize(("line", "is_same"), [("cpu MHz\t: 900", True), ("flags\t: sse2 avx512f", False)])
def test_kernels_are_kept_apart_by_the_kind_of_processor(tmp_path, line, is_same):
    (tmp_path / "a").write_text("model\t: 85\n")
    (tmp_path / "b").write_text(f"model\t: 85\n{line}\n")
    assert (toolchain.processor_kind(tmp_path / "a") == toolchain.processor_kind(tmp_path / "b")) == is_same
