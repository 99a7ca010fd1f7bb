"""A synthetic farm of 120 ha in UTM zone 13, with the defects that real files have. `write` makes them here."""

import zipfile
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import rasterio
import rasterio.features
import shapely

EAST, NORTH, UTM = 520_000, 4_518_000, "EPSG:32613"
GRID = rasterio.Affine(20, 0, EAST - 200, 0, -20, NORTH + 1400)
COLUMN, ROW = np.meshgrid(np.arange(80), np.arange(80))
FARM = shapely.Polygon([(0, 0), (1200, 60), (1130, 1200), (90, 1100)])


def placed(shape):
    return shapely.transform(shape, lambda xy: np.add(xy, [EAST, NORTH]))


def projected(shape, source, target):
    to = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return shapely.transform(shape, lambda xy: np.column_stack(to.transform(*xy.T)))


def vector(name, shapes, crs=None, /, **columns):
    """Without a `crs`, the shapes are in metres from the farm's corner."""
    Path(name).unlink(missing_ok=True)
    values = [np.array(x, object if isinstance(x[0], str) else None) for x in columns.values()]
    pyogrio.raw.write(
        name,
        shapely.to_wkb(shapes if crs else [placed(x) for x in shapes]),
        values,
        list(columns),
        crs=crs or UTM,
        geometry_type=shapes[0].geom_type,
    )


def raster(name, *bands, mask=None, **more):
    layout = "GTiff", 80, 80, len(bands), UTM, GRID, "float32"
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(name, "w", *layout, **more) as file:
        file.write(np.array(bands, "float32"))
        if mask is not None:
            file.write_mask(mask)


def write():
    dem, hole = 1640 + 0.2 * COLUMN, (abs(COLUMN - 40) < 4) & (abs(ROW - 40) < 4)
    inside = rasterio.features.geometry_mask([placed(FARM)], dem.shape, GRID, invert=True)
    raster("dem.tif", dem)
    raster("dem-clipped.tif", np.where(inside, dem, 0))
    raster("dem-clipped-mask.tif", np.where(inside, dem, 0), mask=inside)
    raster("dem-clipped-alpha.tif", np.where(inside, dem, 0), 255 * inside, alpha="YES")
    raster("dem-gap-mask.tif", np.where(hole, 0, dem), mask=~hole)
    raster("dem-gap-9999.tif", np.where(hole, -9999, dem), nodata=np.nan)
    raster("hills.tif", 1650 + 9 * np.sin(COLUMN / 6.5) * np.cos(ROW / 10.5) + 0.16 * ROW)

    box, west, east = shapely.box, shapely.box(-50, -50, 600, 1300), shapely.box(600, -50, 1300, 1300)
    vector("farm.geojson", [FARM])
    vector("farm.shp", [FARM])
    with zipfile.ZipFile("farm.zip", "w") as archive:
        for part in Path().glob("farm.*"):
            if part.suffix in (".shp", ".shx", ".dbf", ".prj", ".cpg"):
                archive.write(part)
                part.unlink()
    vector(
        "paddocks.geojson",
        [FARM & box(x, y, x + 400, y + 400) for y in (0, 400, 800) for x in (0, 400, 800)],
        name=[a + b for a in "ABC" for b in "123"],
    )
    vector("zones-text.geojson", [west, east], c=["1.5", "2.5"], paddock_no=[7, 12])
    vector("zones-acres.geojson", [box(300, 300, 700, 700)], NAME=["reserve"], Acres=[39.5])
    vector(
        "zones-far-bowtie.geojson",
        [box(300, 300, 700, 700), shapely.Polygon([(9000, 0), (9100, 100), (9100, 0), (9000, 100)])],
    )
    lon, lat = projected(placed(shapely.Point(600, 600)), UTM, 4326).coords[0]
    vector(
        "zones-wide.geojson",
        [box(lon - 2, lat, lon + 2, lat + 2), box(lon - 2, lat - 2, lon + 2, lat)],
        "EPSG:4326",
        R=[30, 20],
    )
    for name, far in (("antipode", box(60, -5, 90, 5)), ("quarter", box(-20, -4, -10, 6))):
        vector(
            f"zones-{name}.geojson",
            [box(lon - 0.1, lat - 0.1, lon + 0.1, lat + 0.1), far.segmentize(0.5)],
            "EPSG:4326",
            R=[30, 99],
        )
    vector("outline-gap.geojson", [box(0, 0, 600, 1200), box(600.02, 0, 1200, 1200)])
    vector(
        "outline-crack.geojson",
        [box(0, 0, 600, 1200), shapely.Polygon([(600, 0), (1200, 0), (1200, 1200), (600.5, 1200), (600, 20)])],
    )
    vector(
        "outline-hole-touches.geojson",
        [shapely.Polygon(box(0, 0, 1200, 1200).exterior, [[(0, 600), (200, 500), (200, 700)]])],
    )
    vector(
        "outline-tiny-loop.geojson",
        [
            shapely.Polygon(
                [(0, 0), (1200, 0), (1200, 1200), (600, 1200), (599.5, 1200.5), (600.3, 1200.4), (599, 1200), (0, 1200)]
            )
        ],
    )
    vector(
        "outline-junction.geojson",
        [box(24, -32.01, 24.02, -32), box(24, -32, 24.01, -31.99), box(24.01, -32, 24.02, -31.99)],
        "EPSG:4326",
    )
    vector(
        "outline-westing.geojson",
        [projected(shapely.Polygon([(24, -32), (24.012, -32), (24, -31.99)]), 4326, 2051)],
        "EPSG:2051",
    )

    Path("farm.toml").write_text(
        'tolerance = 1e-3\n\n[domain]\noutline = "farm.geojson"\nunit = 100\n\n[start]\nv = 250\nw = 9.6\n'
    )
