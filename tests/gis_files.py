"""Synthetic GIS files, written with the real libraries. Shapes are given in metres from a point of UTM zone 33."""

import numpy as np
import pyogrio.raw
import pyproj
import rasterio
import shapely

UTM, CENTRE = "EPSG:32633", np.array([500_000.0, 4_100_000.0])
FIELD = shapely.Polygon(
    [(-300, -200), (320, -160), (260, 210), (-240, 180)], [shapely.Point(60, 20).buffer(50).exterior]
)


def moved(points, source, target):
    return np.column_stack(pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*points.T))


def write_shapes(file, shapes, crs="EPSG:4326", layer=None, swapped=False, **attributes):
    shapes = shapely.transform(
        np.atleast_1d(shapes), lambda x: moved(x + CENTRE, UTM, crs or UTM)[:, :: 1 - 2 * swapped]
    )
    columns = [np.array(x, object if isinstance(x[0], str) else float) for x in attributes.values()]
    options = {"layer": layer, "crs": crs, "geometry_type": shapes[0].geom_type}
    options |= {"driver": "KML"} if str(file).endswith(".kml") else {}
    pyogrio.raw.write(file, shapely.to_wkb(shapes), columns, list(attributes), **options)
    return str(file)


def write_raster(file, field, step=10.0, reach=500, crs=UTM, clip=None, shift=0, bands=1, scale=None, **options):
    """`field` is a function of x and y, and is NaN where there is no data."""
    x = np.arange(-reach + step / 2, reach, step)
    values = np.array(field(*np.meshgrid(x, x[::-1])), float)
    if clip is not None:
        values[~shapely.contains_xy(clip, *np.meshgrid(x, x[::-1]))] = np.nan
    place = rasterio.Affine(step, 0, CENTRE[0] - reach + shift, 0, -step, CENTRE[1] + reach)
    options = {"dtype": "float32", "nodata": -1} | options
    stored = values if scale is None else np.rint((values - scale[1]) / scale[0])
    with rasterio.open(
        file, "w", width=len(x), height=len(x), count=bands, crs=crs, transform=place, **options
    ) as raster:
        for band in raster.indexes:
            raster.write(np.nan_to_num(band * stored, nan=options["nodata"] or -9999).astype(options["dtype"]), band)
        if scale is not None:
            raster.scales, raster.offsets = [scale[0]], [scale[1]]
    return str(file)


def in_metres(land, points):
    """Points of the model, in metres from the centre."""
    return moved(land.frame.origin + land.frame.unit * points, land.frame.crs, UTM) - CENTRE
