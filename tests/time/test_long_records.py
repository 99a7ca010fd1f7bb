"""A record with a kink in every interval. The rain is synthetic."""

from dataclasses import replace

import numpy as np
import pytest

import vegfire
from vegfire.discrete import strategy
from vegfire.paths.errors import TimeEstimate
from vegfire.spacetime import whole_lu

START, DAYS_IN_MONTH = {"v": 376, "w": 9.25}, 365.25 / 12


def under_daily_rain(folder, months, land=None, **options):
    random, days = np.random.default_rng(1), np.arange(round(months * DAYS_IN_MONTH) + 1)
    rain = DAYS_IN_MONTH * random.gamma(0.7, 9, len(days)) * (random.random(len(days)) < 0.15)
    np.savetxt(
        file := folder / f"{months}.csv", np.c_[days / DAYS_IN_MONTH, rain], "%.8g", ",", header="t,R", comments=""
    )
    return vegfire.CanonicalSystem(vegfire.Vegetation(R=str(file)), land, end=months, **options)


def test_the_value_under_daily_rain_is_what_the_tax_earns(tmp_path):
    path = vegfire.optimise(under_daily_rain(tmp_path, 8, vegfire.box(0.5), intervals=300), START)
    assert path.outcome.details["time_correction"] == 0
    assert path.errors.simulation == 0
    assert path.value == pytest.approx(path.simulated, rel=2e-4)


def test_a_line_needs_no_factors_of_the_whole_path(tmp_path, monkeypatch):
    def value():
        return vegfire.optimise(under_daily_rain(tmp_path, 2, vegfire.box(3), tolerance=1e-3), START).value

    by_factors = value()
    monkeypatch.setattr(strategy, "STRATEGY", replace(strategy.STRATEGY, stiff_block_lu_unknowns=0))
    monkeypatch.delattr(whole_lu.WholeLU, "update")
    assert value() == pytest.approx(by_factors, rel=1e-6)


@pytest.mark.parametrize(
    ("intervals", "is_forced", "others_correction", "value"),
    [(900, True, 2.0, 100), (900, True, 0.9, 101), (900, False, 2.0, 101), (90, True, 2.0, 101)],
)
def test_a_correction_is_dropped_only_where_a_forcing_spoils_it(intervals, is_forced, others_correction, value):
    other = TimeEstimate(2 * intervals // 3, 100.1, 100, others_correction, False, may_be_spoilt=is_forced)
    judged = replace(other, intervals=intervals, value=100, correction=1.0).judged_by(other)
    assert judged.corrected == value
    assert judged.error >= 0.25 * (value == 100)


def test_check_counts_the_rows_of_a_record(tmp_path):
    short, long = (vegfire.check(under_daily_rain(tmp_path, x)) for x in (12, 120))
    assert long["seconds"] > 3 * short["seconds"]
    assert long["peak_mb"] > 1.5 * short["peak_mb"]
