"""The paper's states, paths and diagrams, each computed once. `linear` selects its own mesh of 40 linear elements."""

from functools import cache
from typing import Any

import vegfire

RECTANGLE = (10.0, 5 * 3**0.5)


@cache
def system(R: float, rho: float = 0.03, kind: str = "1D", linear: bool = False) -> Any:
    model = (vegfire.PrivateVegetation if kind == "private" else vegfire.Vegetation)(R=R, rho=rho)
    return vegfire.CanonicalSystem(
        model, vegfire.box(10, 40, 1) if linear else vegfire.box(RECTANGLE if kind == "2D" else 10)
    )


@cache
def state(name: str, R: float, rho: float = 0.03, kind: str = "1D", linear: bool = False) -> Any:
    """`name` is a STATE, or one of the paper's own names below."""
    own = system(R, rho, kind, linear)
    if name == "intermediate":  # p1 on the far side of its upper fold
        points = vegfire.continuation(own, "mode:3", "R", R - 1, 34)
        return vegfire.steady_state(own, [x for x in points if x.parameter == R][-1].state())
    if name == "p0":
        return vegfire.steady_state(own, {"v": f"{30 * R} * exp(-x^2 / 3) + 1", "w": 13})
    if name == "s1":  # two unequal peaks
        return min(vegfire.discover(own).with_saddle_property, key=lambda x: x.value)
    if name == "low flat":
        return vegfire.discover(own, budget=0, depth=0).by_id("flat2")
    return vegfire.steady_state(own, name)


@cache
def path(start: str, target: str, R: float, rho: float = 0.03, kind: str = "1D", linear: bool = False) -> Any:
    ends = (state(name, R, rho, kind, linear) for name in (start, target))
    return vegfire.canonical_path(system(R, rho, kind, linear), *ends)


@cache
def skiba(end: str, linear: bool = False) -> Any:
    flat, p1, other = (state(name, 28, 0.03, "1D", linear) for name in ("flat", "mode:3", end))
    return vegfire.skiba(flat.system, flat, other, [flat, p1])


@cache
def special(
    name: str, R: float, vary: str, low: float, high: float, kind: str = "1D", linear: bool = False
) -> list[Any]:
    """The special points of one branch in the order met, first as the parameter rises, then as it falls."""
    start = state(name, R, 0.03, kind, linear)
    halves = (vegfire.continuation(start.system, start, vary, low, high, direction=sign) for sign in (1, -1))
    return [point for half in halves for point in half if point.multiplicity]
