"""Outlines, rasters and zones: what is understood, and what is refused."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
from gis_files import CENTRE, FIELD, UTM, in_metres, moved, write_raster, write_shapes

import vegfire
from vegfire import CanonicalSystem, InputError, Vegetation
from vegfire.problem.maps import read_field
from vegfire.stack import MPI

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return vegfire.outline(write_shapes(tmp_path_factory.mktemp("land") / "field.geojson", FIELD), 100).resolved(0.2)


def read(text, land):
    """A map at the land's samples, and where those are in metres."""
    return read_field("R", str(text), land, MPI.COMM_SELF).at(land.samples()).ravel(), *in_metres(
        land, land.samples()
    ).T


def slope(x, y):
    return 20 + x / 100 - y / 200


def slope_on_land(x, y):
    """It keeps to the range of the land's own pixels of 10 m, which end short of the corners."""
    centres = np.meshgrid(*[np.arange(-495, 500, 10)] * 2)
    own = slope(*centres)[shapely.contains_xy(FIELD, *centres)]
    return np.clip(slope(x, y), own.min(), own.max())


@pytest.mark.parametrize(
    ("name", "crs"),
    [("a.gpkg", UTM), ("a b.SHP", "EPSG:3857"), ("a.kml", "EPSG:4326"), ("a.geojson", "EPSG:3035")],
)
def test_every_format_and_projection_gives_the_same_land(tmp_path, name, crs):
    write_shapes(written := tmp_path / name.lower(), FIELD, crs)
    found = vegfire.outline(written.rename(tmp_path / name), 100)
    assert found.area * 100**2 == pytest.approx(FIELD.area, rel=2e-3)
    assert (
        shapely.distance(FIELD.boundary, shapely.points(in_metres(found, found.vertices[found.rim()[:, 0]]))).max() < 2
    )
    assert len(found.vertices) - len(found.edges()[0]) + len(found.cells) == 0  # it has one hole


def test_a_gps_track_is_simplified_to_the_models_resolution_and_the_change_is_reported(tmp_path):
    track = np.array(shapely.Point(0, 0).buffer(400, 1500).exterior.coords)
    track *= 1 + np.random.default_rng(0).normal(0, 1e-3, (len(track), 1))
    file = write_shapes(tmp_path / "track.geojson", shapely.LineString([*track[:-1], track[0]]))
    found = vegfire.check(CanonicalSystem(Vegetation(), vegfire.outline(file, 100)))
    assert found["land"]["outline_points"] == 6000
    assert found["land"]["mesh_points"] < 80
    assert found["land"]["area"] == pytest.approx(16 * np.pi * (1 + found["land"]["area_change"]), rel=2e-3)
    assert 0 < abs(found["land"]["area_change"]) < 0.01
    assert found["nodes"] < 3000


def test_lines_name_parts_of_the_boundary(tmp_path):
    lines = shapely.linestrings([[(-300, -203), (10, -183)], [(260, 210), (-240, 180)]])
    sides = write_shapes(tmp_path / "sides.gpkg", lines, UTM, name=["creek", "road"])
    land = vegfire.outline(write_shapes(tmp_path / "a.geojson", FIELD), 100, sides=sides).resolved(0.2)
    assert [100 * land.side_length(x) for x in ("creek", "road")] == pytest.approx(shapely.length(lines), rel=3e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rain.tif", {}),
        ("rain.asc", {"driver": "AAIGrid"}),
        ("clipped.tif", {"clip": FIELD, "step": 4}),
        ("packed.tiff", {"dtype": "uint8", "nodata": 255, "scale": (0.1, 10), "clip": FIELD, "step": 4}),
    ],
)
def test_a_raster_lands_in_its_place(tmp_path, land, name, options):
    values, x, y = read(write_raster(tmp_path / name, slope, **options), land)
    assert values == pytest.approx(slope_on_land(x, y), abs=0.12 if options.get("clip") else 1e-3)


def test_a_fine_raster_is_averaged(tmp_path, land):
    random = np.random.default_rng(0)
    values = read(
        write_raster(tmp_path / "a.tif", lambda x, y: random.choice([10, 30], x.shape), step=0.5, reach=400), land
    )[0]
    assert abs(values - 20).max() < 1.5


def test_only_the_window_over_the_land_is_read(tmp_path, land):
    place = rasterio.Affine(10, 0, CENTRE[0] - 1e6, 0, -10, CENTRE[1] + 1e6)
    layout = {
        "width": 200_000,
        "height": 200_000,
        "count": 1,
        "dtype": "float64",
        "nodata": -1,
        "blockxsize": 512,
        "blockysize": 512,
    }
    with rasterio.open(
        file := tmp_path / "vast.tif",
        "w",
        crs=UTM,
        transform=place,
        tiled=True,
        sparse_ok=True,
        compress="deflate",
        **layout,
    ) as raster:
        raster.write(np.full((200, 200), 7.0), 1, window=rasterio.windows.Window(99_900, 99_900, 200, 200))
    assert read(file, land)[0] == pytest.approx(7)


def test_a_band_a_layer_and_a_piece_can_be_chosen(tmp_path, land):
    values, x, y = read(write_raster(tmp_path / "two.tif", slope, bands=2) + ":band=2", land)
    assert values == pytest.approx(2 * slope_on_land(x, y), abs=2e-3)
    write_shapes(tmp_path / "farm.gpkg", FIELD, layer="old")
    file = write_shapes(
        tmp_path / "farm.gpkg", [shapely.box(0, 0, 100, 100), shapely.box(200, 0, 500, 100)], layer="new"
    )
    assert vegfire.outline(f"{file}:layer=new,piece=2", 10).area == pytest.approx(100, rel=2e-3)


def test_zones_set_a_parameter(tmp_path, land):
    file = write_shapes(
        tmp_path / "zones.geojson", [shapely.box(-400, -300, 0, 300), shapely.box(0, 0, 400, 300)], R=[5, 9]
    )
    for options, expected in (("outside=1", (5, 9, 1)), ("inside=2,outside=3", (2, 2, 3))):
        values, x, y = read(f"{file}:{options}", land)
        for where, value in zip((x < -25, (x > 25) & (y > 25), (x > 25) & (y < -25)), expected, strict=True):
            assert values[where] == pytest.approx(value)


def test_a_table_is_in_the_outlines_system(tmp_path, land):
    x, y = (a.ravel() for a in np.meshgrid(*[np.linspace(-400, 400, 9)] * 2))
    rows = np.c_[moved(np.c_[x, y] + CENTRE, UTM, "EPSG:4326"), slope(x, y)]
    np.savetxt(file := tmp_path / "rain.csv", rows, delimiter=",", header="longitude,latitude,R")
    values, x, y = read(file, land)
    assert values == pytest.approx(slope(x, y), abs=1e-3)


def test_the_unit_converts_meshes_and_tables(tmp_path):
    (file := tmp_path / "rain.csv").write_text("x,R\n-500,10\n500,30\n")
    level = CanonicalSystem(Vegetation(R=file), vegfire.box(10, unit=100)).levels.study
    assert level.reaction.fields["R"] == pytest.approx(20 + 2 * level.space.points[:, 0])
    assert vegfire.mesh(ROOT / "tests/cases/field-20km.msh", unit=2000).width == pytest.approx(10)


def hole(x, y):
    return np.where(np.hypot(x + 105, y + 55) < 3, np.nan, 20)


@pytest.mark.parametrize(
    ("field", "options", "cause"),
    [
        (slope, {"shift": 5000}, "it misses the land"),
        (slope, {"shift": 300}, "misses a part of the land"),
        (hole, {}, r"gap in the land: there is no data at \(499895, 4099945\)"),
        (hole, {"nodata": None}, "gap in the land"),
        (slope, {"clip": shapely.box(-500, -500, 150, 500)}, "gap in the land"),
        (slope, {"crs": None}, "projection is unknown"),
        (slope, {"bands": 3}, "3 bands; choose one"),
    ],
)
def test_a_raster_that_does_not_serve_is_refused(tmp_path, land, field, options, cause):
    with pytest.raises(InputError, match=rf"bad\.tif.*{cause}"):
        read(write_raster(tmp_path / "bad.tif", field, **options), land)


@pytest.mark.filterwarnings("ignore:.*crs")
@pytest.mark.parametrize(
    ("name", "shapes", "options", "cause"),
    [
        ("bad.geojson", shapely.Polygon([(0, 0), (99, 99), (99, 0), (0, 99)]), {}, "crosses itself near"),
        ("bad.geojson", [FIELD, shapely.box(900, 0, 999, 99)], {}, "2 separate piece.*bad.geojson:piece=1"),
        ("bad.shp", FIELD, {"crs": None}, "projection is unknown.*domain.crs"),
        ("bad.geojson", FIELD, {"crs": None}, "projection is unknown.*in degrees"),
        ("bad.gpkg", FIELD, {"crs": UTM, "swapped": True}, "axes seem swapped"),
        ("bad.geojson", shapely.Point(0, 0), {}, "no polygon"),
    ],
)
def test_an_outline_that_does_not_serve_is_refused(tmp_path, name, shapes, options, cause):
    with pytest.raises(InputError, match=rf"{name}.*{cause}"):
        vegfire.outline(write_shapes(tmp_path / name, shapes, **options), 100)


@pytest.mark.filterwarnings("ignore:.*crs")
def test_what_is_missing_is_asked_for(tmp_path):
    file, rain = write_shapes(tmp_path / "a.shp", FIELD, None), write_raster(tmp_path / "rain.tif", slope)
    assert vegfire.outline(file, 100, crs=UTM).area == pytest.approx(FIELD.area / 1e4, rel=2e-3)
    for layer in ("old", "new"):
        farm = write_shapes(tmp_path / "farm.gpkg", FIELD, layer=layer)
    swapped = write_shapes(tmp_path / "swapped.geojson", FIELD, swapped=True)
    for work, cause in (
        (lambda: vegfire.from_study(None, [f"domain.outline={file}"]), "a.shp.*needs domain.unit"),
        (lambda: CanonicalSystem(Vegetation(R=rain), vegfire.box([5, 5])), "rain.tif.*domain.unit is needed"),
        (lambda: vegfire.outline(farm, 100), "2 layers; choose one of 'old, new'"),
        (lambda: CanonicalSystem(Vegetation(R=rain), vegfire.outline(swapped, 100)), "rain.tif.*axes seem swapped"),
        (lambda: CanonicalSystem(Vegetation(), vegfire.outline(f"{farm}:new", 0.01)), r"about [\d.,]+ ha would fit"),
    ):
        with pytest.raises(InputError, match=cause):
            work()


def test_no_file_leads_to_another(tmp_path, land):
    """Each link is to a good local file, so following it would succeed."""
    rain, shapes = write_raster(tmp_path / "other.tif", slope), write_shapes(tmp_path / "other.kml", FIELD)
    rasterio.shutil.copy(rain, tmp_path / "link.vrt", driver="VRT")
    for name in ("link.tif", "link.asc"):
        (tmp_path / name).write_bytes((tmp_path / "link.vrt").read_bytes())
    for name in ("link.vrt", "link.tif", "link.asc"):
        with pytest.raises(InputError, match=name):
            read(tmp_path / name, land)
    layer = f"<OGRVRTLayer name='other'><SrcDataSource>{shapes}</SrcDataSource></OGRVRTLayer>"
    virtual = f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>"
    (tmp_path / "other.prj").write_text(land.frame.given_crs)
    linked = {"crs": {"type": "link", "properties": {"href": f"file://{tmp_path}/other.prj"}}}
    texts = dict.fromkeys(("link.geojson", "link.kml", "link.shp", "link.gpkg"), virtual)
    texts["net.kml"] = f"<kml><NetworkLink><Link><href>{shapes}</href></Link></NetworkLink></kml>"
    texts["crs.geojson"] = json.dumps(
        json.loads(Path(write_shapes(tmp_path / "a.geojson", FIELD)).read_text()) | linked
    )
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
        with pytest.raises(InputError, match=name):
            vegfire.outline(tmp_path / name, 100)
