"""Controls without a closed form, with bounds that move, and on the boundary."""

import numpy as np
import pytest
from cases.extended import Shore, TwoFleets
from scipy.optimize import minimize

import vegfire
from vegfire.problem.pointwise import Pointwise
from vegfire.report.figures import boundary_figure


def test_newtons_method_at_each_node_finds_the_maximum_within_the_bounds():
    u = np.random.default_rng(3).uniform([0.05, -1], [1.5, 1.2], (60, 2))
    reaction = Pointwise(TwoFleets(), "social", np.ones(2), TwoFleets().values)
    controls = reaction.outcome(u)[:, :2]
    for (n, price), found in zip(u, controls, strict=True):

        def loss(x, n=n, price=price):
            h, k = x
            return price * (h + k) - h - 0.1 * np.log(k) + (h + k) ** 2 / n + 0.02 * np.exp(8 * k) + 2 * h**2

        best = minimize(loss, [0, 0.1], bounds=[(0, 0.12 * n), (1e-9, 2)], tol=1e-15, jac="3-point").x
        assert found == pytest.approx(best, abs=1e-6)
    shares = (controls[:, 0] / (0.12 * u[:, 0])).round(9)
    assert reaction.is_implicit
    assert {0, 1} < set(shares)
    assert reaction.optimality(u)[0].all()


def test_a_boundary_control_is_stored_drawn_and_exported(tmp_path):
    system = vegfire.CanonicalSystem(Shore(), vegfire.box([6, 2], [6, 2], 2), tolerance=1e-3)
    path = vegfire.canonical_path(system, {"n": "0.6 + 0.1*y"}, "flat")
    stored, on_side = vegfire.save(tmp_path, path).best, system.points[:, 0] == -3
    fields = stored.at(0)
    assert fields["k"] == pytest.approx(on_side * 2 * fields["n"] * (1 - fields["lambda_n"]))
    assert (stored.boundary["k"][0], stored.boundary["k"][1].tolist()) == ("left", np.flatnonzero(on_side).tolist())
    assert fields["k"][on_side].min() < stored.means["k"][0] < fields["k"][on_side].max()
    table = np.genfromtxt(vegfire.export(tmp_path) / "paths/to-flat/boundary.csv", delimiter=",", names=True)
    assert table.dtype.names == ("t", "x", "y", "k")
    assert np.array_equal(table["k"][table["t"] == 0], fields["k"][on_side])
    assert np.array_equal(boundary_figure(stored).axes[0].collections[0].get_array(), fields["k"][on_side])
    assert vegfire.simulate(system, path.start, "effort", stored).value == pytest.approx(path.value, rel=1e-3)
