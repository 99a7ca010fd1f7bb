"""Beginning from an earlier result, or from controls."""

from pathlib import Path

import numpy as np
import pytest
from cases.users import Pasture

import vegfire
from vegfire import CanonicalSystem
from vegfire.search.policies import levelling_taxes

MODEL = f"model={Path(__file__).parents[1] / 'cases/users.py'}:Pasture"
STUDY = "--set", MODEL, "--set", "r=0.5 + 0.3*sin(x)", "--set", "start.n=0.5 + 0.3*cos(x)", "--no-figures"


def test_a_stored_path_of_another_mesh_horizon_and_price_replaces_the_search(command):
    other = "--set", "price=1.2", "--set", "domain.cells=30", "--set", "time.end=15"
    command("optimise", *STUDY, *other, "--out", "earlier")
    summary = command.json("solve", *STUDY, "--guess", "earlier:optimised", ranks=2)
    best = summary["best"]
    assert (summary["optimisation"]["guesses"], best["converged"], summary["strategy"]["land"]) == (1, True, "small")
    assert best["value"] == pytest.approx(1.532239, rel=1e-4)
    assert best["simulated"] == pytest.approx(best["value"], abs=best["value_error"] + best["simulated_error"])
    command("optimise", "--guess", "earlier", status=2)


def test_a_table_of_controls_is_one_more_first_guess():
    system, start = CanonicalSystem(Pasture(r="0.5 + 0.3*sin(x)"), end=20), {"n": "0.5 + 0.3*cos(x)"}
    plain, guessed = (vegfire.optimise(system, start, guess=x) for x in (None, {"E": "0.1 + 0.05*sin(x) + t/100"}))
    assert guessed.searched["guesses"] == plain.searched["guesses"] + 1
    assert guessed.value == pytest.approx(0.952577, rel=1e-4)


@pytest.mark.parametrize(
    ("guess", "cause"),
    [({}, "guess.E is missing"), ({"E": 1, "n": 1}, "guess.n is no control"), ({"E": "sin("}, "guess.E"), ("no", "no")],
)
def test_a_guess_that_cannot_serve_is_refused(guess, cause):
    with pytest.raises(vegfire.InputError, match=cause):
        vegfire.optimise(CanonicalSystem(Pasture()), {"n": 0.5}, guess=guess)


@pytest.mark.ranks
def test_taxes_make_up_for_a_map_of_prices_but_not_for_one_of_rain():
    level = CanonicalSystem(vegfire.Vegetation(p="0.6 + 0.6*tanh(x)")).levels.study
    shifts = levelling_taxes(level) * level.scale[2:]
    assert shifts[:, 0] == pytest.approx(0.6 * np.tanh(level.space.points[:, 0]), abs=1e-3)
    assert shifts[:, 1] == pytest.approx(0, abs=1e-6)
    assert levelling_taxes(CanonicalSystem(vegfire.Vegetation(R="26 + sin(x)")).levels.study) is None
