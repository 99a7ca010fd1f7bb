"""Constraints on controls and quantities, in regions, as totals and at the final time."""

import math
from functools import partial

import numpy as np
import pytest
from cases.users import Cake, Counted, Shared, TwoStocks

import vegfire
from vegfire import CanonicalSystem, Control, box
from vegfire.parallel import max_abs
from vegfire.problem.flat import flat_states
from vegfire.report.verdict import verdict

pytestmark = pytest.mark.ranks
slow = partial(pytest.param, marks=pytest.mark.long)
PASTURE, START, ENDS = Counted(r="0.5 + 0.3*sin(x)"), {"n": "0.5 + 0.3*cos(x)"}, {"end": 20}
STOCKS = {"a": "0.8 + 0.1*sin(x)", "b": 0.8}
#: Each with the J of direct transcription.
TRANSCRIBED = {
    "mean": ({"mean.E.at_most": 0.12}, {}, 1.418897),
    "quantity": ({"harvest.at_most": 0.12}, {}, 1.479562),
    "total": ({"total.E.at_most": 1.5}, ENDS, 0.669264),
    "final": ({"final.n.at_least": 0.7}, ENDS, 0.925857),
    "rising": ({"n.at_least": "0.03*t"}, ENDS, 0.943734),
}


def assert_kept_and_confirmed(path, tolerance):
    assert path.converged
    assert path.errors.simulation == 0, "the error needs no widening"
    assert abs(path.simulated - path.value) <= path.value_error + path.simulated_error
    for entry in path.constraints.values():
        assert entry["binds"]
        assert entry["largest_violation"] <= tolerance * entry["size"]


@pytest.mark.parametrize("name", ["quantity", *map(slow, ("mean", "total", "final", "rising"))])
def test_the_values_of_direct_transcription(name):
    constraints, options, value = TRANSCRIBED[name]
    path = vegfire.optimise(CanonicalSystem(PASTURE, constraints=constraints, **options), START)
    assert path.value == pytest.approx(value, rel=1e-4)
    assert_kept_and_confirmed(path, 1e-4)
    (entry,) = path.constraints.values()
    assert entry["cost"] == pytest.approx((0.952577 if options else 1.532239) - value, abs=2e-4)


@pytest.mark.long
@pytest.mark.parametrize("name", TRANSCRIBED)
def test_a_plane_that_is_level_one_way_has_the_values_of_the_line(name):
    constraints, options, value = TRANSCRIBED[name]
    system = CanonicalSystem(PASTURE, box([6, 1], [9, 2], 3), constraints=constraints, tolerance=1e-3, **options)
    path = vegfire.optimise(system, START)
    assert path.value == pytest.approx(value, abs=path.value_error + 1e-4 * value)
    assert_kept_and_confirmed(path, 1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("constraints", "slack"),
    [
        ({"e.at_most": "0.1 + 0.05*sin(x)*cos(y)"}, lambda u, x, y, w: 0.1 + 0.05 * np.sin(x) * np.cos(y) - u["e"]),
        ({"effort.equals": 0.3}, lambda u, x, y, w: -abs(u["e"] + u["f"] - 0.3)),
        ({"biomass.at_least": 2}, lambda u, x, y, w: u["a"] + 2 * u["b"] - 2),
        ({"mean.balance.at_least": 0.45}, lambda u, x, y, w: (u["a"] * u["b"]) @ w - 0.45),
        ({"final_mean.balance.equals": 0.5}, lambda u, x, y, w: (u["a"] * u["b"])[-1] @ w - 0.5),
        (
            {"catch": {"at_most": 0, "where": "hypot(x, y) < 1"}},
            lambda u, x, y, w: -u["catch"][:, np.hypot(x, y) < 0.99],
        ),
        ({"mean.a": {"at_least": 0.7, "where": "x > 0.1"}}, lambda u, x, y, w: (u["a"] - 0.7) @ (w * (x > 0.1))),
    ],
    ids=["control", "equality", "states", "mean of states", "final mean", "region", "regional mean"],
)
def test_the_other_kinds_on_a_plane(constraints, slack, shared_path):
    system = CanonicalSystem(TwoStocks(), box([4, 3], [4, 3], 3), constraints=constraints, tolerance=1e-3, end=10)
    path = vegfire.optimise(system, {"a": "0.8 + 0.1*sin(x)*cos(y)", "b": 0.8})
    assert_kept_and_confirmed(path, 1e-3)
    fields = {name: np.array([path.at(t)[name] for t in path.times]) for name in path.at(0)}
    assert np.min(slack(fields, *system.points.T, vegfire.save(shared_path, path).weights)) == pytest.approx(
        0, abs=2e-3
    )


def test_a_model_does_not_see_the_state_that_counts_a_total():
    class Looping(Counted):
        def quantities(self, u, p):
            return {"harvest": u.E * getattr(u, list(self.states)[-1])}

    system = CanonicalSystem(Looping(), box([]), constraints={"total.harvest.at_most": 1}, **ENDS)
    path, times = vegfire.optimise(system, {"n": 0.5}), np.linspace(0, 20, 401)
    harvests = [(path.at(t)["E"] * path.at(t)["n"]).item() for t in times]
    assert np.trapezoid(harvests, times) == pytest.approx(1, rel=2e-3)


def test_a_quota_has_no_flat_state_that_breaks_it():
    system = CanonicalSystem(vegfire.Vegetation(), constraints={"mean.harvest.at_most": 15})
    v, _, *_ = flat_states(system.problem.model, system.problem.parameters.values).T
    assert v == pytest.approx([393.845, 122.503, 0.049091], rel=1e-5)
    assert system.strategy.flows


def test_a_cap_that_binds_each_season_has_its_multiplier_on_the_cycle():
    model = Counted(r="0.5 + 0.3*sin(2*pi*t/5)")
    path = vegfire.optimise(CanonicalSystem(model, box([]), constraints={"E.at_most": 0.17}, period=5), {"n": 0.5})
    assert path.target.period == 5
    seasons = [path.at(t) for t in path.times[path.times > path.times[-1] - 5]]
    for fields in seasons:
        n, effort = fields["n"], fields["E"]
        worth = (model.values["price"] - fields[model.costate_names()[0]]) * n - 2 * effort
        assert fields["multiplier_cap_E"] == pytest.approx(worth, abs=1e-9)
    assert {bool(x["multiplier_cap_E"] > 0) for x in seasons} == {True, False}


def test_two_controls_share_a_budget():
    path = vegfire.optimise(CanonicalSystem(Shared(), constraints={"spending.at_most": 0.7}), {"P": 3})
    assert path.value == pytest.approx(-24.2501, rel=1e-4)
    assert path.at(1)["spending"] == pytest.approx(0.7, abs=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("key", ["q.at_most", "mean.q.at_most"])
def test_a_cap_leaves_some_of_the_cake(key):
    path = vegfire.optimise(CanonicalSystem(Cake(), box(1), constraints={key: 0.02}, **ENDS), {"S": 1})
    assert path.value == pytest.approx(2 * 0.02**0.5 * -math.expm1(-1) / 0.05, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("key", "bound", "sign"),
    [("catch.at_most", 0.3, 1), ("mean.catch.at_most", 0.3, 1), ("biomass.at_least", 2, -1), ("total.e.equals", 3, -1)],
)
def test_marginal_costs_and_sensitivities_are_the_slopes_of_the_value(key, bound, sign):
    def optimum(weight=2.0, bound=bound, guess=None):
        system = CanonicalSystem(TwoStocks(weight=weight), constraints={key: bound}, tolerance=1e-5, end=10)
        return vegfire.optimise(system, STOCKS, guess=guess)

    def slope(name, value):
        up, down = (optimum(**{name: value * x}, guess=path).value for x in (1.005, 0.995))
        return (up - down) / (0.01 * value)

    path = optimum()
    (entry,) = path.constraints.values()
    assert sign * entry["marginal_cost"] == pytest.approx(slope("bound", bound), rel=2e-3)
    assert path.sensitivities["weight"] == pytest.approx(slope("weight", 2.0), rel=1e-3, abs=1e-4)


def test_the_error_of_a_region_covers_its_edge():
    def optimum(cells):
        constraints = {"n": {"at_least": 0.75, "where": "x > 1.1"}}
        return vegfire.optimise(CanonicalSystem(PASTURE, box(6, cells, 3), constraints=constraints, end=10), {"n": 0.8})

    coarse, fine = optimum(9), optimum(60)
    assert fine.value_error < coarse.value_error
    assert abs(coarse.value - fine.value) <= coarse.value_error + fine.value_error


@pytest.mark.parametrize("assembly", ["auto", slow("firedrake")])
def test_the_jacobian_has_the_answers_of_all_prices(assembly):
    constraints = {"effort.at_most": "0.3 + 0.2*sin(x)", "mean.catch.at_most": 0.25, "e.at_most": 0.2}
    constraints |= {"mean.biomass.at_least": 2.6}
    level = CanonicalSystem(TwoStocks(), box(6, 4, 3), constraints=constraints, assembly=assembly).levels.study
    x = level.space.points
    u, z = np.c_[1.3 + 0.2 * np.cos(x), 1.2 + 0 * x, 0.5 + 0.1 * x, 0.4 + 0 * x], np.cos(x * np.arange(1, 5))
    assert level.space.maximum(level.softening.multipliers(u)).all()
    ahead, behind = (level.residual(u + step * z, np.empty(u.shape)) for step in (1e-6, -1e-6))
    product = level.linearised(u).apply(z[None], np.empty((1, *u.shape)))[0]
    assert max_abs(level.comm, product - (ahead - behind) / 2e-6) < 1e-6 * max_abs(level.comm, product)


def test_a_floor_that_no_control_can_keep_gives_no_plan():
    class Limited(Counted):
        controls = {"E": Control(0, 0.3)}

    with pytest.raises(vegfire.SolverError, match=r"harvest >= 0\.2 cannot be kept"):
        vegfire.optimise(CanonicalSystem(Limited(), box([]), constraints={"harvest.at_least": 0.2}, **ENDS), {"n": 0.8})


@pytest.mark.long
def test_a_reserve_and_a_quota_are_stored_reported_and_exported(shared_path):
    constraints = {"harvest": {"at_most": 0, "where": "x > 1"}, "total": {"E": {"at_most": 1.0}}}
    system = CanonicalSystem(PASTURE, constraints=constraints, tolerance=1e-3, **ENDS)
    result = vegfire.save(shared_path, path := vegfire.optimise(system, START))
    assert not result.best.at(3)["harvest"][system.points[:, 0] > 1].any()
    assert result.best.at(20)["total_E"] == pytest.approx(1, rel=1e-3)
    assert result.summary["study"]["constraints"] == constraints
    said = " ".join(verdict(result.summary))
    assert all(x in said for x in ("harvest <= 0 where x > 1 binds", "total E <= 1 binds at the final time"))
    private = vegfire.simulate(system, START, "private").constraints
    assert private["cap_harvest"]["largest_violation"] > 0.01 < private["cap_total_E"]["largest_violation"]
    assert vegfire.simulate(system, START, "tax", result.best).value == pytest.approx(path.value, rel=1e-3)
    if system.comm.rank == 0:
        assert "multiplier, cap harvest" in vegfire.write_report(shared_path).read_text()
        assert vegfire.export(shared_path).is_dir()
