"""The paper's numbers beside vegfire's.

`converged` values come from a separate sixth-order finite-difference solver; where there is one, vegfire has to meet
it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from paper.cases import path, skiba, special, state

MESH = "The paper's mesh"
MESH_AND_TIME = "The paper's mesh, and presumably its time grid"
READ_OFF = "The paper gives a nearby continuation point"
COARSE_2D = "The paper's coarse triangular mesh"


@dataclass(frozen=True)
class Row:
    """`compute(linear)` gives vegfire's number, on the paper's 1D mesh if `linear`."""

    what: str
    paper: str
    compute: Callable[[bool], float]
    converged: float | None
    within: float
    why: str
    quick: bool = True
    on_paper_mesh: bool = True


def _state(
    what: str, name: str, R: float, paper: str, converged: float | None, why: str = MESH, rho: float = 0.03
) -> Row:
    return Row(f"J of {what}, R = {R}", paper, lambda x: state(name, R, rho, "1D", x).value, converged, 0.003, why)


def _path(what: str, ends: tuple[str, str], R: float, paper: str, converged: float | None, rho: float = 0.03) -> Row:
    return Row(
        f"J of the path {what}, R = {R}",
        paper,
        lambda x: path(*ends, R, rho, "1D", x).value,
        converged,
        0.01,
        MESH_AND_TIME,
    )


def _point(
    what: str,
    paper: str,
    converged: float,
    within: float,
    pick: Callable[[Any], bool],
    *branch: Any,
    why: str = READ_OFF,
) -> Row:
    def compute(linear: bool) -> float:
        return next(point for point in special(*branch, linear) if pick(point)).parameter

    return Row(what, paper, compute, converged, within, why)


def _plane(what: str, name: str, papers: tuple[str, str], converged: tuple[float, float], why: str) -> list[Row]:
    return [
        Row(
            f"2D: J of {what}",
            papers[0],
            lambda _: state(name, 20, 0.03, "2D").value,
            converged[0],
            0.01,
            why,
            False,
            False,
        ),
        Row(
            f"2D: J of the path to {what}",
            papers[1],
            lambda _: path("flat", name, 20, 0.03, "2D").value,
            converged[1],
            0.02,
            why,
            False,
            False,
        ),
    ]


def _fold(point: Any) -> bool:
    return point.kind == "fold"


def _mode(number: int) -> Callable[[Any], bool]:
    return lambda point: point.modes == [(number,)]


P1 = ("flat", "mode:3")
ROWS = [
    _state("the flat state", "flat", 26, "748.29", 748.286, "None"),
    _state("the flat state", "flat", 20, "455.31", 455.307, "None"),
    _state("the flat state", "flat", 10, "116.9", 116.903, "None"),
    _state("p1 before its fold", "intermediate", 26, "733.37", 733.433),
    _state("p1", "mode:3", 26, "738.12", 738.257),
    _state("p1", "mode:3", 20, "480.88", 481.170),
    _state("p1", "mode:3", 10, "145.26", 145.560),
    _state("p0", "p0", 10, "165.42", 165.777, "A mesh error: about 31 linear elements give the paper's figure"),
    _state("p1 at rho = 0.005", "mode:3", 10, "897.7", 899.177, rho=0.005),
    _state(
        "the flat state at rho = 0.04",
        "flat",
        10,
        "82.5",
        None,
        "None",
        0.04,
    ),
    _state("s1 at rho = 0.04", "s1", 10, "106.8", None, MESH, 0.04),
    Row(
        "Defect of the flat state, R = 10",
        "4",
        lambda x: state("flat", 10, 0.03, "1D", x).defect,
        5,
        0,
        "The paper's mesh stiffens mode 5",
    ),
    _path("from p1 before its fold to flat", ("intermediate", "flat"), 26, "735.51", 735.14),
    _path("from p1 before its fold to p1", ("intermediate", "mode:3"), 26, "744.28", 743.99),
    _path("from flat to p1", P1, 26, "749.53", 749.51),
    _path("from flat to p1", P1, 20, "474.57", 474.53),
    _path("from flat to p1", P1, 10, "132.49", 132.62),
    _path("from flat to p0", ("flat", "p0"), 10, "145.11", 145.39),
    _path("from flat to p1 at rho = 0.005", P1, 10, "892.2", 893.57, 0.005),
    _path("from flat to s1 at rho = 0.04", ("flat", "s1"), 10, "92.8", None, 0.04),
    Row(
        "From p1 to flat, R = 26: share of the way at the fold",
        "no path",
        lambda x: path("mode:3", "flat", 26, 0.03, "1D", x).reached,
        0.56,
        0.01,
        "None",
        on_paper_mesh=False,
    ),
    Row(
        "Largest shadow price from flat to p0, R = 10",
        "below p = 1.1",
        lambda x: max(path("flat", "p0", 10, 0.03, "1D", x).tax(t / 4).max() for t in range(40)),
        1.14,
        0.01,
        "E >= 0 is active there, which the paper missed",
    ),
    Row(
        "Skiba point towards p1 before its fold, R = 28",
        "0.9",
        lambda x: skiba("intermediate", x).alpha,
        0.9057,
        0.003,
        "None; the paper's caption names the other segment",
    ),
    Row(
        "Skiba point towards p1, R = 28",
        "0.9",
        lambda x: skiba("mode:3", x).alpha,
        0.4894,
        0.003,
        "The paper's figure is for the segment above",
    ),
    _point("First branch point in R", "21.5", 21.85246, 0.001, _mode(3), "flat", 20, "R", 3, 34, "1D"),
    _point(
        "Branch point of the half wave in R",
        "not found",
        10.68060,
        0.001,
        _mode(1),
        "flat",
        20,
        "R",
        3,
        34,
        "1D",
        why="The paper followed three branch points only",
    ),
    _point("Fold of the flat branch in R", "3.7", 3.617, 0.005, _fold, "flat", 20, "R", 3, 34, "1D"),
    _point("Upper fold of p1 in R", "31", 31.548, 0.005, _fold, "mode:3", 26, "R", 24, 34, "1D"),
    _point("Lower fold of p1 in R", "3.1", 3.227, 0.005, _fold, "mode:3", 10, "R", 3, 11, "1D"),
    _point("Upper fold of p0 in R", "30.15", 30.199, 0.005, _fold, "p0", 26, "R", 25, 34, "1D"),
    _point(
        "p1 loses defect 0 in rho, R = 10",
        "0.032",
        0.0324,
        0.0002,
        lambda x: x.kind == "branch",
        "mode:3",
        10,
        "rho",
        0.02,
        0.4,
        "1D",
        why="None",
    ),
    _point("Fold of p1 in rho", "0.325", 0.329, 0.002, _fold, "mode:3", 10, "rho", 0.02, 0.4, "1D"),
    _point("Fold of the flat branch in rho", "0.185", 0.186, 0.002, _fold, "flat", 10, "rho", 0.02, 0.4, "1D"),
    _point(
        "Mode 3 leaves the flat branch in p, R = 10",
        "0.55",
        0.55343,
        0.0002,
        _mode(3),
        "flat",
        10,
        "p",
        0.4,
        1.2,
        "1D",
        why="None",
    ),
    _point(
        "Mode 2 leaves the flat branch in p",
        "0.5",
        0.49720,
        0.0002,
        _mode(2),
        "flat",
        10,
        "p",
        0.4,
        1.2,
        "1D",
        why="None",
    ),
    _point(
        "Private: first branch point in R",
        "122",
        121.951,
        0.002,
        _mode(4),
        "flat",
        60,
        "R",
        30,
        130,
        "private",
        why="None",
    ),
    Row(
        "Private: v of the flat state, R = 60",
        "79.73",
        lambda x: state("flat", 60, 0.03, "private", x).mean["v"],
        79.553,
        0.001,
        "The paper rounds the harvest rate to 0.543",
    ),
    *_plane("the stripes (0,3)", "mode:0,3", ("464.33", "464.91"), (468.492, 467.02), COARSE_2D),
    *_plane("the paper's hexagons (3,2)", "mode:3,2", ("464.33", "467.38"), (468.836, 470.20), COARSE_2D),
    *_plane("the stripes (3,0)", "mode:3,0", ("480.88", "474.56"), (481.170, 474.53), "The paper's 1D values"),
    *_plane(
        "the true hexagons",
        "mode:2,3",
        ("not found", "not found"),
        (468.867, 470.25),
        "They come from a double branch point",
    ),
    *_plane(
        "two spots (2,2)", "mode:2,2", ("not found", "not found"), (488.078, 482.82), "It beats the paper's best, 474.6"
    ),
]

#: The paper's Table 2: its label, the state, and its means of v, w, lambda and mu, profit and defect.
POINTS: list[tuple[str, tuple[Any, ...], str]] = [
    ("FCSS/13", ("flat", 28), "376.32 9.25 0.59 1.09 25.85 0"),
    ("p1/16", ("intermediate", 28), "337.92 10.37 0.53 1.06 25.06 2"),
    ("p1/34", ("mode:3", 28), "283.31 13.17 0.35 1.06 25.02 0"),
    ("FCSS/17", ("flat", 26), "335.36 9.3 0.59 1.04 22.45 0"),
    ("p1/11", ("intermediate", 26), "311.63 10.05 0.56 1.02 22 2"),
    ("p1/38", ("mode:3", 26), "252.46 13.34 0.34 1.03 22.14 0"),
    ("FCSS/28", ("flat", 20), "223.59 9.62 0.62 0.87 13.66 2"),
    ("p1/49", ("mode:3", 20), "175.49 13.28 0.34 0.92 14.43 0"),
    ("p2/23", ("mode:4", 20), "185.08 11.64 0.45 0.89 13.61 1"),
    ("FCSS/44", ("flat", 10), "75.08 11.46 0.68 0.5 3.51 4"),
    ("FCSS/91", ("low flat", 10), "0.21 88.21 0.9 0.0006 0.002 4"),
    ("p1/65", ("mode:3", 10), "71.33 12.71 0.42 0.65 4.36 0"),
    ("FCSS/105", ("flat", 60), "1304.5 10.06 0.49 1.75 120.8 0"),
    ("private FSS/121", ("flat", 60, 0.03, "private"), "79.73 65.51 - - 14.3 unstable"),
    ("private p1/97", ("mode:4", 60, 0.03, "private"), "163.42 39.21 - - 29.31 stable"),
    ("private p6/30", ("mode:7", 60, 0.03, "private"), "86.5 61.4 - - 15.51 unstable"),
    ("2D q1/76", ("mode:0,3", 20, 0.03, "2D"), "183.14 12.02 0.35 0.91 13.93 0"),
    ("2D q6/69", ("mode:3,2", 20, 0.03, "2D"), "151.22 14.54 0.31 0.91 13.93 0"),
]
