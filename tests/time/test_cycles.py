"""Periodic states: their Floquet multipliers, their branches, and the paths that end on them."""

from dataclasses import replace

import numpy as np
import pytest
from cases.timed import Tracking

import vegfire
from vegfire import CanonicalSystem, Pollution, Vegetation, box
from vegfire.periodic import floquet
from vegfire.periodic.cycle import Cycle, layout_of
from vegfire.periodic.orbit import Orbit
from vegfire.periodic.problem import solve_orbit


@pytest.fixture(scope="module")
def diagram():
    return vegfire.diagram(CanonicalSystem(Pollution(), box(np.pi, 5, 4)), "rho", 0.5, 0.6, at=[0.57], budget=0)


def test_the_diagram_follows_both_branches_of_cycles_through_the_fold(diagram):
    flat, patterned = diagram.cycle_branches
    assert (flat.flat, patterned.flat) == (True, False)
    assert [x.points[0].parameter for x in (flat, patterned)] == pytest.approx([0.581205, 0.529019], abs=2e-6)
    assert [x.parameter for x in flat.points if x.kind == "fold"] == pytest.approx([0.557809], abs=2e-6)
    assert flat.ends[1] == patterned.ends[1] == "leaves the range"
    assert patterned.points[1].defect == 0


def test_the_flat_cycles_are_those_of_fourier_collocation(diagram):
    small, large = (cycle for *_, cycle in diagram.cycles if cycle.flat)
    for cycle, row, defect, multipliers in (
        (small, (37.16511, 0.65202, 0.76601), 3, (1.5784, 1.1552)),
        (large, (39.36662, 0.44145, 0.80924), 0, (0.9312, 0.3118)),
    ):
        assert (cycle.period, cycle.min["z"], cycle.max["z"]) == pytest.approx(row, abs=2e-5)
        assert cycle.defect == defect
        assert all(abs(abs(cycle.multipliers) - x).min() < 1e-4 for x in multipliers)


def test_slepc_finds_the_exponents_that_the_modes_give(diagram, monkeypatch):
    cycle = diagram.cycles[0][2]
    levels = cycle.system.levels
    monkeypatch.setattr(floquet, "_by_modes", lambda level, orbit: floquet._by_shift_invert(level, layout, orbit))  # noqa: SLF001
    counted = floquet.floquet(levels.search, layout := layout_of(levels, levels.search), cycle.on_search)
    assert counted.defect == 3
    assert counted.exponents.real[:4] == pytest.approx(cycle.floquet.exponents.real[:4], abs=1e-7)


@pytest.mark.ranks
@pytest.mark.parametrize("split", ["time", "space"])
@pytest.mark.parametrize("size", [[np.pi], [np.pi, 2]], ids=["1D", "2D"])
def test_a_forced_cycle_and_its_exponents_are_exact_however_the_ranks_share_it(size, split):
    model, slabs = Tracking(f="1 + 2*cos(t)*sin(x)"), vegfire.stack.MPI.COMM_WORLD.size if split == "time" else 1
    system = CanonicalSystem(model, box(size, 3, 5), period=2 * np.pi, time_slabs=slabs)
    system = system.changed(plan=replace(system.plan, replicate_search=split == "time"))
    level = system.levels.search
    orbit = solve_orbit(level, layout_of(system.levels, level), Orbit(np.zeros((9, *level.shape)), 2 * np.pi))
    cycle = Cycle(system, orbit, "cycle", "a guess")
    steady = np.linalg.solve([[0.3, -1], [-1, -0.4]], [1, 0])[0]
    swing = np.linalg.solve([[1.3 + 1j, -1], [-1, -1.4 + 1j]], [2, 0])[0]
    exact = steady + (swing * np.exp(0.7j)).real * np.sin(system.points[:, 0])
    assert cycle.at(0.7)["z"] == pytest.approx(exact, abs=1e-5)
    assert cycle.defect == 0
    assert cycle.floquet.exponents[:2] == pytest.approx(0.05 - np.hypot([0.35, 1.35], 1), abs=1e-5)


@pytest.mark.parametrize("constraints", [None, pytest.param({"k.at_most": 50}, marks=pytest.mark.long)])
def test_solve_names_the_cycle_at_which_the_path_ends(constraints):
    system = CanonicalSystem(Pollution(rho=0.57), box(np.pi, 5, 4), constraints=constraints)
    path = vegfire.solve(system, {"y": 0.3, "z": 0.4}, budget=0).best
    assert (path.target.period, path.target.defect) == (pytest.approx(39.36662, abs=1e-4), 0)
    late = [path.at(t)["z"].mean() for t in 1e4 + np.arange(200) / 5]
    assert (min(late), max(late)) == pytest.approx((0.44145, 0.80924), abs=2e-3)
    assert abs(np.diff([path.at(t)["z"].mean() for t in np.arange(0, path.times[-1], 0.2)])).max() < 0.03


@pytest.mark.long
def test_a_path_ends_once_it_has_joined_its_cycle_however_small_rho_is():
    systems = (
        CanonicalSystem(Vegetation(R="28 + 14*sin(2*pi*t/12)", rho=x), box(0.5), period=12) for x in (3e-3, 3e-4)
    )
    first, second = (vegfire.optimise(system, {"v": 376, "w": 9.25}) for system in systems)
    assert second.times[-1] < 2 * first.times[-1] < 1500
    assert second.at(1e6 * 12 + 5)["v"] == pytest.approx(second.target.at(5)["v"], rel=1e-3)
