"""Parameters that vary in time, and final times: against exact values, and against direct transcription."""

import numpy as np
import pytest
from cases.timed import Clocked, Salvaged, Tracking, riccati

import vegfire
from vegfire import CanonicalSystem, InputError, Vegetation, box
from vegfire.spacetime.adaptation import Monitor
from vegfire.spacetime.grading import Grading

START, SEASONS = {"v": 376, "w": 9.25}, "28 + 14*sin(2*pi*t/12)"


@pytest.mark.parametrize(
    ("rain", "options", "value", "target"),
    [
        pytest.param("28 - 14*exp(-((t - 20)/5)^2)", {}, 777.0825, "flat", id="drought"),
        pytest.param(SEASONS, {}, 909.5181, None, id="seasons", marks=pytest.mark.long),
        pytest.param(SEASONS, {"period": 12}, 909.5181, "cycle", id="period", marks=pytest.mark.ranks),
        pytest.param(28, {"end": 30}, 542.2989, None, id="lease", marks=pytest.mark.ranks),
    ],
)
def test_the_reference_is_met_and_a_simulation_confirms_it(rain, options, value, target):
    system = CanonicalSystem(Vegetation(R=rain), box(0.5), **options)
    path = vegfire.optimise(system, START)
    assert abs(path.value - value) <= path.value_error + 2e-5 * value
    assert path.value_error < 1e-4 * value
    assert (path.target and path.target.id) == target
    assert vegfire.simulate(system, START, "tax", path).value == pytest.approx(value, rel=1e-4)


def seasons(t):
    return 1 + np.sin(t)


@pytest.mark.parametrize(
    ("model", "options", "exact"),
    [
        pytest.param(Clocked(), {}, {"inflow": seasons}, marks=pytest.mark.long),
        (Clocked(), {"period": 2 * np.pi}, {"inflow": seasons}),
        (
            Tracking(f="1 + 30*exp(-((t - 31)/0.05)^2)"),
            {},
            {"inflow": lambda t: 1 + 30 * np.exp(-400 * (t - 31) ** 2), "longest": 0.03},
        ),
        (Tracking(f="where(t < 1, 3, 0)"), {"period": 5}, {"inflow": lambda t: 3.0 * (t % 5 < 1)}),
        (Salvaged(f="1 + sin(t)", rho=0), {"end": 7}, {"inflow": seasons, "rho": 0, "end": 7, "salvage": (2, 0.5)}),
    ],
    ids=["p.t", "p.t with a period", "a brief flood", "a wet season", "salvage without discounting"],
)
def test_the_error_estimate_covers_the_exact_value(model, options, exact):
    path, value = vegfire.optimise(CanonicalSystem(model, box(0.1), **options), {"z": 2}), riccati(2, **exact)
    assert abs(path.value - value) <= path.value_error < 1e-4 * abs(value)


def test_a_diffusion_that_varies_in_time_is_honoured():
    path = vegfire.optimise(CanonicalSystem(Tracking(f=0, D="1 + t"), end=2), {"z": "sin(x)"})
    exact = riccati(1, lambda t: 0, lambda t: 1.3 + t, end=2) / 2
    assert abs(path.value - exact) <= path.value_error < 1e-4 * abs(exact)


@pytest.mark.parametrize("options", [{"end": 9}, {"period": 2 * np.pi}], ids=str)
def test_a_forced_problem_converges_at_second_order_in_space_and_in_time(options):
    system = CanonicalSystem(Tracking(f="1 + sin(t) + 2*cos(t)*sin(x)"), box(np.pi, 8, 1), **options)
    study, end = vegfire.converge(system, {"z": "2 + sin(x)"}), options.get("end")
    exact = riccati(2, seasons, end=end) + riccati(1, lambda t: 2 * np.cos(t), 1.3, end=end) / 2
    assert study.order == pytest.approx({"space": 2, "time": 2}, abs=0.15)
    assert abs(study.value - exact) <= study.value_error < 1e-3 * abs(exact)


@pytest.mark.long
def test_a_forcing_too_fast_for_the_intervals_shows_in_the_error():
    path = vegfire.optimise(CanonicalSystem(Tracking(f="1 + 3*sin(9*t)"), box(0.1), end=20, intervals=16), {"z": 2})
    miss = abs(path.value - riccati(2, lambda t: 1 + 3 * np.sin(9 * t), end=20))
    assert 0.01 < miss < path.value_error < 10 * miss


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("text", "period", "at", "note"),
    [
        ("t,f\n0,1\n2,3\n4,2\n", None, {1: 2, 4: 2, 50: 2}, "last value holds"),
        ("Time (yr);inflow\n4;2\n0;1\n2;3,0\n", 6, {5: 1.5, 13: 2}, "repeats with the period 6"),
        ("t,x,f\n0,-2,1\n0,2,3\n2,2,7\n2,-2,1\n", None, {0: 2, 1: 3, 9: 4}, "ends at t = 2"),
    ],
)
def test_a_record_is_linear_and_then_holds_or_repeats(shared_path, text, period, at, note):
    (file := shared_path / "record.csv").write_text(text)
    system = CanonicalSystem(Tracking(f=file), period=period)
    level = system.levels.study
    for t, inflow in at.items():
        gains = -level.when(t).residual(np.zeros(level.shape), np.empty(level.shape))[:, 0] * level.scale[0]
        assert level.space.mean(gains) == pytest.approx(inflow)
    assert note in system.problem.parameters.forcing.notes()[0]


def test_a_map_stays_one_whatever_its_other_columns(tmp_path):
    (file := tmp_path / "map.csv").write_text("x,T,f\n-2,11,1\n0,14,2\n2,12,3\n")
    assert CanonicalSystem(Tracking(f=file)).problem.is_stationary


@pytest.mark.parametrize(
    ("text", "period", "cause"),
    [
        ("t,R\n1990,20\n1991,30\n", None, "begins at t = 0"),
        ("t,R\n0,20\n30,30\n", 12, "more than time.period"),
        ("t,R\n0,20\n1,NA\n2,9\n", None, "line 3: R is 'NA', which is no data"),
        ("t,R\n0,20\n1,3\n1,9\n", None, "another value at t = 1"),
        ("t,R\n0,20\n1,-3\n", None, "R must be above 0"),
        ("t,x,R\n0,-5,20\n0,5,20\n1,5,9\n1,-5,3\n2,0,1\n", None, "the same points once at every time"),
    ],
)
def test_a_bad_record_is_refused(tmp_path, text, period, cause):
    (file := tmp_path / "rain.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        CanonicalSystem(Vegetation(R=file), period=period)


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: CanonicalSystem(Vegetation(rho=0)), "unless time.end"),
        (lambda: CanonicalSystem(Salvaged()), "give time.end"),
        (lambda: CanonicalSystem(Vegetation(), end=3, horizon=5), "cannot be combined"),
        (lambda: CanonicalSystem(Vegetation(R="20 - t")), "R must be above 0.* at t = "),
        (lambda: CanonicalSystem(Vegetation(elevation="x*t")), "cannot vary in time"),
        (lambda: vegfire.optimise(CanonicalSystem(Vegetation()), {"v": "1 + t", "w": 9}), "only a parameter"),
        (lambda: vegfire.steady_state(CanonicalSystem(Vegetation(R=SEASONS))), "R varies in time"),
        (lambda: vegfire.discover(CanonicalSystem(Clocked())), "depends on the time"),
        (lambda: vegfire.diagram(CanonicalSystem(Vegetation(), end=3), "R", 10, 20), "horizon finite"),
        (lambda: vegfire.canonical_path(CanonicalSystem(Vegetation(R=SEASONS)), START, "flat"), "needs steady states"),
    ],
)
def test_what_cannot_be_honoured_is_refused(work, cause):
    with pytest.raises(InputError, match=cause):
        work()


def test_a_trend_that_jumps_at_the_final_time_gives_no_empty_intervals():
    monitor = Monitor(Grading(1.0, 0.1, 17.3), lambda t: np.zeros((len(t), 1)), final=True)
    grading = monitor.grading(1500, lambda t: 1e4 * (t > 17.3 - 1e-9))
    assert np.diff(grading.knots).min() > 0
