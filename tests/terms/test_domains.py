"""Controls that must keep the base of a root above zero, and controls that a model leaves to be derived."""

import numpy as np
import pytest
from cases.users import CappedEmitter, Emitter, Household, LinearHarvestToo
from scipy.optimize import minimize_scalar

import vegfire
from vegfire import CanonicalSystem
from vegfire.problem.flat import unscaled


def emitter_value(A, delta=0.15, rho=0.04):
    """From P = 1. The value is linear in P, so the price of a unit of it is constant."""
    price = 1 / (rho + delta)
    consumed, abated = ((A - 1) / price) ** 2, (0.04 * (A - 1)) ** 2
    return (2 * consumed**0.5 - price * ((consumed + abated) / (A - 1) - 0.08 * abated**0.5)) / rho - price


@pytest.mark.ranks
@pytest.mark.parametrize("model", [Emitter(), Emitter(A=1.3), CappedEmitter(A=4)], ids=repr)
def test_two_controls_under_one_power(model):
    assert emitter_value(2.5) == pytest.approx(2.177632, abs=1e-6)
    path = vegfire.optimise(CanonicalSystem(model), {"P": 1})
    assert path.value == pytest.approx(emitter_value(model.values["A"]), rel=1e-5)


@pytest.mark.parametrize("A", [1.3, 2, 2.5, 6])
def test_they_are_found_at_any_price(A):
    model, price = Emitter(A=A), 10 ** np.random.default_rng(0).uniform(-2, 2, 500)
    reaction, u = unscaled(model, dict(model.values)), np.c_[np.ones(len(price)), -price]
    consumed, abated = ((A - 1) / price) ** 2, np.full(len(price), (0.04 * (A - 1)) ** 2)
    assert reaction.outcome(u)[:, :2] == pytest.approx(np.c_[(consumed + abated) / (A - 1), abated], rel=1e-8)
    assert reaction.optimality(u)[0].all()


def test_one_control_that_cannot_spend_more_than_there_is():
    price = 0.3 / 0.15
    best = minimize_scalar(lambda x: -2 * np.sqrt(0.2 - x) - price * (x / (1 + x) + x), bounds=(0, 0.2))
    path = vegfire.optimise(CanonicalSystem(Household()), {"k": 1})
    assert path.value == pytest.approx(price - best.fun / 0.05, rel=1e-5)


@pytest.mark.ranks
def test_an_optimal_control_that_returns_none_is_derived():
    system = CanonicalSystem(LinearHarvestToo(R=26), end=30, tolerance=1e-3)
    path = vegfire.optimise(system, {"v": "300*(1 + 0.2*sin(x))", "w": 9.3})
    assert path.value == pytest.approx(576.159, rel=1e-4)
