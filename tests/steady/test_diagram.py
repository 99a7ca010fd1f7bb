import itertools

import numpy as np
import pytest

import vegfire
from vegfire.nonlinear.arclength import ParametrisedProblem, StepControl, follow, solve_at
from vegfire.nonlinear.events import locate
from vegfire.stack import MPI

RECTANGLE = [10, 5 * 3**0.5]


@pytest.mark.ranks
@pytest.mark.long
def test_the_diagram_in_rainfall_is_found_unaided():
    diagram = vegfire.diagram(vegfire.CanonicalSystem(vegfire.Vegetation()), "R", 3, 34, at=[26])
    flat = {(x.modes[0][0], round(x.parameter, 4)) for branch, x in diagram.special_points if x.modes}
    assert flat >= {(3, 21.8525), (4, 21.4208), (2, 18.3211), (5, 12.5028), (1, 10.6806), (5, 8.7365)}
    folds = np.array([x.parameter for _, x in diagram.special_points if x.kind == "fold"])
    assert [x for x in (3.617, 31.548, 3.227, 30.199) if abs(folds - x).min() > 0.005] == []
    at_26 = [x.value for branch in diagram.branches for x in branch.points if x.parameter == 26 and x.defect == 0]
    assert {round(x, 2) for x in at_26} >= {748.29, 744.18, 743.81, 738.26}
    assert diagram.searched["dispersion_check"]["predicted"] == diagram.searched["dispersion_check"]["located"]
    assert sum(abs(x - 738.257) < 0.002 for x in at_26) == 1, "no branch is listed twice"


def test_close_and_double_branch_points_in_two_dimensions():
    system = vegfire.CanonicalSystem(vegfire.Vegetation(R=23), vegfire.box(RECTANGLE))
    points = [x for x in vegfire.continuation(system, "flat", "R", 21, 24, direction=-1) if x.multiplicity]
    assert [x.modes for x in points] == [[(0, 3)], [(1, 3)], [(3, 1)], [(2, 2)], [(3, 2)], [(3, 0)], [(2, 3), (4, 0)]]
    assert [x.multiplicity for x in points] == [1] * 6 + [2]
    expected = [22.20799, 22.13678, 22.12408, 21.93910, 21.90997, 21.85246, 21.42079]
    assert [x.parameter for x in points] == pytest.approx(expected, abs=1e-4)


def test_stripes_and_hexagons_leave_the_double_point():
    system = vegfire.CanonicalSystem(vegfire.Vegetation(R=21.3), vegfire.box(RECTANGLE))
    diagram = vegfire.diagram(system, "R", 21.25, 21.6, depth=1, budget=0, points=60)
    x, y = (np.pi * (diagram.system.points / RECTANGLE + 0.5)).T
    shares = set()
    for branch in diagram.branches[1:]:
        if branch.parent == 1:
            v = branch.points[0].state().fields["v"]
            a, b = (
                diagram.system.levels.search.space.mean(v * mode)
                for mode in (np.cos(4 * x), np.cos(2 * x) * np.cos(3 * y))
            )
            shares.add((int(np.sign(a)), round(abs(b / a), 1)))
    assert shares == {(1, 0), (-1, 0), (1, 1), (-1, 1)}


def test_a_branch_restarts_in_another_parameter_and_can_be_cut_short():
    system = vegfire.CanonicalSystem(vegfire.Vegetation())
    at_10 = next(
        x for x in vegfire.continuation(system, "mode:3", "R", 5, 30, direction=-1, at=[10]) if x.parameter == 10
    ).state()
    points = list(itertools.islice(vegfire.continuation(at_10.system, at_10, "rho", 0.005, 0.1, direction=-1), 50))
    assert (points[-1].parameter, points[-1].value) == (0.005, pytest.approx(899.177, abs=0.003))


def test_a_flat_branch_that_turns_vertical_ends_without_false_branch_points():
    diagram = vegfire.diagram(vegfire.CanonicalSystem(vegfire.Vegetation(R=10)), "rho", 0.005, 0.4, depth=0, budget=0)
    assert "turns vertical" in diagram.branches[0].ends
    assert len(diagram.special_points) == diagram.searched["dispersion_check"]["predicted"] == 7


def test_the_dispersion_relation_closes_at_the_first_instability():
    def relation(R):
        return vegfire.dispersion(vegfire.CanonicalSystem(vegfire.Vegetation(R=R)))

    assert relation(22.3).bands == []
    assert relation(21.85246).bands[0][0] == pytest.approx(0.3 * np.pi, abs=1e-3)
    assert relation(22.2).critical == pytest.approx(1.07, abs=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("R", 30, 10), "must rise"),
        (("R", -1, 10), "R must be above 0"),
        (("rain", 1, 2), "unknown parameter"),
        (("p", 1, 2), "varies in space"),
    ],
)
def test_bad_ranges_are_refused(arguments, message):
    with pytest.raises(vegfire.InputError, match=message):
        vegfire.diagram(vegfire.CanonicalSystem(vegfire.Vegetation(p="1 + x/50")), *arguments)


class Circle(ParametrisedProblem):
    comm, exact = MPI.COMM_SELF, True

    def move_to(self, parameter):
        self.parameter = parameter

    def metric(self, u, parameter):
        return np.ones(1), 1.0

    def residual(self, u, out):
        out[:] = u**2 + self.parameter**2 - 1

    def prepare(self, u):
        self.derivative = 2 * u.copy()

    def precondition(self, r, out):
        out[:] = r / self.derivative


def test_arclength_rounds_a_circle_and_locates_its_folds():
    circle, pace = Circle(), StepControl()
    first = solve_at(circle, np.array([0.9]), 0.0, 1, pace)
    first.step = 0.05
    points = list(itertools.islice(follow(circle, first, -2, 2, pace), 60))
    assert [x.u[0] ** 2 + x.parameter**2 for x in points] == pytest.approx([1] * 60)
    turns = [(a, b) for a, b in itertools.pairwise(points) if a.slope * b.slope < 0]
    assert [
        locate(circle, a, b, lambda x: x.slope, (a.slope, b.slope), pace).parameter for a, b in turns
    ] == pytest.approx([1, -1])
