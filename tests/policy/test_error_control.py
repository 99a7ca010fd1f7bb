from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sample_models import LinearQuadratic, Manufactured

import vegfire
from vegfire.policy.optimiser import SearchOptions
from vegfire.policy.solution import Observer, observed_solve
from vegfire.runs.cautions import cautions
from vegfire.search.search import blank_path
from vegfire.steady.sources import as_field

P0 = {"v": "600*exp(-x^2/3) + 1", "w": 13}
#: Cells of the coarsest mesh for paths, and a cap on the relative error of the finest, by degree.
MESHES = {1: (6, 2e-3), 2: (2, 3e-5), 3: (2, 1e-7)}


def riccati_value(dimension):
    """From 1 plus a half wave in each direction, on a box of side 2."""
    net = 0.2 - 0.3 * np.array([0, dimension * np.pi**2 / 4])
    return -(net - 0.05 + np.sqrt((net - 0.05) ** 2 + 1)) @ [1, 0.5**dimension] / 2


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("degree", MESHES)
def test_orders_against_a_manufactured_steady_state(dimension, degree):
    (model, exact), cap = Manufactured.solved(dimension), MESHES[degree][1]
    study = vegfire.converge(vegfire.CanonicalSystem(model, vegfire.box([2] * dimension, 6, degree)), "flat")
    errors = [abs(level["value"] / exact - 1) for level in study.levels]
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2 * degree, abs=0.3)
    assert study.order["space"] == pytest.approx(2 * degree, abs=0.5)
    assert abs(study.value / exact - 1) < errors[2] < cap
    assert study.defect_holds


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("degree", MESHES)
def test_orders_against_the_exact_linear_quadratic_path(dimension, degree):
    cells, cap = MESHES[degree]
    start = {"s": "1 + " + "*".join(f"cos(pi*({x} + 1)/2)" for x in "xy"[:dimension])}
    system = vegfire.CanonicalSystem(LinearQuadratic(), vegfire.box([2] * dimension, cells, degree))
    study = vegfire.converge(system, start, "flat")
    assert study.order == {"space": pytest.approx(2 * degree, abs=0.5), "time": pytest.approx(2, abs=0.1)}
    assert abs(study.value - riccati_value(dimension)) < min(study.value_error, max(cap / 10, 5e-6))
    assert [level["horizon"] / study.levels[0]["horizon"] for level in study.levels[-2:]] == pytest.approx([2, 4])
    assert study.horizon_change < 1e-6


@pytest.mark.ranks
def test_a_users_mesh_is_refined_too():
    land = vegfire.mesh(Path(__file__).parents[2] / "meshes/paddock.msh", 1)
    study = vegfire.converge(vegfire.CanonicalSystem(vegfire.Vegetation(R="50 + x"), land), "flat")
    assert study.order["space"] == pytest.approx(2, abs=0.2)
    assert [level["defect"] for level in study.levels] == [0] * 3


def test_converge_shows_the_papers_defect_changing():
    study = vegfire.converge(vegfire.CanonicalSystem(vegfire.Vegetation(R=10), vegfire.box(10, 40, 1)), "flat")
    assert ([level["defect"] for level in study.levels], study.defect_holds) == ([4, 5, 5], False)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4, 1e-5, 1e-6])
def test_the_tolerance_is_met(tolerance):
    system = vegfire.CanonicalSystem(LinearQuadratic(), vegfire.box(2), tolerance=tolerance)
    path = vegfire.canonical_path(system, {"s": "1 + cos(pi*(x + 1)/2)"}, "flat")
    assert abs(path.value - riccati_value(1)) <= path.value_error <= tolerance * abs(path.value)
    path = vegfire.canonical_path(vegfire.CanonicalSystem(vegfire.Vegetation(), tolerance=tolerance), "flat", "mode:3")
    assert abs(path.value - 474.531) <= path.value_error + 0.001
    assert path.value_error <= tolerance * path.value


def test_an_unstable_state_needs_no_fallback_on_a_fine_time_grid(caplog):
    system = vegfire.CanonicalSystem(LinearQuadratic(), intervals=150, method="iterative")
    path = vegfire.canonical_path(system, {"s": "1 + x/10"}, "flat")
    assert path.krylov_iterations < 15 * path.newton_iterations
    assert "falling back" not in caplog.text


def test_what_lies_between_the_nodes_counts_as_error():
    reserve = "where(abs(x - 1.13) < 0.03, 50, 1)"
    zoned = vegfire.steady_state(vegfire.CanonicalSystem(vegfire.Vegetation(R=60, c=reserve)))
    assert abs(zoned.value - 4021.511) < zoned.value_error < 0.1, "as on 1,000 cells"
    narrow = vegfire.CanonicalSystem(vegfire.Vegetation(R=60, c=reserve + " + 1e-12*x"))  # which has no zones
    state = vegfire.steady_state(narrow)
    assert state.flat, "no node lies in the reserve"
    assert state.value - 4021.9 < state.value_error < 30
    system = vegfire.CanonicalSystem(vegfire.Vegetation(R=60))
    path = vegfire.canonical_path(system, {"v": "where(abs(x - 1.13) < 0.03, 2300, 1300)", "w": 10}, "flat")
    assert path.value_error == pytest.approx(0.49 * 1000 * 0.006, rel=0.1)


def test_doubtful_numbers_come_with_a_caution(tmp_path):
    def said(*results):
        return " ".join(cautions(vegfire.save(tmp_path, *results, overwrite=True).summary, 1e-4))

    coarse = vegfire.CanonicalSystem(vegfire.Vegetation(R=10), vegfire.box(10, 40, 1))
    assert "defect 4 of flat is uncertain: it is 5 on a second mesh" in said(vegfire.steady_state(coarse))
    assert "above the tolerance" in said(vegfire.canonical_path(coarse, "flat", P0))
    plane = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box([10, 75**0.5], [8, 7], 4))
    assert "rests on an eigenvalue" in said(vegfire.steady_state(plane, "mode:3,2"))
    system = vegfire.CanonicalSystem(vegfire.Vegetation())
    twins = vegfire.ranked_paths(system, "flat", [P0, {"v": "600*exp(-(abs(x) - 5)^2/3) + 1", "w": 13}])
    assert said(twins) == "", "two copies of one pattern tie by right"
    lake = vegfire.CanonicalSystem(vegfire.ShallowLake())
    tie = vegfire.skiba(lake, "flat", "flat2").paths
    assert "differ by less than their errors" in said(tie)
    assert said(vegfire.canonical_path(system, "flat", "mode:3")) == ""


def test_a_stock_is_oversold_only_while_there_is_some_to_sell():
    system = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box(1.0))
    like = blank_path(system, as_field(system, "flat").on_levels(system.levels).states(2))

    def oversold(*stocks):
        u = np.ones(like.u.shape)
        u[10 : 10 + len(stocks), :, 0] = np.c_[list(stocks)]
        return replace(like, u=u).time_estimate().oversold

    assert oversold(1, -0.1) > 0.01
    assert oversold(0, -0.05, -0.1) == 0


@pytest.mark.ranks
def test_a_finer_mesh_begins_from_the_plan_so_far():
    disc = vegfire.mesh(Path(__file__).parents[2] / "meshes" / "disc.msh", degree=1)
    system, start = vegfire.CanonicalSystem(LinearQuadratic(), disc, tolerance=1e-2, end=2), {"s": 1}
    first = vegfire.optimise(system, start)
    finer = system.refined()
    assert finer.levels.coarse.node_count != system.levels.coarse.node_count
    second = observed_solve(finer, as_field(finer, start), None, SearchOptions(previous=first), Observer())
    assert second.searched is first.searched
    assert second.best.value == pytest.approx(first.value, abs=first.value_error + second.best.value_error)
