"""Plans on scenarios. The values are those of a direct transcription in CasADi."""

import numpy as np
import pytest
from cases.users import Counted, Pasture
from scipy.integrate import quad

import vegfire
from vegfire import CanonicalSystem, InputError, optimise, risk
from vegfire.paths.feedback import Plan
from vegfire.paths.simulation import Simulation
from vegfire.scenarios.scores import Score, statistics
from vegfire.steady.sources import as_field

GROWTH = {"r": [0.15, 0.8]}


def planned(**settings):
    return optimise(CanonicalSystem(Counted(r=0.5), **({"end": 20} | settings)), {"n": 0.5})


@pytest.fixture(scope="module")
def plan():
    return planned()


@pytest.mark.ranks
@pytest.mark.parametrize("is_stored", [False, True])
def test_the_four_policies(plan, shared_path, is_stored):
    if is_stored:
        vegfire.save(shared_path / "plan", plan)
    found = risk(plan.system, shared_path / "plan" if is_stored else plan, GROWTH, replan=5)["policies"]
    right = {
        "effort": [0.258265, 1.255583],
        "tax": [0.417634, 1.305960],
        "replanned": [0.419818, 1.307840],
        "foresight": [0.429932, 1.322128],
    }
    assert {name: x["values"] for name, x in found.items()} == {x: pytest.approx(right[x], abs=1e-4) for x in right}


@pytest.mark.ranks
@pytest.mark.parametrize("sets", ["control", "tax"])
def test_a_managed_plan_gains_by_knowing_more(sets):
    plan = planned(management={"every": 5, "zones": "x > 0", "sets": sets})
    found = risk(plan.system, plan, {"r": [0.15, 0.5, 0.8]}, replan=5)["policies"]
    assert list(found) == ["decisions", "replanned", "foresight"]
    values = np.array([x["values"] for x in found.values()])
    assert values[:, 1] == pytest.approx(plan.value, rel=2e-4)
    assert (np.diff(values[:, ::2], axis=0) > 0).all() and (values[-1, ::2] < [0.429932, 1.322128]).all()


def test_planning_again_under_the_expected_seasons_changes_nothing():
    plan = optimise(CanonicalSystem(Counted(r="0.5 + 0.3*sin(t)"), end=12), {"n": 0.5})
    found = risk(plan.system, plan, {"price": [1]}, replan=4, policies=["replanned"])["policies"]
    assert found["replanned"]["values"] == [pytest.approx(plan.value, rel=2e-4)]


def test_broken_constraints_and_collapses_are_counted():
    plan = planned(constraints={"n.at_least": 0.45})
    found = risk(plan.system, plan, {"r": [0.01, 0.3, 0.5, 0.8]}, policies=["effort"])["policies"]["effort"]
    assert (found["chance_broken"], found["chance_collapse"]) == (0.5, 0.25)


class Stripped(Pasture):
    """Under the effort 1 its harvest is (1 - 0.8 t) ** 0.25, until the stock is gone."""

    def dynamics(self, u, p):
        return {"n": -u.E * u.n**0.2}

    def profit(self, u, p):
        return u.E * u.n**0.2 - u.E**2


def test_an_effort_on_dead_land_harvests_nothing():
    system = CanonicalSystem(Stripped(), vegfire.box(()), end=20)
    run = Simulation(system, as_field(system, {"n": 1}), "effort", lambda _: Plan(lambda _: np.ones((1, 1))))
    harvest = quad(lambda t: np.exp(-0.05 * t) * (1 - 0.8 * t) ** 0.25, 0, 1.25)[0]
    assert run.value == pytest.approx(harvest - (1 - np.exp(-1)) / 0.05, rel=2e-4)
    assert run.at(10)["profit"] == pytest.approx(-1, abs=1e-9)


def test_draws_follow_the_seed(plan, tmp_path):
    (file := tmp_path / "growth.csv").write_text("t,r\n" + "".join(f"{t},{0.2 + t % 7 / 10}\n" for t in range(21)))
    drawn = {"r": {"resample": str(file), "block": 2, "count": 3}}
    first, again, other = (
        risk(plan.system, plan, drawn, policies=["effort"], seed=x)["policies"]["effort"]["values"] for x in (1, 1, 2)
    )
    assert first == again and len({*first, *other}) == 6


def test_the_statistics():
    scores = [Score(float(x), x < 4, False) for x in range(20)]
    found = statistics(scores)
    assert (found["mean"], found["worst_tenth"], found["chance_broken"], found["chance_collapse"]) == (9.5, 0.5, 0.2, 0)
    assert (found["spread"], found["mean_error"]) == pytest.approx((35**0.5, 1.75**0.5))
    failed = statistics([*scores, Score(None, cause="why")])
    assert failed["mean"] is failed["chance_broken"] is None and failed["failures"] == [
        {"scenario": 21, "cause": "why"}
    ]


@pytest.mark.parametrize(
    ("scenarios", "options", "cause"),
    [
        ({}, {}, "needs a table"),
        ({"r": [1, 2], "price": [1]}, {}, "as many"),
        ({"rain": [1]}, {}, "rain"),
        ({"rho": [0.1]}, {}, "cannot differ"),
        ({"D": [-1]}, {}, "D"),
        ({"r": ["missing.csv"]}, {}, "missing.csv"),
        (GROWTH, {"replan": 0}, "above 0"),
        (GROWTH, {"replan": 1e-6}, "limit"),
        (GROWTH, {"policies": ["decisions"]}, "no policy"),
    ],
)
def test_what_cannot_be_honoured_is_refused(plan, scenarios, options, cause):
    with pytest.raises(InputError, match=cause):
        risk(plan.system, plan, scenarios, **options)
