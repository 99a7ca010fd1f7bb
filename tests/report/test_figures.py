import numpy as np
import pytest
from report.synthetic import box_mesh, field, holed_mesh, overviews, write_result, write_summary

from vegfire import InputError, load
from vegfire.report import figures
from vegfire.report.raster import raster
from vegfire.report.style import limits
from vegfire.report.timeline import timeline


def titles(figure):
    return [axes.get_title() for axes in figure.axes if axes.get_title()]


def test_a_run_gets_its_pictures(tmp_path):
    written = figures.draw_figures(write_result(tmp_path))
    assert written == [tmp_path / "figures" / name for name in ("states.png", "path.png")]
    assert all(file.read_bytes().startswith(b"\x89PNG") for file in written)


def test_a_failed_run_gets_none(tmp_path):
    write_summary(tmp_path, status="stalled", branches=[], skiba={"alpha": None, "value": None}, levels=[])
    assert figures.draw_figures(tmp_path, ["max:a"]) == []


def test_states_of_defect_0_come_first_and_their_number_is_bounded(tmp_path):
    states = [{"id": f"s{k}", "value": float(k), "defect": int(k != 2)} for k in range(20)]
    figure = next(figures.plans(load(write_result(tmp_path, states=states)), brief=True)).draw()
    assert titles(figure)[:2] == ["s2, defect 0\nJ = 2", "s19, defect 1\nJ = 19"]
    assert len(figure.axes) == 8
    assert figure.get_suptitle() == "8 of 20 steady states"


def test_a_path_is_labelled_by_roles_and_shows_the_time_in_which_it_moves(tmp_path):
    path = load(write_result(tmp_path)).best
    figure = figures.path_figure(path)
    assert titles(figure) == ["state a", "state b", "control q", "shadow price \u03bb", "profit", "mean profit"]
    assert 40 < figure.axes[0].get_ylim()[1] < 120
    first, *between, last = timeline(path).snapshots(5)
    assert (first, last) == (0, 2000)
    assert between == pytest.approx(-10 * np.log([0.75, 0.5, 0.25]), rel=0.2)
    x, y = figures.path_figure(path, ["b"], times=[0, 2000]).axes[1].lines[0].get_data()
    assert y == pytest.approx(field(1, x[:, None]))
    with pytest.raises(InputError, match="no field c; it has a, b"):
        figures.path_figure(path, ["c"])


def test_a_model_without_costates_has_stable_states(tmp_path):
    roles = {"states": ["a"], "costates": [], "controls": []}
    result = load(write_result(tmp_path, roles=roles, path=None, states=[{"id": "s1", "stable": True}], **overviews()))
    assert "s1, stable" in figures.states_figure(result.states.values()).get_suptitle()
    assert figures.diagram_figure(result.summary).axes[0].get_legend().get_texts()[0].get_text() == "stable"


@pytest.mark.parametrize("corners", [3, 4])
def test_holes_stay_blank(tmp_path, corners):
    state = load(write_result(tmp_path, holed_mesh(corners), path=None)).states["s1"]
    axes = figures.states_figure([state], ["a"]).axes[0]
    picture, points = axes.images[0].get_array(), np.stack(np.meshgrid(*raster(state.result).axes), -1)
    hole = abs(points - 1.5).max(-1) < 0.5
    assert (picture.mask == hole).all()
    assert abs(picture.data[~hole] - field(0, points[~hole])).max() < 1e-8
    assert axes.get_aspect() == 1


def test_a_periodic_box_is_drawn_to_its_far_side(tmp_path):
    result = load(write_result(tmp_path, box_mesh(periodic=True), path=None))
    x, y = figures.states_figure(result.states.values()).axes[0].lines[0].get_data()
    assert (x[0], x[-1], y[-1]) == (-2, 2, pytest.approx(y[0]))


def test_rounding_errors_do_not_look_like_a_pattern():
    assert limits([np.array([100, 100 + 1e-9])]) == pytest.approx((95, 105))
    assert limits([np.array([-1e-14, 1e-13])]) == (-1, 1)


def test_the_diagram_marks_defect_0_and_special_points():
    axes = figures.diagram_figure(overviews(), "max:a").axes[0]
    (thick,) = (line for line in axes.lines if line.get_gid() == "lasting-1")
    np.testing.assert_array_equal(thick.get_ydata(), [0.75, 1.75, 2.75, np.nan, np.nan, np.nan])
    marks = {line.get_label(): line.get_xydata().tolist() for line in axes.lines if line.get_marker() != "None"}
    assert marks == {"fold": [[2, 2.75]], "Hopf point": [[4, 4.75]], "branch point": [[5, 5.75]]}
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("\u03c1", "max of a")


def test_plots_choose_the_diagrams(tmp_path):
    result = load(write_summary(tmp_path, **overviews()))

    def names(*plots):
        return [plan.name for plan in figures.plans(result, plots) if plan.section == "diagram"]

    assert names() == ["diagram-value", "diagram-mean-a"]
    assert names("J", "value", "profit", "max:a") == ["diagram-value", "diagram-profit", "diagram-max-a"]
    for wrong in ("mean:z", "mean", "area", "value:a"):
        with pytest.raises(InputError, match=r"choices are value \(or J\), profit, mean:a, max:a"):
            figures.draw_figures(tmp_path, [wrong])
    assert not (tmp_path / "figures").exists()


@pytest.mark.parametrize(
    "name", ["ranking", "diagram", "dispersion", "skiba", "policy_map", "comparison", "convergence"]
)
def test_a_figure_of_what_is_not_there_is_refused(name):
    with pytest.raises(InputError, match="holds no"):
        getattr(figures, f"{name}_figure")({})
