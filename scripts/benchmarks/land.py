"""Large land: the paper's rectangle repeated `tiles` times each way, against baseline_ascent.py. All is synthetic."""

import json
import shutil
import statistics
from collections.abc import Iterator
from functools import cache, partial

from benchmarks import inputs, release
from benchmarks.harness import HERE, Bench, Line, Run, ratio, value_of

RELEASE = "747655a"
ROUGHLY = "--set=tolerance=1e-3"
#: What the peer in JAX is given, and what vegfire's search is.
PEER_SECONDS, HURRIED_SECONDS = 150, 4


@cache
def _baseline(bench: Bench, tiles: int, uneven: bool) -> Run:
    """Its "seconds" are the processor's, for the 40 sweeps alone."""
    size, given = (
        ",".join(map(str, tiles * inputs.SIZE)),
        [f"{name}={text}" for name, text in inputs.UNEVEN.items()] * uneven,
    )
    return json.loads(bench.python(str(HERE / "baseline_ascent.py"), size, *given, "sweeps=40")[1])


@cache
def _solved(bench: Bench, tiles: int, uneven: bool) -> tuple[Run, str]:
    """The run on 2 ranks, and its J beside that of a simulation under its tax."""
    run = bench.vegfire("solve", *inputs.land(tiles, uneven), ranks=2)
    return run, value_of(run)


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


def seeds(bench: Bench) -> Iterator[Line]:
    given, benches = inputs.land(4, True), (bench, release.last_release(bench))
    pairs = [[x.vegfire("solve", *given, f"--set=search.seed={seed}", ranks=2) for x in benches] for seed in range(3)]
    now, then = zip(*pairs, strict=True)
    times = ratio(*(statistics.median(x["wall"] for x in runs) for runs in (now, then)))
    values = " against ".join(", ".join(f"{x['best']['value']:.3f}" for x in runs) for runs in (now, then))
    what = f"16 times the area, uneven, the median of three seeds, against {release.LAST}"
    yield what, f"{times}; J = {values}; {bench.forecast(now[0], *given)}"


def jax(bench: Bench) -> Iterator[Line]:
    """JAX is installed for this row alone, and has both cores."""
    bench.python("-m", "pip", "install", "--target", "peer", "jax", "scipy")
    peer = Bench(bench.folder, 1, bench.folder / "peer")
    given = ",".join(map(str, 4 * inputs.SIZE)), *(f"{name}={text}" for name, text in inputs.UNEVEN.items())
    found = json.loads(peer.python(str(HERE / "baseline_jax.py"), *given, f"seconds={PEER_SECONDS}")[1])
    hurried = partial(bench.vegfire, "solve", *inputs.land(4, True), f"--set=search.seconds={HURRIED_SECONDS}", ranks=2)
    (run,) = bench.medians(hurried)
    what = f"16 times the area, uneven, with `search.seconds = {HURRIED_SECONDS}`, against JAX"
    yield what, f"{ratio(run['wall'], found['seconds'])}; {value_of(run)} against {found['value']:.3f}"


def division(bench: Bench) -> Iterator[Line]:
    case = partial(bench.vegfire, "solve", *inputs.land(4, True))
    one, two, tcp = bench.medians(case, partial(case, ranks=2), partial(case, ranks=2, tcp=True))
    yield "16 times the area: 2 ranks against 1", ratio(two["wall"], one["wall"])
    yield "The same: over TCP against shared memory", ratio(tcp["wall"], two["wall"])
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
    given = *inputs.land(16, True), ROUGHLY
    now, then = (x.vegfire("solve", *given, ranks=2) for x in (bench, release.last_release(bench)))
    sizes = ratio(now["wall"], then["wall"]), ratio(now["peak_mb"], then["peak_mb"], "MB")
    measured = *sizes, f"{value_of(now)} against {value_of(then)}", bench.forecast(now, *given)
    yield f"256 times the area at tolerance 1e-3, against {release.LAST}", "; ".join(measured)
