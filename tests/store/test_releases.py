"""Results that the release b1b5924 wrote, with what it added to format 1. Their inputs were synthetic."""

import shutil
from pathlib import Path

import pytest
import rasterio

import vegfire

RELEASE = Path(__file__).parent / "release-b1b5924"


@pytest.mark.parametrize(
    ("name", "target", "value", "biomass", "words"),
    [
        ("cycle", "cycle", 474.9067979789597, 257.61946885906, "repeats with the period 12"),
        ("constraint", "flat", 965.3969509383837, 452.9968464693332, "It costs 15.3 in J"),
        ("gis-no-target", None, 291.19131616488437, 261.97638845175254, "a path to the final time 10"),
    ],
)
def test_it_opens_whole_and_is_reported_and_exported(tmp_path, name, target, value, biomass, words):
    result = vegfire.load(folder := shutil.copytree(RELEASE / name, tmp_path / name))
    assert (result.best.value, result.best.record["target"]) == (value, target)
    assert result.weights @ result.best.at(7)["v"] == pytest.approx(biomass, rel=1e-12)
    assert words in vegfire.write_report(folder).read_text()
    assert list(vegfire.export(folder).rglob("path.csv"))


def test_its_cycle_its_multiplier_and_its_frame_are_kept(tmp_path):
    seasons = vegfire.load(RELEASE / "cycle")
    assert seasons.best.at(1203)["v"] == pytest.approx(seasons.cycles["cycle"].at(3)["v"], rel=1e-2)
    assert vegfire.load(RELEASE / "constraint").best.at(50)["multiplier_floor_v"].min() > 0
    exported = vegfire.export(shutil.copytree(RELEASE / "gis-no-target", tmp_path / "farm"))
    with rasterio.open(next(exported.rglob("*.tif"))) as raster:
        assert raster.crs.to_epsg() == 32613
        assert raster.bounds == pytest.approx((520_000, 4_518_000, 521_200, 4_519_200), abs=100)
