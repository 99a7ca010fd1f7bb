"""Diagrams with symmetries, bounds and close crossings, whose special points are known."""

import logging

import numpy as np
import pytest
import ufl
from cases.textbook import Competition, Pitchfork, Schnakenberg, Unmanaged

import vegfire
from vegfire import CanonicalSystem, State


def parameters(diagram, *kinds):
    return sorted({round(x.parameter, 7) for _, x in diagram.special_points if x.kind in kinds})


def missing(wanted, found, accuracy):
    return [x for x in wanted if not any(abs(x - y) < accuracy for y in found)]


@pytest.mark.ranks
@pytest.mark.long
def test_flat_branch_points_are_found_and_each_branch_is_listed_once():
    diagram = vegfire.diagram(CanonicalSystem(Pitchfork()), "r", -0.5, 1.5, at=[1.2])
    found = [x.parameter for branch, x in diagram.special_points if x.kind == "branch" and abs(x.mean["x"]) < 1e-6]
    assert sorted(found) == pytest.approx([0.5 - 3**0.5 / 4, 0.5 + 3**0.5 / 4], abs=1e-6)
    met = [round(x.mean["x"], 6) for branch in diagram.branches for x in branch.points if x.parameter == 1.2]
    assert len(met) == len(set(met)) > 1


@pytest.mark.ranks
def test_a_branch_ends_at_a_transcritical_point_where_a_state_dies_out(caplog):
    diagram = vegfire.diagram(CanonicalSystem(Competition()), "g", 0.05, 0.6)
    assert missing([0.148, 0.334783], parameters(diagram, "branch"), 1e-6) == []
    assert set(diagram.branches[0].ends) == {"c reaches its bound", "m reaches its bound"}
    assert "stall" not in caplog.text


@pytest.mark.ranks
def test_two_crossings_within_one_step():
    diagram = vegfire.diagram(CanonicalSystem(Schnakenberg()), "b", 0.05, 3)
    assert parameters(diagram, "hopf") == pytest.approx([0.365026, 0.405241], abs=1e-6)


class Cliff(Unmanaged):
    """Its equation jumps at a = 1, so its branch cannot be followed there."""

    parameters = {"a": 0.5, "rho": 0.05}
    states = {"s": State(1)}

    def dynamics(self, u, p):
        return {"s": 1 + p.a + 2 * ufl.conditional(p.a > 1, 1.0, 0.0) - u.s}


def test_a_branch_that_stalls_is_a_warning(caplog):
    vegfire.diagram(CanonicalSystem(Cliff()), "a", 0, 2, depth=0, budget=0)
    assert any("stalls" in record.message for record in caplog.records if record.levelno == logging.WARNING)


def test_a_ring_has_all_that_the_closed_box_of_half_its_length_has(caplog):
    ring = vegfire.diagram(CanonicalSystem(vegfire.Vegetation(), vegfire.box(10, periodic=True)), "R", 15, 30, budget=0)
    half = vegfire.diagram(CanonicalSystem(vegfire.Vegetation(), vegfire.box(5)), "R", 15, 30, budget=0)
    assert missing([25.8448, 18.1918], parameters(ring, "fold"), 2e-3) == []
    for kind in ("fold", "branch"):
        assert missing(parameters(half, kind), parameters(ring, kind), 2e-3) == []
    false = [21.428, 18.3138, 21.7353]
    assert missing(false, parameters(ring, "branch"), 2e-3) == false
    assert "stall" not in caplog.text


@pytest.mark.ranks
@pytest.mark.parametrize(("cells", "degree"), [(None, None), (1501, 2)])
def test_a_pattern_on_a_ring_has_an_error_estimate(cells, degree):
    closed = CanonicalSystem(vegfire.Vegetation(), vegfire.box(5), tolerance=1e-7)
    half = vegfire.steady_state(closed, {"v": "10 + 700*sin(pi*x/5)^8", "w": 13})
    system = CanonicalSystem(vegfire.Vegetation(), vegfire.box(10, cells, degree, periodic=True))
    state = vegfire.steady_state(system, {"v": "10 + 700*cos(pi*(x - 0.37)/5)^8", "w": 13})
    assert abs(state.value - half.value) <= state.value_error + half.value_error < 1e-4 * half.value
    assert (state.defect, state.defect_certain) == (1, True), "sliding along the ring does not count"
    assert np.ptp(state.fields["v"]) > 100


def test_both_halves_leave_a_secondary_branch_point_however_exactly_it_is_located():
    """There the corrector's tangent is arbitrary. Stepping off across it led back onto the parent."""
    diagram = vegfire.diagram(vegfire.CanonicalSystem(vegfire.Vegetation()), "R", 21, 23, budget=0)
    patterned = [x.parameter for branch, x in diagram.special_points if x.kind == "branch" and not branch.flat]
    assert sorted(patterned) == pytest.approx([22.0816, 22.1919], abs=2e-4)
    assert sum(x.parent is not None and not diagram.branches[x.parent - 1].flat for x in diagram.branches) == 4
