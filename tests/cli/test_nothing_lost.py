import fcntl
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import vegfire
from vegfire.stack import MPI
from vegfire.stack import firedrake as fd
from vegfire.store.arrays import write_array
from vegfire.store.lock import LOCK

FORMAT_1 = Path(__file__).parent / "format-1"
SOLVE = ["solve", "--set", "search.budget=48", "--no-figures", "--json", "--out"]
DIAGRAM = [
    "diagram",
    "--vary",
    "R",
    "--range",
    "17",
    "34",
    "--set",
    "search.depth=1",
    "--set",
    "search.budget=0",
    "--no-figures",
    "--json",
    "--out",
]


def stop_at(command, arguments, cue, how):
    process = command.start(*arguments)
    assert any(cue in line for line in process.stderr), f"the run never said '{cue}'"
    process.send_signal(how)
    process.communicate()
    assert process.returncode != 0


@pytest.mark.long
def test_a_solve_that_is_killed_again_and_again_resumes_to_the_same_answer(command):
    whole, log = json.loads(command(*SOLVE, "whole")), command.stderr
    moments = [("branch 3", signal.SIGKILL), ("search: 24", signal.SIGTERM), ("8 first guesses", signal.SIGKILL)]
    for cue, how in [*moments, ("paths from", signal.SIGKILL)]:
        stop_at(command, [*SOLVE, "out"], cue, how)
        assert not vegfire.load(command.folder / "out").finished
    resumed = json.loads(command(*SOLVE, "out", ranks=2))
    assert "resuming" in command.stderr
    assert "first guesses" in log and "first guesses" not in command.stderr, "a finished search is not repeated"
    (command.folder / "out/summary.json").unlink()
    assert json.loads(command(*SOLVE, "out"))["best"]["value"] == pytest.approx(whole["best"]["value"], rel=1e-6)
    assert "to s1:" in log and "to s1:" not in command.stderr, "a finished path is not computed again"
    for key, name in (("states", "id"), ("paths", "target")):
        assert {x[name]: x["value"] for x in resumed[key]} == pytest.approx(
            {x[name]: x["value"] for x in whole[key]}, rel=1e-6
        )
    assert not list((command.folder / "out").rglob("*.partial"))


@pytest.mark.long
def test_a_path_resumes_from_its_last_continuation_step(command):
    arguments = ["path", "--to", "mode:2,2", "--set", "domain.size=[10,8.660254]", "--json"]
    stop_at(command, arguments, "start 0.8", signal.SIGKILL)
    assert json.loads(command(*arguments, ranks=2))["best"]["value"] == pytest.approx(482.82, abs=0.02)
    assert "resuming the run in vegfire-results/path-1" in command.stderr
    assert "start 0.2" not in command.stderr


@pytest.mark.long
def test_a_diagram_resumes_with_a_damaged_checkpoint(command):
    whole = json.loads(command(*DIAGRAM, "whole"))["special_points"]
    stop_at(command, [*DIAGRAM, "out"], "branch 2", signal.SIGKILL)
    next((command.folder / "out/journal").glob("*.npz")).write_bytes(b"PK damaged")
    resumed = json.loads(command(*DIAGRAM, "out", ranks=2))["special_points"]
    assert [x["parameter"] for x in resumed] == pytest.approx([x["parameter"] for x in whole], abs=1e-5)


def test_an_output_folder_is_never_overwritten_silently(command):
    def run(R, *more, status=0):
        command("steady", "--guess", "flat", "--no-figures", "--set", f"R={R}", "--out", "out", *more, status=status)
        return (command.folder / "out/summary.json").read_text()

    first = run(20)
    (command.folder / "out/notes.txt").write_text("mine")
    assert run(20) == first
    assert "already holds this run's result" in command.stderr
    assert run(26, status=2) == first
    assert "--overwrite" in command.stderr
    command("path", "--to", "flat", "--out", "out", "--overwrite", status=2)
    assert vegfire.load(command.folder / "out").states["flat"].value == pytest.approx(455.307, abs=1e-3)
    assert json.loads(run(26, "--overwrite"))["states"][0]["value"] == pytest.approx(748.286, abs=1e-3)
    assert (command.folder / "out/notes.txt").read_text() == "mine"


@pytest.mark.long
def test_a_killed_overwrite_keeps_the_old_result_and_resumes(command):
    command("steady", "--guess", "flat", "--no-figures", "--out", "out")
    arguments = ["solve", "--set", "search.budget=0", "--no-figures", "--json", "--overwrite", "--out", "out"]
    for cue in ("branch 3", "paths from"):
        stop_at(command, arguments, cue, signal.SIGKILL)
        old = vegfire.load(command.folder / "out")
        assert (old.finished, old.summary["command"]) == (True, "steady")
        assert old.states["flat"].fields["v"] == pytest.approx(223.586, abs=1e-3)
    assert json.loads(command(*arguments, ranks=2))["best"]["value"] > 474
    assert "resuming" in command.stderr
    assert vegfire.load(command.folder / "out").best.at(0)["v"] == pytest.approx(223.586, abs=1e-3)
    assert not list((command.folder / "out").glob(".*"))


@pytest.mark.parametrize("finished", [True, False])
def test_a_damaged_array_is_computed_again(command, finished):
    arguments, folder = ["path", "--to", "mode:3", "--out", "out"], command.folder / "out"
    command(*arguments)
    whole = vegfire.load(folder).best.at(1e6)["v"]
    flip_a_bit(folder / "paths/to-mode3.npy")
    if not finished:
        (folder / "summary.json").unlink()
    command(*arguments, ranks=2)
    assert "checksum" in command.stderr
    assert vegfire.load(folder).best.at(1e6)["v"] == pytest.approx(whole, rel=1e-4)


def test_a_folder_in_use_is_refused_by_a_lock_on_a_file(command):
    with (command.folder / LOCK).open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        command("steady", "--guess", "flat", "--out", ".", status=2)
    assert "another run is writing" in command.stderr


def test_every_file_is_synced_before_it_is_renamed(tmp_path, monkeypatch):
    synced, renamed, fsync, replace = set(), {}, os.fsync, os.replace

    def watch_sync(handle):
        synced.add(os.fstat(handle).st_ino)
        fsync(handle)

    def watch_rename(old, new):
        renamed[Path(new).name] = os.stat(old).st_ino in synced
        replace(old, new)

    monkeypatch.setattr(os, "fsync", watch_sync)
    monkeypatch.setattr(os, "replace", watch_rename)
    vegfire.save(tmp_path, vegfire.steady_state(vegfire.CanonicalSystem(vegfire.Vegetation())))
    assert renamed == dict.fromkeys(["run.json", "mesh.npz", "flat.npy", "flat.json", "summary.json"], True)


@pytest.mark.ranks
def test_an_array_that_does_not_read_back_is_never_published(shared_path):
    comm = MPI.COMM_WORLD
    values, target = np.arange(7.0) + 7 * comm.rank, shared_path / "a:b" / "array.npy"
    temporary, _ = write_array(comm, target, (comm.size, 7), [(7 * comm.rank, values)])
    assert np.load(temporary).ravel() == pytest.approx(np.arange(7 * comm.size))
    with pytest.raises(OSError, match="read back differs"):
        write_array(comm, target, (comm.size, 7), [(7 * comm.rank, values), (1, np.full(1, 0.1))])
    comm.barrier()
    assert list(target.parent.iterdir()) == [temporary]


@pytest.mark.parametrize("name", ["mesh.npz", "states/mode3.npy", "paths/to-mode3.npy"])
def test_a_flipped_bit_is_harmless_or_gets_a_clear_message(tmp_path, name):
    def content(folder):
        result = vegfire.load(folder)
        return np.r_[result.weights, result.points[:, 0], result.states["mode3"].fields["v"], result.best.at(3)["v"]]

    file, whole = shutil.copytree(FORMAT_1, tmp_path / "result") / name, content(FORMAT_1)
    data, refused = file.read_bytes(), 0
    for bit in np.random.default_rng(0).choice(8 * (len(data) if name == "mesh.npz" else 128), 400, replace=False):
        file.write_bytes(data[: bit // 8] + bytes([data[bit // 8] ^ 1 << bit % 8]) + data[bit // 8 + 1 :])
        try:
            assert np.array_equal(content(tmp_path / "result"), whole), bit
        except vegfire.InputError:
            refused += 1
    assert refused > 100


def test_a_folder_with_someone_elses_files_is_refused(tmp_path):
    (tmp_path / "figures").mkdir()
    with pytest.raises(vegfire.InputError, match="no vegfire result"):
        vegfire.save(tmp_path, vegfire.steady_state(vegfire.CanonicalSystem(vegfire.Vegetation())), overwrite=True)


@pytest.mark.ranks
def test_a_result_of_format_1_opens_whole():
    result = vegfire.load(FORMAT_1)
    path, state = result.best, result.states["mode3"]
    assert (path.value, state.value) == (474.5502340382901, 481.1703169122961)
    assert path.at(0)["v"] == pytest.approx(223.586, abs=1e-3)
    assert path.tax(1e6) == pytest.approx(state.fields["lambda"], abs=1e-2)
    assert fd.assemble(path.functions(12.5)["v"] * fd.dx) / 10 == pytest.approx(result.weights @ path.at(12.5)["v"])
    system = vegfire.CanonicalSystem(vegfire.Vegetation())
    assert vegfire.steady_state(system, f"{FORMAT_1}:mode3").value == pytest.approx(481.170, abs=1e-3)


class Payload:
    def __init__(self, marker):
        self.marker = str(marker)

    def __reduce__(self):
        return os.mkdir, (self.marker,)


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[-20] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        (
            "summary.json",
            lambda f: f.write_text(f.read_text().replace('"format_version": 1', '"format_version": 2')),
            "newer",
        ),
        ("summary.json", lambda f: f.write_text(f.read_text()[:200]), "damaged"),
        ("summary.json", lambda f: f.write_text(f.read_text().replace('"mode3"', '"../../x"')), "no file name"),
        ("states/mode3.json", Path.unlink, "missing"),
        ("states/mode3.npy", lambda f: f.write_bytes(f.read_bytes()[:-8]), "damaged"),
        ("states/mode3.npy", flip_a_bit, "checksum"),
        ("states/mode3.npy", lambda f: np.save(f, np.array([Payload(f.parent / "ran")])), "damaged"),
        ("mesh.npz", lambda f: np.savez(f, weights=np.array([Payload(f.parent / "states/ran")])), "damaged"),
    ],
)
def test_a_damaged_or_newer_result_gets_a_clear_message_and_runs_no_code(tmp_path, name, damage, message):
    folder = shutil.copytree(FORMAT_1, tmp_path / "result")
    damage(folder / name)
    with pytest.raises(vegfire.InputError, match=message):
        assert vegfire.load(folder).states["mode3"].fields
    assert not (folder / "states/ran").exists()
