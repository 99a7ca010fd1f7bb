"""The benchmark: each row is a ratio of whole processes, measured in one run with a warm kernel cache."""

import argparse
import compileall
import json
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import land, management, real_land, release
from benchmarks.harness import HERE, LARGE, Bench, Line, ratio


def _compared(what: str, first: float, second: float, unit: str = "s") -> Line:
    return what, ratio(first, second, unit)


def startup(bench: Bench) -> Iterator[Line]:
    yardstick, path, solve = bench.medians(
        lambda: {"wall": bench.python("-c", "import firedrake")[0]},
        partial(bench.vegfire, "path", "--to", "mode:3"),
        partial(bench.vegfire, "solve"),
    )
    yield _compared("Default 1D `path` against `import firedrake`", path["wall"], yardstick["wall"])
    yield _compared("Default 1D `solve` against `import firedrake`", solve["wall"], yardstick["wall"])


def accuracy(bench: Bench) -> Iterator[Line]:
    (run,) = bench.medians(partial(bench.hexagons, (8, 7), "domain.degree=4", "time.intervals=16"))
    what = f"J = {run['best']['value']:.3f} on 8 x 7 quartic cells, 2 ranks, against the baseline with 3 refinements"
    yield _compared(what, bench.baseline(3)["wall"], run["wall"])


def large(bench: Bench) -> Iterator[Line]:
    (run,), baseline = bench.medians(partial(bench.hexagons, LARGE)), bench.baseline(4)
    what = f"384 x 336 linear cells, 2 ranks (J = {run['best']['value']:.3f}), against the baseline with 4 refinements"
    yield _compared(what, baseline["wall"], run["wall"])
    yield _compared("The same, memory summed over ranks", baseline["peak_mb"], run["peak_mb"], "MB")


def ranks(bench: Bench) -> Iterator[Line]:
    case = partial(bench.hexagons, LARGE)
    one, two, slabs = bench.medians(partial(case, ranks=1), case, partial(case, "solver.time_slabs=2"))
    yield _compared("384 x 336: 2 ranks against 1", one["wall"], two["wall"])
    turns = [a / b for a, b in zip(one["walls"], two["walls"], strict=True)]
    yield "The same, turn by turn", f"{min(turns):.2f}x to {max(turns):.2f}x"
    yield "2 spatial parts against 2 time slabs", ratio(slabs["wall"], two["wall"])


def assembly(bench: Bench) -> Iterator[Line]:
    general = "solver.assembly=firedrake"
    bench.hexagons((96, 84), general, within=0.2)  # these two fill the kernel cache
    bench.vegfire("solve", "--set", general)
    for count in (1, 2):
        case = partial(bench.hexagons, LARGE, ranks=count)
        fast, assembled = bench.medians(case, partial(case, general))
        what = f"384 x 336, {count} rank(s): Firedrake's assembly against the fast kernels"
        yield _compared(what, assembled["wall"], fast["wall"])
        yield _compared("The same: memory", assembled["peak_mb"], fast["peak_mb"], "MB")
        yield "The same: the difference in J", f"{abs(assembled['best']['value'] - fast['best']['value']):.0e}"
    fast, assembled = bench.medians(partial(bench.vegfire, "solve"), partial(bench.vegfire, "solve", "--set", general))
    yield _compared(
        "Default 1D `solve`: Firedrake's assembly against the fast kernels", assembled["wall"], fast["wall"]
    )


def stages(bench: Bench) -> Iterator[Line]:
    groups = {
        "steady state and defect": ("Mesh", "Steady state", "Defect"),
        "path on the search mesh": ("Continuation", "Time grid"),
        "path on the fine mesh": ("Path", "Psi"),
        "saving": ("Saving",),
    }
    runs = bench.medians(*(partial(bench.hexagons, LARGE, ranks=n, profile=True) for n in (1, 2)))
    seconds = {name: [sum(run["stages"][x] for x in group) for run in runs] for name, group in groups.items()}
    seconds["start-up and the rest"] = [run["wall"] - sum(x[k] for x in seconds.values()) for k, run in enumerate(runs)]
    for name, pair in seconds.items():
        yield f"384 x 336, 2 ranks against 1: {name}", ratio(pair[0], pair[1])


def huge(bench: Bench) -> Iterator[Line]:
    big, small = bench.medians(partial(bench.hexagons, (756, 660)), partial(bench.hexagons, (239, 208)))
    what, gigabytes = f"{big['nodes']:,} nodes, 2 ranks (J = {big['best']['value']:.3f})", big["peak_mb"] * 2**20 / 1e9
    yield what, f"{gigabytes:.1f} GB, {big['wall']:.0f} s"
    yield _compared(f"{big['nodes']:,} against {small['nodes']:,} nodes: time", big["wall"], small["wall"])
    yield _compared("The same: memory", big["peak_mb"], small["peak_mb"], "MB")


def area(bench: Bench) -> Iterator[Line]:
    def iterations(tiles: int) -> float:
        best = bench.rough_land(tiles)["best"]
        return best["krylov_iterations"] / best["newton_iterations"]

    what = "16 times the area, rough start: Krylov iterations a Newton step"
    yield _compared(what, iterations(4), iterations(1), "its")


def direct(bench: Bench) -> Iterator[Line]:
    def path(method: str) -> dict[str, float]:
        settings = "domain.degree=4", "time.intervals=16", f"solver.method={method}"
        return bench.hexagons((8, 7), *settings, ranks=1)["best"]

    fast, slow = path("iterative"), path("direct")
    what = "957 nodes, 16 intervals, 1 rank, the path alone: `iterative` against `direct`"
    yield _compared(what, slow["seconds"], fast["seconds"])
    yield "The same: the difference in J", f"{abs(slow['value'] - fast['value']):.0e}"


def layouts(bench: Bench) -> Iterator[Line]:
    for slabs, parts in (
        (1, 1),
        (1, 2),
        (2, 1),
        (1, 3),
        (3, 1),
        (1, 4),
        (2, 2),
        (4, 1),
        (1, 8),
        (2, 4),
        (4, 2),
        (8, 1),
    ):
        run = bench.hexagons(LARGE, f"solver.time_slabs={slabs}", ranks=slabs * parts, traffic=slabs * parts > 1)
        best = run["best"]
        work = f"{best['newton_iterations']} Newton, {best['krylov_iterations']} Krylov"
        result = f"J = {best['value']:.7f}, {work}, {max(run['peak_mb_by_rank']):,} MB"
        if "messages" in run:
            result += f", {max(run['messages']):,} messages of {max(run['bytes']) / 1e6:,.0f} MB in all"
        yield f"384 x 336 on {slabs} x {parts} (slabs x parts); the most of any rank", result


def leaks(bench: Bench) -> Iterator[Line]:
    early, late = json.loads(bench.python(str(HERE / "leaks.py"))[1])
    yield _compared("Memory after 1,100 continuation steps against after 100", late, early, "MB")


def bandwidth(bench: Bench) -> Iterator[Line]:
    rates = json.loads(bench.python(str(HERE / "bandwidth.py"))[1])
    for name, rate in rates.items():
        yield f"Memory traffic: {name}", f"{rate:.1f} GB/s, {rate / rates['a += b']:.0%}"


ROWS: dict[str, Callable[[Bench], Iterator[Line]]] = {
    row.__name__: row
    for row in (
        *(
            land.rectangle,
            land.land,
            land.seeds,
            land.jax,
            land.division,
            land.steps,
            land.defect,
            land.hillside,
            land.seasons,
            land.warm,
            land.wide,
            land.vast,
            real_land.ranch,
            real_land.farm,
            real_land.daily,
            management.paddocks,
        ),
        *(startup, accuracy, large, ranks, assembly, stages, huge, area, layouts, leaks, bandwidth, direct),
    )
}


def main() -> int:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--repeats", type=int, default=5, help="runs of each short case; the median counts")
    parser.add_argument("--against", metavar="COMMIT", help="in place of the rows, compare with that commit's vegfire")
    options = parser.parse_args()
    if not options.against and (unknown := set(options.rows) - set(ROWS)):
        parser.error(f"no such row: {', '.join(unknown)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options.repeats)
        compileall.compile_dir(HERE.parents[1] / "vegfire", quiet=1)  # as installing it would
        bench.vegfire("solve")  # these fill the kernel cache
        bench.hexagons((96, 84), within=0.2)
        bench.hexagons((8, 7), "domain.degree=4")
        bench.vegfire("optimise", "--set=domain.size=[10,8]", "--set=search.seconds=1")
        measured = (line for name in options.rows or ROWS for line in ROWS[name](bench))
        print("| Case | Measured |\n|---|---|")
        for line in release.compare(bench, options.against, options.rows) if options.against else measured:
            print("|", " | ".join(line), "|", flush=True)
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
