"""From GIS files to a plan, and back to files that the real libraries open."""

import json
import os
import subprocess
import sys

import matplotlib.cbook
import numpy as np
import pytest
import rasterio
import shapely
import xarray
from cases.textbook import Stock
from gis_files import CENTRE, UTM, moved, write_raster, write_shapes

import vegfire
from vegfire import CanonicalSystem, Vegetation, box
from vegfire.steady.sources import as_field

TILT = 0.5
STRIP = shapely.affinity.rotate(shapely.box(-300, -40, 300, 40), TILT, (0, 0), use_radians=True)


def along(x, y):
    return (x * np.cos(TILT) + y * np.sin(TILT)) / 100


@pytest.fixture(scope="module")
def strip(tmp_path_factory):
    """The folder, the system and the stored result."""
    folder = tmp_path_factory.mktemp("strip")
    growth = write_raster(folder / "r.tif", lambda x, y: 0.5 + 0.2 * np.sin(along(x, y)), step=2, reach=320, clip=STRIP)
    system = CanonicalSystem(Stock(r=growth), vegfire.outline(write_shapes(folder / "strip.geojson", STRIP), 100))
    return folder, system, vegfire.save(folder / "result", vegfire.optimise(system, {"n": 0.4}))


def test_a_tilted_strip_in_degrees_with_a_clipped_raster_in_utm_gives_the_value_of_the_line(strip):
    line = vegfire.optimise(CanonicalSystem(Stock(r="0.5 + 0.2*sin(x)"), box(6)), {"n": 0.4})
    assert strip[2].best.value == pytest.approx(line.value, rel=1e-4)
    assert str(strip[0]) not in "".join(x.read_text() for x in strip[2].folder.rglob("*.json"))
    assert strip[2].summary["study"]["parameters"]["r"] == "../r.tif"


def test_an_exported_raster_lies_on_the_land_and_reads_back_in_the_same_place(strip):
    folder, system, result = strip
    out, fields = vegfire.export(result.folder, folder / "at", [5]), result.best.at(5)
    assert sorted(x.name for x in (out / "rasters").iterdir()) == ["h-t5.tif", "n-t5.tif", "tax-t5.tif"]
    with rasterio.open(out / "rasters/tax-t5.tif") as raster:
        assert raster.crs.to_epsg() == 4326
        places = moved(CENTRE + np.array([(0, 0), (200, 110), (-200, 110)]), UTM, "EPSG:4326")
        middle, beside, off = (x[0] for x in raster.sample(places))
    nearest = np.linalg.norm(result.points - [[[0, 0]], [[2, 1.1]]], axis=2).argmin(1)
    assert (middle, beside) == pytest.approx(result.best.tax(5)[nearest], rel=0.01)
    assert np.isnan(off)
    level = system.levels.study
    start = as_field(system, {"n": out / "rasters/n-t5.tif"}).on(level)[:, 0] * level.scale[0]
    assert abs(start - fields["n"]).max() < 0.03 * np.ptp(fields["n"])


def test_xarray_and_vtk_open_the_export(strip):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    out, path = vegfire.export(strip[2].folder), strip[2].best
    with xarray.open_dataset(out / "result.nc", decode_coords="all") as data:
        assert data.attrs["Conventions"].startswith("CF")
        assert data["n"].dims == ("time", "y", "x")
        assert data["time"].values == pytest.approx(path.times)
        assert data["tax"].mean(("y", "x")).values == pytest.approx(path.means["lambda_n"], rel=2e-3)
        assert (data["crs"].attrs["grid_mapping_name"], data["x"].attrs["units"]) == (
            "latitude_longitude",
            "degrees_east",
        )
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(out / f"paths/{path.id}/steps/0003.vtu"))
    reader.Update()
    assert vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("n")) == pytest.approx(path.values[3, :, 0])
    assert reader.GetOutput().GetNumberOfCells() > 100


@pytest.mark.ranks
@pytest.mark.long
def test_it_runs_on_real_terrain(shared_path):
    """The Jacksboro fault in Tennessee, from the sample data of matplotlib."""
    with matplotlib.cbook.get_sample_data("jacksboro_fault_dem.npz") as sample:
        heights, west, step, north = (
            sample["elevation"],
            sample["xmin"],
            sample["dx"],
            max(sample["ymin"], sample["ymax"]),
        )
    if vegfire.stack.MPI.COMM_WORLD.rank == 0:
        layout = {"width": heights.shape[1], "height": heights.shape[0], "count": 1, "dtype": heights.dtype}
        place = rasterio.Affine(step, 0, west, 0, -step, north)
        with rasterio.open(shared_path / "dem.tif", "w", crs="EPSG:4326", transform=place, **layout) as raster:
            raster.write(heights, 1)
        valley = shapely.Polygon([(-84.3, 36.6), (-84.27, 36.6), (-84.268, 36.62), (-84.295, 36.625)])
        (shared_path / "valley.geojson").write_text(shapely.to_geojson(valley))
    land, start = vegfire.outline(shared_path / "valley.geojson", 600), {"v": 700, "w": 9}
    system = CanonicalSystem(Vegetation(R=45, elevation=shared_path / "dem.tif", runoff=0.02), land, tolerance=1e-3)
    path = vegfire.optimise(system, start)
    assert vegfire.simulate(system, start, "tax", path).value == pytest.approx(path.value, rel=1e-3)
    height = system.problem.parameters.maps["elevation"].at(system.points).ravel()
    assert np.corrcoef(height, path.at(50)["w"])[0, 1] < -0.5


def test_without_the_extra_it_says_what_to_install(tmp_path):
    program = "import sys; sys.modules['rasterio'] = None; from vegfire.cli.main import main; sys.exit(main())"
    environment = {name: x for name, x in os.environ.items() if name != "VEGFIRE_GIS_INSTALLER"}
    settings = f"--set=domain.outline={write_shapes(tmp_path / 'a.geojson', STRIP)}", "--set=domain.unit=100"
    done = subprocess.run(
        [sys.executable, "-c", program, "check", *settings], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 2
    assert "needs rasterio; install them with: pip install 'vegfire[gis]'" in done.stderr


def test_a_result_keeps_its_best_paths_and_leads_with_the_decision(command):
    summary = command.json("solve", "--set", "output.paths=2", "--set", "search.budget=24", "--out", "out")
    values, simple = [x for x in summary["paths"] if x["value"]], summary["baselines"]
    assert len(values) > 2
    assert list(vegfire.load(command.folder / "out").paths) == [x["id"] for x in values[:2]]
    command("simulate", "--policy", f"tax:out:{values[2]['id']}", status=2)
    assert "output.paths" in command.stderr
    system = CanonicalSystem(Vegetation())
    assert simple["private"] == pytest.approx(vegfire.simulate(system, "flat", "private").value, rel=2e-3)
    assert simple["uniform"] == pytest.approx(vegfire.steady_state(system).value, rel=1e-3)
    page = vegfire.write_report(command.folder / "out").read_text()
    lead = page.partition('<p class="lead">')[2].partition("</p>")[0]
    assert all(x in lead for x in ("of the land", "harvesting effort", "over the best uniform rate", "over private"))
    assert json.dumps("biomass") in page


def test_a_terminal_gets_bars_and_a_batch_gets_lines(command, monkeypatch):
    arguments = "optimise", "--set", "domain.size=1", "--no-figures"
    command(*arguments)
    assert "\x1b" not in command.stderr
    monkeypatch.setenv("VEGFIRE_TERMINAL", "1")
    monkeypatch.setenv("TERM", "xterm")
    command(*arguments)
    assert "\x1b[" in command.stderr
    assert "best J so far 455.3" in command.stderr
