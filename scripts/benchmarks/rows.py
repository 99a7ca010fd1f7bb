"""The benchmark: each row is a ratio of whole processes, measured in one run with a warm kernel cache."""

import argparse
import compileall
import json
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
inputs = runpy.run_path(str(HERE / "inputs.py"))
CONVERGED_VALUE = 470.254
#: A line of the table: what was measured, the result, the target, and whether it is met.
Line = tuple[str, str, str, bool | None]


class Bench:
    def __init__(self, folder: Path, repeats: int) -> None:
        self.folder, self.repeats = folder, repeats
        self.hexagons = cache(self._hexagons)
        self.baseline = cache(self._baseline)

    def timed(self, command: list[str], repeats: int | None = None) -> tuple[float, str]:
        """The median time, and the output."""
        seconds = []
        for _ in range(repeats or self.repeats):
            began = time.perf_counter()
            done = subprocess.run(command, capture_output=True, text=True, cwd=self.folder, check=False)
            seconds.append(time.perf_counter() - began)
            if done.returncode:
                raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
        print(f"{sorted(seconds)[len(seconds) // 2]:8.1f} s  {' '.join(command[1:])}", file=sys.stderr)
        return sorted(seconds)[len(seconds) // 2], done.stdout

    def vegfire(self, *arguments: str, ranks: int = 1, repeats: int | None = None) -> dict[str, Any]:
        launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
        command = [*launcher, sys.executable, "-m", "vegfire", *arguments, "--json", "--out", "out", "--overwrite"]
        wall, output = self.timed(command, repeats)
        return json.loads(output) | {"wall": wall}

    def _hexagons(
        self, cells: tuple[int, int], *settings: str, ranks: int = 2, repeats: int | None = None, within: float = 0.02
    ) -> dict[str, Any]:
        """The path from flat to the true hexagons; by default on linear cells with 24 intervals."""
        settings = (
            f"domain.size={inputs['SIZE'].tolist()}",
            f"domain.cells={list(cells)}",
            "domain.degree=1",
            "time.intervals=24",
            *settings,
        )
        guess = inputs["hexagon_guess"](self.folder)
        run = self.vegfire("path", "--to", guess, *(f"--set={x}" for x in settings), ranks=ranks, repeats=repeats)
        if abs(run["best"]["value"] - CONVERGED_VALUE) > within:
            raise SystemExit(f"J = {run['best']['value']} is not within {within} of {CONVERGED_VALUE}")
        return run

    def _baseline(self, refinements: int) -> dict[str, Any]:
        wall, output = self.timed([sys.executable, str(HERE / "baseline_path.py"), str(refinements)], 1)
        return json.loads(output.splitlines()[-1]) | {"wall": wall}


def _at_least(what: str, slow: float, fast: float, target: float, unit: str = "s") -> Line:
    return what, f"{slow / fast:.2f}x ({slow:,.1f} / {fast:,.1f} {unit})", f"at least {target}x", slow / fast >= target


def _at_most(what: str, large: float, small: float, target: float, unit: str = "s") -> Line:
    return *_at_least(what, large, small, target, unit)[:2], f"at most {target}x", large / small <= target


def accuracy(bench: Bench) -> Iterator[Line]:
    run = bench.hexagons((8, 7), "domain.degree=4", "time.intervals=16")
    what = f"J = {run['best']['value']:.3f} on 8 x 7 quartic cells, 2 ranks, against the baseline with 3 refinements"
    yield _at_least(what, bench.baseline(3)["wall"], run["wall"], 5)


def large(bench: Bench) -> Iterator[Line]:
    run, baseline = bench.hexagons((384, 336)), bench.baseline(4)
    what = f"384 x 336 linear cells, 2 ranks (J = {run['best']['value']:.3f}), against the baseline with 4 refinements"
    yield _at_least(what, baseline["wall"], run["wall"], 4)
    yield _at_least("The same, memory summed over ranks", baseline["peak_mb"], run["peak_mb"], 3, "MB")


def ranks(bench: Bench) -> Iterator[Line]:
    one, two = bench.hexagons((384, 336), ranks=1), bench.hexagons((384, 336))
    yield _at_least("384 x 336: 2 ranks against 1", one["wall"], two["wall"], 1.6)
    yield (
        *_at_least(
            "The same, the solve on the fine mesh alone", one["best"]["fine_seconds"], two["best"]["fine_seconds"], 0
        )[:2],
        "",
        None,
    )
    slabs = bench.hexagons((384, 336), "solver.time_slabs=2")
    yield *_at_least("2 spatial parts against 2 time slabs", slabs["wall"], two["wall"], 0)[:2], "", None


def huge(bench: Bench) -> Iterator[Line]:
    big, small = bench.hexagons((756, 660), repeats=1), bench.hexagons((239, 208))
    what = f"{big['nodes']:,} nodes, 2 ranks (J = {big['best']['value']:.3f})"
    yield what, f"{big['peak_mb'] / 1024:.1f} GB, {big['wall']:.0f} s", "within 20 GB", big["peak_mb"] < 20e9 / 2**20
    yield _at_most(f"{big['nodes']:,} against {small['nodes']:,} nodes: time", big["wall"], small["wall"], 13)
    yield _at_most("The same: memory", big["peak_mb"], small["peak_mb"], 11, "MB")


def area(bench: Bench) -> Iterator[Line]:
    def iterations(tiles: int) -> float:
        files = (
            "--from",
            inputs["rough_start"](bench.folder, tiles),
            "--to",
            inputs["hexagon_guess"](bench.folder, tiles),
        )
        settings = f"size={(tiles * inputs['SIZE']).tolist()}", f"cells={[48 * tiles, 42 * tiles]}", "degree=1"
        options = *(f"--set=domain.{x}" for x in settings), "--set=time.intervals=24"
        best = bench.vegfire("path", *files, *options, ranks=2, repeats=1)["best"]
        return best["krylov_iterations"] / best["newton_iterations"]

    yield _at_most(
        "16 times the area, rough start: Krylov iterations a Newton step", iterations(4), iterations(1), 2, "its"
    )


def direct(bench: Bench) -> Iterator[Line]:
    def seconds(method: str) -> float:
        settings = "domain.degree=4", "time.intervals=50", f"solver.method={method}"
        return bench.hexagons((9, 8), *settings, ranks=1, repeats=1)["best"]["seconds"]

    yield _at_least(
        "1,221 nodes, 50 intervals, 1 rank, the path alone: iterative against direct",
        seconds("direct"),
        seconds("iterative"),
        50,
    )


def startup(bench: Bench) -> Iterator[Line]:
    yardstick = bench.timed([sys.executable, "-c", "import firedrake"])[0]
    yield _at_most(
        "Default 1D `path` against `import firedrake`", bench.vegfire("path", "--to", "mode:3")["wall"], yardstick, 2
    )
    yield _at_most("Default 1D `solve` against `import firedrake`", bench.vegfire("solve")["wall"], yardstick, 6)


def layouts(bench: Bench) -> Iterator[Line]:
    for slabs, parts in ((1, 1), (1, 2), (2, 1), (3, 1), (1, 3), (2, 2), (4, 1), (1, 8), (4, 2), (8, 1)):
        run = bench.hexagons((240, 210), f"solver.time_slabs={slabs}", ranks=slabs * parts, repeats=1)
        best = run["best"]
        work = f"{best['fine_newton_iterations']} Newton, {best['fine_krylov_iterations']} Krylov"
        yield (
            f"240 x 210 on {slabs} x {parts} (slabs x parts)",
            f"J = {best['value']:.7f}, {work}, {max(run['peak_mb_by_rank'])} MB a rank",
            "",
            None,
        )


def leaks(bench: Bench) -> Iterator[Line]:
    early, late = json.loads(bench.timed([sys.executable, str(HERE / "leaks.py")], 1)[1])
    yield _at_most("Memory after 1,100 continuation steps against after 100", late, early, 1.02, "MB")


def bandwidth(bench: Bench) -> Iterator[Line]:
    rates = json.loads(bench.timed([sys.executable, str(HERE / "bandwidth.py")], 1)[1])
    for name, rate in rates.items():
        yield f"Memory traffic: {name}", f"{rate:.1f} GB/s, {rate / rates['a += b']:.0%}", "", None


ROWS: dict[str, Callable[[Bench], Iterator[Line]]] = {
    row.__name__: row for row in (startup, accuracy, large, ranks, huge, area, direct, layouts, leaks, bandwidth)
}


def main() -> int:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each short case; the median counts")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as folder:
        bench, verdicts = Bench(Path(folder), options.repeats), []
        compileall.compile_dir(HERE.parents[1] / "vegfire", quiet=1)  # as installing it would
        bench.vegfire("solve", repeats=1)  # these three fill the kernel cache
        bench.hexagons((96, 84), repeats=1, within=0.2)
        bench.hexagons((8, 7), "domain.degree=4", repeats=1)
        print("| Case | Measured | Target | |\n|---|---|---|---|")
        for name in options.rows or ROWS:
            for *cells, met in ROWS[name](bench):
                verdicts.append(met)
                print("|", " | ".join([*cells, {True: "met", False: "missed", None: ""}[met]]), "|", flush=True)
    return int(False in verdicts)


if __name__ == "__main__":
    raise SystemExit(main())
