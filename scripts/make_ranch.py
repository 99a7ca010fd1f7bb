"""Writes the files of the ready studies `ranch` and `paddocks`. All are synthetic, and describe no real place.

Usage: scripts/install-gis; scripts/run scripts/make_ranch.py
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio

STUDIES = Path(__file__).parents[1] / "vegfire/studies"
#: The ranch is laid out in metres around this point of UTM zone 34 south.
CRS, CENTRE = "EPSG:32734", np.array([612_000.0, 7_420_000.0])
FENCE = [(-1150, -520), (-620, -800), (150, -700), (980, -780), (1200, -150), (900, 260), (1050, 720), (180, 820)]
FENCE += [(-250, 480), (-880, 640), (-1220, 120)]
PADDOCKS = {
    "Creek": [(-1400, -1000), (-50, -1000), (-100, -150), (-1400, -100)],
    "Hill": [(-1400, -100), (-100, -150), (-50, 1000), (-1400, 1000)],
    "Pan": [(-50, -1000), (1400, -1000), (1400, 100), (-85, 195), (-100, -150)],
    "North": [(-85, 195), (1400, 100), (1400, 1000), (-50, 1000)],
}
COSTS = {"Creek": 0.8, "Hill": 1.5, "Pan": 1.0, "North": 1.2}


def in_degrees(points: Any) -> list[list[float]]:
    transformer = pyproj.Transformer.from_crs(CRS, "EPSG:4326", always_xy=True)
    return np.column_stack(transformer.transform(*(CENTRE + points).T)).round(6).tolist()


def feature(kind: str, coordinates: Any, **properties: Any) -> dict[str, Any]:
    return {"type": "Feature", "properties": properties, "geometry": {"type": kind, "coordinates": coordinates}}


def write_json(file: str, content: Any) -> None:
    (STUDIES / file).write_text(json.dumps(content, separators=(",", ":")) + "\n")


def write_shape(file: str, kind: str, coordinates: Any, **properties: str) -> None:
    write_json(file, feature(kind, coordinates, **properties))


def write_paddocks() -> None:
    rings = {name: in_degrees(np.array([*x, x[0]], float)) for name, x in PADDOCKS.items()}
    features = [feature("Polygon", [ring], name=name, c=COSTS[name]) for name, ring in rings.items()]
    write_json("ranch-paddocks.geojson", {"type": "FeatureCollection", "features": features})


def write_rain() -> None:
    """Twenty years of months, with a wet season around January, and wet and dry years."""
    months, random = np.arange("2011-01", "2031-01", dtype="datetime64[M]"), np.random.default_rng(0)
    season = 1 + 0.5 * np.cos(2 * np.pi * np.arange(len(months)) / 12)
    rain = 21 * season * random.lognormal(0, 0.25, len(months) // 12).repeat(12) * random.gamma(25, 0.04, len(months))
    rows = "".join(f"{month},{mm:.1f}\n" for month, mm in zip(months, rain, strict=True))
    (STUDIES / "ranch-rain.csv").write_text("month,rain_mm\n" + rows)


def write_raster(name: str, step: float, field: Any) -> None:
    x, y = np.arange(-1500 + step / 2, 1500, step), np.arange(1100 - step / 2, -1100, -step)
    place = rasterio.Affine(step, 0, CENTRE[0] - 1500, 0, -step, CENTRE[1] + 1100)
    layout = {"width": len(x), "height": len(y), "count": 1, "dtype": "int16", "compress": "deflate", "predictor": 2}
    with rasterio.open(STUDIES / name, "w", "GTiff", crs=CRS, transform=place, nodata=-32768, **layout) as raster:
        raster.write(np.rint(100 * field(*np.meshgrid(x, y))).astype(np.int16), 1)
        raster.scales = [0.01]


def main() -> None:
    corners, along = np.array([*FENCE, FENCE[0]], float), np.linspace(0, len(FENCE), 1100, endpoint=False)
    walk = np.column_stack([np.interp(along, np.arange(len(corners)), x) for x in corners.T])
    walk += np.random.default_rng(0).normal(0, 0.5, walk.shape)  # as a GPS would record it
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    pan = (1 + 0.2 * np.sin(2 * angles))[:, None] * np.c_[150 * np.cos(angles), 110 * np.sin(angles)] + [330, -120]
    write_shape("ranch.geojson", "Polygon", [in_degrees(np.r_[x, x[:1]]) for x in (walk, pan)])
    reserve = np.array([(-1300, 80), (-650, 130), (-520, 700), (-1300, 750), (-1300, 80)])
    write_shape("ranch-reserve.geojson", "Polygon", [in_degrees(reserve)])
    write_shape("ranch-sides.geojson", "LineString", in_degrees(corners[1:4]), name="creek")
    write_paddocks()
    write_rain()
    write_raster("ranch-rain.tif", 50, lambda x, y: 21 + x / 300 + 1.2 * np.sin(y / 330 + x / 700))
    write_raster(
        "ranch-elevation.tif",
        20,
        lambda x, y: 120 + y / 80 + 9 * np.exp(-((x + 350) ** 2 + (y + 50) ** 2) / 450**2) + 2 * np.sin(x / 260),
    )


if __name__ == "__main__":
    main()
