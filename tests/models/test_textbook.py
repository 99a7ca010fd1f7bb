"""Models as people bring them: what they are worth, and what in them is refused."""

import math

import numpy as np
import pytest
import ufl
from cases.textbook import Grazers, Pitchfork, Ramsey, Schaefer, Stock, Transboundary

import vegfire
from vegfire import CanonicalSystem, Control
from vegfire.stack import firedrake as fd


def stock_with(**members):
    return type("Changed", (Stock,), members)


def plus(term):
    return lambda self, u, p: Stock.profit(self, u, p) + term(self, u, p)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (stock_with(flux=lambda _, u, p: {"n": u.h * ufl.grad(u.n)}), "a control stands in a flux"),
        (stock_with(profit=plus(lambda _, u, p: u.h * u.n.dx(0))), "in one term with a state's derivative"),
        (stock_with(profit=plus(lambda _, u, p: u.h.dx(0))), "the derivative of a control"),
        (stock_with(flux=lambda _, u, p: {"n": ufl.as_vector([u.n, 0])}), "a vector with 1 component"),
        (stock_with(flux=lambda _, u, p: {"m": ufl.grad(u.n)}), "unknown key 'm'"),
        (stock_with(fluxx=lambda _, u, p: {"n": ufl.grad(u.n)}), "did you mean `flux`"),
        (stock_with(flux=lambda _, u, p: {"n": ufl.grad(u.n)}), "no diffusion coefficient may be under 0"),
        (stock_with(profit=plus(lambda _, u, p: ufl.div(ufl.grad(u.n)))), "second derivative; .* `flux`"),
        (stock_with(diffusion=lambda _, p: {"n": p.D + p.r.dx(0)}), "`diffusion` holds a spatial derivative"),
        (
            stock_with(profit=plus(lambda _, u, p: ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(u.n))[0])),
            "`profit` holds the coordinates",
        ),
        (stock_with(profit=plus(lambda _, u, p: fd.Constant(2.0))), "`profit` holds a Constant"),
        (stock_with(profit=plus(lambda self, u, p: self.values["r"])), "depend on something besides u and p"),
        (stock_with(profit=plus(lambda _, u, p: 1 if p.r == 0.5 else 0)), "use ufl.conditional"),
        (stock_with(diffusion=lambda _, p: {"n": p.D, "m": 1}), "unknown key 'm'"),
        (stock_with(dynamics=lambda _, u, p: {"n": u.n * (1 - u.n) - u.h, "h": 0}), "unknown key 'h'"),
        (stock_with(optimal_control=lambda _, u, costate, p: {"H": u.n}), "unknown key 'H' and lacks 'h'"),
        (stock_with(optimal_controls=lambda _, u, costate, p: {"h": u.n}), "did you mean `optimal_control`"),
        (stock_with(boundary_profit=lambda _, u, p: {"top": u.n}), "no side 'top'; it has left, right, all"),
        (stock_with(boundary_profit=lambda _, u, p: {"left": u.h}), "uses h on the side 'left', but"),
        (stock_with(boundary_flux=lambda _, u, p: {"left": u.n}), "a dictionary of n for each side"),
        (stock_with(controls={"h": Control(0, on="left")}), "uses h inside the domain, but"),
        (stock_with(constraints={"n": 0.1}), "has `constraints`"),
        (stock_with(optimal_control=lambda _, u, costate, p: {"h": u.n * (1 - costate.n)}), "first-order condition"),
        (stock_with(profit=lambda _, u, p: u.h + u.h**2), "concave"),
    ],
)
def test_what_would_be_ignored_or_is_not_optimal_is_refused_by_name(model, message):
    with pytest.raises(vegfire.InputError, match=message):
        CanonicalSystem(model())


def test_a_model_may_have_helpers_of_its_own():
    helped = stock_with(
        flux=lambda _, u, p: p.r * u.n * (1 - u.n), dynamics=lambda self, u, p: {"n": self.flux(u, p) - u.h}
    )
    path = vegfire.canonical_path(CanonicalSystem(helped()), {"n": "0.5 + 0.3*sin(x)"}, "flat")
    assert path.value == pytest.approx(1.872880, abs=path.value_error + 4e-5)


@pytest.mark.ranks
@pytest.mark.parametrize("cells", [None, 10])
@pytest.mark.parametrize(("sigma", "value"), [(0.3, 55.00041), (2, -28.5084)])
def test_ramsey_has_one_flat_state_and_no_false_one(sigma, value, cells):
    system = CanonicalSystem(Ramsey(sigma=sigma), vegfire.box(1, cells))
    (state,) = vegfire.discover(system, budget=4)
    assert state.mean["k"] == pytest.approx((0.3 / 0.08) ** (1 / 0.7))
    path = vegfire.best_path(system, {"k": 1}, [state])
    assert path.value == pytest.approx(value, abs=path.value_error + 5e-5)


def test_a_power_utility_with_a_bound_that_binds():
    capped = type("Capped", (Transboundary,), {"controls": {"i": Control(0, 0.01)}})
    path = vegfire.canonical_path(CanonicalSystem(capped(gamma=3)), {"P": 1}, "flat")
    assert path.value == pytest.approx((-0.5 / 0.02**2 - 0.01 / 0.13) / 0.03 - 1 / 0.13, abs=path.value_error + 1e-6)


@pytest.mark.ranks
def test_the_controls_are_checked_where_the_solution_lies():
    model = Transboundary(A="3 + cos(x)", delta="0.1 + 0.08*sin(x)")
    system = CanonicalSystem(model, vegfire.box(2 * math.pi, periodic=True))
    path = vegfire.canonical_path(system, {"P": "1 + 0.5*cos(x)"}, "flat")
    assert path.value == pytest.approx(-0.0534526, abs=path.value_error + 1e-7)


@pytest.mark.ranks
def test_nearly_linear_costs():
    path = vegfire.canonical_path(CanonicalSystem(Schaefer()), {"n": 1}, "flat")
    assert path.value == pytest.approx(4.42659, abs=path.value_error + 9e-5)


@pytest.mark.ranks
@pytest.mark.long
def test_the_grazers_skiba_point_is_ocmats():
    system = CanonicalSystem(Grazers())
    first, second = (vegfire.steady_state(system, name) for name in ("flat2", "flat"))
    point = vegfire.skiba(system, first, second)
    assert point.alpha == pytest.approx(0.0845, abs=1e-4)
    start = [(1 - point.alpha) * first.mean[name] + point.alpha * second.mean[name] for name in "FA"]
    assert start == pytest.approx([0.7368, 29.6692], rel=3e-4)


@pytest.mark.ranks
def test_a_flat_state_keeps_its_id_however_it_was_found():
    system = CanonicalSystem(vegfire.ShallowLake())
    listed = vegfire.discover(system, budget=0, depth=0)
    assert sorted(state.id for state in listed) == ["flat", "flat2", "flat3"]
    for state in listed:
        guess = {name: 1.001 * np.mean(values) for name, values in state.fields.items()}
        for source in (guess, state.id):
            found = vegfire.steady_state(system, source)
            assert (found.id, found.value) == (state.id, pytest.approx(state.value))
    with pytest.raises(vegfire.SolverError, match="flat4"):
        vegfire.steady_state(system, "flat4")


def test_a_state_named_x_is_not_the_coordinate(tmp_path):
    system, table = CanonicalSystem(Pitchfork(r=0)), tmp_path / "start.csv"
    table.write_text("x\n-0.5\n0\n0.5\n")
    with pytest.raises(vegfire.InputError, match="x_field"):
        vegfire.canonical_path(system, table, "flat")
    table.write_text("x,x_field\n-0.5,0.2\n0.5,0.4\n")
    path = vegfire.canonical_path(system, table, "flat")
    assert path.at(0)["x"] == pytest.approx(0.3 + 0.2 * system.points[:, 0])
    assert vegfire.canonical_path(system, {"x": "0.3 + 0.2*x"}, "flat").value == pytest.approx(path.value)
    vegfire.save(tmp_path / "result", path)
    (exported,) = vegfire.export(tmp_path / "result").glob("**/flat.csv")
    assert vegfire.steady_state(system, exported).id == "flat"
    assert vegfire.write_report(tmp_path / "result").exists()
