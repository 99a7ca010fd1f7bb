"""Special points in two parameters, against closed forms and diagrams in one."""

from functools import partial

import numpy as np
import pytest
from cases.users import Pitchfork

import vegfire
from vegfire import CanonicalSystem, InputError, Pollution, Vegetation, box
from vegfire.report.figures import regions_figure

pytestmark = pytest.mark.ranks
slow = partial(pytest.param, marks=pytest.mark.long)


def distance(found, kind, place):
    """From a place to the nearest curve of this kind, as a share of the ranges."""
    names, spans = (found.vary, found.second["vary"]), np.ptp([found.range, found.second["range"]], axis=1)
    nearest = np.inf
    for curve in (x for x in found.curves if x.kind == kind):
        line = (np.array([[point[name] for name in names] for point in curve.points]) - place) / spans
        chords = np.diff(line, axis=0)
        shares = np.clip(-(line[:-1] * chords).sum(1) / (chords**2).sum(1), 0, 1)
        nearest = min(nearest, np.linalg.norm(line[:-1] + shares[:, None] * chords, axis=1).min())
    return nearest


def test_the_pitchfork_has_its_exact_curve_once(shared_path):
    found = vegfire.diagram(CanonicalSystem(Pitchfork()), "r", 0, 2, second=("rho", 0.3, 2))
    (curve,) = (x for x in found.curves if x.kind == "branch")
    r, rho = np.array([[x["r"], x["rho"]] for x in curve.points]).T
    assert r * (rho - r) == pytest.approx(1 / 16, abs=1e-8)
    assert (rho[0], rho.min(), rho[-1]) == pytest.approx((2, 0.5, 2), abs=2e-3)
    for region in found.regions:
        is_inside = region["at"]["r"] * (region["at"]["rho"] - region["at"]["r"]) > 1 / 16
        assert (sorted(region["flat_defects"]) == [0, 0, 1]) == is_inside
    result = vegfire.save(shared_path / "saved", found)
    assert result.summary["curves"][0]["points"] == found.curves[0].points
    assert regions_figure(result.summary).axes[0].get_xlim() == (0, 2)


@pytest.mark.parametrize(
    ("model", "land", "vary", "second", "depth", "kinds"),
    [
        slow(Vegetation(), box(10), ("R", 18, 35), ("rho", 0.02, 0.04), 1, {"branch", "fold"}),
        slow(Vegetation(), box(10, periodic=True), ("R", 18, 35), ("rho", 0.02, 0.04), 1, {"branch", "fold"}),
        slow(Vegetation(), box([10, 6], [6, 4]), ("R", 18, 35), ("rho", 0.02, 0.04), 0, {"branch"}),
        (Pollution(), box(()), ("rho", 0.3, 0.9), ("beta", 0.15, 0.25), 0, {"hopf"}),
    ],
    ids=["line", "ring", "plane", "hopf"],
)
def test_curves_pass_through_the_special_points_at_other_values(model, land, vary, second, depth, kinds):
    effort = {"depth": depth, "budget": 0, "points": 600}
    found = vegfire.diagram(CanonicalSystem(model, land), *vary, second=second, **effort)
    name, low, high = second
    for value in (0.9 * low + 0.1 * high, 0.3 * low + 0.7 * high):
        other = vegfire.diagram(CanonicalSystem(model.replace(**{name: value}), land), *vary, **effort)
        points = [x for _, x in other.special_points]
        assert {x.kind for x in points} >= kinds
        assert [(x.kind, x.parameter) for x in points if distance(found, x.kind, (x.parameter, value)) > 2e-3] == []


@pytest.mark.parametrize(
    ("second", "message"),
    [(("r", 0, 1), "another than r"), (("rho", 2, 3), "outside its range"), (("rho", 2, 0.5), "must rise")],
)
def test_a_second_range_that_cannot_serve_is_refused(second, message):
    with pytest.raises(InputError, match=message):
        vegfire.diagram(CanonicalSystem(Pitchfork()), "r", 0, 2, second=second)
