import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import vegfire
from vegfire.readers.study import study_from_dict

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(("ranks", "R", "best", "p1"), [(1, 20, 483.81, 474.53), (2, 10, 145.39, 132.62)])
def test_solve_finds_and_ranks_the_targets_unaided(command, ranks, R, best, p1):
    summary = command.json("solve", "--set", f"R={R}", "--out", "out", "--", "-log_view", ranks=ranks)
    assert summary == json.loads((command.folder / "out/summary.json").read_text())
    assert summary["best"]["value"] == pytest.approx(best, abs=0.01)
    assert min(abs(path["value"] - p1) for path in summary["paths"]) < 0.01
    assert (summary["ranks"], summary["format_version"], summary["versions"]["petsc"][0]) == (ranks, 1, "3")
    assert study_from_dict(summary["study"]).parameters["R"] == R
    assert "Summary of Stages" in command.stderr
    assert {"states.png", "path.png"} <= {file.name for file in (command.folder / "out/figures").iterdir()}


def test_saved_and_exported_states_serve_as_starts_and_guesses_on_other_meshes(command):
    first = command.json("path", "--to", "mode:3", "--out", "a", ranks=2)
    command("export", "a")
    fine = ["--set", "domain.cells=90", "--set", "domain.degree=2"]
    again = command.json("path", "--from", "a/export/paths/to-mode3/start.csv", "--to", "a:mode3", *fine)
    assert again["best"]["value"] == pytest.approx(first["best"]["value"], abs=0.003)
    assert "481.17" in command("steady", "--guess", "a/export/states/mode3.csv", "--no-figures")
    assert command.json("simulate", "--policy", "tax:a:mode3", ranks=2)["value"] == pytest.approx(474.531, rel=1e-4)


@pytest.mark.parametrize(
    ("ranks", "slabs", "assembly"),
    [
        (4, 2, "auto"),
        pytest.param(4, 4, "auto", marks=pytest.mark.long),
        pytest.param(3, 1, "auto", marks=pytest.mark.long),
        pytest.param(3, 3, "auto", marks=pytest.mark.long),
        pytest.param(4, 2, "firedrake", marks=pytest.mark.long),
    ],
)
def test_every_layout_gives_the_serial_answer(command, serial_run, ranks, slabs, assembly):
    solver = f"--set=solver.time_slabs={slabs}", f"--set=solver.assembly={assembly}"
    summary = command.json(*LAYOUT, *solver, "--out", "out", ranks=ranks)
    assert summary["study"]["solver"].get("assembly", "auto") == assembly
    assert summary["time_slabs"] == slabs
    assert summary["best"]["value"] == pytest.approx(serial_run.value, rel=1e-8)
    assert summary["best"]["krylov_iterations"] == pytest.approx(serial_run.record["krylov_iterations"], abs=3)
    assert np.allclose(vegfire.load(command.folder / "out").best.values, serial_run.values, rtol=1e-5, atol=1e-5)


LAYOUT = [
    "path",
    "--to",
    "mode:1,1",
    "--set",
    "domain.size=[5,4.33]",
    "--set",
    "domain.cells=[50,44]",
    "--set",
    "domain.degree=1",
]


@pytest.fixture(scope="module")
def serial_run(tmp_path_factory):
    system = vegfire.from_study(None, LAYOUT[4::2])
    return vegfire.save(tmp_path_factory.mktemp("serial"), vegfire.canonical_path(system, "flat", "mode:1,1")).best


@pytest.mark.parametrize(
    ("arguments", "ranks", "message"),
    [
        ("solve --set R=-1", 2, "--set R=-1: parameter R must be above 0"),
        ("solve --set rain=3", 1, "unknown parameter 'rain'"),
        ("solve --set domain.mesh=broken.msh", 2, "broken.msh"),
        ("solve --from negative.csv", 2, "negative.csv, line 3: v is -4"),
        ("solve --from half.csv", 1, "do not cover the domain"),
        ("solve --set model=broken.py:Mine", 2, "broken.py, line 1: NameError"),
        ("path --to flat", 2, "has defect 2"),
        ("path --to nowhere:s1", 1, "no such folder"),
        ("solve --set model=vegetation-private --set R=60", 1, "no planner"),
        ("diagram --vary R --range 3 34 --plot mean:q", 1, "cannot plot"),
        ("simulate --policy anarchy", 1, "--policy must be"),
        ("path --too flat", 2, "--to"),
    ],
)
def test_bad_input_gets_status_2_and_one_message_and_leaves_nothing(command, arguments, ranks, message):
    files = {"broken.msh": "$MeshFormat\n4.1 0 8\n", "broken.py": "Mine = oops\n"}
    files |= {
        "negative.csv": "x,v,w\n-5,200,9\n5,-4,9\n",
        "half.csv": "x,v,w\n" + "".join(f"{x / 4},200,9\n" for x in range(21)),
    }
    for name, text in files.items():
        (command.folder / name).write_text(text)
    assert command(*arguments.split(), "--out", "out", ranks=ranks, status=2) == ""
    assert len([line for line in command.stderr.splitlines() if message in line and line.startswith("vegfire")]) == 1
    assert not (command.folder / "out").exists()


@pytest.mark.long
def test_no_answer_gets_status_3_and_a_summary(command):
    summary = command.json(
        "path", "--set", "R=26", "--from", "mode:3", "--to", "flat", "--out", "out", ranks=2, status=3
    )
    assert (summary["paths"][0]["value"], summary["best"]) == (None, None)
    assert summary["paths"][0]["reached"] == pytest.approx(0.56, abs=0.005)
    assert command.json("steady", "--guess", "mode:3", "--", "-snes_max_it", "1", status=3)["states"] == []
    assert command.json("solve", "--set", "g=1e-9", status=3)["best"] is None


def test_a_mesh_of_vegfires_own_is_refined_to_meet_the_tolerance(command):
    settings = "--set", "R=40", "--set", "c=where(x < 1.3, 1, 1.5)", "--guess", "flat", "--no-figures"
    summary = command.json("steady", *settings)
    assert "refining" in command.stderr
    fine = command.json("steady", *settings, "--set", "domain.cells=3000", "--set", "domain.degree=2")
    assert summary["states"][0]["value"] == pytest.approx(fine["states"][0]["value"], rel=1e-3)


@pytest.mark.long
def test_every_ready_study_can_be_copied_and_read(command):
    names = [line.split()[0] for line in command("new").splitlines()]
    assert {"vegetation", "paddock", "shallow-lake", "pollution"} <= set(names)
    for name in names:
        command("new", name)
        assert len(vegfire.from_study(command.folder / f"{name}.toml").points) > 30
    (command.folder / "paddock.toml").write_text("# mine")
    command("new", "paddock", status=2)
    assert (command.folder / "paddock.toml").read_text() == "# mine"


@pytest.mark.long
def test_the_tutorial(command):
    steps = re.findall(r"^scripts/run (?:-n (\d) )?(.*?) *(?:#.*)?$", (ROOT / "docs/tutorial.md").read_text(), re.M)
    assert [arguments.split()[0] for _, arguments in steps] == [
        *("new", "optimise", "report", "risk", "report", "export"),
        *("new", "check", "solve", "report", "export", "simulate"),
    ]
    smaller = "--set=domain.unit=250", "--set=search.budget=0", "--set=search.points=1"
    for ranks, arguments in steps:
        output = command(*arguments.split(), *smaller * ("ranch.toml" in arguments), ranks=int(ranks or 1))
    result = vegfire.load(command.folder / "ranch-result")
    assert result.summary["ranks"] == 2
    assert f"{result.summary['nodes']:,} nodes" in output, "the policy is simulated on the mesh that it needed"
    assert float(re.search(r"earns J = ([\d.]+\d)", output)[1]) == pytest.approx(result.best.value, rel=1e-3)
    assert f"{result.best.value:.6g}" in (command.folder / "ranch-result/report.html").read_text()
    for named in ("plan/export/decisions.gpkg", "ranch-check/check.png", "ranch-result/export/rasters/E-t10.tif"):
        assert (command.folder / named).is_file()
    shown = re.search(r"```toml\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S)[1]
    assert tomllib.loads(shown) == tomllib.loads((command.folder / "ranch.toml").read_text())


@pytest.mark.long
def test_the_page_on_comparative_statics(command):
    page = (ROOT / "docs/comparative-statics.md").read_text()
    command("new", "fishery")
    (command.folder / "point.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.S)[1])
    for ranks, arguments in re.findall(r"^scripts/run (?:-n (\d) )?(.*)$", page, re.M):
        command(*arguments.split(), ranks=int(ranks or 1))
    point, quotas, leases, coast, table = (
        vegfire.load(command.folder / name).summary for name in ("point", "quotas", "leases", "coast", "table")
    )
    values = [row["value"] for row in quotas["policy_map"]]
    assert point["nodes"] == 1 and values[1] < point["best"]["value"] <= values[2] + 1e-4
    assert [row["parameter"] for row in leases["policy_map"] if row["converged"]] == [5, 10, 20]
    assert coast["best"]["elasticities"]["price"] > 1
    assert table["value"] == pytest.approx(coast["best"]["value"], rel=1e-4)
    assert "Elasticity" in (command.folder / "coast/report.html").read_text()
    for named in (
        "point/figures/portrait.png",
        "quotas/figures/policy-map.png",
        "coast/export/paths/*/sensitivities.csv",
    ):
        assert list(command.folder.glob(named))
    command("report", "leases")
    command("export", "leases")
    assert len((command.folder / "leases/export/policy-map.csv").read_text().splitlines()) == 4


def test_a_sweep_without_optimise_says_that_it_ignores_the_start(command):
    study = "--set", "model=shallow-lake", "--set", "domain.size=[]", "--set", "start.P=1", "--no-figures"
    assert "start is ignored" in command.json("sweep", *study, "--vary", "b", "--at", 0.65)["notes"][0]
    command("sweep", *study, "--vary", "time.end", "--at", 10, status=2)
    assert "needs --optimise" in command.stderr


def test_the_page_on_writing_a_model(command, monkeypatch):
    model, script = re.findall(r"```python\n(.*?)```", (ROOT / "docs/models.md").read_text(), re.S)[:2]
    (command.folder / "fishery.py").write_text(model)
    monkeypatch.syspath_prepend(command.folder)
    exec(script, names := {})
    summary = command.json("solve", "--set", "model=fishery.py:Fishery", "--no-figures", ranks=2)
    assert summary["best"]["value"] == pytest.approx(names["path"].target.value)
    assert names["path"].value < names["path"].target.value
    assert model in (ROOT / "vegfire/studies/fishery.py").read_text()


def test_a_study_gives_its_start_as_a_table(command):
    (command.folder / "maps").mkdir()
    (command.folder / "maps/water.csv").write_text("x,w\n-5,9\n5,11\n")
    (command.folder / "maps/study.toml").write_text('[start]\nv = "220 * (1 + 0.3*sin(x))"\nw = "water.csv"\n')
    summary = command.json("path", "maps/study.toml", "--to", "mode:3", "--out", "out", ranks=2)
    result = vegfire.load(command.folder / "out")
    x, start = result.points[:, 0], result.best.at(0)
    assert (start["v"], start["w"]) == (pytest.approx(220 * (1 + 0.3 * np.sin(x))), pytest.approx(10 + x / 5))
    assert summary["study"]["start"]["v"] == "220 * (1 + 0.3*sin(x))"
    assert "[start]" in vegfire.write_report(command.folder / "out").read_text()
    command("path", "maps/study.toml", "--to", "mode:3", "--set", "start.v=300", "--out", "set")
    assert vegfire.load(command.folder / "set").best.at(0)["v"] == pytest.approx(300)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["v=300"], "start.w is missing"),
        (["v=300", "w=9", "E=1"], "start.E is no state of the model"),
        (["v=100*x", "w=9"], "at least 0"),
    ],
)
def test_a_start_table_must_give_the_states_and_no_more(command, given, message):
    command("path", "--to", "flat", *(f"--set=start.{x}" for x in given), status=2)
    assert message in command.stderr


def test_a_command_that_draws_nothing_spares_the_import_of_figures():
    code = "import sys, vegfire.cli.text; sys.exit('matplotlib.figure' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
