"""Files as a farm really has them: clipped, masked, zipped, and with slips of the pen."""

import contextlib
import shutil
import sqlite3
import zipfile
from pathlib import Path

import farm
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from gis_files import FIELD, UTM, write_shapes

import vegfire
from vegfire import CanonicalSystem, InputError, Vegetation
from vegfire.gis import archives, projection
from vegfire.problem.maps import read_field
from vegfire.readers.references import Reference
from vegfire.stack import MPI


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with contextlib.chdir(made := tmp_path_factory.mktemp("farm")):
        farm.write()
    return made


@pytest.fixture(scope="module")
def land(folder):
    return vegfire.outline(folder / "farm.geojson", 100).resolved(0.25)


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def read(text, land, name="R", points=None):
    return read_field(name, text, land, MPI.COMM_SELF).at(land.samples() if points is None else points).ravel()


@pytest.mark.parametrize("file", ["dem-clipped.tif", "dem-clipped-mask.tif", "dem-clipped-alpha.tif"])
def test_nothing_outside_the_land_leaks_in(land, file):
    values = read(file, land)
    assert (values.min(), values.max()) == pytest.approx((1642, 1654), abs=0.2)
    assert (values == read("dem.tif", land)).all()


@pytest.mark.parametrize("pixels", [30, 80, 900])
def test_no_pixel_outside_the_land_changes_a_value_inside(land, tmp_path, pixels):
    place, random = (
        rasterio.Affine(step := 1600 / pixels, 0, farm.GRID.c, 0, -step, farm.GRID.f),
        np.random.default_rng(pixels),
    )
    inside = rasterio.features.geometry_mask([farm.placed(farm.FARM)], (pixels, pixels), place, invert=True)
    own, found = random.uniform(10, 30, inside.shape), []
    for k, outside in enumerate((own, random.uniform(-1e3, 1e3, own.shape))):
        with rasterio.open(tmp_path / f"{k}.tif", "w", "GTiff", pixels, pixels, 1, farm.UTM, place, "float32") as file:
            file.write(np.where(inside, own, outside), 1)
        found.append(read(str(tmp_path / f"{k}.tif"), land))
    assert (found[0] == found[1]).all()


@pytest.mark.parametrize("padding", [0, 1])
def test_the_padding_of_a_coarse_raster_stays_out_however_its_grid_lies(land, tmp_path, padding):
    for k, (step, shift) in enumerate(np.random.default_rng(0).uniform([200, 0], [400, 200], (25, 2))):
        place = rasterio.Affine(step, 0, farm.GRID.c - shift, 0, -step, farm.GRID.f + shift)
        inside = rasterio.features.geometry_mask([farm.placed(farm.FARM)], (9, 9), place, invert=True)
        with rasterio.open(tmp_path / f"{k}.tif", "w", "GTiff", 9, 9, 1, farm.UTM, place, "float32") as file:
            file.write(np.where(inside, 28 + np.arange(9) / 2, padding), 1)
        assert read(str(tmp_path / f"{k}.tif"), land).min() >= 28


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("dem-gap-mask.tif", r"gap in the land: there is no data at \(520550, 4518650\)"),
        ("dem-gap-9999.tif", "gap in the land"),
        ("zones-acres.geojson", "no attribute 'R'; its attributes are 'NAME, Acres'"),
        ("zones-text.geojson", "its attributes are 'c, paddock_no'"),
        ("dem.bil", r"does not read the format \.bil; save it as a GeoTIFF"),
        ("rain.nc", r"does not read the format \.nc"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        CanonicalSystem(Vegetation(R=text), vegfire.outline("farm.geojson", 100))


@pytest.mark.parametrize(
    ("name", "text", "low", "high"),
    [
        ("c", "zones-text.geojson", 1.5, 2.5),
        ("R", "zones-antipode.geojson", 30, 30),
        ("R", "zones-quarter.geojson", 30, 30),
        ("R", "zones-far-bowtie.geojson:inside=30,outside=20", 20, 30),
    ],
)
def test_zones_count_as_they_lie_on_the_land(land, name, text, low, high):
    values = read(text, land, name)
    assert (values.min(), values.max()) == pytest.approx((low, high))


def test_check_shows_a_map_that_is_the_same_all_over_the_land():
    system = CanonicalSystem(Vegetation(R="zones-antipode.geojson"), vegfire.outline("farm.geojson", 600))
    assert vegfire.check(system)["ranges"]["parameter R"] == [30, 30]


def test_a_zones_edge_is_straight_in_its_own_system(land):
    middle = (np.add([600, 600], [farm.EAST, farm.NORTH]) - land.frame.origin) / 100
    found = read("zones-wide.geojson", land, points=middle + np.outer([-0.5, 0, 0.5], [0, 1]))
    assert found == pytest.approx([20, 25, 30], abs=2)


def test_an_attribute_may_have_any_name(land, tmp_path):
    farm.vector(tmp_path / "z.geojson", [shapely.box(-50, -50, 1300, 1300)], **{"R=mm, wet": [33.0], "R": [1.0]})
    assert read(f'{tmp_path}/z.geojson:attribute="R=mm, wet"', land) == pytest.approx(33)


@pytest.mark.parametrize(
    ("text", "hectares", "repair"),
    [
        ("outline-crack.geojson", 144, "closed a gap or a crack near (520600"),
        ("outline-gap.geojson", 144, "closed a gap or a crack near (520600"),
        ("outline-junction.geojson", 419.1, "closed a gap or a crack near (24.01"),
        ("outline-hole-touches.geojson", 142, "opened a hole where it touches the boundary near (520000, 4518600)"),
        ("outline-tiny-loop.geojson", 144, "removed a tiny loop"),
        ("farm.zip", 125.36, None),
        ("paddocks.geojson", 125.36, None),
        ("paddocks.geojson:name=B2", 16, None),
    ],
)
def test_an_outline_is_repaired_and_says_how(caplog, text, hectares, repair):
    land = vegfire.outline(text, 100).resolved(0.25)
    assert land.area == pytest.approx(hectares, rel=1e-3)
    assert len(land.vertices) - len(land.edges()[0]) + len(land.cells) == 1  # it has no hole
    assert [repair in x.message for x in caplog.records if x.levelname == "WARNING"] == [True] * bool(repair)


def test_a_pasture_that_is_not_there_is_refused_with_those_that_are():
    with pytest.raises(InputError, match=r"nothing in it has the name 'B7'.*A1, A2"):
        vegfire.outline("paddocks.geojson:name=B7", 100)


@pytest.mark.long
def test_a_crack_is_no_fence(command, folder):
    study = ["R=45", "domain.unit=300", "boundary.all.w={rate = 0.2, outside = 0}"]
    study += [f"domain.outline={folder}/outline-crack.geojson"]
    summary = command.json("steady", "--guess", "flat", "--no-figures", *(f"--set={x}" for x in study), ranks=2)
    assert summary["states"][0]["value"] == pytest.approx(2093.7, abs=0.2)
    assert "is repaired" in summary["notes"][0]


def test_x_points_east_whatever_the_files_axes_do():
    land = vegfire.outline("outline-westing.geojson", 100)
    values = read("20 + 0.1*x + 0.1*y", land, points=land.vertices)
    assert (values.min(), values.max()) == pytest.approx((18.9, 20), abs=0.05)


def test_a_kmz_is_read_and_its_links_are_not_followed(tmp_path):
    plain = Path(write_shapes(tmp_path / "a.kml", FIELD)).read_text()
    for name, text in {"a.kmz": plain, "b.kmz": plain.replace("</Document>", "<NetworkLink/></Document>")}.items():
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("../doc.kml", text)
    assert vegfire.outline(tmp_path / "a.kmz", 100).area == pytest.approx(FIELD.area / 1e4, rel=2e-3)
    with pytest.raises(InputError, match=r"b\.kmz: it links to another file"):
        vegfire.outline(tmp_path / "b.kmz", 100)


def test_an_archive_that_unpacks_to_too_much_is_refused(tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("a.shp", "w") as member,
    ):
        for _ in range(archives.MAX_UNPACKED_BYTES // 10**7 + 1):
            member.write(bytes(10**7))
    with pytest.raises(InputError, match="unpacks to 510,000,000 bytes"):
        vegfire.outline(tmp_path / "a.zip", 100)


def test_a_shapefile_whose_parts_answer_to_either_letter_case(tmp_path):
    write_shapes(tmp_path / "a.shp", FIELD, UTM)
    for part in list(tmp_path.iterdir()):
        with contextlib.suppress(FileExistsError):  # the disk does so by itself
            part.with_suffix(part.suffix.upper()).hardlink_to(part)
    assert vegfire.outline(tmp_path / "a.shp", 100).area == pytest.approx(FIELD.area / 1e4, rel=2e-3)


@pytest.mark.long
def test_an_edit_that_a_geopackage_has_not_merged_makes_another_input(command):
    file = command.folder / "zones.gpkg"
    farm.vector(file, [shapely.box(-50, -50, 1300, 1300)], R=[30.0])
    shutil.copy("farm.geojson", command.folder)
    study = ["--set=domain.outline=farm.geojson", "--set=domain.unit=600", "--set=R=zones.gpkg", "--out=out"]
    first = command.json("steady", "--guess=flat", "--no-figures", *study)["states"][0]["value"]
    with contextlib.closing(sqlite3.connect(file, isolation_level=None)) as database:
        for name in ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"):  # its triggers name these
            database.create_function(name, 1, lambda _: 0)
        database.executescript("PRAGMA journal_mode=WAL; UPDATE zones SET R = 30.5")
        command("steady", "--guess=flat", "--no-figures", *study, "--overwrite")
        before = file.read_bytes()
        database.execute("UPDATE zones SET R = 40")
        assert len(Reference.parse(str(file)).files()) == 2
        command("steady", "--guess=flat", "--no-figures", *study, status=2)
        second = command.json("steady", "--guess=flat", "--no-figures", *study, "--overwrite")["states"][0]["value"]
        assert file.read_bytes() == before
    assert second > 1.3 * first


def test_the_working_projection_keeps_a_datums_shift_and_true_areas():
    shifted = pyproj.CRS("+proj=longlat +ellps=bessel +towgs84=598.1,73.7,418.2").to_wkt()
    local = projection.working_crs(shifted, point := np.array([[10.0, 50.0]]))
    there = projection.moved(projection.moved(point, shifted, local), local, UTM)
    assert there == pytest.approx(projection.moved(point, shifted, UTM), abs=0.01)
    mercator = pyproj.CRS(3857).to_wkt()
    assert projection.name_of(projection.working_crs(mercator, np.array([[4e6, 1e4]]))) == "local transverse Mercator"


def test_a_sides_name_may_hold_a_dot(command, folder):
    fence = shapely.LineString(farm.FARM.exterior.coords[:2])
    farm.vector(command.folder / "sides.geojson", [fence], name=["No. 2 fence"])
    study = f'[domain]\noutline = "{folder}/farm.geojson"\nsides = "sides.geojson"\nunit = 600\n'
    (command.folder / "s.toml").write_text(study + '[boundary]\n"No. 2 fence".w = 9\n')
    assert command.json("check", "s.toml")["status"] == "done"


@pytest.mark.long
def test_the_farm_is_solved_reported_and_exported(command, folder):
    study = f"--set=elevation={folder}/dem-clipped.tif", f"--set=domain.outline={folder}/paddocks.geojson"
    summary = command.json("solve", folder / "farm.toml", *study, "--out", "out", ranks=2)
    assert summary["best"]["value"] > summary["baselines"]["uniform"] > summary["baselines"]["private"]
    command("report", "out")
    assert "The plan gains" in (command.folder / "out/report.html").read_text()
    command("export", "out")
    assert list((command.folder / "out").rglob("*.tif"))
