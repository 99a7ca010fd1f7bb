"""No solver assumes that a rank holds the whole search level."""

from dataclasses import replace
from pathlib import Path

import pytest

import vegfire
from vegfire.stack import MPI, PETSc

pytestmark = pytest.mark.ranks
MESHES = Path(__file__).parents[2] / "meshes"


def systems(model, domain=None, **settings):
    """With the search level whole on every rank, and split."""
    system = vegfire.CanonicalSystem(model, domain, time_slabs=1, **settings)
    split = system.changed(plan=replace(system.plan, replicate_search=False))
    assert split.levels.search.comm.size == MPI.COMM_WORLD.size
    return system, split


def test_a_search_and_its_paths(shared_path):
    def results(system):
        states = vegfire.discover(system, budget=12, points=60)
        paths = vegfire.ranked_paths(system, "flat", states.with_saddle_property)
        return [x.value for x in paths if x.converged] + [(x.value, x.defect) for x in states.with_saddle_property]

    whole, split = systems(vegfire.Vegetation(), vegfire.box(5.0), checkpoints=shared_path)
    expected = [pytest.approx(x, rel=1e-6) for x in results(whole)]
    assert len(expected) >= 4
    assert results(split) == expected
    assert results(split) == expected, "again, from the checkpoints"


def test_multigrid_down_to_a_split_level():
    domain = vegfire.box([5, 4.33], [50, 44], 1)
    whole, split = (
        vegfire.canonical_path(x, "flat", "mode:1,1") for x in systems(vegfire.Vegetation(), domain, intervals=8)
    )
    assert split.value == pytest.approx(whole.value, rel=1e-6)
    assert split.target.decay_rate == pytest.approx(whole.target.decay_rate, rel=1e-4)


def test_a_split_search_level_of_a_gmsh_mesh():
    land, guess = (
        vegfire.mesh(MESHES / "disc.msh", 1).refined().refined(),
        {"v": "600*exp(-(x^2 + y^2)/3) + 1", "w": 13},
    )
    whole, split = (vegfire.steady_state(x, guess) for x in systems(vegfire.Vegetation(), land))
    assert (split.value, split.defect) == (pytest.approx(whole.value, rel=1e-7), whole.defect)


@pytest.mark.ranks
def test_petsc_keeps_its_copy_of_a_communicator_when_its_last_object_goes():
    """Or a rank that has collected its garbage would make a new copy while the others do not."""
    comm = MPI.COMM_WORLD.Dup()
    vegfire.CanonicalSystem(vegfire.Vegetation(), comm=comm)
    first = PETSc.Vec().create(comm)
    first.comm.tompi4py().Set_name("marked")
    first.destroy()
    second = PETSc.Vec().create(comm)
    assert comm.size == 1 or second.comm.tompi4py().Get_name() == "marked"
    second.destroy()
    comm.Free()


@pytest.mark.parametrize("boundary", [None, {"all.w": {"rate": 0.1, "outside": 9}}])
def test_every_level_of_a_mesh_follows_a_changed_input(boundary):
    tables = {"boundary": boundary, "constraints": {"v.at_least": 100}}
    system = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.mesh(MESHES / "disc.msh"), **tables)
    levels = system.at("R", 31).at("stiffness:floor_v", 0).levels
    assert levels.coarse.node_count < levels.study.node_count
    for level in (levels.coarse, levels.search, levels.study, levels.finer):
        assert (level.parameters["R"], level.parameters["stiffness:floor_v"]) == (31, 0)
