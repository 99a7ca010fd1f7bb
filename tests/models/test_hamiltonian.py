import numpy as np
import pytest
from sample_models import DerivedVegetation, FoodChain
from scipy.optimize import minimize

import vegfire
from vegfire.problem.pointwise import Pointwise

ODD = {"R": 17, "g": 0.0012, "eta": 0.45, "d": 0.02, "delta": 0.004, "beta": 0.8, "xi": 0.002, "r_u": 0.012}
ODD |= {"r_w": 0.13, "rho": 0.04, "c": 0.9, "p": 1.3, "alpha": 0.35}


def pointwise(model, count=4):
    return Pointwise(model, "social", np.ones(count), model.values)


def points(count=200):
    return np.random.default_rng(1).uniform([0.01, 1, -0.2, 0.1], [900, 30, 1.25, 2], (count, 4))


def test_the_derived_system_is_the_papers():
    model, u = vegfire.Vegetation(**ODD), points()
    (v, w, lam, mu), (R, g, eta, d, delta, beta, xi, r_u, r_w, rho, c, p, alpha) = u.T, ODD.values()
    E = ((p - lam) * (1 - alpha) / c) ** (1 / alpha) * v
    H, H_v = v**alpha * E ** (1 - alpha), alpha * v ** (alpha - 1) * E ** (1 - alpha)
    paper = [
        (g * w * v**eta - d * (1 + delta * v)) * v - H,
        R * (beta + xi * v) - (r_u * v + r_w) * w,
        rho * lam
        - p * H_v
        - lam * (g * (eta + 1) * w * v**eta - 2 * d * delta * v - d - H_v)
        - mu * (R * xi - r_u * w),
        rho * mu - lam * g * v ** (eta + 1) + mu * (r_u * v + r_w),
    ]
    reaction = pointwise(model)
    assert reaction.linearise(u)[0] * reaction.signs == pytest.approx(np.transpose(paper), rel=1e-10, abs=1e-12)
    assert reaction.outcome(u) == pytest.approx(np.c_[E, p * H - c * E], rel=1e-10)


@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.6, 0.95])
def test_above_the_price_the_effort_is_zero_and_everything_finite(alpha):
    reaction, u = (
        pointwise(vegfire.Vegetation(alpha=alpha)),
        np.array([[100, 10, 1.14, 1], [100, 10, 1.1, 1], [-1, 10, 1.2, 1.0]]),
    )
    rates, blocks = reaction.linearise(u)
    assert np.isfinite(blocks).all()
    assert (reaction.outcome(u) == 0).all()
    assert rates[0, 0] == pytest.approx((0.001 * 10 * 10 - 0.03 * 1.5) * 100)
    assert all(x.all() for x in reaction.optimality(u))


def test_the_derived_effort_is_the_stated_one():
    stated, derived = pointwise(vegfire.Vegetation(**ODD)), pointwise(DerivedVegetation(**ODD))
    u = points() * [1, 1, 1.2, 1]
    assert derived.outcome(u) == pytest.approx(stated.outcome(u), rel=1e-9)
    assert derived.linearise(u)[1] == pytest.approx(stated.linearise(u)[1], rel=1e-8, abs=1e-10)


def test_coupled_bounded_controls_maximise_the_hamiltonian():
    u = np.random.default_rng(2).uniform([0.5] * 3 + [0, 0.4, 0.2], [1.5] * 3 + [1, 1.2, 1.4], (40, 6))
    controls = pointwise(FoodChain(), 6).outcome(u)[:, :2]
    for (a, b), (*_, prey, predator) in zip(controls, u, strict=True):

        def loss(k, prey=prey, predator=predator):
            return k[0] ** 2 + k[0] * k[1] + 2 * k[1] ** 2 - (1 - prey) * k[0] - (1.2 - predator) * k[1]

        assert (a, b) == pytest.approx(
            minimize(loss, [0.05, 0.05], bounds=[(0, 0.12), (0, None)], tol=1e-14).x, abs=1e-6
        )
    assert {0.0, 0.12} < set(controls[:, 0])


def test_a_wrong_optimal_control_is_refused():
    class Wrong(vegfire.ShallowLake):
        def optimal_control(self, u, costate, p):
            return {"q": -1.05 / costate.P}

    with pytest.raises(vegfire.InputError, match="fails the first-order condition"):
        vegfire.CanonicalSystem(Wrong())


def test_a_profit_that_is_linear_in_an_unbounded_control_is_refused():
    class Bang(vegfire.Pollution):
        def profit(self, u, p):
            return u.y - u.k

    with pytest.raises(vegfire.InputError, match="linear in k, so it has no maximum unless"):
        vegfire.CanonicalSystem(Bang())


def test_a_slip_in_a_model_is_named_with_its_line():
    class Slip(vegfire.ShallowLake):
        def profit(self, u, p):
            return u.q - p.gama

    with pytest.raises(vegfire.InputError, match=r"test_hamiltonian.py, line \d+: AttributeError.*gama"):
        vegfire.CanonicalSystem(Slip())


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"R": -1}, "R must be above 0, not -1"),
        ({"alpha": 1}, "alpha must be above 0 and below 1"),
        ({"rho": "0.03 + x"}, "rho must be one number"),
        ({"d2": float("nan")}, "d2 must be above 0"),
        ({"rhoo": 1}, "did you mean 'rho'"),
        ({"c": True}, "c must be above 0"),
    ],
)
def test_bad_parameters_are_named(values, message):
    with pytest.raises(vegfire.InputError, match=message):
        vegfire.Vegetation(**values)
