"""Another terminal condition needs no change to the form or its solvers. docs/architecture.md points here."""

import numpy as np
import pytest

import vegfire
from vegfire import Control, Model, State
from vegfire.paths.problem import PathProblem, Work
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.grading import Grading
from vegfire.spacetime.preconditioners import InTime
from vegfire.spacetime.terminal import TerminalCondition


class Store(Model):
    parameters = {"decay": 0.3, "rho": 0.1}
    states = {"n": State(1.0)}
    controls = {"k": Control()}

    def dynamics(self, u, p):
        return {"n": u.k - p.decay * u.n}

    def diffusion(self, p):
        return {"n": 1.0}

    def profit(self, u, p):
        return u.n - u.k**2 / 2


class Sale(TerminalCondition):
    """The stock is sold at the price 4."""

    def __init__(self, level):
        self.level = level

    def costates(self, last):
        return np.full((len(last), 1), 4 / self.level.scale[1])

    def derivative(self, change):
        return np.zeros((len(change), 1))

    def tail_value(self, last):
        return 4 * self.level.space.mean(last[:, 0]) * self.level.scale[0]


@pytest.mark.ranks
def test_a_salvage_value_gives_the_exact_finite_horizon_value():
    levels, grading = vegfire.CanonicalSystem(Store()).levels, Grading(onset=2.0, rho=0.1, horizon=3.0)
    level, layout = levels.search, levels.search_layout
    start = np.zeros((level.shape[0], 1))
    form = AllAtOnceForm(level, grading.mesh(100, layout.time), layout, start, Sale(level))
    attempt = PathProblem(form, [InTime(grading)], Work()).solve(np.ones(form.shape), 1e-8, steps=10)
    # From an empty store J is the discounted integral of half the squared costate, which is known in closed form.
    t = np.linspace(0, 3, 10_001)
    exact = np.trapezoid(np.exp(-0.1 * t) * (2.5 + 1.5 * np.exp(0.4 * (t - 3))) ** 2 / 2, t)
    assert attempt
    assert form.value(attempt.u)[0] == pytest.approx(exact, rel=1e-4)
