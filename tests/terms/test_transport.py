"""Transport and boundaries: conservation, strong drift, the fast path, and what no longer holds."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cases.extended import Shore, Sloping, TwoFleets
from cases.textbook import Drifting, Porous, Stock

import vegfire
from vegfire import CanonicalSystem, Vegetation, box
from vegfire.discrete.assembled import AssembledSystem
from vegfire.discrete.lumped import LumpedSystem
from vegfire.spectrum.defect import by_shift_invert
from vegfire.stack import MPI
from vegfire.steady.symmetry import Symmetries

DISC = Path(__file__).parents[2] / "meshes/disc.msh"
LANDS = {
    "box": lambda: box([6, 4], [5, 3], 3),
    "periodic": lambda: box([6, 4], [5, 3], 2, [True, False]),
    "Gmsh": lambda: vegfire.mesh(DISC, 2),
}


def bumpy(level):
    return 1 + 0.3 * np.sin(level.space.points.sum(1)[:, None] * np.arange(1, level.shape[1] + 1))


@pytest.mark.ranks
@pytest.mark.parametrize("land", LANDS)
def test_a_flux_conserves_mass_and_an_exchange_takes_what_it_says(land):
    domain = LANDS[land]()
    system = CanonicalSystem(
        Sloping(height="-20*x + y*y"), domain, boundary={"all.n": {"rate": 2, "outside": 0.1}}, time_slabs=1
    )
    level = system.levels.study
    u = bumpy(level)
    moved = level.residual(u, np.empty(u.shape)) + level.reaction.linearise(u)[0]
    assert abs(level.space.mean(moved[:, 0])) < 1e-12 * level.space.mean(abs(moved[:, 0]))
    assert level.reaction.fields["slope:height:0"] == pytest.approx(-20)
    flat = np.ones(u.shape)
    loss = (level.without_maps.linearise(flat)[0] - level.reaction.linearise(flat)[0])[:, 0] * level.scale[0]
    assert level.space.mean(loss) * domain.area == pytest.approx(2 * (level.scale[0] - 0.1) * domain.side_length("all"))


@pytest.mark.parametrize("degree", [1, 2, 4, 7])
def test_a_cell_peclet_number_of_100_gives_no_wiggles(degree):
    sides = {"left.n": 0.1, "right.n": 0}
    system = CanonicalSystem(Sloping(height="-x", D=0.005), box(6, 12, degree), boundary=sides)
    n = vegfire.steady_state(system).fields["n"]
    rises = np.diff(n) > 0
    assert n.min() >= 0
    assert n.max() > 0.15
    assert np.sum(rises[1:] != rises[:-1]) == 1


def test_the_error_of_artificial_diffusion_is_reported():
    rough, fine = (vegfire.steady_state(CanonicalSystem(Drifting(), box(6, n, 2))) for n in (12, 200))
    assert 100 * fine.value_error < abs(rough.value - fine.value) < rough.value_error


@pytest.mark.parametrize(
    ("model", "tables", "assembly", "mirrors"),
    [
        (Vegetation(elevation=3), {}, LumpedSystem, 2),
        (Vegetation(elevation="-x"), {}, LumpedSystem, 1),
        (Drifting(), {}, LumpedSystem, 1),
        (Shore(), {}, LumpedSystem, 1),
        (Stock(), {"boundary": {"all.n": 0.2}}, LumpedSystem, 2),
        (Stock(), {"boundary": {"all.n": 0.2, "left.n": 0.3}}, LumpedSystem, 1),
        (Porous(), {}, AssembledSystem, 2),
    ],
)
def test_the_fast_path_and_the_symmetries_follow_from_the_terms(model, tables, assembly, mirrors):
    system = CanonicalSystem(model, **tables)
    assert system.levels.assembly is assembly
    assert len(Symmetries(system.levels.search).mirrors) == mirrors
    assert system.problem.promises.dispersion_relation == (model.values.get("elevation") == 3)
    assert type(system.model) is type(model)


@pytest.mark.parametrize("model", [Sloping(height="-9*x"), Shore(), TwoFleets()], ids=repr)
def test_firedrake_assembles_the_same_equations(model):
    levels = [CanonicalSystem(model, box(6, 6, 3), assembly=x).levels.study for x in ("auto", "firedrake")]
    u = bumpy(levels[0])
    fast, general = ([x.residual(u, np.empty(u.shape)), x.linearised(u).rows().toarray(), x.profit(u)] for x in levels)
    for ours, theirs in zip(fast, general, strict=True):
        assert ours == pytest.approx(theirs, rel=1e-8, abs=1e-9)


def test_a_named_side_overrides_the_whole_boundary():
    system = CanonicalSystem(Stock(), box([6, 4], 3, 2), boundary={"ALL.n": "0.3 + 0.01*x", "top.n": {"rate": 0}})
    n, (x, y) = vegfire.steady_state(system).fields["n"], system.points.T
    is_held = (abs(x) == 3) | (y == -2)
    assert n[is_held] == pytest.approx(0.3 + 0.01 * x[is_held], abs=1e-6)
    assert (n[~is_held] > 0.35).all()


def test_probing_the_strip_counts_what_the_dense_matrix_does():
    system = CanonicalSystem(Vegetation(elevation="-0.3*x"), box(20, 32, 4, periodic=True))
    level, u = system.levels.study, vegfire.steady_state(system).solved.u
    values = np.linalg.eigvals(-np.tile(level.signs, len(u))[:, None] * level.linearised(u).rows().toarray())
    assert by_shift_invert(level, u).defect == np.sum((values.real >= 0) & (values.real <= level.rho)) // 2 >= 4


@pytest.mark.long
def test_on_a_periodic_slope_the_bands_travel_uphill():
    system, start = CanonicalSystem(Vegetation(elevation="-2*x"), box(10, periodic=True)), {"v": 220, "w": 9.6}
    path = vegfire.optimise(system, start)
    phases = [np.angle(path.at(t)["v"] @ np.exp(0.2j * np.pi * system.points[:, 0])) for t in (60, 80, 100)]
    assert path.target is None
    assert (np.diff(np.unwrap(phases)) < -0.03).all()
    assert vegfire.simulate(system, start, "tax", path).value == pytest.approx(path.value, abs=path.value_error)


@pytest.mark.ranks
def test_a_divided_hillside_gives_the_serial_answer():
    def value(**options):
        tables = {"boundary": {"right.n": {"rate": 0.3}, "top.n": 0.4}, "tolerance": 1e-3, "time_slabs": 1}
        system = CanonicalSystem(Sloping(height="-0.3*x"), box([6, 4], [8, 6], 3), **tables, **options)
        return vegfire.optimise(system.changed(plan=replace(system.plan, replicate_search=False)), {"n": 0.4}).value

    assert value() == pytest.approx(value(comm=MPI.COMM_SELF), rel=1e-6)
