"""Floors and caps on a state."""

import numpy as np
import pytest
from cases.textbook import Stock
from cases.users import Pasture

import vegfire
from vegfire import CanonicalSystem, Vegetation, box
from vegfire.report.verdict import verdict

START = {"n": "0.8 + 0.1*sin(x)"}


def stock(constraints, domain=None, **options):
    return CanonicalSystem(Stock(), domain, constraints=constraints, **options)


@pytest.mark.ranks
def test_a_floor_gives_the_value_of_a_direct_transcription_and_says_what_it_costs(shared_path):
    def system(**tables):
        return CanonicalSystem(Vegetation(R=28), box(0.5), **tables)

    start, floored = {"v": 600, "w": 9}, system(constraints={"v": {"at_least": 450}})
    path, free = vegfire.optimise(floored, start), vegfire.canonical_path(system(), start, "flat")
    floor = path.constraints["floor_v"]
    assert path.value == pytest.approx(965.406, abs=path.value_error + 2e-5 * 965)
    assert floor["cost"] == pytest.approx(free.value - path.value, abs=0.02)
    assert floor["largest_violation"] == pytest.approx(450 - min(path.at(t)["v"].min() for t in path.times))
    assert floor["largest_violation"] < 0.05
    assert path.at(floor["times"][0] - 1)["v"].min() > 450 > path.at(floor["times"][0] + 1)["v"].min()
    assert path.at(50)["multiplier_floor_v"].min() > 0 == path.at(1)["multiplier_floor_v"].max()
    assert (path.target.defect, path.target.margin, path.target.is_target) == (None, None, True)
    summary = vegfire.save(shared_path, path).summary
    assert summary["study"]["constraints"] == {"v": {"at_least": 450}}
    assert all(x in " ".join(verdict(summary)) for x in ("v >= 450 binds from t = ", "the defect is not defined"))


@pytest.mark.parametrize(
    ("key", "option", "bound", "start"), [("n", "at_least", 0.62, START), ("mean.n", "at_most", 0.45, {"n": 0.3})]
)
def test_the_multiplier_is_the_slope_of_the_value_in_the_bound(key, option, bound, start):
    paths = [vegfire.canonical_path(stock({key: {option: bound + h}}), start, "flat") for h in (-0.005, 0, 0.005)]
    (entry,) = paths[1].constraints.values()
    assert abs(paths[2].value - paths[0].value) / 0.01 == pytest.approx(entry["marginal_cost"], rel=0.01)


@pytest.mark.ranks
def test_a_floor_on_the_mean_lets_places_fall_under_it():
    system = CanonicalSystem(
        Stock(r="0.5 + 0.3*sin(x)"), box([6, 1], [8, 1], 2), constraints={"mean.n": {"at_least": 0.62}}, tolerance=1e-3
    )
    path = vegfire.optimise(system, START)
    n = path.at(40)["n"]
    assert np.ptp(path.at(40)["multiplier_floor_mean_n"]) == 0
    assert path.target.mean["n"] == pytest.approx(0.62, abs=2e-3)
    assert n.min() < 0.6


def test_a_constraint_that_never_binds_changes_nothing():
    path, free = (vegfire.canonical_path(stock(x), START, "flat") for x in ({"n": {"at_least": 0.1}}, None))
    entry = path.constraints["floor_n"]
    assert (entry["binds"], entry["cost"], entry["largest_violation"], path.target.defect) == (False, 0, 0, 0)
    assert path.value == pytest.approx(free.value, abs=path.value_error)


def test_no_steady_state_that_violates_a_floor_is_listed():
    states = vegfire.discover(stock({"n": {"at_least": 0.62}}), budget=4, depth=0, extinct=True)
    assert [round(x.mean["n"], 2) for x in states] == [0.62]


@pytest.mark.ranks
@pytest.mark.long
@pytest.mark.parametrize("bound", [1.03, 1.15])
def test_a_floor_above_what_the_land_can_carry_cannot_be_kept(bound):
    with pytest.raises(vegfire.SolverError, match=f"n >= {bound} cannot be kept: .* n reaches 1 by t"):
        vegfire.optimise(stock({"n": {"at_least": bound}}), {"n": 1.2})


@pytest.mark.ranks
@pytest.mark.parametrize("call", [vegfire.solve, vegfire.optimise, lambda *x: vegfire.canonical_path(*x, "flat")])
def test_a_start_that_violates_one_is_refused(call):
    with pytest.raises(vegfire.InputError, match=r"violates the constraint n >= 0\.75: .* n reaches 0\.7"):
        call(stock({"n": {"at_least": 0.75}}), START)


@pytest.mark.parametrize(("growth", "options"), [(0.5, {"end": 20}), ("0.5 + 0.3*exp(-t/10)", {})])
def test_a_cost_is_that_under_the_same_final_time_and_forcing(growth, options):
    def optimum(constraints):
        return vegfire.optimise(CanonicalSystem(Pasture(r=growth), constraints=constraints, **options), {"n": 0.8})

    path, free = optimum({"n": {"at_least": 0.75}}), optimum(None)
    assert free.value > path.value + 0.01
    assert path.constraints["floor_n"]["cost"] == pytest.approx(free.value - path.value, abs=1e-4)
