import csv
import xml.etree.ElementTree as ET
from base64 import b64decode

import numpy as np
import pytest
from report.synthetic import PATH, TIMES, box_mesh, field, holed_mesh, overviews, write_result, write_summary

import vegfire
from vegfire import InputError, export
from vegfire.readers.survey import read_survey
from vegfire.store import sheets


def rows(file):
    with file.open(newline="", encoding="utf-8") as text:
        return list(csv.DictReader(text))


def columns(file):
    table = rows(file)
    return {name: np.array([float(row[name]) for row in table]) for name in table[0]}


def vtu(file):
    arrays = {}
    for element in ET.parse(file).iter("DataArray"):
        data = b64decode(element.text)
        assert int.from_bytes(data[:8], "little") == len(data) - 8
        arrays[element.get("Name")] = np.frombuffer(data[8:], element.get("type").lower())
    return arrays


def test_a_computed_path_reads_back_as_a_guess_and_as_a_start(tmp_path):
    system = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box(10, 20, 2))
    path = vegfire.canonical_path(system, "flat", "mode:3")
    stored = vegfire.save(tmp_path / "result", path).best
    out = export(tmp_path / "result")
    guess, start = out / "states" / f"{path.target.id}.csv", out / "paths" / stored.id / "start.csv"
    assert vegfire.steady_state(system, guess).value == pytest.approx(path.target.value, rel=1e-9)
    assert vegfire.canonical_path(system, start, guess).value == pytest.approx(path.value, rel=1e-5)
    assert float(rows(out / "paths.csv")[0]["value"]) == path.value
    assert f"J = {path.value:.2f}"[:-1] in vegfire.write_report(tmp_path / "result").read_text("utf-8")


def test_a_path_in_space_and_time(tmp_path):
    path = vegfire.load(write_result(tmp_path, box_mesh((4, 3)))).best
    out = export(tmp_path) / "paths/to-s1"
    table = columns(out / "path.csv")
    assert list(table) == ["t", "x", "y", "a", "b", "lambda", "mu", "q", "profit", "tax"]
    assert (np.column_stack([table[name] for name in path.names]) == path.values.reshape(-1, 6)).all()
    assert table["tax"] == pytest.approx(field(2, np.c_[table["x"], table["y"]], table["t"]))
    assert list(columns(out / "start.csv")) == ["x", "y", "a", "b"]
    assert (columns(out / "means.csv")["tax"] == path.means["lambda"]).all()
    steps = list(ET.parse(out / "path.pvd").iter("DataSet"))
    assert [float(step.get("timestep")) for step in steps] == TIMES.tolist()
    assert (vtu(out / steps[3].get("file"))["tax"] == path.values[3, :, 2]).all()


@pytest.mark.parametrize(
    ("mesh", "kind", "area"),
    [(box_mesh((4, 3), periodic=(True, False)), 9, 12), (holed_mesh(3), 5, 8), (holed_mesh(4), 9, 8)],
)
def test_paraview_cells_tile_the_land(tmp_path, mesh, kind, area):
    arrays = vtu(export(write_result(tmp_path, mesh, path=None)) / "states/s1.vtu")
    points, corners = arrays["Points"].reshape(-1, 3), arrays["connectivity"].reshape(len(arrays["types"]), -1)
    x, y, _ = points[corners].T
    assert abs((x * np.roll(y, 1, 0) - y * np.roll(x, 1, 0)).sum(0)).sum() / 2 == pytest.approx(area)
    assert set(arrays["types"]) == {kind}
    assert set(corners.ravel()) == set(range(len(points)))
    assert arrays["offsets"][-1] == corners.size


def test_a_periodic_box_is_closed(tmp_path):
    out = export(write_result(tmp_path, box_mesh((4, 3), periodic=True), path=None))
    survey = read_survey(out / "states/s1.csv", 2, ["a", "b"])
    survey.require_cover(vegfire.box((4, 3)).samples())
    assert (survey.points.max(0) == [2, 1.5]).all()
    assert survey.at(np.array([[2, 1.5]]))[0, 0] == pytest.approx(field(0, np.array([[-2, -1.5]]))[0])


@pytest.mark.parametrize(
    ("size", "state", "path"),
    [(4, "x,y,t,tax,profit", "t,x,y,t_field,tax_field,profit,tax"), ((4, 3), "x,y,y_field,t,tax,profit", None)],
)
def test_fields_named_like_columns(tmp_path, size, state, path):
    out = export(write_result(tmp_path, box_mesh(size), {"states": ["y"], "costates": ["t"], "controls": ["tax"]}))
    assert ",".join(columns(out / "states/s1.csv")) == state
    if path:
        assert ",".join(columns(out / "paths/to-s1/path.csv")) == path


def test_a_state_named_y_reads_back_in_one_dimension(tmp_path):
    out = export(write_result(tmp_path, roles={"states": ["y"], "costates": ["lambda"], "controls": []}, path=None))
    survey = read_survey(out / "states/s1.csv", 1, ["y"], ["lambda"])
    assert (survey.values[:, 0] == field(0, survey.points)).all()


def test_a_path_without_costates_has_no_tax(tmp_path):
    out = export(write_result(tmp_path, roles={"states": ["a"], "costates": [], "controls": ["q"]}))
    assert list(columns(out / "paths/to-s1/path.csv")) == ["t", "x", "a", "q", "profit"]


def test_large_tables_keep_every_bit():
    rng = np.random.default_rng(0)
    anything = rng.integers(2**52, 2**63 - 2**52, 40_000).view(float) * rng.choice([-1, 1], 40_000)
    tens = np.array([float(f"1e{n}") for n in range(-307, 309)])
    values = np.r_[anything, tens, np.nextafter(tens, 0), np.nextafter(tens, np.inf), 0.0, -0.0, 2.3e-308, 1.7e308]
    text = b"".join(sheets.numbers(values.reshape(-1, 4))).decode()
    assert np.array([list(map(float, line.split(","))) for line in text.splitlines()]).tobytes() == values.tobytes()


def test_summary_tables(tmp_path):
    out = export(write_summary(tmp_path, **overviews()))
    assert [row["max_a"] for row in rows(out / "branches.csv")][:2] == ["0.75", "1.75"]
    assert [(row["kind"], row["modes"]) for row in rows(out / "special-points.csv")][1] == ("hopf", "[[3, 2]]")
    assert rows(out / "value-curves.csv")[3] == {"target": "s1", "alpha": "1", "value": "2"}
    assert [(row["best_id"], row["gain"]) for row in rows(out / "policy-map.csv")] == [("s1", "1.0"), ("", "")]
    assert rows(out / "comparison.csv")[0]["lasting_value"] == "10.0"
    assert rows(out / "levels.csv")[1]["value"] == "5.1"
    assert columns(out / "dispersion.csv")["growth"].tolist() == [-1, 0.5, -2]
    assert rows(out / "run.csv")[0]["skiba_alpha"] == "0.5"


def test_text_is_no_formula_and_no_markup(tmp_path):
    name = '=1+1"><b>&\0'
    path = PATH | {"start": "@SUM(1)", "target": "\t-2+3", "status": "a;=1\r\n+1", "value": -9.5}
    out = export(write_result(tmp_path, roles={"states": [name], "costates": [], "controls": []}, path=path))
    (row,) = rows(out / "paths.csv")
    assert [row[key] for key in ("start", "target", "status", "value")] == ["'@SUM(1)", "' -2+3", "a;'=1  +1", "-9.5"]
    assert list(columns(out / "states/s1.csv"))[1] == f"'{name[:-1]}\ufffd"
    assert f"{name[:-1]}\ufffd" in vtu(out / "states/s1.vtu")


def test_only_its_own_files_are_replaced(tmp_path):
    folder, out = write_result(tmp_path / "result"), tmp_path / "out"
    out.mkdir()
    (out / "states.csv").write_text("mine")
    with pytest.raises(InputError, match=r"states\.csv exists, and vegfire did not write it"):
        export(folder, out)
    assert [file.name for file in out.iterdir()] == ["states.csv"]
    (out / "states.csv").rename(out / "mine.csv")
    assert export(folder, out) == export(folder, out) == out
    assert (out / "mine.csv").read_text() == "mine"
    assert not list(out.rglob("*.partial"))


def test_a_link_in_a_result_does_not_lead_out_of_it(tmp_path):
    folder, elsewhere = write_result(tmp_path / "result"), tmp_path / "elsewhere"
    elsewhere.mkdir()
    (folder / "export").symlink_to(elsewhere)
    with pytest.raises(InputError, match="is a link"):
        export(folder)
    assert not list(elsewhere.iterdir())


def test_damaged_values_are_refused_before_anything_is_written(tmp_path):
    file = write_result(tmp_path) / "paths/to-s1.npy"
    np.save(file, np.load(file) + 1)
    with pytest.raises(InputError, match="checksum"):
        export(tmp_path)
    assert not (tmp_path / "export").exists()
