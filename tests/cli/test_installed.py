import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import vegfire
from vegfire.gis.extra import MODULES

ROOT = Path(__file__).parents[2]


@pytest.mark.long
def test_the_wheel_runs_the_main_job_outside_the_checkout(tmp_path):
    def run(*command):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), *others])}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    others = [x for x in os.environ.get("PYTHONPATH", "").split(os.pathsep) if x and not (Path(x) / "vegfire").exists()]
    shutil.copytree(ROOT / "vegfire", tmp_path / "source/vegfire")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", "dist", "./source")
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", "site", *(tmp_path / "dist").glob("*.whl"))
    assert run(sys.executable, "-c", "import vegfire; print(vegfire.__file__)").startswith(str(tmp_path / "site"))
    summary = json.loads(run("site/bin/vegfire", "solve", "--json", "--out", "out"))
    assert summary["best"]["value"] == pytest.approx(483.814, abs=0.005)
    assert run("site/bin/vegfire", "report", "out").strip() == "out/report.html"
    assert len(run("site/bin/vegfire", "new", "paddock").split()) == 3
    run("site/bin/vegfire", "new", "ranch")
    land = json.loads(run("site/bin/vegfire", "check", "ranch.toml", "--json"))["land"]
    assert land["area"] * land["unit"] ** 2 == pytest.approx(298e4, rel=0.01)
    needed = next((tmp_path / "site").glob("vegfire-*/METADATA")).read_text()
    assert set(re.findall(r'Requires-Dist: (\w+).*extra == "gis"', needed)) == set(MODULES)


def test_the_python_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)), names := {})
    assert names["best"].value == pytest.approx(483.814, abs=0.005)
    assert names["mean_biomass"] == pytest.approx(names["result"].weights @ names["best"].at(12.5)["v"], rel=1e-6)


@pytest.mark.long
def test_a_saved_branch_continues_in_another_parameter_as_the_manual_says(command):
    lines = re.findall(r"^scripts/run (diagram .*)$", (ROOT / "docs/commands.md").read_text(), re.M)
    for line in lines:
        summary = command.json(
            *line.split(), "--set", "search.depth=1", "--set", "search.budget=0", "--set", "search.points=600"
        )
    first = [(x["kind"], round(x["parameter"], 3)) for x in summary["special_points"] if x["branch"] == 1]
    assert {("branch", 0.032), ("fold", 0.329)} <= set(first)


def test_the_version_is_stated_alike_everywhere():
    assert f'version = "{vegfire.__version__}"' in (ROOT / "pyproject.toml").read_text()
    assert f"version: {vegfire.__version__}" in (ROOT / "CITATION.cff").read_text()
