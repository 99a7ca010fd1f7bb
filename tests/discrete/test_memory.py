"""What is refused for want of memory, and what is done with less."""

from dataclasses import replace

import pytest
from cases.users import Pasture

import vegfire
from vegfire import machine
from vegfire.refinement import mesh_judge


def test_an_optimised_path_is_not_refused_for_factors_that_it_never_has(monkeypatch):
    system = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box([20, 17.3]))
    monkeypatch.setattr(machine, "shared_memory", lambda: 8e8)
    assert vegfire.check(system)["peak_mb"] * 2**20 < 8e8
    with pytest.raises(vegfire.InputError, match="GB of memory"):
        vegfire.canonical_path(system, "flat", "mode:3")
    monkeypatch.setattr(machine, "shared_memory", lambda: 4.5e8)
    with pytest.raises(vegfire.InputError, match="GB of memory"):
        vegfire.optimise(system)


def test_without_room_for_a_richer_mesh_the_coarse_level_gives_the_error(monkeypatch):
    system = vegfire.CanonicalSystem(Pasture(r="0.5 + 0.3*sin(x/3)"), vegfire.box([42, 34]), tolerance=1e-3, end=20)
    demand = replace(system.levels.optimising_demand(), nodes=1.02 * system.plan.study.node_count)
    monkeypatch.setattr(machine, "shared_memory", lambda: demand.per_rank)
    monkeypatch.setattr(mesh_judge, "JUDGED_BY_COARSE", 0)
    path = vegfire.optimise(system, {"n": 0.8})
    assert "finer" not in vars(system.levels)
    line = vegfire.optimise(vegfire.CanonicalSystem(system.model, vegfire.box(42), end=20), {"n": 0.8})
    assert path.value == pytest.approx(line.value, abs=path.value_error + line.value_error)
    assert path.value_error < 1e-3 * path.value
