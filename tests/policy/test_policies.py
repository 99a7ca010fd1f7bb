import numpy as np
import pytest

import vegfire
from vegfire.policy.stability import growth_rates

P0 = {"v": "600*exp(-x^2/3) + 1", "w": 13}


def vegetation(R=20, domain=None):
    return vegfire.CanonicalSystem(vegfire.Vegetation(R=R), domain)


@pytest.mark.ranks
def test_paths_are_ranked_and_staying_counts():
    paths = vegfire.ranked_paths(vegetation(), "flat", ["mode:3", P0])
    assert [path.value for path in paths] == pytest.approx([483.814, 474.531, 455.307], abs=0.005)
    assert vegfire.best_path(vegetation(30), "flat", ["mode:3"]).target.flat


def test_mirror_images_are_separate_targets_only_for_a_lopsided_start():
    system = vegetation()
    assert len(vegfire.ranked_paths(system, {"v": "220 + 10*cos(x)", "w": 10}, ["mode:3"])) == 1
    first, second = vegfire.ranked_paths(system, {"v": "220 + 4*sin(x)", "w": 10}, ["mode:3"])
    assert first.target.fields["v"] == pytest.approx(second.target.fields["v"][::-1])
    assert first.value > second.value + 0.1


@pytest.mark.ranks
@pytest.mark.parametrize(("R", "target"), [(20, "mode:3"), (10, P0)])
def test_harvesters_under_the_saved_tax_earn_the_paths_value(R, target, shared_path):
    system = vegetation(R)
    path = vegfire.canonical_path(system, "flat", target)
    saved = vegfire.save(shared_path / "out", path).best
    private = vegfire.CanonicalSystem(vegfire.Vegetation(R=R), vegfire.box(10, 60, 2), time_slabs=1)
    taxed = vegfire.simulate(private, "flat", "tax", saved)
    assert taxed.value == pytest.approx(path.value, rel=1e-4)
    assert taxed.at(300)["v"].max() == pytest.approx(path.target.fields["v"].max(), rel=0.02)
    assert vegfire.simulate(private, "flat", "private").value < 0.5 * path.value


@pytest.mark.parametrize(("R", "growth"), [(20, 0.003), (10, 0.028)])
def test_a_tax_corrects_itself_and_a_fixed_effort_does_not(R, growth):
    rates = growth_rates(vegfire.steady_state(vegetation(R), "mode:3"))
    assert rates["tax"] < 0
    assert rates["effort"] == pytest.approx(growth, abs=1e-3)


@pytest.mark.ranks
def test_the_skiba_point_has_two_different_paths_of_one_value():
    point = vegfire.skiba(vegetation(28), "flat", "mode:3")
    assert (point.alpha, point.value) == (pytest.approx(0.4894, abs=0.001), pytest.approx(835.65, abs=0.015))
    assert point.paths[0].value == pytest.approx(point.paths[1].value, abs=0.005)
    assert [path.target.flat for path in point.paths] == [True, False]
    assert all(len(curve.alpha) > 5 for curve in point.curves)


def test_a_segment_without_a_skiba_point_says_so():
    point = vegfire.skiba(vegetation(), "flat", {"v": 200, "w": 10}, ["mode:3", P0])
    assert point.alpha is None
    assert "no Skiba point: s1 is better" in point.status


def test_refinement_shows_second_order_in_space_and_time():
    study = vegfire.converge(vegetation(10, vegfire.box(10, 50, 1)), "flat", "mode:3")
    assert study.order == pytest.approx({"space": 2, "time": 2}, abs=0.15)
    assert abs(study.value - 132.616) < min(0.003, study.value_error)


@pytest.mark.ranks
def test_the_policy_map_changes_from_a_pattern_to_staying_flat():
    dry, wet = vegfire.policy_map(vegetation(), "R", [20, 40], budget=12, depth=0)
    assert (dry["gain"], dry["lead"]) == pytest.approx((483.814 - 455.307, 483.814 - 474.531), abs=0.01)
    assert (wet["best"]["flat"], wet["gain"]) == (True, 0)


def test_the_planner_beats_private_harvesters_and_open_access_earns_nothing():
    social, private, free = vegfire.compare(vegetation(60), budget=8, depth=0)
    assert (social["value"], private["flat"]["profit"]) == pytest.approx((4027.915, 14.267), abs=1e-3)
    assert private["flat"]["value"] < private["lasting"]["value"] < social["value"]
    assert np.isclose(free["value"], 0, atol=1e-8)
