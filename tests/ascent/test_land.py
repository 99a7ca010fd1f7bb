"""Optimising on a plane, with the land whole on every rank and divided among them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cases.users import Pasture

import vegfire
from vegfire.ascent.flow import flow
from vegfire.discrete.strategy import Land
from vegfire.parallel import Clock
from vegfire.paths import linear_solvers
from vegfire.readers import strips
from vegfire.readers.survey import read_survey
from vegfire.search import moves
from vegfire.search.search import Search, blank_path
from vegfire.search.sites import Sites
from vegfire.spacetime.waveform_multigrid import WaveformMultigrid
from vegfire.stack import MPI
from vegfire.steady.sources import as_field

pytestmark = pytest.mark.ranks
UNEVEN = {"v": "220 * (1 + 0.35*sin(0.37*x + 1)*cos(0.29*y + 0.4) + 0.25*sin(0.83*x - 0.61*y + 2))", "w": 9.6}


def land(domain=None, split=True, **options):
    model = vegfire.Vegetation(R="20 + 4*sin(x/9)", **options.pop("parameters", {}))
    system = vegfire.CanonicalSystem(model, domain or vegfire.box([16, 13]), tolerance=1e-3, time_slabs=1, **options)
    return system.changed(plan=replace(system.plan, replicate_search=not split))


def searched(system, seconds=None):
    start = as_field(system, UNEVEN).on_levels(system.levels).states(2)
    search = Search(system, blank_path(system, start), Clock(system.comm, seconds), seed=0)
    search.run(lambda leader: None)
    return search


def test_large_land_is_divided_on_every_level():
    levels = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box([40, 34.64])).levels
    for level in (levels.coarse, levels.search, levels.study):
        assert level.shape[0] < 1.05 * level.node_count / MPI.COMM_WORLD.size


def test_a_divided_land_gives_the_serial_answer_and_simulation_confirms_it():
    system = land()
    path, serial = (vegfire.optimise(x, UNEVEN, seconds=1e-9) for x in (system, land(comm=MPI.COMM_SELF)))
    assert path.searched["out_of_time"]
    assert path.value == pytest.approx(serial.value, rel=1e-6)
    assert np.allclose(path.tax(20), serial.tax(20), atol=1e-3)
    assert path.value_error < 1e-3 * path.value
    assert path.simulated == pytest.approx(path.value, abs=path.value_error + path.simulated_error)
    assert (path.errors.simulation, path.simulated_error < 2e-4 * path.value) == (0, True)


def test_large_land_is_optimised_and_confirmed():
    system = vegfire.CanonicalSystem(Pasture(r="0.5 + 0.3*sin(x/3)"), vegfire.box([42, 34]), tolerance=1e-3, end=20)
    path, line = (
        vegfire.optimise(x, {"n": 0.8})
        for x in (system, vegfire.CanonicalSystem(system.model, vegfire.box(42), end=20))
    )
    assert (system.strategy.land, path.converged, path.errors.simulation) == (Land.LARGE, True, 0)
    assert len(path.times) < 32, "the coarser time mesh is ample"
    assert path.value == pytest.approx(line.value, abs=path.value_error + line.value_error)


@pytest.mark.long
def test_large_land_is_optimised_without_factors_also_under_a_constraint_on_a_mean(monkeypatch):
    for name in ("InTime", "Direct", "WholeLU"):
        monkeypatch.delattr(linear_solvers, name)
    model, floor = Pasture(r="0.5 + 0.3*sin(x/3)*cos(y/2)"), {"mean.n.at_least": 0.7}
    system = vegfire.CanonicalSystem(model, vegfire.box([42, 34]), tolerance=1e-3, constraints=floor)
    assert system.strategy.land is Land.LARGE
    path = vegfire.optimise(system, {"n": 0.8})
    (entry,) = path.constraints.values()
    assert (path.converged, entry["binds"], entry["cost"] > 0, path.errors.simulation) == (True, True, True, 0)
    assert entry["largest_violation"] < 1e-3 * 0.7
    assert path.value_error < 1e-3 * path.value


@pytest.mark.parametrize("domain", [vegfire.box([16, 13]), vegfire.box([30, 6])], ids=["cut along", "cut across"])
def test_the_ascent_is_the_same_to_the_last_digit_on_any_number_of_ranks(domain):
    split, serial = (searched(land(domain, **x), 1e-9).candidates[0].path for x in ({}, {"comm": MPI.COMM_SELF}))
    assert np.array_equal(split.u, serial.u[:, split.level.space.own])


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="it compares ranks")
def test_heats_and_moves_are_the_same_to_the_last_digit_too():
    def whole(system):
        effort = replace(system.strategy.effort, pattern_guesses=2, rounds_of_moves=2)
        system.levels.strategy = replace(system.strategy, effort=effort)
        return searched(system)

    split, serial = whole(land()), whole(land(comm=MPI.COMM_SELF))
    assert split.tally.moves == serial.tally.moves > 0
    ours, theirs = split.candidates[0].path, serial.candidates[0].path
    assert np.array_equal(ours.u, theirs.u[:, ours.level.space.own])


def test_a_search_resumes_on_other_ranks_and_survives_a_damaged_checkpoint(shared_path):
    first = searched(land(checkpoints=shared_path), seconds=1e-9)
    resumed = searched(land(split=False, checkpoints=shared_path), seconds=1e-9)
    assert resumed.tally == first.tally
    assert [x.estimate for x in resumed.candidates] == [x.estimate for x in first.candidates]
    assert resumed.candidates[0].path.estimate() == pytest.approx(first.candidates[0].estimate, rel=1e-9)
    MPI.COMM_WORLD.Barrier()
    if MPI.COMM_WORLD.rank == 0:
        (file,) = shared_path.glob("ascent-*.npy")
        file.write_bytes(file.read_bytes()[:-8] + bytes(7) + b"\x40")
    MPI.COMM_WORLD.Barrier()
    again = searched(land(checkpoints=shared_path), seconds=1e-9)
    assert np.array_equal(again.candidates[0].path.u, first.candidates[0].path.u)


def test_steps_by_gmres_lead_to_the_same_optimum():
    near = flow(searched(land(), seconds=1e-9).candidates[0].path, 200).path
    plain, exact = (flow(replace(near, u=1.05 * near.u), 12, by_gmres=x) for x in (False, True))
    assert exact.estimate() == pytest.approx(near.estimate(), rel=2e-5)
    assert exact.size < plain.size


def test_the_gains_of_local_moves_add_up_to_the_change_in_value():
    before, other = (flow(x.path, 200).path for x in searched(land(), seconds=1e-9).candidates[:4:3])
    sites, centres = Sites(before.level.space, 8.0), np.array([[-4.0, 0], [4, 0]])
    gains = moves.judged(before, after := flow(other, 10), sites, centres).gains
    change = after.estimate() - before.estimate()
    assert abs(change) > 0.2
    assert gains.sum() == pytest.approx(change, rel=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {"domain": vegfire.box([16, 13], periodic=[False, True])},
        {"domain": vegfire.box([40, 2.5])},
        {"parameters": {"d2": "10 + 0.5*x"}},
        {"domain": vegfire.mesh(Path(__file__).parents[2] / "meshes/paddock.msh")},
    ],
    ids=["periodic", "a strip", "varying diffusion", "Gmsh"],
)
def test_the_cycle_converges_on_every_kind_of_land(options):
    path = flow(searched(land(**options), seconds=1e-9).candidates[0].path, 20).path
    form, level, cycle = path.form(), path.level, WaveformMultigrid(path.level, path.time_mesh)
    form.residual(path.u, np.empty(path.u.shape))
    form.jacobian.slices.add_mass(np.tile(0.3 * np.eye(4), (len(path.u), 1, 1, 1)))
    cycle.update(form.jacobian.slices.node_blocks())
    error, step = np.cos(level.space.points[:, :1]) + 0 * path.u, np.empty(path.u.shape)
    for _ in range(8):
        cycle.solve(form.jacobian.apply(error, np.empty(error.shape)), step)
        error -= step
    assert max(map(level.space.norm, error)) < 0.02


@pytest.mark.parametrize("kind", ["grid", "scattered", "clipped"])
def test_a_table_is_divided_on_large_land_and_gives_the_same_values(kind, shared_path, monkeypatch):
    monkeypatch.setattr(strips, "STRIP_POINTS", 1500)
    random = np.random.default_rng(1)
    points = np.stack(np.meshgrid(np.linspace(-25, 25, 126), np.linspace(-20, 20, 101)), -1).reshape(-1, 2)
    points = {
        "grid": points,
        "scattered": points + random.uniform(-0.15, 0.15, points.shape),
        "clipped": points[np.hypot(*points.T) < 30],
    }[kind]
    rain = 20 + np.sin(points[:, 0]) + np.cos(points[:, 1])  # a sum is the same on either diagonal of a square
    if MPI.COMM_WORLD.rank == 0:
        np.savetxt(shared_path / "R.csv", np.c_[points, rain], delimiter=",", header="x,y,R", comments="")
    MPI.COMM_WORLD.Barrier()
    model, box = vegfire.Vegetation(R=shared_path / "R.csv"), vegfire.box([40, 34.64])
    system, serial = (vegfire.CanonicalSystem(model, box, comm=x) for x in (None, MPI.COMM_SELF))
    level, held = system.levels.coarse, system.problem.parameters.maps["R"].strips.values()
    assert sum(len(x.points) for x in held) < 1.7 * len(points) / MPI.COMM_WORLD.size
    whole = read_survey(shared_path / "R.csv", 2, ["R"]).at(level.space.points)[:, 0]
    assert level.reaction.fields["R"] == pytest.approx(whole, abs=1e-9)
    assert np.array_equal(level.reaction.fields["R"], serial.levels.coarse.reaction.fields["R"][level.space.own])
    gathered = system.changed(plan=replace(system.plan, replicate_search=True)).levels.coarse
    assert np.array_equal(gathered.reaction.fields["R"], serial.levels.coarse.reaction.fields["R"])
    start = as_field(system, {"v": shared_path / "R.csv", "w": 9}).on(level)
    assert start[:, 0] * level.scale[0] == pytest.approx(whole)
