"""The benchmark: each row is a ratio of whole processes, measured in one run with a warm kernel cache."""

import argparse
import compileall
import json
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import inputs
from benchmarks.harness import HERE, Bench

#: A line of the table: what was measured, the result, the target, and whether it is met.
Line = tuple[str, str, str, bool | None]
LARGE = (384, 336)


def _ratio(large: float, small: float, unit: str = "s") -> str:
    digits = 0 if unit == "MB" else 1
    return f"{large / small:.2f}x ({large:,.{digits}f} / {small:,.{digits}f} {unit})"


def _at_least(what: str, slow: float, fast: float, target: float, unit: str = "s") -> Line:
    return what, _ratio(slow, fast, unit), f"at least {target}x", slow / fast >= target


def _at_most(what: str, large: float, small: float, target: float, unit: str = "s") -> Line:
    return what, _ratio(large, small, unit), f"at most {target}x", large / small <= target


def _noted(what: str, result: str) -> Line:
    return what, result, "", None


def startup(bench: Bench) -> Iterator[Line]:
    yardstick, path, solve = bench.medians(
        lambda: {"wall": bench.python("-c", "import firedrake")[0]},
        partial(bench.vegfire, "path", "--to", "mode:3"),
        partial(bench.vegfire, "solve"),
    )
    yield _at_most("Default 1D `path` against `import firedrake`", path["wall"], yardstick["wall"], 2)
    yield _at_most("Default 1D `solve` against `import firedrake`", solve["wall"], yardstick["wall"], 6)


def accuracy(bench: Bench) -> Iterator[Line]:
    (run,) = bench.medians(partial(bench.hexagons, (8, 7), "domain.degree=4", "time.intervals=16"))
    what = f"J = {run['best']['value']:.3f} on 8 x 7 quartic cells, 2 ranks, against the baseline with 3 refinements"
    yield _at_least(what, bench.baseline(3)["wall"], run["wall"], 5)


def large(bench: Bench) -> Iterator[Line]:
    (run,), baseline = bench.medians(partial(bench.hexagons, LARGE)), bench.baseline(4)
    what = f"384 x 336 linear cells, 2 ranks (J = {run['best']['value']:.3f}), against the baseline with 4 refinements"
    yield _at_least(what, baseline["wall"], run["wall"], 4)
    yield _at_least("The same, memory summed over ranks", baseline["peak_mb"], run["peak_mb"], 3, "MB")


def ranks(bench: Bench) -> Iterator[Line]:
    case = partial(bench.hexagons, LARGE)
    one, two, slabs = bench.medians(partial(case, ranks=1), case, partial(case, "solver.time_slabs=2"))
    yield _at_least("384 x 336: 2 ranks against 1", one["wall"], two["wall"], 1.6)
    turns = [a / b for a, b in zip(one["walls"], two["walls"], strict=True)]
    yield _noted("The same, turn by turn", f"{min(turns):.2f}x to {max(turns):.2f}x")
    yield _noted("2 spatial parts against 2 time slabs", _ratio(slabs["wall"], two["wall"]))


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
        yield _noted(f"384 x 336, 2 ranks against 1: {name}", _ratio(pair[0], pair[1]))


def huge(bench: Bench) -> Iterator[Line]:
    big, small = bench.medians(partial(bench.hexagons, (756, 660)), partial(bench.hexagons, (239, 208)))
    what, gigabytes = f"{big['nodes']:,} nodes, 2 ranks (J = {big['best']['value']:.3f})", big["peak_mb"] * 2**20 / 1e9
    yield what, f"{gigabytes:.1f} GB, {big['wall']:.0f} s", "within 20 GB", gigabytes < 20
    yield _at_most(f"{big['nodes']:,} against {small['nodes']:,} nodes: time", big["wall"], small["wall"], 13)
    yield _at_most("The same: memory", big["peak_mb"], small["peak_mb"], 11, "MB")


def area(bench: Bench) -> Iterator[Line]:
    def iterations(tiles: int) -> float:
        files = "--from", inputs.rough_start(bench.folder, tiles), "--to", inputs.hexagon_guess(bench.folder, tiles)
        settings = f"size={(tiles * inputs.SIZE).tolist()}", f"cells={[48 * tiles, 42 * tiles]}", "degree=1"
        options = *(f"--set=domain.{x}" for x in settings), "--set=time.intervals=24"
        best = bench.vegfire("path", *files, *options, ranks=2)["best"]
        return best["krylov_iterations"] / best["newton_iterations"]

    what = "16 times the area, rough start: Krylov iterations a Newton step"
    yield _at_most(what, iterations(4), iterations(1), 2, "its")


def direct(bench: Bench) -> Iterator[Line]:
    def path(method: str) -> dict[str, float]:
        return bench.hexagons((9, 8), "domain.degree=4", "time.intervals=50", f"solver.method={method}", ranks=1)[
            "best"
        ]

    fast, slow = path("iterative"), path("direct")
    what = "1,221 nodes, 50 intervals, 1 rank, the path alone: `iterative` against `direct`"
    yield _at_least(what, slow["seconds"], fast["seconds"], 50)
    yield _noted("The same: the difference in J", f"{abs(slow['value'] - fast['value']):.0e}")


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
        yield _noted(f"384 x 336 on {slabs} x {parts} (slabs x parts); the most of any rank", result)


def leaks(bench: Bench) -> Iterator[Line]:
    early, late = json.loads(bench.python(str(HERE / "leaks.py"))[1])
    yield _at_most("Memory after 1,100 continuation steps against after 100", late, early, 1.02, "MB")


def bandwidth(bench: Bench) -> Iterator[Line]:
    rates = json.loads(bench.python(str(HERE / "bandwidth.py"))[1])
    for name, rate in rates.items():
        yield _noted(f"Memory traffic: {name}", f"{rate:.1f} GB/s, {rate / rates['a += b']:.0%}")


ROWS: dict[str, Callable[[Bench], Iterator[Line]]] = {
    row.__name__: row
    for row in (startup, accuracy, large, ranks, stages, huge, area, layouts, leaks, bandwidth, direct)
}


def main() -> int:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--repeats", type=int, default=5, help="runs of each short case; the median counts")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(unknown)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    with tempfile.TemporaryDirectory() as folder:
        bench, verdicts = Bench(Path(folder), options.repeats), []
        compileall.compile_dir(HERE.parents[1] / "vegfire", quiet=1)  # as installing it would
        bench.vegfire("solve")  # these three fill the kernel cache
        bench.hexagons((96, 84), within=0.2)
        bench.hexagons((8, 7), "domain.degree=4")
        print("| Case | Measured | Target | |\n|---|---|---|---|")
        for name in options.rows or ROWS:
            for *cells, met in ROWS[name](bench):
                verdicts.append(met)
                print("|", " | ".join([*cells, {True: "met", False: "missed", None: ""}[met]]), "|", flush=True)
    return int(False in verdicts)


if __name__ == "__main__":
    raise SystemExit(main())
