"""Tables as other programs write them, and cells without data. All the data are synthetic."""

import re
from pathlib import Path

import numpy as np
import pytest

from vegfire.errors import InputError
from vegfire.geometry.domain import UnstructuredMesh, box
from vegfire.readers.gmsh import read_mesh
from vegfire.readers.survey import read_survey

CASES = Path(__file__).parents[1] / "cases"
LINE, SQUARE = box(10), box([10, 10])
CORNERS = [(-5, -5, 1), (5, -5, 2), (-5, 5, 3), (5, 5, 4.5)]


@pytest.fixture
def read(tmp_path):
    def read(text, land=LINE, names=("R",), name="a.csv"):
        (tmp_path / name).write_text(text)
        return read_survey(tmp_path / name, land.dimension, names, any_name=len(names) == 1, land=land)

    return read


def line_map(outside, inside=lambda x: 20):
    return "x,R\n" + "".join(f"{x},{outside if abs(x) > 5 else inside(x)}\n" for x in np.arange(-6.5, 7))


WRITERS = {
    "R write.table": ('"x" "y" "rain"', '"{k}" {x} {y} {v}'),
    "R write.table, commas": ('"x","y","rain"', '"{k}",{x},{y},{v}'),
    "R write.table, no quotes": ("x\ty\train", "{k}\t{x}\t{y}\t{v}"),
    "R write.csv": ('"","x","y","rain"', '"{k}",{x},{y},{v}'),
    "R sp": ('"","rain","coords.x1","coords.x2","optional"', '"{k}",{v},{x},{y},TRUE'),
    "pandas": (",x,y,rain", "{k},{x},{y},{v}"),
    "NumPy": ("# x, y, rain", "{x:.18e} {y:.18e} {v:.18e}"),
    "NumPy, commas": ("# x y rain", "{x:.18e},{y:.18e},{v:.18e}"),
    "GDAL": ("X Y Z", "{x} {y} {v}"),
    "GDAL, well-known text": ("WKT,rain", '"POINT ({x} {y})",{v}'),
    "QGIS": ("X,Y,fid,SAMPLE_1", '{x},{y},"{k}",{v}'),
    "QGIS, geometry attributes": ("fid,VALUE,xcoord,ycoord", '"{k}",{v},{x},{y}'),
    "QGIS, clipboard": ("wkt_geom\tfid\train", "Point ({x} {y})\t{k}\t{v}"),
    "ArcGIS": ("OID_,pointid,grid_code,POINT_X,POINT_Y", "{k},{k},{v},{x},{y}"),
    "surveyor": ("Plot;Easting (m);Northing (m);Rain", "#{k};{x};{y};{v}"),
    "ParaView": ('"rain","Points:0","Points:1","Points:2"', "{v},{x},{y},0"),
    "ParaView, spreadsheet": ("Point ID,Points_0,Points_1,Points_2,Points_Magnitude,rain", "{k},{x},{y},0,7.07,{v}"),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_each_programs_table_is_read(read, writer):
    header, row = WRITERS[writer]
    rows = [row.format(k=k, x=x, y=y, v=v) for k, (x, y, v) in enumerate(CORNERS, 1)]
    survey = read("\n".join([header, *rows]), SQUARE)
    assert survey.at(np.array(CORNERS)[:, :2]).ravel().tolist() == [1, 2, 3, 4.5]


def test_an_xyz_file_needs_no_header(read):
    text = "".join(f"{x} {y} {v}\n" for x, y, v in [(-9, -9, "nan"), *CORNERS])
    assert read(text, SQUARE, name="rain.XYZ").at(np.zeros((1, 2))).item() == pytest.approx(2.5, abs=0.25)
    assert read("-5 0 1\n5 0 3", name="rain.xyz").at(np.zeros((1, 1))).item() == 2
    with pytest.raises(InputError, match="no header line"):
        read(text, SQUARE, names=("v", "w"), name="start.xyz")


@pytest.mark.parametrize(
    ("name", "v"),
    [
        ("r-write-table.csv", [400, 300]),
        ("savetxt.csv", [400, 300]),
        ("paraview.csv", [400, 300]),
        ("hash-label.csv", [400, 40, 400]),
        ("start-nodata-far.csv", [200] * 7),
    ],
)
def test_starts(name, v):
    assert read_survey(CASES / name, 1, ["v", "w"], ranges={"v": (0, np.inf)}, land=LINE).values[:, 0].tolist() == v


def test_rows_that_were_commented_out_stay_out(read):
    assert read("x,R\n-5,1\n#0,9\n5,1").values.ravel().tolist() == [1, 1]
    assert read("plot,x,R\n1,-5,1\n# 2,0,9\n#note\n3,5,1").values.ravel().tolist() == [1, 1]


def test_identifiers_are_never_a_map(read):
    assert read((CASES / "unnamed-column.csv").read_text()).values.ravel().tolist() == [28] * 3
    for text in ("id,x\n21,-5\n22,5", "station,x,\n21,-5,28\n22,5,28"):
        with pytest.raises(InputError, match="no column R"):
            read(text)


def test_decimal_commas_are_not_taken_for_row_names(read):
    with pytest.raises(InputError, match="the row has 3 cells"):
        read("x,R\n1,20,5\n2,21,5")


CODES = ["", "NA", "nan", "NaN", "#N/A", "<Null>", "-9999", "-9999.000", "-32768", "65535", "3.4e38", "-3.4028235e+38"]
CODES += ["-3.40282346638528860e+38", "9.969209968386869e36", "-1.7976931348623157e+308", "-2147483648"]


@pytest.mark.parametrize("code", CODES)
def test_no_data_is_left_out_outside_the_land_and_refused_inside(read, code, caplog):
    assert read(line_map(code)).at(LINE.samples()).ravel().tolist() == [20] * 401
    assert not caplog.messages
    with pytest.raises(InputError, match=re.escape(f"line 9: R is {repr(code) if code else 'empty'}") + ".*x = 0.5"):
        read(line_map(20, lambda x: code if x == 0.5 else 20))


def test_a_code_among_its_like_is_a_measurement(read):
    assert read("x,R\n-5,65000\n0,65535\n5,66000").values.max() == 66000


def test_paraviews_mask_marks_no_data(read):
    text = '"R","vtkValidPointMask","Points:0"\n0,0,-6\n7,1,-4\n7,{},0\n7,1,4\n0,0,6'
    assert read(text.format(1)).values.ravel().tolist() == [7] * 3
    with pytest.raises(InputError, match=r"line 4.*no data"):
        read(text.format(0))


@pytest.mark.parametrize(("outside", "slope"), [(255, 0), (0, 0.3), (255, 4), (1234.5, 1)])
def test_an_outside_value_far_beyond_the_inside_ones_is_left_out_with_a_warning(read, caplog, outside, slope):
    values = read(line_map(outside, lambda x: 20 + slope * x)).at(LINE.samples())
    assert (values.min(), values.max()) == pytest.approx((20 - 4.5 * slope, 20 + 4.5 * slope))
    assert f"R is '{outside}'" in caplog.text


def test_outside_values_that_may_be_data_stay(read, caplog):
    steep = "x,R\n" + "".join(f"{x},{np.exp(x)}\n" for x in np.arange(-5.5, 6))
    assert read(steep).at(np.array([[5.0]])).item() > np.exp(5)
    assert len(read(line_map(20) + "7.5,900").values) == 15
    assert not caplog.messages
    assert read("x,R\n-6,1\n-2,600\n2,600\n6,1").at(np.array([[4.0]])).item() == 300.5
    assert "interpolated into the land" in caplog.text


def test_a_raster_with_no_data_in_a_hole_and_around_a_mesh(read):
    mesh = read_mesh(Path(__file__).parents[2] / "meshes/paddock.msh")
    land = UnstructuredMesh(mesh.vertices, mesh.cells, None)
    points = np.stack(np.meshgrid(*[np.arange(-7, 7, 0.1)] * 2), -1).reshape(-1, 2) + 0.013
    inside = land.contains(points)
    assert inside.sum() * 0.01 == pytest.approx(land.area, rel=0.01)
    assert land.contains(land.samples()).all()
    text = "".join(f"{x} {y} {20 + x if ok else -9999}\n" for (x, y), ok in zip(points, inside, strict=True))
    samples = land.samples()
    assert read(text, land, name="a.xyz").at(samples).ravel() == pytest.approx(20 + samples[:, 0], abs=0.25)


def test_a_field_named_like_a_coordinate(tmp_path):
    def values(text):
        (tmp_path / "a.csv").write_text(text)
        survey = read_survey(tmp_path / "a.csv", 1, ["x"], land=LINE)
        return survey.names, survey.values.ravel().tolist()

    assert values("x,x_field\n-5,1\n5,2") == values("x,Easting\n1,-5\n2,5") == (("x",), [1, 2])
    with pytest.raises(InputError, match="the column x is the coordinate, so the field x goes in one named x_field"):
        values("x\n-5\n5")
