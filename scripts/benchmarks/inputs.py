"""Synthetic inputs of the benchmark, on the paper's rectangle repeated `tiles` times in each direction."""

from pathlib import Path

import numpy as np

SIZE = np.array([10.0, 5 * np.sqrt(3)])
FLAT = {"v": 223.58595122, "w": 9.6203213}
#: Uneven land: its rain, and its start.
UNEVEN = {
    "R": "20 + 4*sin(x/9)",
    "v": "220*(1 + 0.35*sin(0.37*x+1)*cos(0.29*y+0.4) + 0.25*sin(0.83*x-0.61*y+2) + 0.15*cos(1.31*x+0.97*y))",
    "w": "9.6",
}
HILLSIDE = str(Path(__file__).parents[2] / "vegfire/studies/hillside.toml")


def land(tiles: int, uneven: bool) -> list[str]:
    """The options of a command for that land."""
    given = [f"{'start.' * (name != 'R')}{name}={text}" for name, text in UNEVEN.items()] * uneven
    return [f"--set={x}" for x in (f"domain.size={(tiles * SIZE).round(6).tolist()}", *given)]


def seasons(period: int | None) -> list[str]:
    """The options for the rectangle under seasonal rain, or under its mean."""
    rain = [f"--set=R=20 + 10*sin(2*pi*t/{period})", f"--set=time.period={period}"] if period else []
    return [*land(1, False), "--set=start.v=220", "--set=start.w=9.6", *rain]


def _grid(tiles: int, cells: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Measured from the lower left corner."""
    x, y = np.meshgrid(*(np.linspace(0, tiles * length, tiles * n + 1) for length, n in zip(SIZE, cells, strict=True)))
    return x.ravel(), y.ravel()


def _write(path: Path, tiles: int, x: np.ndarray, y: np.ndarray, fields: dict[str, np.ndarray]) -> str:
    columns = [x - tiles * SIZE[0] / 2, y - tiles * SIZE[1] / 2, *fields.values()]
    np.savetxt(path, np.stack(columns, -1), "%.9g", ",", header=",".join(["x", "y", *fields]), comments="")
    return str(path)


def _hexagons(tiles: int, x: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    peaks = [(5 * i, SIZE[1] * j / 3) for i in range(2 * tiles + 1) for j in range(3 * tiles + 1) if (i + j) % 2 == 0]
    bump = np.sum([np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.85) for a, b in peaks], 0)
    return {"v": 8 + 850 * bump, "w": 15 + 0 * bump, "lambda": 0.15 + 0.55 * bump, "mu": 0.9 + 0 * bump}


def hexagon_guess(folder: Path, tiles: int = 1) -> str:
    """The same guess for the target as the baseline's."""
    x, y = _grid(tiles, (48, 42))
    return _write(folder / f"hexagons-{tiles}.csv", tiles, x, y, _hexagons(tiles, x, y))


def rough_start(folder: Path, tiles: int) -> str:
    """Two thirds of the way from that guess to the flat state, with independent noise of up to 30% every 0.42 units.

    From the flat state itself such noise seeds other patterns, and on a large domain no path to hexagons exists.
    """
    x, y = _grid(tiles, (24, 21))
    random, pattern = np.random.default_rng(0), _hexagons(tiles, x, y)
    fields = {name: (pattern[name] + 2 * flat) / 3 * random.uniform(0.7, 1.3, len(x)) for name, flat in FLAT.items()}
    return _write(folder / f"rough-{tiles}.csv", tiles, x, y, fields)


def triangles(folder: Path, cells: tuple[int, int]) -> str:
    """The rectangle as a Gmsh file, with each of these cells cut in two."""
    path, (x, y), row = folder / "triangles.msh", _grid(1, cells), cells[0] + 1
    corners = 1 + np.add.outer(row * np.arange(cells[1]), np.arange(cells[0])).reshape(-1, 1)
    elements = np.r_[corners + np.array([0, 1, row + 1]), corners + np.array([0, row + 1, row])]
    with path.open("w") as file:
        file.write(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(x)}\n")
        np.savetxt(file, np.c_[1 + np.arange(len(x)), x - SIZE[0] / 2, y - SIZE[1] / 2], "%d %.12g %.12g 0")
        file.write(f"$EndNodes\n$Elements\n{len(elements)}\n")
        np.savetxt(file, np.c_[1 + np.arange(len(elements)), elements], "%d 2 0 %d %d %d")
        file.write("$EndElements\n")
    return str(path)
