"""Coordinate systems: checking those of files, choosing the one to work in, and moving points between them."""

from __future__ import annotations

import math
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
#: Its x must also point more east than any other way, and its y more north.
LEAST_COSINE = 0.5**0.5
#: Both are measured with steps of so many metres.
TEST_STEP = 10.0
#: A straight edge bends in another projection. It is cut into pieces that stray by this share of the land's width.
BENDING = 1e-4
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


def require_plain(frame: Frame, file: Path) -> None:
    """Refuses a stored frame whose projections are unknown or name a file, as those of a stranger's result may."""
    for crs in (frame.crs, frame.given_crs):
        crs_of(crs, "", file)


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
    longitudes, latitudes = _in_degrees(system, points).T
    if not ((abs(longitudes) <= 360) & (abs(latitudes) <= 90)).all():
        return False
    area = system.area_of_use or ((code := system.to_epsg()) and pyproj.CRS(code).area_of_use)
    if not area:
        return True
    along = (longitudes - area.west + OUTSIDE_AREA) % 360 <= ((area.east - area.west) % 360 or 360) + 2 * OUTSIDE_AREA
    return bool((along & (latitudes >= area.south - OUTSIDE_AREA) & (latitudes <= area.north + OUTSIDE_AREA)).all())


def working_crs(crs: str, points: Array) -> str:
    """The given system if it has true metres east and north there; else a transverse Mercator centred on the points."""
    system = pyproj.CRS(crs)
    longitudes, latitudes = _in_degrees(system, points).T
    longitude, latitude = float(np.angle(np.exp(1j * np.radians(longitudes)).mean(), deg=True)), float(latitudes.mean())
    conversion = pyproj.crs.coordinate_operation.TransverseMercatorConversion(round(latitude, 4), round(longitude, 4))
    local = pyproj.crs.ProjectedCRS(conversion, "local transverse Mercator", geodetic_crs=system.geodetic_crs)
    if system.is_bound:  # it has its own shift to WGS 84
        local = pyproj.crs.BoundCRS(local, system.target_crs, system.coordinate_operation)
    if system.is_projected:
        centre, *steps = moved(TEST_STEP * np.r_[[[0, 0]], np.eye(2)], local.to_wkt(), crs)
        stretch = np.nan_to_num((steps - centre) / TEST_STEP, posinf=0, neginf=0)
        if abs(np.linalg.svd(stretch)[1] - 1).max() <= DISTORTION and stretch.diagonal().min() > LEAST_COSINE:
            return crs
    return str(local.to_wkt())


def _in_degrees(system: pyproj.CRS, points: Array) -> Array:
    """On the system's own datum, some of which count in grads."""
    geodetic = system.geodetic_crs
    angles = points if system.is_geographic else moved(points, system.to_wkt(), geodetic.to_wkt())
    return angles * round(math.degrees(geodetic.axis_info[0].unit_conversion_factor), 12)


def longest_piece(frame: Frame, crs: str, bounds: Array) -> float:
    """How long, in the system `crs`, an edge within these bounds may be to count as straight in the frame too."""
    corners = np.reshape(bounds, (2, 2))[[[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]]
    first, second = (corners[x] for x in np.triu_indices(len(corners), 1))
    start, end, middle = (to_model(frame, crs, x) for x in (first, second, (first + second) / 2))
    with np.errstate(all="ignore"):
        width, strays = np.linalg.norm(end - start, axis=1).max(), np.linalg.norm((start + end) / 2 - middle, axis=1)
        longest = np.linalg.norm(second - first, axis=1) * np.sqrt(BENDING * width / strays)
    return float(longest[longest > 0].min(initial=np.inf))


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


def place_label(frame: Frame, point: Array) -> str:
    """A point of the model, as the user's GIS shows it."""
    x, y = from_model(frame, frame.given_crs, point[None])[0]
    return f"({x:.8g}, {y:.8g})"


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
