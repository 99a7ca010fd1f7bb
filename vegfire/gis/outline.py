"""Land that is given as an outline, and is meshed to whatever resolution the model turns out to need."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from vegfire.arrays import Array, Index
from vegfire.errors import InputError
from vegfire.geometry.domain import DEFAULT_DEGREE, SPACING_BY_DEGREE, TRIANGLE_AREA_FACTOR, UnstructuredMesh
from vegfire.geometry.frame import Frame
from vegfire.geometry.zones import Zones
from vegfire.gis import projection, repairs
from vegfire.gis.fences import fenced
from vegfire.gis.mesher import triangulated
from vegfire.gis.repairs import Repair
from vegfire.gis.vectors import Features, as_text, read_features
from vegfire.parallel import warn
from vegfire.readers.planar import planar_mesh
from vegfire.readers.references import VECTORS, Reference

#: Until the resolution is known the land has about so many triangles, on which its maps are checked.
FIRST_CELLS = 1200
#: The outline is simplified to this share of a cell's edge, and narrower gaps are closed.
DETAIL = 0.06
#: It keeps no side shorter than this share of an edge, which would force small cells.
SHORTEST_SIDE = 0.3
#: The shares of the area that this may add or take away, and that it may put in the wrong place.
AREA_CHANGE, MISPLACED = 0.01, 0.03
#: Where it does more, or breaks the outline, it is tried again with half the detail's size; so often.
ATTEMPTS = 12
#: A line names the edges of the boundary that lie within this share of a cell's edge of it.
REACH = 0.3


@dataclass(frozen=True, eq=False)
class Outline(UnstructuredMesh):
    """A first mesh of the outline in the `frame`. `lines` has the named lines, and `zones` the polygons whose edges the
    final mesh follows, as hexadecimal WKB."""

    file: str = ""
    lines: dict[str, str] = field(default_factory=dict)
    zones: tuple[str, ...] = ()

    @property
    def automatic(self) -> bool:
        return True

    def following(self, zonings: Sequence[Zones]) -> Outline:
        return replace(self, zones=tuple(dict.fromkeys(x for zones in zonings for x in zones.polygons)))

    def resolved(self, spacing: float) -> UnstructuredMesh:
        assert self.frame is not None
        degree = self.degree or DEFAULT_DEGREE
        width = degree * spacing * SPACING_BY_DEGREE.get(degree, 1)
        edge = float(f"{width / math.sqrt(TRIANGLE_AREA_FACTOR * 3**0.5 / 4):.3g}")
        land, done = _meshed(self.file, self.frame, tuple(self.lines.items()), edge, self.zones)
        _report(self.file, self.frame, done)
        land = replace(land, degree=self.degree)
        if land.automatic:  # an intricate outline has small cells, which need no high degree
            return replace(land, degree=land.degree_for(spacing))
        return land


def read_outline(text: str, unit: float, degree: int | None, sides: str | None, crs: str) -> Outline:
    """`text` and `sides` refer to files. `crs` is assumed for any that states none."""
    reference = _reference(text)
    features = read_features(reference, crs, ("layer", "piece")).polygons()
    if not features.crs:
        raise projection.unknown(reference.file)
    features.require_plausible()
    points = shapely.get_coordinates(features.shapes)
    metric = Frame(1.0, crs=projection.working_crs(features.crs, points), given_crs=features.crs, assumed_crs=crs)
    lines = _lines(sides, metric) if sides else {}
    land, done = _repaired(reference, features, metric, unit, shapely.union_all(list(lines.values())))
    _report(str(reference.file), metric, done)
    origin = np.round(np.reshape(land.bounds, (2, 2)).mean(0), 3)
    land, *placed = shapely.transform([land, *lines.values()], lambda x: (x - origin) / unit)
    frame = replace(metric, unit=unit, origin=(float(origin[0]), float(origin[1])), outline=land.wkb_hex)
    named = {name: x.wkb_hex for name, x in zip(lines, placed, strict=True)}
    edge = max(_first_edge(land), land.exterior.length / FIRST_CELLS)
    first = _meshed(str(reference.file), frame, tuple(named.items()), edge)[0]
    return Outline(first.vertices, first.cells, degree, first.boundaries, frame, str(reference.file), named)


def _first_edge(land: Any) -> float:
    return math.sqrt(land.area / FIRST_CELLS / (3**0.5 / 4))


def _repaired(
    reference: Reference, features: Features, metric: Frame, unit: float, kept: Any
) -> tuple[Any, list[Repair]]:
    """One valid polygon, in metres. The mesh is not known yet, so only what is narrow against both the land and the
    model's unit is mended here."""
    to_metres, polygons, loops = partial(projection.to_model, metric, features.crs), features.shapes.copy(), []
    for k in np.flatnonzero(~shapely.is_valid(polygons)):
        loops.append(repairs.first_defect(polygons[k]))
        polygons[k], lobes = repairs.untangled(polygons[k])
        for place in (place for lobe, place in lobes if lobe.area > repairs.SLIP_SHARE * polygons[k].area):
            raise features.crossing(place)
    if not shapely.area(polygons).any():
        raise InputError(f"{reference.file}: its polygons have no area")
    found = {"closed a line whose ends were apart": features.loose_ends, "removed a tiny loop or overlap": loops}
    done = [Repair(what, shapely.transform(x, to_metres)) for what, x in found.items() if len(x)]
    projected = replace(features, shapes=polygons).in_model(metric)
    whole = shapely.union_all(shapely.make_valid(projected, method="structure", keep_collapsed=False))
    width = DETAIL * min(_first_edge(whole), unit)
    whole, cracks = repairs.without_cracks(whole, width, kept)
    land, specks = _piece(reference, whole)
    land, spikes = repairs.without_spikes(land, width, kept)
    land, contacts = repairs.with_rings_apart(land, width)
    return land, [*done, *cracks, *specks, *spikes, *contacts]


def _report(file: str, frame: Frame, done: Sequence[Repair]) -> None:
    for repair in done:
        place = projection.place_label(frame, shapely.get_coordinates(repair.places)[0])
        others = f", and at {len(repair.places) - 1:,} more place(s)" * (len(repair.places) > 1)
        warn(f"{Path(file).name} is repaired: vegfire has {repair.what} near {place}{others}")


def polygon_of(frame: Frame) -> Any:
    return shapely.from_wkb(frame.outline)


def _reference(text: str) -> Reference:
    if (reference := Reference.parse(text)) is None:
        raise InputError(f"{text}: shapes are read from a {', '.join(f'.{x}' for x in VECTORS)} file")
    return reference


def _piece(reference: Reference, whole: Any) -> tuple[Any, list[Repair]]:
    pieces = sorted((x for x in shapely.get_parts(whole) if x.area), key=lambda x: -x.area)
    asked, file, specks = reference.options.get("piece"), reference.file, pieces[1:]
    if asked is None and shapely.area(specks).sum() <= repairs.SLIP_SHARE * pieces[0].area:
        return pieces[0], [Repair("left out a speck of land", shapely.point_on_surface(specks))] * bool(specks)
    if asked is not None and asked.isdecimal() and 1 <= int(asked) <= len(pieces):
        return pieces[int(asked) - 1], []
    areas = ", ".join(f"{x.area / 1e4:.4g}" for x in pieces[:8]) + ", ..." * (len(pieces) > 8)
    example = Reference.text(file.name, reference.options | {"piece": "1"})
    raise InputError(
        f'{file}: the land has {len(pieces)} separate piece(s), of {areas} ha; choose one, as in "{example}"'
    )


def _lines(text: str, frame: Frame) -> dict[str, Any]:
    reference = _reference(text)
    features = read_features(reference, frame.assumed_crs, ("layer", "attribute")).lines()
    features.require_plausible()
    shapes = features.in_model(projection.require_comparable(reference.file, features.crs, frame))
    names = np.array([as_text(x) for x in _names(reference, features).tolist()], object)
    return {name: shapely.multilinestrings(shapes[names == name]) for name in dict.fromkeys(names)}


def _names(reference: Reference, features: Features) -> np.ndarray:
    """The only column of text may stand in for `name`. A study must spell a side's name, so that can mislead nobody."""
    asked = reference.options.get("attribute")
    texts = [name for name, x in features.attributes.items() if x.dtype.kind in "OU" and any(x.tolist())]
    column = features.column("name", *texts * (len(texts) == 1)) if asked is None else features.column(asked)
    if column is None or not all(map(as_text, column.tolist())):
        raise InputError(
            f"{reference.file}: every line needs a name, in an attribute called {asked or 'name'}; {features.listing()}"
        )
    return column


@lru_cache(4)
def _meshed(
    file: str, frame: Frame, lines: tuple[tuple[str, str], ...], edge: float, zones: tuple[str, ...] = ()
) -> tuple[UnstructuredMesh, list[Repair]]:
    named = {name: shapely.from_wkb(x) for name, x in lines}
    ends = shapely.get_parts([shapely.line_merge(x).boundary for x in named.values()])
    land, done = _simplified(file, polygon_of(frame), edge, shapely.union_all(list(named.values())))
    rings = [_with_corners(ring, ends, edge) for ring in (land.exterior, *land.interiors)]
    inner, fences = np.zeros((0, 2)), np.zeros((0, 2), np.intp)
    if zones:
        rings, inner, fences = fenced(rings, shapely.from_wkb(list(zones)), DETAIL * edge, SHORTEST_SIDE * edge)
    try:
        vertices, cells = triangulated(rings, edge, inner, fences)
    except RuntimeError as error:
        if zones:
            warn(f"the mesh does not follow the edges of the zones, as Gmsh then fails: {error}")
            return _meshed(file, frame, lines, edge)
        raise InputError(f"{file}: Gmsh cannot mesh it: {error}") from None
    tags = np.arange(1, len(vertices) + 1)
    blocks = [np.c_[np.arange(1, len(cells) + 1), cells + 1]]
    checked = planar_mesh(Path(file), tags, np.pad(vertices, ((0, 0), (0, 1))), blocks, {})
    mesh = UnstructuredMesh(checked.vertices, checked.cells.astype(np.intp), None, frame=frame)
    sides = {name: _along(file, mesh, name, line, edge) for name, line in named.items()}
    return replace(mesh, boundaries=sides), done


def _simplified(file: str, land: Any, edge: float, kept: Any) -> tuple[Any, list[Repair]]:
    """Without the wiggles, the short sides, the holes and the cracks that cells of this edge cannot resolve."""
    for scale in edge * 0.5 ** np.arange(ATTEMPTS):
        holes = [x for x in land.interiors if shapely.Polygon(x).area > (SHORTEST_SIDE * scale) ** 2 / 4]
        whole, done = repairs.without_cracks(shapely.Polygon(land.exterior, holes), DETAIL * scale, kept)
        plain = shapely.simplify(max(shapely.get_parts(whole), key=lambda x: x.area), DETAIL * scale)
        rings = [
            _without_short_sides(np.array(x.coords[:-1]), SHORTEST_SIDE * scale)
            for x in (plain.exterior, *plain.interiors)
        ]
        simple = shapely.Polygon(rings[0], rings[1:])
        is_apart = shapely.is_simple(shapely.multilinestrings([shapely.LineString([*x, x[0]]) for x in rings]))
        is_close = simple.is_valid and simple.symmetric_difference(land).area <= MISPLACED * land.area
        if is_apart and is_close and abs(simple.area - land.area) <= AREA_CHANGE * land.area:
            return simple, done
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
