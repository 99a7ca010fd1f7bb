"""Coordinate systems: checking those of files, choosing the one to work in, and moving points between them."""

from __future__ import annotations

import re
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyproj

from vegfire.arrays import Array
from vegfire.errors import InputError
from vegfire.geometry.frame import Frame

#: A projection is worked in as it is if it changes no length by more than this share. UTM does, and Web Mercator not.
DISTORTION = 2e-3
#: Land may lie this many degrees outside the area that its system is meant for.
OUTSIDE_AREA = 15


def crs_of(stated: object, assumed: str, file: Path | str) -> str:
    """As WKT: the one that a file has stated, or else the `assumed` one; empty if there is neither."""
    text = str(stated or "")
    if re.match(r"\s*(LOCAL_CS|ENGCRS)|.*Undefined (geographic|Cartesian) SRS", text):
        text = ""
    if not (text := text or assumed):
        return ""
    if re.search(r"(?i)PARAMETERFILE|GRIDS|\+init", re.sub(r"\+?nadgrids=@null", "", text)):
        raise InputError(
            f"{file}: its projection refers to a file of shifts, which vegfire does not open; reproject it"
        )
    try:
        crs = pyproj.CRS(text).to_2d()
    except pyproj.exceptions.CRSError:
        raise InputError(f"{file}: its projection is unknown: {text[:80]!r}") from None
    if not (crs.is_projected or crs.is_geographic):
        raise InputError(f"{file}: its projection is unknown: {crs.name} is no system for maps")
    return str(crs.to_wkt())


def unknown(file: Path, finding: str = "it does not state one") -> InputError:
    return InputError(f'{file}: its projection is unknown: {finding}; set domain.crs, as in "EPSG:32633"')


def is_geographic(crs: str) -> bool:
    return bool(crs) and pyproj.CRS(crs).is_geographic


def name_of(crs: str) -> str:
    return str(pyproj.CRS(crs).name)


def require_plausible(file: Path, crs: str, points: Array) -> None:
    """Refuses coordinates that cannot be in this system, and says if they would be with their axes swapped."""
    if _is_plausible(crs, points):
        return
    where = f"({points[0, 0]:.8g}, {points[0, 1]:.8g}) lies outside {name_of(crs)}"
    if _is_plausible(crs, points[:, ::-1]):
        raise InputError(f"{file}: its axes seem swapped: {where}; the east, or the longitude, must come first")
    raise unknown(file, where)


def _is_plausible(crs: str, points: Array) -> bool:
    system = pyproj.CRS(crs)
    longitudes, latitudes = (points if system.is_geographic else moved(points, crs, system.geodetic_crs.to_wkt())).T
    if not ((abs(longitudes) <= 360) & (abs(latitudes) <= 90)).all():
        return False
    area = system.area_of_use or ((code := system.to_epsg()) and pyproj.CRS(code).area_of_use)
    if not area:
        return True
    along = (longitudes - area.west + OUTSIDE_AREA) % 360 <= ((area.east - area.west) % 360 or 360) + 2 * OUTSIDE_AREA
    return bool((along & (latitudes >= area.south - OUTSIDE_AREA) & (latitudes <= area.north + OUTSIDE_AREA)).all())


def working_crs(crs: str, points: Array) -> str:
    """The given system if it is in metres and true to scale there; else a transverse Mercator centred on the points."""
    system = pyproj.CRS(crs)
    longitudes, latitudes = (points if system.is_geographic else moved(points, crs, system.geodetic_crs.to_wkt())).T
    longitude, latitude = float(np.angle(np.exp(1j * np.radians(longitudes)).mean(), deg=True)), float(latitudes.mean())
    if system.is_projected and all(x.unit_name in ("metre", "meter") for x in system.axis_info):
        factors = pyproj.Proj(system).get_factors(longitude, latitude)
        if max(abs(factors.tissot_semimajor - 1), abs(factors.tissot_semiminor - 1)) <= DISTORTION:
            return crs
    conversion = pyproj.crs.coordinate_operation.TransverseMercatorConversion(round(latitude, 4), round(longitude, 4))
    return str(
        pyproj.crs.ProjectedCRS(conversion, "local transverse Mercator", geodetic_crs=system.geodetic_crs).to_wkt()
    )


@lru_cache(16)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    pyproj.network.set_network_enabled(False)
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def moved(points: Array, source: str, target: str) -> Array:
    """They stay as they are if either system is missing."""
    if not (source and target) or source == target:
        return points
    return np.column_stack(_transformer(source, target).transform(*np.array(points.T)))


def to_model(frame: Frame, crs: str, points: Array) -> Array:
    return (moved(points, crs, frame.crs) - frame.origin) / frame.unit


def from_model(frame: Frame, crs: str, points: Array) -> Array:
    return moved(frame.origin + frame.unit * points, frame.crs, crs)


def require_comparable(file: Path, crs: str, frame: Frame | None) -> Frame:
    """The frame in which a file of this system, which may be none, can be laid over the land."""
    if frame is None and crs:
        raise InputError(
            f"{file} is in {name_of(crs)}, so domain.unit is needed: the metres in one length of the model"
        )
    if frame is not None and frame.crs and not crs:
        raise unknown(file)
    if frame is not None and not frame.crs and is_geographic(crs):
        raise InputError(f"{file} is in degrees, but the land has no projection; set domain.crs, or give an outline")
    return frame or Frame(1.0)
