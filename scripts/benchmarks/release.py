"""Time and memory against an earlier commit, with both versions taking turns in one run."""

import compileall
import subprocess
from collections.abc import Callable, Iterator
from functools import partial

from benchmarks import inputs
from benchmarks.harness import HERE, LARGE, Bench, Run, ratio


def _gmsh(bench: Bench) -> Run:
    options = "--set", f"domain.mesh={inputs.triangles(bench.folder, (192, 168))}", "--set=domain.degree=1"
    return bench.vegfire(
        "path", "--to", inputs.hexagon_guess(bench.folder), *options, "--set=time.intervals=24", ranks=2
    )


CASES: dict[str, Callable[[Bench], Run]] = {
    "Default 1D `path`": lambda bench: bench.vegfire("path", "--to", "mode:3"),
    "Default 1D `solve`": lambda bench: bench.vegfire("solve"),
    "1D `diagram`": lambda bench: bench.vegfire("diagram", "--vary", "R", "--range", "15", "30"),
    "8 x 7 quartic cells, 2 ranks": lambda bench: bench.hexagons((8, 7), "domain.degree=4", "time.intervals=16"),
    "384 x 336, 1 rank": lambda bench: bench.hexagons(LARGE, ranks=1),
    "384 x 336, 2 ranks": lambda bench: bench.hexagons(LARGE),
    "384 x 336, 2 time slabs": lambda bench: bench.hexagons(LARGE, "solver.time_slabs=2"),
    "500,377 nodes, 2 ranks": lambda bench: bench.hexagons((756, 660)),
    "4 times the area, rough start, 2 ranks": lambda bench: bench.rough_land(2),
    "A Gmsh mesh of 32,617 nodes, 2 ranks": _gmsh,
    "`direct` in 1D, 241 nodes": lambda bench: bench.vegfire(
        "path", "--to", "mode:3", "--set=solver.method=direct", "--set=domain.cells=60", "--set=domain.degree=4"
    ),
}


def checked_out(bench: Bench, commit: str) -> Bench:
    """The same bench with that commit's package."""
    source = bench.folder / commit.replace("/", "-")
    source.mkdir()
    archive = subprocess.run(
        ["git", "archive", commit, "vegfire"], cwd=HERE.parents[1], stdout=subprocess.PIPE, check=True
    )
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=source, check=True)
    compileall.compile_dir(source, quiet=1)
    return Bench(bench.folder, bench.repeats, source)


def compare(bench: Bench, commit: str) -> Iterator[tuple[str, str]]:
    earlier = checked_out(bench, commit)
    for each in (earlier, bench):  # these fill the kernel cache
        each.vegfire("solve")
        _gmsh(each)
    for name, case in CASES.items():
        now, then = bench.medians(partial(case, bench), partial(case, earlier))
        yield name, f"{ratio(now['wall'], then['wall'])}; {ratio(now['peak_mb'], then['peak_mb'], 'MB')}"
