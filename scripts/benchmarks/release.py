"""Time and memory against an earlier commit, with both versions taking turns in one run."""

import compileall
import subprocess
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

from benchmarks import inputs
from benchmarks.harness import HERE, LARGE, Bench, Run, ratio

LAST = "b1b5924"
#: Up to this commit vegfire fails under NumPy 2.5, so such a one gets a NumPy of its own.
LAST_ON_OLD_NUMPY = "b1b5924"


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
    "The rectangle, `solve`, 2 ranks": lambda bench: bench.vegfire("solve", *inputs.land(1, False), ranks=2),
    "4 times the area, uneven, `solve`, 2 ranks": lambda bench: bench.vegfire("solve", *inputs.land(2, True), ranks=2),
    "16 times the area, uneven, `solve`, 2 ranks": lambda bench: bench.vegfire("solve", *inputs.land(4, True), ranks=2),
    "16 times the area, flat, `solve`, 2 ranks": lambda bench: bench.vegfire("solve", *inputs.land(4, False), ranks=2),
    "The hillside, 2 ranks": lambda bench: bench.vegfire("optimise", inputs.HILLSIDE, ranks=2),
    "Seasons of period 12, 2 ranks": lambda bench: bench.vegfire("optimise", *inputs.seasons(12), ranks=2),
    "Seasons of period 3, 2 ranks": lambda bench: bench.vegfire("optimise", *inputs.seasons(3), ranks=2),
    "`direct` in 1D, 241 nodes": lambda bench: bench.vegfire(
        "path", "--to", "mode:3", "--set=solver.method=direct", "--set=domain.cells=60", "--set=domain.degree=4"
    ),
}


@cache
def checked_out(bench: Bench, commit: str) -> Bench:
    """The same bench with that commit's package."""
    source = bench.folder / commit.replace("/", "-")
    source.mkdir()
    archive = subprocess.run(
        ["git", "archive", commit, "vegfire"], cwd=HERE.parents[1], stdout=subprocess.PIPE, check=True
    )
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=source, check=True)
    compileall.compile_dir(source, quiet=1)
    ancestry = ["git", "merge-base", "--is-ancestor", commit, LAST_ON_OLD_NUMPY]
    if subprocess.run(ancestry, cwd=HERE, check=False).returncode == 0:
        bench.python("-m", "pip", "install", "--target", str(source), "numpy<2.5")
    return Bench(bench.folder, bench.repeats, source)


@cache
def last_release(bench: Bench) -> Bench:
    """With the kernels of a plane in its cache."""
    earlier = checked_out(bench, LAST)
    earlier.vegfire("optimise", *inputs.land(2, True), "--set=search.seconds=1")
    return earlier


def compare(bench: Bench, commit: str, words: Sequence[str]) -> Iterator[tuple[str, str]]:
    """The cases that have any of the words in their names, or all. The confirming simulation's time is left out."""
    earlier = checked_out(bench, commit)
    for each in (earlier, bench):  # these fill the kernel cache
        each.vegfire("solve")
        each.vegfire("optimise", inputs.HILLSIDE, "--set=domain.size=[10,8]", "--set=search.seconds=1")
    for name, case in CASES.items():
        if words and not any(word in name for word in words):
            continue
        runs = bench.medians(partial(case, bench), partial(case, earlier))
        paths = [run.get("best") or {} for run in runs]
        now, then = (run["wall"] - path.get("simulated_seconds", 0) for run, path in zip(runs, paths, strict=True))
        measured = [ratio(now, then), ratio(runs[0]["peak_mb"], runs[1]["peak_mb"], "MB")]
        measured += ["J = " + " against ".join(f"{x['value']:.3f} +- {x['value_error']:.3f}" for x in paths if x)]
        measured += [f"simulated {paths[0]['simulated']:.3f}"] if paths[0].get("simulated") else []
        yield name, "; ".join(measured if paths[0] else measured[:2])
