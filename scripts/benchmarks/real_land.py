"""Land with an outline, slopes and records of rain. All of it is synthetic."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import release
from benchmarks.harness import HERE, Bench, Line, ratio, value_of

#: Three years have so many days, and the model's unit of time is a month.
DAYS, DAYS_IN_MONTH = 1096, 365.25 / 12


def write_farm(bench: Bench) -> None:
    """The tests' farm, in the bench's folder."""
    bench.python("-c", f"import runpy; runpy.run_path({str(HERE.parents[1] / 'tests/farm.py')!r})['write']()")


def ranch(bench: Bench) -> Iterator[Line]:
    earlier = release.last_release(bench)
    study = str(earlier.source / "vegfire/studies/ranch.toml")
    for each in (bench, earlier):  # these fill the kernel cache
        each.vegfire("solve", study, "--set=search.seconds=1")
    now, then = bench.medians(*(partial(x.vegfire, "solve", study, ranks=2) for x in (bench, earlier)))
    measured = ratio(now["wall"], then["wall"]), f"{value_of(now)} against {value_of(then)}", bench.forecast(now, study)
    yield f"The ranch as {release.LAST} ships it, against that commit", "; ".join(measured)


def farm(bench: Bench) -> Iterator[Line]:
    write_farm(bench)
    rain = np.loadtxt(HERE / "monthly-calendar.csv", delimiter=",", skiprows=1)[:, -1]
    record = _record(bench, "monthly.csv", np.arange(len(rain)) + 0.5, rain)
    real = "farm.toml", record, "--set=elevation=hills.tif", "--set=runoff=0.3"
    cases = [partial(bench.vegfire, "solve", *x, ranks=2) for x in (real, ["farm.toml"])]
    for case in cases:  # these fill the kernel cache
        case("--set=search.seconds=1")
    hilly, level = bench.medians(*cases)
    measured = ratio(hilly["wall"], level["wall"]), value_of(hilly), bench.forecast(hilly, *real)
    yield "The farm with hills and monthly rain, against level land and constant rain", "; ".join(measured)
    yield "The latter", f"{value_of(level)}; {bench.forecast(level, 'farm.toml')}"


def daily(bench: Bench) -> Iterator[Line]:
    runs = []
    for times in (1, 10):
        random, days = np.random.default_rng(1), np.arange(times * DAYS)
        rain = (random.gamma(0.7, 9, len(days)) * (random.random(len(days)) < 0.15)).round(1)
        record = _record(bench, "daily.csv", ((days + 0.5) / DAYS_IN_MONTH).round(5), (DAYS_IN_MONTH * rain).round(1))
        runs.append(run := bench.vegfire("solve", *(given := (record, f"--set=time.end={36 * times}")), ranks=2))
        measured = value_of(run), f"{run['wall']:.0f} s, {run['peak_mb']:,} MB", bench.forecast(run, *given)
        yield f"{3 * times} years of daily rain on the default line", "; ".join(measured)
    short, long = runs
    sizes = ratio(long["wall"], short["wall"]), ratio(long["peak_mb"], short["peak_mb"], "MB")
    yield "The longer record against the shorter", "; ".join(sizes)


def _record(bench: Bench, name: str, times: np.ndarray, rain: np.ndarray) -> str:
    """Writes it, and gives the option for it."""
    np.savetxt(bench.folder / name, np.c_[times, rain], "%.10g", ",", header="t,R", comments="")
    return f"--set=R={name}"
