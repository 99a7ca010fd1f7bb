"""Mending the small defects of real outlines. Each function says what it has done, and where."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

#: A loop or a separate piece is a slip of the pen if it has under this share of the area.
SLIP_SHARE = 1e-3
#: A narrow gap or spike is a defect if it is this many times as long as wide. A corner of over 10 degrees is not.
SLENDERNESS = 5
#: Two rings touch if they are this share of the narrowest width apart.
TOUCHING = 0.1


@dataclass(frozen=True)
class Repair:
    """`what` was done at each of the `places`, which are points."""

    what: str
    places: np.ndarray


def first_defect(polygon: Any) -> Any:
    """The point at which GEOS finds it invalid."""
    return shapely.from_wkt(f"POINT ({shapely.is_valid_reason(polygon).rstrip(']').rpartition('[')[2]})")


def untangled(polygon: Any) -> tuple[Any, list[tuple[Any, Any]]]:
    """The largest valid part of a polygon that may cross itself; and each other lobe, with the point where it joins."""
    valid = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    main, *lobes = sorted(shapely.get_parts(valid), key=lambda x: -x.area) or [valid]
    return main, [(x, shapely.get_point(shapely.shortest_line(x, main), 0)) for x in lobes]


def without_cracks(land: Any, width: float, kept: Any) -> tuple[Any, list[Repair]]:
    """With the gaps under this width closed, but for those along the lines that are `kept`."""
    closed = land.buffer(width / 2, quad_segs=2).buffer(-width / 2, quad_segs=2)
    if (lost := _lost(land, closed, width, kept)).is_empty:
        return land, []
    mended = land.union(closed.intersection(_around(lost, width)))
    # Rounding may leave a sliver of a hole at a crack's mouth.
    parts = [
        shapely.Polygon(x.exterior, [ring for ring in x.interiors if shapely.Polygon(ring).area > width**2])
        for x in shapely.get_parts(mended)
        if x.area
    ]
    return shapely.union_all(parts), [Repair("closed a gap or a crack", _places(lost, width))]


def without_spikes(land: Any, width: float, kept: Any) -> tuple[Any, list[Repair]]:
    """The same for spurs of land under this width. A narrow neck between two parts stays."""
    opened = land.buffer(-width / 2, quad_segs=2).buffer(width / 2, quad_segs=2)
    if opened.is_empty or (lost := _lost(land, opened, width, kept)).is_empty:
        return land, []
    cut = land.difference(_around(lost, width).difference(opened.buffer(width / 2)))
    parts = [x for x in shapely.get_parts(cut) if x.intersects(opened)]
    if len(parts) != 1:
        return land, []
    return parts[0], [Repair("cut off a spike", _places(lost, width))]


def with_rings_apart(land: Any, width: float) -> tuple[Any, list[Repair]]:
    """Where a hole touches the boundary or another hole, nothing can pass; so the two are joined by a cut."""
    rings = shapely.get_rings(land)
    first, second = shapely.STRtree(rings).query(rings, "dwithin", TOUCHING * width)
    contacts = shapely.centroid(shapely.shortest_line(rings[first], rings[second])[first < second])
    if not len(contacts):
        return land, []
    cut = land.difference(shapely.union_all(shapely.buffer(contacts, width / 2, cap_style="square")))
    if shapely.get_num_geometries(cut) != 1:
        return land, []
    return shapely.get_geometry(cut, 0), [Repair("opened a hole where it touches the boundary", contacts)]


def _lost(land: Any, smooth: Any, width: float, kept: Any) -> Any:
    """The parts of the land's boundary that lie far from that of its `smooth` version."""
    return land.boundary.difference(shapely.union(smooth.boundary, kept).buffer(SLENDERNESS * width, quad_segs=2))


def _around(lost: Any, width: float) -> Any:
    """Far enough to take in the mouth of the gap."""
    return lost.buffer((SLENDERNESS + 2) * width)


def _places(lost: Any, width: float) -> np.ndarray:
    return np.asarray(shapely.point_on_surface(shapely.get_parts(lost.buffer(width))))
