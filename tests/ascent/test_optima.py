"""Optima found with no target named. Values not marked exact are by direct transcription, good to 2e-5."""

import numpy as np
import pytest
from cases.textbook import Grazers, Quadratic, Ramsey, Schaefer
from cases.unsettled import EndlessGrowth, Invader, Reef

import vegfire
from vegfire import CanonicalSystem, Vegetation, box

#: The model, its land, the start, J, and the id of the state at the end.
CASES = {
    "eradication": (Invader(), None, {"n": 0.6}, -1.410526, "extinct"),
    "beyond a fold": (Reef(), None, {"F": 0.28, "A": 3.42, "C": 0.025}, 0.301915, ...),
    "far and unstable, exact": (Quadratic(), box(10.0), {"z": 100}, -6457.602, "flat"),
    "no steady state, exact": (EndlessGrowth(), None, {"k": 1}, -204.0816, None),
    "a cycle": (vegfire.Pollution(rho=0.55), None, {"y": "0.205 + 0.005*sin(x)", "z": 0.72}, 0.099779, "cycle"),
}
LONG = "beyond a fold", "a cycle", "no steady state, exact", "far and unstable, exact"


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.long] * (x in LONG)) for x in CASES])
def test_solve_finds_what_no_search_for_targets_does(name):
    model, land, start, value, end = CASES[name]
    system = CanonicalSystem(model, land)
    best = vegfire.solve(system, start, budget=12).best
    assert best.value == pytest.approx(value, rel=2e-5)
    assert best.value_error < 1e-4 * abs(value)
    assert end is ... or (best.target and best.target.id) == end
    if not isinstance(model, Quadratic):  # which runs away under any fixed tax
        assert vegfire.simulate(system, start, "tax", best).value == pytest.approx(value, rel=5e-4)


@pytest.mark.ranks
@pytest.mark.parametrize(("R", "value"), [(20, 483.815), (10, 145.393)])
def test_optimise_leaves_the_flat_saddle_for_the_best_pattern(R, value):
    system = CanonicalSystem(Vegetation(R=R))
    path = vegfire.optimise(system)
    assert (path.status, path.target.defect, path.target.flat) == ("converged", 0, False)
    assert path.value == pytest.approx(value, abs=0.002)
    assert abs(path.hamiltonian_residual) < 1e-3 * 0.03 * value
    assert vegfire.simulate(system, "flat", "tax", path).value == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "start", "value"),
    [(Ramsey(), {"k": 1}, 55.00041), pytest.param(Schaefer(), {"n": 1}, 4.42659, marks=pytest.mark.long)],
    ids=["pole", "kink"],
)
def test_optimise_copes_with_a_hard_control_law(model, start, value):
    assert vegfire.optimise(CanonicalSystem(model), start).value == pytest.approx(value, rel=2e-5)


def test_an_unstable_model_does_not_stay_on_a_state_that_it_pays_to_leave():
    system = CanonicalSystem(Grazers())
    (saddle,) = (x for x in vegfire.discover(system, budget=0) if x.defect)
    best = vegfire.optimise(system, saddle)
    assert best.value > saddle.value + 10 * best.value_error
    assert best.target.defect == 0


@pytest.mark.long
def test_a_short_horizon_is_kept_and_its_tail_is_in_the_error():
    path = vegfire.optimise(CanonicalSystem(EndlessGrowth(), horizon=50, intervals=40), {"k": 1})
    assert (path.target, len(path.times), path.times[-1]) == (None, 41, pytest.approx(50))
    assert 0.1 < abs(path.value + 204.0816) < path.value_error


def test_extinct_states_are_listed_and_can_be_targets():
    system = CanonicalSystem(Reef())
    states = vegfire.discover(system, budget=0, depth=0, extinct=True)
    bare = states.by_id("extinct")
    assert bare.defect == 0
    assert [bare.mean[x] for x in "FAC"] == pytest.approx([0.2346, 3.5137, 0], abs=1e-4)
    assert vegfire.canonical_path(system, {"F": 0.25, "A": 3.5, "C": 0.01}, bare).converged
    assert not any(x.id.startswith("extinct") for x in vegfire.discover(system, budget=0, depth=0))


def test_bare_soil_is_worth_nothing_to_within_its_error():
    bare = vegfire.discover(CanonicalSystem(Vegetation()), budget=0, depth=0, extinct=True).by_id("extinct")
    assert abs(bare.value) <= bare.value_error < 1e-5
    assert np.allclose(bare.fields["w"], 20 * 0.9 / 0.1)


@pytest.mark.parametrize("seconds", [0, -1, float("nan")])
def test_a_cap_must_be_a_time(seconds):
    with pytest.raises(vegfire.InputError, match=r"search\.seconds"):
        vegfire.optimise(CanonicalSystem(Vegetation()), seconds=seconds)
