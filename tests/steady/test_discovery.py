from pathlib import Path

import numpy as np
import pytest

import vegfire
from vegfire.stack import MPI
from vegfire.steady.problem import deflate, solve_steady
from vegfire.steady.symmetry import Symmetries

MESHES = Path(__file__).parents[2] / "meshes"
KNOWN = {
    10: [116.903, 145.560, 165.777, 153.153, 145.556, 145.239, 126.454, 122.316, 116.558],
    20: [455.307, 481.170, 454.207, 499.384, 481.102, 442.586, 440.954],
    26: [748.286, 733.433, 738.257, 743.806, 744.184, 739.716, 739.117],
}


@pytest.mark.parametrize("R", KNOWN)
def test_every_known_state_is_found_once(R):
    states = vegfire.discover(vegfire.CanonicalSystem(vegfire.Vegetation(R=R)))
    values = np.array([state.value for state in states])
    assert [value for value in KNOWN[R] if abs(values - value).min() > 0.002] == []
    fields = np.array([state.fields["v"] for state in states])
    assert (fields > 0).all()
    for image in (fields, fields[:, ::-1]):
        assert abs(np.log(fields[:, None] / image)).max(2)[np.triu_indices(len(fields), 1)].min() > 1e-2
    if R == 20:  # equal values and means do not make two states the same
        assert sorted(x.defect for x in states if abs(x.value - 454.207) < 0.002) == [1, 2]


@pytest.mark.ranks
def test_a_search_is_repeatable_on_any_number_of_ranks():
    def search(comm):
        states = vegfire.discover(
            vegfire.CanonicalSystem(vegfire.Vegetation(R=15, d2=8), comm=comm), budget=36, points=100, seed=5
        )
        assert states.searched["guesses_tried"] == 36
        assert states.searched["points_used"] <= 100
        return [(x.id, round(x.value, 6), x.defect, x.origin) for x in states]

    assert search(MPI.COMM_WORLD) == search(MPI.COMM_SELF)


def test_deflation_leads_away_from_the_known_state():
    system = vegfire.CanonicalSystem(vegfire.Vegetation(R=10))
    mesh, p1 = system.levels.search, vegfire.steady_state(system, "mode:3").solved.root
    guess = p1.u + 0.02 * p1.slow.slowest(1).stable_modes()[0] / mesh.space.norm(p1.slow.slowest(1).stable_modes()[0])
    assert mesh.space.norm(solve_steady(mesh, p1.u * 1.01).u - p1.u) < 1e-6
    found = deflate(mesh, guess, [p1.u], 0.0)
    assert found
    assert mesh.space.norm(found.u - p1.u) > 0.01


@pytest.mark.parametrize(("R", "value"), [(26, 738.12), (20, 480.88), (10, 145.26)])
def test_the_papers_values_on_its_own_mesh(R, value):
    system = vegfire.CanonicalSystem(vegfire.Vegetation(R=R), vegfire.box(10, 40, 1))
    assert vegfire.steady_state(system, "mode:3").value == pytest.approx(value, abs=0.02)


@pytest.mark.long
def test_the_six_known_states_in_two_dimensions():
    system = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box([10, 5 * 3**0.5]))
    values = np.array([state.value for state in vegfire.discover(system).with_saddle_property])
    assert [x for x in (481.170, 468.492, 468.836, 468.867, 488.078, 492.151) if abs(values - x).min() > 0.005] == []


def test_a_gmsh_rectangle_has_the_boxs_states():
    system = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.mesh(MESHES / "rectangle.msh"))
    assert vegfire.steady_state(system).defect == 10
    stripes = vegfire.steady_state(system, {"v": "175 + 170*cos(0.3*pi*(x + 5))", "w": 13})
    assert (stripes.value, stripes.defect) == (pytest.approx(481.170, rel=1e-4), 0)
    with pytest.raises(vegfire.InputError, match="boxes only"):
        vegfire.steady_state(system, "mode:3")


def test_a_price_of_zero_marks_a_no_take_zone():
    system = vegfire.CanonicalSystem(vegfire.Vegetation(R=40, p="where(x < -3, 0, 1.1)"))
    state = vegfire.steady_state(system)
    effort, x = state.fields["E"], system.points[:, 0]
    assert (effort[(x > -3.5) & (x < -3)] == 0).all()
    assert (effort[x > -2] > 1).all()
    assert 0 < state.active_bounds["E"] < 0.22


def test_without_a_flat_state_the_solver_says_so():
    with pytest.raises(vegfire.SolverError, match="no flat steady state"):
        vegfire.steady_state(vegfire.CanonicalSystem(vegfire.Vegetation(R=3.4)))
    assert vegfire.steady_state(vegfire.CanonicalSystem(vegfire.Vegetation(R=3.4)), "mode:3").mean["v"] > 5


def test_rotated_copies_on_a_disc_are_one_state():
    mesh = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.mesh(MESHES / "disc.msh")).levels.search
    z = mesh.space.points @ [1, 1j]

    def spots(*angles):
        return np.sum([np.exp(-(abs(z - 3 * np.exp(1j * a)) ** 2)) for a in angles], 0)[:, None] * np.ones(4)

    symmetries = Symmetries(mesh)
    assert symmetries.same(spots(0, 2), spots(0.77, 2.77))
    assert not symmetries.same(spots(0, 2), spots(0, 3))
