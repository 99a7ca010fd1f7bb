"""One tiny solve by each route, and by the pairs of features that share none of the other tests."""

import math

import numpy as np
import pytest
from cases.textbook import Quadratic, Schaefer
from cases.users import Mine, Pasture

import vegfire
from vegfire import CanonicalSystem, box
from vegfire.discrete.strategy import STRATEGY

UNEVEN, START = "0.5 + 0.3*sin(x)", {"n": "0.5 + 0.3*cos(x)"}
SEASONS = "0.5 + 0.2*sin(2*pi*t/10)"
pytestmark = pytest.mark.ranks


def planned(model, start, domain=None, **options):
    path = vegfire.optimise(CanonicalSystem(model, domain, **{"tolerance": 1e-3} | options), start)
    assert (path.converged, path.errors.simulation) == (True, 0)
    assert path.simulated == pytest.approx(path.value, rel=1e-3)
    return path


def assert_value(path, value):
    assert path.value == pytest.approx(value, abs=path.value_error + 1e-4 * abs(value))


@pytest.mark.parametrize(("end", "value", "target"), [(None, 1.532239, True), (20, 0.952577, False)])
def test_the_flow_to_a_steady_state_or_a_final_time(end, value, target):
    path = planned(Pasture(r=UNEVEN), START, end=end)
    assert_value(path, value)
    assert (path.target is not None) == target


def test_a_plane_gives_the_value_of_the_line():
    assert_value(planned(Pasture(r=UNEVEN), START, box([6, 1])), 1.532239)


@pytest.mark.parametrize("method", ["iterative", "direct"])
def test_a_named_target(method, tuned):
    tuned(STRATEGY, in_time_nodes=0)
    system = CanonicalSystem(Pasture(r=UNEVEN), box(6, 100, 1), tolerance=1e-3, method=method)
    assert_value(vegfire.canonical_path(system, START, "flat"), 1.532239)


def test_the_monotone_ascent_where_the_tax_alone_is_unstable():
    assert_value(planned(Quadratic(), {"z": 100}, box(10.0)), -6457.602)


def test_a_linear_control():
    assert_value(planned(Schaefer(eps=0), {"n": 1}), 4.427163)


def test_a_stock_that_runs_out():
    path = vegfire.optimise(CanonicalSystem(Mine(), tolerance=1e-3), {"S": 5})
    assert_value(path, 3.038413)
    assert path.constraints["floor_S"]["is_lower_bound"]


def test_seasons_end_on_the_same_cycle_on_a_line_and_on_a_plane():
    line, plane = (planned(Pasture(r=SEASONS, rho=0.2), {"n": 0.8}, box(x), period=10) for x in (1, [1, 1]))
    assert (line.target.period, plane.target.period) == (10, 10)
    assert plane.value == pytest.approx(line.value, abs=line.value_error + plane.value_error)


def test_a_floor_under_seasons_holds_only_in_the_bad_ones():
    floor = {"n.at_least": 0.62}
    path = planned(Pasture(r=SEASONS, rho=0.2), {"n": 0.8}, box(1), period=10, end=20, constraints=floor)
    multipliers = np.array([path.at(t)["multiplier_floor_n"].max() for t in np.linspace(5, 15, 21)])
    assert multipliers.max() > 0 == multipliers.min()
    assert min(path.at(t)["n"].min() for t in path.times) == pytest.approx(0.62, rel=1e-3)
    assert 0 < path.constraints["floor_n"]["cost"] < math.inf


def test_a_warm_start_makes_no_search():
    earlier = planned(Pasture(r=UNEVEN, price=1.05), START, end=25)
    path = vegfire.optimise(CanonicalSystem(Pasture(r=UNEVEN), tolerance=1e-3), START, guess=earlier)
    assert_value(path, 1.532239)
    assert (path.searched["guesses"], path.searched["moves"]) == (1, 0)
