import numpy as np
import pytest
from sample_models import FoodChain, LinearQuadratic

import vegfire


@pytest.mark.ranks
@pytest.mark.parametrize("size", [[4.0], [4.0, 3.0]])
def test_a_linear_quadratic_path_is_the_riccati_solution(size):
    system = vegfire.CanonicalSystem(LinearQuadratic(), vegfire.box(size))
    path = vegfire.canonical_path(system, {"s": "1 + 2*cos(pi*(x + 2)/2)"}, "flat")
    net = 0.2 - 0.3 * np.array([0, np.pi / 2]) ** 2
    gain = net - 0.05 + np.sqrt((net - 0.05) ** 2 + 1)
    exact = -gain @ [1, 4 / 2] / 2
    assert abs(path.value - exact) <= path.value_error <= 1e-4 * abs(exact)
    modes = np.array([1 + 0 * system.points[:, 0], 2 * np.cos(np.pi * (system.points[:, 0] + 2) / 2)])
    assert path.tax(1.5) == pytest.approx(-(gain * np.exp(1.5 * (net - gain))) @ modes, abs=0.01)


def test_three_states_and_two_controls_earn_their_value_under_the_tax():
    system = vegfire.CanonicalSystem(FoodChain())
    start = {"food": 1, "prey": "1 + 0.6*sin(x)", "predator": 0.3}
    path = vegfire.canonical_path(system, start, "flat")
    assert path.converged
    assert "a" in path.outcome.details["active_bounds"]
    assert vegfire.simulate(system, start, "tax", path).value == pytest.approx(path.value, rel=2e-4)
    assert vegfire.simulate(system, start, "effort", path).value <= path.value * (1 + 1e-4)


def test_the_lakes_flat_states_and_special_points():
    system = vegfire.CanonicalSystem(vegfire.ShallowLake())
    found = sorted((x.mean["P"], x.value, x.defect) for x in vegfire.discover(system, budget=0, depth=0))
    assert np.array(found) == pytest.approx(
        np.array([(0.453010, -72.9539, 0), (0.873419, -79.4681, 5), (1.436961, -79.2778, 0)]), abs=1e-4
    )
    points = [x for _, x in vegfire.diagram(system, "b", 0.6, 0.75, depth=0, budget=0).special_points]
    expected = {(): 0.72718, ((1,),): 0.72715, ((2,),): 0.72650, ((3,),): 0.72136, ((4,),): 0.68207}
    assert {tuple(x.modes): x.parameter for x in points} == pytest.approx(expected, abs=1e-5)


def test_the_lakes_skiba_point():
    system = vegfire.CanonicalSystem(vegfire.ShallowLake())
    clean, muddy = vegfire.discover(system, budget=0, depth=0).with_saddle_property
    point = vegfire.skiba(system, clean, muddy)
    assert (1 - point.alpha) * clean.mean["P"] + point.alpha * muddy.mean["P"] == pytest.approx(0.81836, abs=3e-4)
    assert point.value == pytest.approx(-76.6366, abs=1e-3)


def test_the_pollution_models_flat_state_and_hopf_points():
    system = vegfire.CanonicalSystem(vegfire.Pollution(rho=0.45))
    assert vegfire.steady_state(system).mean["z"] == pytest.approx((1.45 - 0.2 / 1.45) / 2)
    points = [x for x in vegfire.continuation(system, "flat", "rho", 0.4, 0.7) if x.multiplicity]
    assert [(x.kind, x.multiplicity) for x in points] == [("hopf", 1)] * 2
    assert [x for p in points for x in (p.parameter, p.frequency)] == pytest.approx(
        [0.529019, 0.18033, 0.581205, 0.16958], abs=1e-5
    )
