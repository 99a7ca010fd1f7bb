import csv
import time
from pathlib import Path

import pytest

import vegfire

RECTANGLE = "--set", "domain.size=[10,8.660254]"
WIDE = "--set", "domain.size=[17,14]", "--set", "tolerance=1e-3", "--set", "R=20 + 4*sin(x/9)"
UNEVEN = "--set", "start.v=220 * (1 + 0.3*sin(0.8*x - 0.6*y))", "--set", "start.w=9.6"


@pytest.mark.long
def test_the_papers_rectangle_from_flat(command):
    summary = command.json("solve", *RECTANGLE, "--out", "out", ranks=2)
    best, skipped = summary["best"], [x for x in summary["paths"] if x.get("estimate")]
    assert best["value"] > 486.1
    assert {x["id"]: x["defect"] for x in summary["states"]}[best["target"]] == 0
    assert len(summary["states"]) > 20
    assert len(skipped) > 8
    assert all(x["value"] is None and x["estimate"] < best["value"] for x in skipped)
    assert summary["optimisation"]["leaders"][1]["differs_on"] > 0.2


@pytest.mark.long
def test_a_killed_run_has_its_best_policy_and_resumes_on_other_ranks(command):
    arguments = "solve", *WIDE, *UNEVEN, "--set", "search.seconds=10", "--no-figures", "--out", "out"
    so_far = command.folder / "out/paths/so-far.json"
    process = command.start(*arguments)
    while not so_far.exists() and process.poll() is None:
        time.sleep(0.05)
    process.terminate()
    process.communicate()
    stopped = vegfire.load(command.folder / "out")
    assert not stopped.finished
    assert stopped.best.record["status"].startswith("provisional")
    assert "has not finished" in vegfire.write_report(command.folder / "out", command.folder / "page").read_text()
    earned = command.json("simulate", *WIDE, *UNEVEN, "--policy", "tax:out")["value"]
    assert earned == pytest.approx(stopped.best.value, rel=5e-3)

    summary = command.json(*arguments, ranks=2)
    assert "optimising: resumed" in command.stderr
    assert summary["best"]["value"] > earned
    assert (summary["best"]["target"], summary["states"]) == (None, [])
    assert "too many" in summary["states_left_out"]
    assert list(vegfire.load(command.folder / "out").paths) == ["optimised"]
    command("report", "out")
    assert "settles at no steady state" in (command.folder / "out/report.html").read_text()
    command("export", "out")
    with (command.folder / "out/export/paths.csv").open() as file:
        assert [row["target"] for row in csv.DictReader(file)] == [""]


def test_seconds_cap_the_search_and_are_refused_where_they_cannot(command):
    assert "search.seconds ended the search" in command("optimise", "--set", "search.seconds=1e-6", "--no-figures")
    assert command.json("steady", "--set", "search.seconds=1e-6", "--no-figures")["search"]["guesses_tried"] == 0
    command("diagram", "--vary", "R", "--range", "15", "30", "--set", "search.seconds=5", status=2)
    assert "cannot honour search.seconds" in command.stderr


@pytest.mark.long
def test_a_simulation_warns_of_a_tax_under_which_the_state_runs_away(command):
    study = "--set", f"model={Path(__file__).parents[1]}/cases/textbook.py:Quadratic", "--set", "start.z=2"
    assert command.json("optimise", *study, "--out", "out", "--no-figures")["best"]["stable_under_tax"] is False
    assert "unstable" in command.json("simulate", *study, "--policy", "tax:out")["notes"][0]
