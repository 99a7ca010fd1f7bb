"""Seeded draws from families of textbook models: each is right within its stated error, or says why not."""

import math

import numpy as np
import pytest
import ufl
from cases.textbook import Schaefer, Small, Transboundary
from sample_models import LinearQuadratic
from scipy.integrate import quad
from scipy.optimize import brentq

import vegfire
from vegfire import Control, State

DRAWS = 6


def between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def curvature(random):
    """Of a power utility, on either side of the logarithm."""
    return between(random, *[(0.1, 0.9), (1.1, 5)][random.integers(2)])


class Growth(Small):
    """Ramsey's model. Where the utility's curvature is capital's share, consumption is proportional to capital."""

    parameters = {"alpha": 0.3, "delta": 0.05, "rho": 0.03}
    states = {"k": State(5, lower=0)}
    controls = {"c": Control(lower=0)}

    def dynamics(self, u, p):
        return {"k": u.k**p.alpha - p.delta * u.k - u.c}

    def profit(self, u, p):
        return u.c ** (1 - p.alpha) / (1 - p.alpha)


def growth(random):
    alpha, delta, rho = between(random, 0.15, 0.6), between(random, 0.02, 0.2), between(random, 0.01, 0.1)
    k = between(random, 0.2, 3) * (alpha / (rho + delta)) ** (1 / (1 - alpha))
    share = (rho + delta * (1 - alpha)) / alpha
    exact = share**-alpha * (k ** (1 - alpha) / (1 - alpha) + 1 / rho)
    return Growth(alpha=alpha, delta=delta, rho=rho), {"k": k}, exact


def transboundary(random):
    """The damage is linear, so its price is a constant."""
    A, gamma = between(random, 1.5, 6), curvature(random)
    delta, rho, stock = between(random, 0.03, 0.5), between(random, 0.01, 0.1), between(random, 0.3, 3)
    price = 1 / (rho + delta)
    i = ((A - 1) ** (1 - gamma) / price) ** (1 / gamma)
    exact = price * i * gamma / (1 - gamma) / rho - price * stock
    return Transboundary(A=A, delta=delta, gamma=gamma, rho=rho), {"P": f"{stock} * (1 + 0.5*sin(x/2))"}, exact


class TwoGoods(Small):
    parameters = {"sigma": 2.0, "theta": 0.4, "q": 2.0, "delta": 0.1, "rho": 0.05}
    states = {"P": State(1, lower=0)}
    controls = {"a": Control(lower=0), "b": Control(lower=0)}

    def dynamics(self, u, p):
        return {"P": u.a + p.q * u.b - p.delta * u.P}

    def profit(self, u, p):
        return (u.a**p.theta * u.b ** (1 - p.theta)) ** (1 - p.sigma) / (1 - p.sigma) - u.P


class SeparateGoods(TwoGoods):
    def profit(self, u, p):
        return u.a ** (1 - p.sigma) / (1 - p.sigma) + u.b**p.theta / p.theta - u.P


def two_goods(random, kind=TwoGoods):
    sigma, theta, q = curvature(random), random.uniform(0.2, 0.8), between(random, 0.3, 3)
    delta, rho, stock = between(random, 0.1, 1), between(random, 0.01, 0.1), between(random, 0.3, 3)
    price = 1 / (rho + delta)

    def surplus(cost, sigma):
        return cost ** (1 - 1 / sigma) * sigma / (1 - sigma)

    if kind is TwoGoods:
        flow = surplus(price / theta**theta * (q / (1 - theta)) ** (1 - theta), sigma)
    else:
        flow = surplus(price, sigma) + surplus(price * q, 1 - theta)
    return kind(sigma=sigma, theta=theta, q=q, delta=delta, rho=rho), {"P": stock}, flow / rho - price * stock


def separate_goods(random):
    return two_goods(random, SeparateGoods)


class Gompertz(Small):
    parameters = {"r": 0.5, "K": 1.0, "rho": 0.05}
    states = {"n": State(0.5, lower=0)}
    controls = {"h": Control(lower=0)}

    def dynamics(self, u, p):
        return {"n": p.r * u.n * ufl.ln(p.K / u.n) - u.h}

    def profit(self, u, p):
        return ufl.ln(u.h)


def gompertz(random):
    r, K, rho = between(random, 0.1, 2), between(random, 0.1, 100), between(random, 0.01, 0.2)
    n = K * between(random, 0.05, 1.5)
    exact = math.log(n) / (rho + r) + (math.log(rho + r) + r * math.log(K) / (rho + r) - 1) / rho
    return Gompertz(r=r, K=K, rho=rho), {"n": n}, exact


def riccati(random):
    a, q, D, rho = random.uniform(-1, 0.5), between(random, 0.2, 5), between(random, 0.05, 2), between(random, 0.02, 1)
    mean, wave = random.normal(0, 2, 2)
    net = a - rho / 2 - D * np.array([0, np.pi / 2]) ** 2
    exact = -(net + np.sqrt(net**2 + q)) @ [mean**2, wave**2 / 2] / 2
    return LinearQuadratic(a=a, q=q, D=D, rho=rho), {"s": f"{mean} + {wave}*cos(pi*(x + 2)/2)"}, exact


@pytest.mark.parametrize("family", [growth, transboundary, two_goods, separate_goods, gompertz, riccati])
def test_each_draw_is_right_within_its_stated_error_or_says_why_not(family):
    random, reasons = np.random.default_rng(0), []
    for _ in range(DRAWS):
        model, start, exact = family(random)
        try:
            path = vegfire.canonical_path(vegfire.CanonicalSystem(model), start, "flat")
        except (vegfire.InputError, vegfire.SolverError) as error:
            reasons.append(f"{model!r}: {error}")
            continue
        if path.converged:
            assert abs(path.value - exact) <= path.value_error <= 1e-3 * max(abs(exact), 1), (model, start)
        else:
            assert path.value is None
            reasons.append(f"{model!r}: {path.status}")
    assert len(reasons) <= 1, reasons


def most_rapid_approach(rho):
    """The value of Schaefer's model at eps = 0: full effort from n = 1 down to the singular stock."""
    singular = brentq(lambda n: 1 - 2 * n + 0.1 * (1 - n) / (n - 0.1) - rho, 0.11, 1)
    arrival = math.log((1 / singular + 1) / 2)
    early = quad(lambda t: math.exp(-rho * t) * 2 * (1 / (2 * math.exp(t) - 1) - 0.1), 0, arrival)[0]
    return early + math.exp(-rho * arrival) * (singular - 0.1) * (1 - singular) / rho


@pytest.mark.parametrize(("eps", "rho"), [(1e-3, 0.05), (3e-4, 0.2), (1e-2, 0.02)])
def test_nearly_linear_costs_give_nearly_the_bang_bang_value(eps, rho):
    path = vegfire.canonical_path(vegfire.CanonicalSystem(Schaefer(eps=eps, rho=rho)), {"n": 1}, "flat")
    # The effort is 2 for less than one unit of time, and then about a half.
    assert 0 < most_rapid_approach(rho) - path.value < eps * (4 + 0.25 / rho)
