"""The simple policies that a plan is compared with, and the other differences of J that a result reports."""

import math
from pathlib import Path

import pytest
from cases.textbook import Stock
from cases.users import AK, Front, Mine, Quota, Steering

import vegfire
from vegfire import CanonicalSystem, box
from vegfire.policy.baselines import baselines
from vegfire.policy.pricing import shortfall
from vegfire.policy.solution import from_uniform_rate
from vegfire.report.decision import gains
from vegfire.steady.sources import as_field

USERS = Path(__file__).parents[1] / "cases/users.py"


def test_a_uniform_control_of_either_sign(command):
    study = "--set", f"model={USERS}:Steering", "--set", "start.s=1", "--set", "time.end=1"
    summary = command.json("optimise", *study, "--no-figures", ranks=2)
    assert summary["baselines"]["uniform"] == pytest.approx(-(math.e**2) / (1 + (math.e - 1) ** 2), rel=5e-4)
    assert next(gains(summary)).startswith("The plan gains 0.107 over the best uniform rate")


@pytest.mark.ranks
def test_python_holds_a_plan_against_the_uniform_rate_and_mends_one_that_loses():
    best = vegfire.optimise(CanonicalSystem(Steering(), end=1), {"s": 1}, refine=True)
    assert best.baselines["uniform"] == pytest.approx(-1.869, abs=1e-3)
    assert best.discounted_means()["f"] == pytest.approx(-math.e * (math.e - 1) / ((math.e**2 + 1) / 2), rel=1e-2)
    assert from_uniform_rate(best.system, best.start, best.baselines, (best.value, 0, 1), []) is None
    mended = from_uniform_rate(best.system, best.start, best.baselines, (-3, 0, 1), [])
    assert mended.value == pytest.approx(-2 * math.e**2 / (math.e**2 + 1), rel=1e-4)


def uniform(system, start, **means):
    """From a poor hint, to show that the search does not depend on it."""
    return baselines(system, as_field(system, start), means, 1.0)


@pytest.mark.ranks
def test_the_search_does_not_depend_on_the_plan():
    found = uniform(CanonicalSystem(Steering(), end=1), {"s": 1}, lambda_s=5, f=0)
    assert found["uniform"] == pytest.approx(-1.869, abs=1e-3)


@pytest.mark.ranks
def test_a_front_is_stopped_although_flat_land_would_need_no_cull():
    found = uniform(CanonicalSystem(Front()), {"n": "1 / (1 + exp(x + 8))"}, lambda_n=-1, E=0.01)
    assert found["private"] == pytest.approx(-9.055, rel=1e-3)
    assert found["uniform"] >= -5.74


@pytest.mark.ranks
def test_no_uniform_rate_lives_on_a_stock_that_is_gone():
    system = CanonicalSystem(AK(A="0.04 + 0.02*cos(x)"), box([2 * math.pi], periodic=True))
    found = uniform(system, {"K": "1 + 0.3*sin(x)"}, lambda_K=400, c=0.05)
    assert found["private"] is None
    assert -800 < found["uniform"] <= -768.58


@pytest.mark.ranks
@pytest.mark.long
def test_a_uniform_rate_must_last_beyond_the_time_that_counts():
    found = uniform(CanonicalSystem(Quota()), {"n": 0.8}, lambda_n=0.3, h=0.2)
    assert found["uniform"] == pytest.approx((0.125 - 2 * 0.125**2) / 0.3, rel=2e-3)


@pytest.mark.ranks
def test_a_stock_is_never_sold_twice():
    system = CanonicalSystem(Mine())
    with pytest.raises(vegfire.SolverError, match=r"take S through its lower bound by t = .* has no J"):
        vegfire.simulate(system, {"S": 5}, "private")
    assert vegfire.optimise(CanonicalSystem(Mine(), end=4), {"S": 5}).value == pytest.approx(10 - 10 * math.exp(-0.2))


def test_a_plan_that_loses_says_so():
    (sentence,) = gains({"best": {"value": 1.0}, "baselines": {"uniform": 1.1}})
    assert "earns less than the best uniform rate" in sentence
    assert (shortfall(1, 0.01, 3, 0.01), shortfall(1.01, 0.01, 1, 0.01), shortfall(2, 0.01, 1, 0.01)) == (2, 0, None)


@pytest.mark.long
def test_a_replay_under_another_constant_or_map_has_a_regret(command):
    (price := command.folder / "p.csv").write_text("x,p\n-1,1.1\n1,1.2\n")
    study = [f"--set={x}" for x in ("domain.size=0.5", "start.v=400", "start.w=9", "p=p.csv", "R=28")]
    study += ["--no-figures"]
    command("optimise", *study, "--out", "plan")

    def replay(*more):
        return command.json("simulate", *study, *more, "--policy", "tax:plan")["simulation"]

    assert "regret" not in replay()
    run = replay("--set=R=24")
    assert run["planned_value"] > run["best_value"] > run["value"] + 0.1
    assert run["regret"] == pytest.approx(run["best_value"] - run["value"])
    price.write_text("x,p\n-1,1.3\n1,1.4\n")
    assert replay()["regret"] > 1


@pytest.mark.ranks
@pytest.mark.long
def test_a_constraints_cost_does_not_depend_on_the_time_that_is_left():
    system = CanonicalSystem(vegfire.Vegetation(), box(5.0), constraints={"mean.v": {"at_least": 260}}, tolerance=1e-3)
    start = {"v": "300 + 30*cos(x)", "w": 9.6}
    hurried, unhurried = (vegfire.optimise(system, start, seconds=x).constraints for x in (1e-3, None))
    (cost,), (right,) = ([x["cost"] for x in entries.values()] for entries in (hurried, unhurried))
    assert right > 1
    assert cost == pytest.approx(right, rel=0.05)


@pytest.mark.parametrize("start", [{"n": "0.8 + 0.1*sin(x)"}, "flat"])
def test_a_refinement_study_says_what_it_has_not_checked(start):
    study = vegfire.converge(system := CanonicalSystem(Stock()), start, "optimised")
    assert study.value == pytest.approx(vegfire.optimise(system, start).value, rel=1e-4)
    assert (study.horizon_change, study.defect_holds) == (None, None)
