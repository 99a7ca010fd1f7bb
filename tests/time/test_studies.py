"""The ready studies about time, from the command line."""

import re

import pytest

import vegfire


@pytest.mark.long
def test_seasons_are_stored_drawn_and_replayed(command):
    command("new", "seasons")
    study = "seasons.toml", "--set", "domain.size=0.5"
    summary = command.json("solve", *study, "--out", "plan", ranks=2)
    (cycle,) = summary["cycles"]
    assert (summary["best"]["target"], cycle["period"], cycle["defect"]) == (cycle["id"], 12, 0)
    assert summary["forcing"]["notes"] == ["The parameter R repeats with the period 12."]
    result = vegfire.load(command.folder / "plan")
    assert result.best.at(1203)["v"] == pytest.approx(result.cycles["cycle"].at(3)["v"], rel=1e-3)
    page = vegfire.write_report(result.folder).read_text()
    assert "periodic state cycle" in page
    assert {"forcing", "cycle", "path"} <= set(re.findall(r"figures/([\w-]+)\.pdf", page))
    assert (vegfire.export(result.folder) / "cycles/cycle/path.csv").is_file()
    run = command.json("simulate", *study, "--policy", "tax:plan")["simulation"]
    assert run["value"] == pytest.approx(run["planned_value"], rel=1e-4)
    assert "regret" not in run
    command("steady", *study, status=2)
    assert "R varies in time" in command.stderr
    command("solve", *study, "--set", "search.budget=9", status=2)
    assert "search.budget limits the search for steady states, but the parameter R varies in time" in command.stderr


@pytest.mark.long
def test_a_replay_under_other_weather_says_what_that_costs(command):
    command("new", "drought")
    study = "drought.toml", "--set", "domain.size=0.5", "--no-figures"
    foreseen = command.json("optimise", *study)
    assert "last value holds" in foreseen["forcing"]["notes"][0]
    command("optimise", *study, "--set", "R=28", "--out", "unaware")
    run = command.json("simulate", *study, "--policy", "tax:unaware")["simulation"]
    assert run["planned_value"] > run["best_value"] > run["value"]
    assert run["regret"] == pytest.approx(foreseen["best"]["simulated"] - run["value"], abs=1e-4 * run["value"])


def test_a_lease_ends_at_its_final_time(command):
    command("new", "lease")
    assert "final time 30" in command("solve", "lease.toml", "--set", "domain.size=0.5", "--out", "plan")
    path = vegfire.load(command.folder / "plan").best
    assert path.tax(30) == pytest.approx(0.6)
    with pytest.raises(vegfire.InputError, match="after its end"):
        path.at(31)
