"""Plans with one decision for each zone and period. The values are those of a direct transcription in CasADi."""

from contextlib import closing

import numpy as np
import pytest
from cases.users import Cake, Counted

import vegfire
from vegfire import CanonicalSystem, InputError, Vegetation, box, optimise, simulate
from vegfire.management.ascent import DecisionAscent

PASTURE, START = Counted(r="0.5 + 0.3*sin(x)"), {"n": "0.5 + 0.3*cos(x)"}
THREE = {"zones": "floor((x + 3)/2)", "every": 2}


@pytest.fixture(scope="module")
def plan():
    return optimise(CanonicalSystem(PASTURE, management=THREE, end=20), START, refine=True)


@pytest.mark.ranks
def test_three_zones_until_a_final_time(plan):
    assert plan.converged and abs(plan.value - 0.944476) <= plan.value_error < 1e-4
    assert [(x["zone"], x["from"], x["to"]) for x in plan.decisions[2:4]] == [(2, 0, 2), (0, 2, 4)]
    assert [x["E"] for x in plan.decisions[:3]] == pytest.approx([0.078, 0.191, 0.141], abs=1e-3)
    uniform, free = plan.baselines["uniform"], plan.baselines["unrestricted"]
    assert uniform < plan.value < free
    assert plan.baselines["share_of_gain"] == pytest.approx((plan.value - uniform) / (free - uniform))


@pytest.mark.ranks
def test_the_table_adds_up_to_the_path(plan):
    first = plan.by_zone[:3]
    assert [x["area_share"] for x in first] == pytest.approx([1 / 3] * 3)
    means = [
        plan.system.levels.study.space.gather(plan.system.levels.study.space.weights) @ plan.at(t)["n"]
        for t in np.linspace(0.05, 1.95, 20)
    ]
    assert np.mean([x["n"] for x in first]) == pytest.approx(np.mean(means), rel=2e-3)
    assert [x["harvest"] for x in first] == pytest.approx([x["n"] * x["E"] for x in first])


@pytest.mark.ranks
def test_a_stored_plan_is_carried_out_again(plan, shared_path):
    vegfire.save(shared_path / "plan", plan)
    stored = vegfire.load(shared_path / "plan").best
    assert stored.record["decisions"] == plan.decisions
    assert simulate(plan.system, START, "effort", stored).value == pytest.approx(plan.value, rel=2e-4)
    with pytest.raises(InputError, match="tax"):
        simulate(plan.system, START, "tax", stored)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("management", "value"), [(THREE, 1.520243), (THREE | {"every": np.inf}, 1.513198), ({"every": 2}, 1.444284)]
)
def test_for_ever(management, value):
    found = optimise(CanonicalSystem(PASTURE, management=management), START, refine=True)
    assert found.converged and abs(found.value - value) <= found.value_error < 1e-4 * value
    assert found.decisions[-1]["to"] is None


@pytest.mark.long
def test_a_tax_in_five_zones():
    management = {"zones": "floor((x + 5)/2)", "every": 5, "sets": "tax"}
    found = optimise(CanonicalSystem(Vegetation(), management=management), "flat", refine=True)
    assert found.converged and 475.59 - found.value_error <= found.value < found.baselines["unrestricted"]


def test_one_zone_and_one_period_is_the_best_uniform_rate():
    found = optimise(CanonicalSystem(PASTURE, management={"every": np.inf, "sets": "tax"}), START)
    assert found.value == pytest.approx(found.baselines["uniform"], rel=1e-3) and len(found.decisions) == 1


@pytest.mark.parametrize(
    ("sets", "constraints"),
    [
        ("control", {"n.at_least": "0.03*t"}),
        ("control", {"total.E.at_most": 1.5}),
        ("control", {"final_mean.n.equals": 0.8}),
        pytest.param("tax", {"mean.E.at_most": 0.12}, marks=pytest.mark.long),
    ],
)
def test_constraints_are_kept(plan, sets, constraints):
    system = CanonicalSystem(PASTURE, management=THREE | {"sets": sets}, end=20, constraints=constraints)
    found = optimise(system, START)
    assert found.converged and found.value < min(plan.value, found.baselines["unrestricted"])
    assert all(x["largest_violation"] < 3e-4 * x["size"] for x in found.constraints.values())


def test_without_space():
    found = optimise(CanonicalSystem(Counted(), box(()), management={"every": 2}), {"n": 0.5})
    assert found.converged and found.baselines["uniform"] - 1e-2 < found.value < found.baselines["unrestricted"]


@pytest.mark.long
def test_a_cake_is_eaten_in_steps():
    found = optimise(CanonicalSystem(Cake(), box(()), management={"every": 5}), {"S": 1})
    half = 5 * Cake().values["rho"] / 2
    assert found.value == pytest.approx(found.baselines["unrestricted"] * (np.tanh(half) / half) ** 0.5, rel=1e-4)


@pytest.mark.ranks
def test_the_gradient_is_that_of_the_discrete_value(plan):
    system, level = plan.system, plan.system.levels.study
    start = level, plan.outcome.instants[0]
    ascent = DecisionAscent(system, system.management, plan.found.rates, start, 1.0, 1e-7)
    decisions = plan.schedule.values + 0.03
    change = 1e-4 * np.random.default_rng(0).normal(size=decisions.shape)
    with closing(ascent.earnings(level, 1)) as earnings:
        below, above, _ = (earnings.value(decisions + x * change) for x in (-1, 1, 0))
        assert np.sum(earnings.slopes()[0] * change) == pytest.approx((above - below) / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("management", "cause"),
    [({"every": 0}, "every"), ({"zones": "x"}, "zones"), ({"sets": "quota"}, "sets"), ({"zone": "x > 0"}, "zone")],
)
def test_what_cannot_be_honoured_is_refused(management, cause):
    with pytest.raises(InputError, match=cause):
        optimise(CanonicalSystem(PASTURE, management=management), START)


def test_the_error_holds_where_a_loose_tolerance_leaves_few_steps():
    management, start = {"zones": "floor(x/2)", "every": 2}, {"v": 300, "w": 9.6}
    found = optimise(CanonicalSystem(Vegetation(), box(4), management=management, end=4, tolerance=1e-2), start)
    again = simulate(CanonicalSystem(Vegetation(), box(4), end=4, tolerance=1e-6), start, "effort", found)
    assert abs(found.value - again.value) <= found.value_error < 1e-3 * found.value
