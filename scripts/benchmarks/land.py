"""Large land: the paper's rectangle repeated `tiles` times each way, against baseline_ascent.py. All is synthetic."""

import json
import shutil
from collections.abc import Iterator
from functools import cache, partial

from benchmarks import inputs, release
from benchmarks.harness import HERE, Bench, Line, Run, ratio

RELEASE = "747655a"
ROUGHLY = "--set=tolerance=1e-3"


@cache
def _baseline(bench: Bench, tiles: int, uneven: bool) -> Run:
    """Its "seconds" are the processor's, for the 40 sweeps alone."""
    size, given = (
        ",".join(map(str, tiles * inputs.SIZE)),
        [f"{name}={text}" for name, text in inputs.UNEVEN.items()] * uneven,
    )
    return json.loads(bench.python(str(HERE / "baseline_ascent.py"), size, *given, "sweeps=40")[1])


@cache
def _solved(bench: Bench, tiles: int, uneven: bool, *options: str, command: str = "solve") -> tuple[Run, str]:
    """The run on 2 ranks, and its J beside that of a simulation under its tax."""
    run = bench.vegfire(command, *inputs.land(tiles, uneven), *options, ranks=2)
    return run, "J = {value:.3f} +- {value_error:.3f}, simulated {simulated:.3f}".format(**run["best"])


def _size(run: Run) -> str:
    return f"{run['nodes']:,} nodes, {run['peak_mb'] * 2**20 / 1e9:.1f} GB"


def _against_baseline(bench: Bench, tiles: int, uneven: bool) -> Line:
    (run, value), baseline = _solved(bench, tiles, uneven), _baseline(bench, tiles, uneven)
    what = f"`solve`, {tiles**2} times the area, {'uneven' if uneven else 'from flat'}, against the baseline"
    times = ratio(run["wall"], baseline["seconds"])
    return what, f"{value}; baseline {baseline['value']:.2f}; {times}; {_size(run)}"


def rectangle(bench: Bench) -> Iterator[Line]:
    earlier = release.checked_out(bench, RELEASE)
    earlier.vegfire("solve")  # fills the kernel cache
    (run, value), then = _solved(bench, 1, False), earlier.vegfire("solve", *inputs.land(1, False), ranks=2)
    what = f"`solve`, the paper's rectangle from flat, against {RELEASE}"
    yield what, f"{value}; then {then['best']['value']:.2f}; {ratio(run['wall'], then['wall'])}"


def land(bench: Bench) -> Iterator[Line]:
    yield from (_against_baseline(bench, *case) for case in ((2, True), (4, True), (4, False)))


def division(bench: Bench) -> Iterator[Line]:
    one, two = bench.medians(*(partial(bench.vegfire, "solve", *inputs.land(4, True), ranks=n) for n in (1, 2)))
    yield "16 times the area: 1 rank against 2", ratio(one["wall"], two["wall"])
    eight = bench.vegfire("solve", *inputs.land(4, True), ranks=8, traffic=True)
    idle = [max(bench.vegfire("steady", "--guess=flat", ranks=n)["peak_mb_by_rank"]) for n in (8, 1)]
    used = [max(run["peak_mb_by_rank"]) - x for run, x in zip((eight, one), idle, strict=True)]
    yield "The most memory on any of 8 ranks against 1, less an idle rank's", ratio(used[0], used[1], "MB")
    if "messages" in eight:
        yield (
            "The most that any of them sends",
            f"{max(eight['messages']):,} messages, {max(eight['bytes']) / 1e6:,.0f} MB",
        )
    values = [run["best"]["value"] for run in (one, two, eight)]
    yield "The spread of J over 1, 2 and 8 ranks", f"{max(values) - min(values):.0e}"


def steps(bench: Bench) -> Iterator[Line]:
    alone, halves, split = json.loads(bench.python(str(HERE / "ascent_step.py"), ranks=2)[1])
    yield "The ascent's steps alone: 1 rank against 2", f"{alone / split:.2f}x"
    yield "The same with two separate halves, which send no messages", f"{alone / halves:.2f}x"


def defect(bench: Bench) -> Iterator[Line]:
    run = bench.vegfire("steady", *inputs.land(4, False), "--guess", inputs.hexagon_guess(bench.folder, 4), ranks=2)
    what = "Hexagons and their defect on 16 times the area, against the baseline"
    yield what, ratio(run["wall"], _baseline(bench, 4, True)["seconds"])


def hillside(bench: Bench) -> Iterator[Line]:
    bench.vegfire(
        "optimise", inputs.HILLSIDE, "--set=domain.size=[10,8]", "--set=search.seconds=1"
    )  # fills the kernel cache
    slope = bench.vegfire("optimise", inputs.HILLSIDE, ranks=2)
    level = bench.vegfire("optimise", *inputs.land(2, False), "--set=start.v=220", "--set=start.w=9.6", ranks=2)
    what = "`optimise`, 4 times the area: the study `hillside` against level land"
    yield what, f"J = {slope['best']['value']:.3f}; {ratio(slope['wall'], level['wall'])}"


def seasons(bench: Bench) -> Iterator[Line]:
    constant, slow, fast = (bench.vegfire("optimise", *inputs.seasons(x), ranks=2) for x in (None, 12, 3))
    for what, run, other in (("period 12 against constant rain", slow, constant), ("period 3 against 12", fast, slow)):
        best = f"J = {run['best']['value']:.3f} +- {run['best']['value_error']:.3f}, to {run['best']['target']}"
        yield f"`optimise`, the paper's rectangle under seasons: {what}", f"{best}; {ratio(run['wall'], other['wall'])}"


def warm(bench: Bench) -> Iterator[Line]:
    given = *inputs.land(1, False), "--set=p=1.111"
    bench.vegfire("solve", *inputs.land(1, False), ranks=2)
    shutil.copytree(bench.folder / "out", bench.folder / "earlier", dirs_exist_ok=True)
    for command in ("solve", "optimise"):
        cases = (partial(bench.vegfire, command, *given, *x, ranks=2) for x in (["--guess=earlier"], []))
        begun, cold = bench.medians(*cases)
        values = f"J = {begun['best']['value']:.3f} against {cold['best']['value']:.3f}"
        what = f"`{command}`, the paper's rectangle: from the result for a price 1% away, against a cold run"
        yield what, f"{ratio(begun['wall'], cold['wall'])}; {values}"


def wide(bench: Bench) -> Iterator[Line]:
    yield _against_baseline(bench, 8, True)


def vast(bench: Bench) -> Iterator[Line]:
    (run, value), (less, _) = (_solved(bench, tiles, True, ROUGHLY, command="optimise") for tiles in (16, 4))
    what = "`optimise` at tolerance 1e-3, 256 times the area against 16"
    yield what, f"{value}; {ratio(run['wall'], less['wall'])}; {_size(run)}"
