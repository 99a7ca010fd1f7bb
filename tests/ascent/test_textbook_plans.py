"""Problems from textbooks. Values not marked exact are by direct transcription, and good to 1e-4."""

import numpy as np
import pytest
from cases import users
from cases.textbook import Quadratic

import vegfire
from vegfire import CanonicalSystem, Control, State, Vegetation


class Braking(users.AtRest):
    """The first half of Bryson and Denham's problem. Its constraint binds at one instant, and so its multiplier has to
    leave all the others."""

    parameters = {"rho": 0.0}
    states = {"s": State(0.1), "v": State(1)}
    controls = {"a": Control()}

    def dynamics(self, u, p):
        return {"s": u.v, "v": u.a}

    def profit(self, u, p):
        return -(u.a**2) / 2


class Quarry(users.Mine):
    controls = {"q": Control(0, 1)}

    def profit(self, u, p):
        return u.q


class Boom(users.Cake):
    def dynamics(self, u, p):
        return {"S": 0.2 * u.S - u.q}


WAVY = {"v": "300 * (1 + 0.2*sin(x))", "w": 9.3}
BUDGET, FUEL = {"mean.B.at_most": 1}, {"m.at_least": 0.6}
#: The model, the system's options, the start, J, and how well that is known.
CASES = {
    "an outbreak": (users.Outbreak(), {"end": 60}, {"S": 1, "I": 0.01}, -11.62768, 1e-4),
    "a local outbreak": (users.Outbreak(), {"end": 60}, {"S": 1, "I": "0.05*exp(-(x + 3)^2)"}, -8.00, 1e-3),
    "a cake, exact": (users.Cake(), {}, {"S": 1}, 40**0.5, 0),
    "a mine, exact": (users.Mine(), {"constraints": {"S.at_least": 0}}, {"S": 5}, 3.038413, 2e-7),
    "a lease, exact": (users.UnboundedMine(), {"end": 30, "constraints": {"S.at_least": 0}}, {"S": 5}, 3.038413, 2e-7),
    "a saver, exact": (users.Saver(), {"end": 10, "constraints": {"k.at_least": 0}}, {"k": 10}, 1.163912, 5e-7),
    "braking, exact": (Braking(), {"end": 1, "constraints": {"s.at_most": 1 / 9}}, {"s": 0, "v": 1}, -2, 0),
    "a quarry, exact": (Quarry(), {}, {"S": 5}, 20 * (1 - np.exp(-0.25)), 0),
    "growth": (
        users.AK(A="0.04 + 0.02*cos(x)"),
        {"domain": vegfire.box([2 * np.pi], periodic=True)},
        {"K": "1 + 0.3*sin(x)"},
        -768.58,
        1e-5,
    ),
    "a poverty trap": (users.PovertyTrap(), {}, {"k": 0.05}, 0.849525, 1e-4),
    "a budget": (users.Budget(), {"end": 10, "constraints": BUDGET}, {"n": "0.5*exp(-x^2)", "B": 0}, -3.76119, 1e-4),
    "a rocket": (users.Rocket(), {"end": 0.2, "constraints": FUEL}, {"h": 0, "v": 0, "m": 1}, 0.012836, 1e-4),
    "reserves": (users.Reserves(), {"boundary": {"all.n": 0}}, {"n": "0.6*cos(pi*x/6)"}, 2.63410, 1e-4),
    "a floor": (
        Vegetation(R=26),
        {"end": 30, "tolerance": 1e-3, "constraints": {"v.at_least": 150}},
        WAVY,
        450.367,
        1e-4,
    ),
}
LONG = "a local outbreak", "a poverty trap", "a rocket", "reserves", "a lease, exact", "a mine, exact", "a saver, exact"
MARKS = dict.fromkeys([*LONG, "a quarry, exact", "braking, exact", "growth"], pytest.mark.long)
MARKS["a budget"] = pytest.mark.ranks


@pytest.mark.parametrize("name", [pytest.param(x, marks=MARKS.get(x, ())) for x in CASES])
def test_the_plan_is_right_within_its_error_and_keeps_its_constraints(name):
    model, options, start, value, accuracy = CASES[name]
    system = CanonicalSystem(model, **options)
    path = vegfire.optimise(system, start, refine=True)
    assert (path.converged, path.errors.simulation) == (True, 0)
    assert path.value == pytest.approx(value, abs=path.value_error + accuracy * abs(value))
    assert path.value_error < 2 * system.tolerance * path.errors.size
    for entry in path.constraints.values():
        size = abs(entry["bound"]) or model.states[entry["state"]].typical
        assert entry["largest_violation"] < system.tolerance * size


def test_the_multiplier_of_a_stock_that_has_run_out_is_the_interest_on_its_price():
    path = vegfire.optimise(CanonicalSystem(users.Mine(), end=30), {"S": 5})
    multipliers = [path.at(t)["multiplier_floor_S"].mean() for t in path.times if 20 < t < 28]
    assert multipliers == pytest.approx(np.full(len(multipliers), 0.05), rel=0.05)


@pytest.mark.long
def test_a_linear_control_on_an_open_slope_under_a_floor_on_the_mean():
    model, edge = users.LinearHarvest(R=26, elevation="x/2", c="1 + 0.1*sin(x)"), {"rate": 0.5, "outside": 0}
    system = CanonicalSystem(model, tolerance=1e-3, boundary={"left.w": edge}, constraints={"mean.v.at_least": 290})
    path = vegfire.optimise(system, {"v": 300, "w": 9.3})
    assert (path.converged, path.errors.simulation) == (True, 0)
    assert path.simulated == pytest.approx(path.value, rel=1e-3)


class Runaway(Quadratic):
    def profit(self, u, p):
        return u.z - u.k**2 / 2 + u.z**2


@pytest.mark.parametrize(
    ("model", "start"),
    [(Runaway(), {"z": 1}), pytest.param(Boom(), {"S": 1}, marks=pytest.mark.long)],
    ids=["at once", "by growth"],
)
def test_an_unbounded_problem_says_so(model, start):
    with pytest.raises(vegfire.SolverError, match="the problem is unbounded"):
        vegfire.optimise(CanonicalSystem(model), start)
