"""The choice of methods, as a table. Nothing here is solved."""

import pytest
from cases.textbook import Quadratic
from cases.users import Mine

import vegfire
from vegfire import CanonicalSystem, Vegetation, box
from vegfire.discrete.strategy import LinearSolver

LARGE = box([40, 34.64])
MEAN_FLOOR = {"constraints": {"mean.v.at_least": 100}}
WAVEFORM = "waveform multigrid"
TABLE = {
    "a line": (Vegetation(), None, {}, {"land": "small", "linear_solver": "a block LU", "cycles": ["free"]}),
    "large land": (Vegetation(), LARGE, {}, {"land": "large", "linear_solver": WAVEFORM, "cycles": []}),
    "a floor on the mean": (Vegetation(), LARGE, MEAN_FLOOR, {"pattern_guesses": 6, "rounds_of_moves": 12}),
    "a strong drift": (Vegetation(elevation="20*x"), LARGE, {}, {"pattern_guesses": 6, "linear_solver": WAVEFORM}),
    "seasons": (Vegetation(R="20 + 5*sin(t*pi)"), None, {"period": 2}, {"cycles": ["forced"]}),
    "unstable": (Quadratic(), None, {}, {"ascent": ["monotone ascent", "Newton's method"], "rounds_of_moves": 0}),
    "a stock": (Mine(), None, {}, {"constraints": "augmented Lagrangian", "pattern_guesses": 0}),
    "direct": (Vegetation(), None, {"method": "direct"}, {"linear_solver": "a sparse LU"}),
}


@pytest.mark.parametrize("name", TABLE)
def test_the_methods(name):
    model, land, options, expected = TABLE[name]
    system = CanonicalSystem(model, land, **options)
    described = system.strategy.described(system.levels.layout)
    assert {key: described[key] for key in expected} == expected
    assert described["pattern_guesses"] or any(x.startswith("patterns: ") for x in described["left_out"])


def test_a_floor_on_the_mean_takes_large_land_no_factors_and_check_says_so():
    free, floored = (CanonicalSystem(Vegetation(), LARGE, **x) for x in ({}, MEAN_FLOOR))
    level, layout = floored.levels.study, floored.levels.layout
    assert next(floored.strategy.linear_solvers(level, 32, layout, arrives=False)) is LinearSolver.WAVEFORM
    plain, found = vegfire.check(free), vegfire.check(floored)
    assert found["strategy"]["constraints"] == "augmented Lagrangian"
    assert plain["peak_mb"] <= found["peak_mb"] < 2 * plain["peak_mb"]


def test_no_defect_is_counted_under_a_drift_on_wide_land():
    def left_out(model, land):
        return CanonicalSystem(model, land).strategy.left_out

    assert "steady end" in left_out(Vegetation(elevation="x/2"), LARGE)
    assert "steady end" not in left_out(Vegetation(elevation="x/2"), None) | left_out(Vegetation(), LARGE)
