import logging
from pathlib import Path

import numpy as np
import pytest

import vegfire
from vegfire.spacetime.space_multigrid import SpaceMultigrid
from vegfire.spacetime.time_multigrid import TimeMultigrid
from vegfire.stack import MPI

RECTANGLE = [10, 5 * 3**0.5]
P0 = {"v": "600*exp(-x^2/3) + 1", "w": 13}
HEXAGONS = {
    "v": "150*exp(1.3*(cos(0.4*pi*(x + 5)) + 2*cos(0.2*pi*(x + 5))*cos(0.34641*pi*(y + 4.330127)))/1.5)/2",
    "w": 14,
}
TWO_SPOTS = {"v": "120*exp(2*cos(0.2*pi*(x + 5))*cos(0.23094*pi*(y + 4.330127)))", "w": 14}


def path_of(target, domain=None, R=20, start="flat", **settings):
    return vegfire.canonical_path(vegfire.CanonicalSystem(vegfire.Vegetation(R=R), domain, **settings), start, target)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "domain", [vegfire.box(10, 40, 1), pytest.param(vegfire.box([6, 4], [4, 2], 3), marks=pytest.mark.long)]
)
def test_direct_and_iterative_agree_on_any_number_of_ranks(domain):
    target = "mode:3" if domain.dimension == 1 else {"v": "600*exp(-(x + 3)^2/3) + 1", "w": 13}
    paths = [
        path_of(target, domain, intervals=24, method=method, comm=comm)
        for method in ("direct", "iterative")
        for comm in {MPI.COMM_WORLD.size: MPI.COMM_WORLD, 1: MPI.COMM_SELF}.values()
    ]
    for path in paths[1:]:
        assert path.value == pytest.approx(paths[0].value, rel=1e-6)
        for t in (0, 7, 60):
            assert path.tax(t) == pytest.approx(paths[0].tax(t), abs=1e-4)


@pytest.mark.ranks
@pytest.mark.parametrize(("target", "value"), [(HEXAGONS, 470.254), (TWO_SPOTS, 482.82)])
def test_the_two_dimensional_paths(target, value):
    path = path_of(target, vegfire.box(RECTANGLE), method="iterative")
    assert path.value == pytest.approx(value, abs=0.02)
    assert path.value_error < 1e-4 * value


@pytest.mark.ranks
def test_hexagons_on_thirty_thousand_nodes_take_few_iterations_and_are_split_over_the_ranks():
    path = path_of(HEXAGONS, vegfire.box(RECTANGLE, [192, 168], 1), intervals=24)
    assert abs(path.value - 470.254) <= min(path.value_error + 0.002, 0.025)
    assert path.outcome.details["fine_krylov_iterations"] <= 12
    assert path.outcome.instants.shape == (25, pytest.approx(32617 / MPI.COMM_WORLD.size, rel=0.01), 4)


@pytest.mark.ranks
def test_a_large_gmsh_mesh_is_solved_by_multigrid():
    land = vegfire.mesh(Path(__file__).parents[2] / "meshes/rectangle.msh", 1).refined().refined()
    path = path_of({"v": "175 + 170*cos(0.3*pi*(x + 5))", "w": 13}, land, intervals=24)
    assert path.system.levels.search.shape[0] < len(path.system.points) / 2
    assert abs(path.value - 474.531) <= path.value_error < 0.5


@pytest.mark.parametrize(
    ("R", "target", "value"), [(20, P0, 483.814), (20, "mode:3", 474.531), (10, "mode:3", 132.616)]
)
def test_the_error_estimate_holds_and_the_path_joins_its_ends(R, target, value):
    for intervals in (None, 8, 12, 20):
        path = path_of(target, R=R, intervals=intervals)
        assert abs(path.value - value) <= path.value_error + 0.002
        assert intervals in (None, len(path.times) - 1)
    assert path.at(0)["v"] == pytest.approx(vegfire.steady_state(path.system).fields["v"])
    assert path.at(1e9)["v"] == pytest.approx(path.target.fields["v"], abs=1)


def test_a_short_horizon_is_extended():
    path = path_of("mode:3", horizon=20)
    assert path.times[-1] > 150
    assert path.value == pytest.approx(474.531, abs=0.01)


def test_the_bound_on_the_effort_is_reported():
    path = path_of(P0, R=10)
    bound = path.outcome.details["active_bounds"]["E"]
    assert bound["times"][0] == 0
    assert 5 < bound["times"][1] < 10
    assert all(path.at(t)["E"].min() >= 0 for t in path.times)
    assert (path.at(2)["E"] == 0).any()


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("start", "target", "reached"), [("mode:3", "flat", 0.56), pytest.param("flat", P0, 0.917, marks=pytest.mark.long)]
)
def test_no_path_rests_on_a_located_fold(start, target, reached):
    path = path_of(target, R=26, start=start)
    assert (path.value, path.converged) == (None, False)
    assert "fold" in path.status
    assert path.reached == pytest.approx(reached, abs=0.005)
    assert max(path.outcome.details["folds"]) == pytest.approx(path.reached, abs=1e-3)
    with pytest.raises(vegfire.SolverError, match="no path"):
        path.at(0)


def test_a_target_with_bare_ground_is_reached():
    path = path_of({"v": "500*exp(-(x + 5)^2/3)", "w": 13}, R=10)
    assert path.target.fields["v"].min() < 1e-6
    assert vegfire.simulate(path.system, "flat", "tax", path).value == pytest.approx(path.value, rel=1e-3)


def test_a_target_of_positive_defect_is_refused():
    with pytest.raises(vegfire.InputError, match="has defect 2"):
        path_of("flat", start="mode:3")


def test_a_rough_start_does_not_ring():
    system = vegfire.CanonicalSystem(vegfire.Vegetation(R=30), vegfire.box(10, 100, 2))
    v, w = np.array([[420], [9.2]]) * np.random.default_rng(0).uniform(0.7, 1.3, (2, len(system.points)))
    path = vegfire.canonical_path(system, {"v": v, "w": w}, "flat")
    assert abs(np.diff(path.at(3)["w"], 2)).max() < 0.02 * abs(np.diff(w, 2)).max()
    assert vegfire.simulate(system, {"v": v, "w": w}, "tax", path).value == pytest.approx(path.value, rel=1e-4)


def test_on_a_periodic_box_the_target_slides_to_the_start():
    lopsided = "(200 + 150*cos(pi*(x - {0})/5) + 60*sin(2*pi*(x - {0})/5))"
    domain = vegfire.box(10, periodic=True)
    paths = [path_of(P0, domain, start={"v": lopsided.format(shift), "w": 10}) for shift in (0, 3.3)]
    assert paths[0].value == pytest.approx(paths[1].value, rel=2e-5)


@pytest.mark.ranks
@pytest.mark.parametrize(("cycle", "domain"), [(TimeMultigrid, None), (SpaceMultigrid, vegfire.box(10, 600, 4))])
def test_a_failing_preconditioner_is_replaced_with_a_message(cycle, domain, monkeypatch, caplog):
    system = vegfire.CanonicalSystem(vegfire.Vegetation(), domain, intervals=16)
    target, sound = vegfire.steady_state(system, "mode:3"), cycle.solve

    def broken(self, r, *rest):
        z = sound(self, r, *rest)
        (rest[0] if z is None else z)[:] = np.nan
        return z

    monkeypatch.setattr(cycle, "solve", broken)
    with caplog.at_level(logging.WARNING, "vegfire"):
        assert vegfire.canonical_path(system, "flat", target).value == pytest.approx(474.531, abs=0.02)
    assert "falling back" in caplog.text or MPI.COMM_WORLD.rank > 0


def test_a_path_that_leaves_a_weak_saddle_late_is_found():
    system = vegfire.CanonicalSystem(vegfire.Vegetation(R=18.8, rho=0.057, p=0.77), vegfire.box(7.7))
    start = {"v": "196 + 10*cos(pi*x/3.85) + 5*sin(pi*x/7.7)", "w": 10}
    path = vegfire.canonical_path(system, start, {"v": "200 + 180*cos(pi*x/3.85)", "w": 11})
    assert path.converged
    assert vegfire.simulate(system, start, "tax", path).value == pytest.approx(path.value, rel=1e-4)
