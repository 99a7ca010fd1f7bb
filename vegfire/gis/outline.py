"""Land that is given as an outline, and is meshed to whatever resolution the model turns out to need."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from vegfire.arrays import Array, Index
from vegfire.errors import InputError
from vegfire.geometry.domain import DEFAULT_DEGREE, SPACING_BY_DEGREE, TRIANGLE_AREA_FACTOR, UnstructuredMesh
from vegfire.geometry.frame import Frame
from vegfire.gis import projection
from vegfire.gis.mesher import triangulated
from vegfire.gis.vectors import read_features
from vegfire.readers.planar import planar_mesh
from vegfire.readers.references import Reference

#: Until the resolution is known the land has about so many triangles, on which its maps are checked.
FIRST_CELLS = 1200
#: The outline is simplified to this share of a cell's edge, and keeps no side shorter than the second share.
DETAIL, SHORTEST_SIDE = 0.06, 0.3
#: Where that would break it, change its area by more than this share, or misplace more than the second share, it is
#: tried again with half as much; so often.
AREA_CHANGE, MISPLACED, ATTEMPTS = 0.01, 0.03, 12
#: A line names the edges of the boundary that lie within this share of a cell's edge of it.
REACH = 0.3


@dataclass(frozen=True, eq=False)
class Outline(UnstructuredMesh):
    """A first mesh of the outline in the `frame`. `lines` has the named lines, as hexadecimal WKB."""

    file: str = ""
    lines: dict[str, str] = field(default_factory=dict)

    @property
    def automatic(self) -> bool:
        return True

    def resolved(self, spacing: float) -> UnstructuredMesh:
        assert self.frame is not None
        degree = self.degree or DEFAULT_DEGREE
        width = degree * spacing * SPACING_BY_DEGREE.get(degree, 1)
        edge = float(f"{width / math.sqrt(TRIANGLE_AREA_FACTOR * 3**0.5 / 4):.3g}")
        land = replace(_meshed(self.file, self.frame, tuple(self.lines.items()), edge), degree=self.degree)
        if land.automatic:  # an intricate outline has small cells, which need no high degree
            return replace(land, degree=land.degree_for(spacing))
        return land


def read_outline(text: str, unit: float, degree: int | None, sides: str | None, crs: str) -> Outline:
    """`text` and `sides` refer to files. `crs` is assumed for any that states none."""
    reference = _reference(text, ("layer", "piece"))
    features = read_features(reference, crs).polygons()
    if not features.crs:
        raise projection.unknown(reference.file)
    points = shapely.get_coordinates(features.shapes)
    metric = Frame(1.0, crs=projection.working_crs(features.crs, points), given_crs=features.crs, assumed_crs=crs)
    land = _piece(reference, shapely.union_all(shapely.make_valid(features.in_model(metric))))
    origin = np.round(np.reshape(land.bounds, (2, 2)).mean(0), 3)
    land = shapely.transform(land, lambda x: (x - origin) / unit)
    frame = replace(metric, unit=unit, origin=(float(origin[0]), float(origin[1])), outline=land.wkb_hex)
    lines = _lines(sides, frame) if sides else {}
    edge = max(math.sqrt(land.area / FIRST_CELLS / (3**0.5 / 4)), land.exterior.length / FIRST_CELLS)
    first = _meshed(str(reference.file), frame, tuple(lines.items()), edge)
    return Outline(first.vertices, first.cells, degree, first.boundaries, frame, str(reference.file), lines)


def polygon_of(frame: Frame) -> Any:
    return shapely.from_wkb(frame.outline)


def _reference(text: str, options: tuple[str, ...]) -> Reference:
    if (reference := Reference.parse(text)) is None:
        raise InputError(f"{text}: shapes are read from a .geojson, .gpkg, .shp or .kml file")
    reference.require_options(options)
    return reference


def _piece(reference: Reference, whole: Any) -> Any:
    pieces = sorted((x for x in shapely.get_parts(whole) if x.area), key=lambda x: -x.area)
    asked, file = reference.options.get("piece"), reference.file
    if asked is None and len(pieces) == 1:
        return pieces[0]
    if asked is not None and asked.isdecimal() and 1 <= int(asked) <= len(pieces):
        return pieces[int(asked) - 1]
    areas = ", ".join(f"{x.area / 1e4:.4g}" for x in pieces[:8]) + ", ..." * (len(pieces) > 8)
    example = Reference.text(file.name, reference.options | {"piece": "1"})
    raise InputError(
        f'{file}: the land has {len(pieces)} separate piece(s), of {areas} ha; choose one, as in "{example}"'
    )


def _lines(text: str, frame: Frame) -> dict[str, str]:
    reference = _reference(text, ("layer", "attribute"))
    features = read_features(reference, frame.assumed_crs).lines()
    shapes = features.in_model(projection.require_comparable(reference.file, features.crs, frame))
    names = features.column(reference.options.get("attribute"), ("name",), "OU")
    if names is None or not all(names):
        raise InputError(f"{reference.file}: every line needs a name, in an attribute called name")
    lines = {str(name): shapely.multilinestrings(shapes[names == name]) for name in dict.fromkeys(names)}
    return {name: x.wkb_hex for name, x in lines.items()}


@lru_cache(4)
def _meshed(file: str, frame: Frame, lines: tuple[tuple[str, str], ...], edge: float) -> UnstructuredMesh:
    named = {name: shapely.from_wkb(x) for name, x in lines}
    ends = shapely.get_parts([shapely.line_merge(x).boundary for x in named.values()])
    land = _simplified(file, polygon_of(frame), edge)
    rings = [_with_corners(ring, ends, edge) for ring in (land.exterior, *land.interiors)]
    try:
        vertices, cells = triangulated(rings, edge)
    except RuntimeError as error:
        raise InputError(f"{file}: Gmsh cannot mesh it: {error}") from None
    tags = np.arange(1, len(vertices) + 1)
    blocks = [np.c_[np.arange(1, len(cells) + 1), cells + 1]]
    checked = planar_mesh(Path(file), tags, np.pad(vertices, ((0, 0), (0, 1))), blocks, {})
    mesh = UnstructuredMesh(checked.vertices, checked.cells.astype(np.intp), None, frame=frame)
    return replace(mesh, boundaries={name: _along(file, mesh, name, line, edge) for name, line in named.items()})


def _simplified(file: str, land: Any, edge: float) -> Any:
    """Without the wiggles, the short sides and the holes that cells of this edge cannot resolve."""
    for scale in edge * 0.5 ** np.arange(ATTEMPTS):
        holes = [x for x in land.interiors if shapely.Polygon(x).area > (SHORTEST_SIDE * scale) ** 2 / 4]
        plain = shapely.simplify(shapely.Polygon(land.exterior, holes), DETAIL * scale)
        rings = [
            _without_short_sides(np.array(x.coords[:-1]), SHORTEST_SIDE * scale)
            for x in (plain.exterior, *plain.interiors)
        ]
        simple = shapely.Polygon(rings[0], rings[1:])
        is_apart = shapely.is_simple(shapely.multilinestrings([shapely.LineString([*x, x[0]]) for x in rings]))
        is_close = simple.is_valid and simple.symmetric_difference(land).area <= MISPLACED * land.area
        if is_apart and is_close and abs(simple.area - land.area) <= AREA_CHANGE * land.area:
            return simple
    raise InputError(f"{file}: the outline touches itself or one of its holes, so it cannot be meshed; part them")


def _without_short_sides(ring: Array, shortest: float) -> Array:
    """Of the two ends of such a side, the one goes whose corner holds less area."""
    while len(ring) > 4 and (lengths := np.linalg.norm(np.roll(ring, -1, 0) - ring, axis=1)).min() < shortest:
        before, after = np.roll(ring, 1, 0) - ring, np.roll(ring, -1, 0) - ring
        areas, ends = (
            abs(before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]),
            (lengths.argmin() + np.arange(2)) % len(ring),
        )
        ring = np.delete(ring, ends[areas[ends].argmin()], 0)
    return ring


def _with_corners(ring: Any, ends: np.ndarray, edge: float) -> Array:
    """Its points, and one more wherever a named line ends along it."""
    points = np.array(ring.coords[:-1])
    places = shapely.line_locate_point(ring, shapely.points(points))
    for end in ends[shapely.distance(ring, ends) <= REACH * edge]:
        place = ring.project(end)
        if abs(np.r_[places, ring.length] - place).min() > SHORTEST_SIDE * edge / 2:
            points, places = np.r_[points, ring.interpolate(place).coords], np.r_[places, place]
    return points[np.argsort(places, kind="stable")]


def _along(file: str, mesh: UnstructuredMesh, name: str, line: Any, edge: float) -> Index:
    """An edge that only touches the line's end, or leaves it at a corner, does not count."""
    rim = mesh.rim()
    ends = mesh.vertices[rim]
    is_near = (shapely.distance(line, shapely.points(ends)) <= REACH * edge).all(1)
    feet = shapely.get_coordinates(shapely.shortest_line(line, shapely.points(ends.reshape(-1, 2))))[::2].reshape(
        ends.shape
    )
    spans, lengths = (np.linalg.norm(x[:, 1] - x[:, 0], axis=1) for x in (feet, ends))
    if not (is_along := is_near & (spans > lengths / 2)).any():
        raise InputError(f"{file}: the line '{name}' of domain.sides does not run along its boundary")
    return rim[is_along]
