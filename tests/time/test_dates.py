"""Dated records, as people save them. All data are synthetic."""

import datetime

import numpy as np
import pytest

from vegfire import CanonicalSystem, InputError, Vegetation
from vegfire.readers.calendar import Calendar
from vegfire.readers.study import load_study

MONTHS = [datetime.date(2011 + k // 12, 1 + k % 12, 1) for k in range(24)]
RAIN = [round(20 + 12 * np.sin(k) + k / 4, 1) for k in range(24)]
DAYS = [datetime.date(2011, 1, 1) + datetime.timedelta(k) for k in range(59)]


def table(header, spelling, separator=",", dates=MONTHS, values=RAIN, titles=""):
    rows = (f"{x:{spelling}}{separator}{y}" for x, y in zip(dates, values, strict=False))
    return titles + "\n".join([header, *rows]) + "\n"


def forcing(folder, text, start="2011-01-01", unit="month", **options):
    (file := folder / "rain.csv").write_text(text)
    model = Vegetation(R={"file": file, **options})
    return CanonicalSystem(model, start_date=start, time_unit=unit).problem.parameters.forcing


def at(found, times):
    return found.mixer("R", np.zeros((1, 1)))(np.array(times, float), None)[:, 0]


MONTH_ENDS = [(x + datetime.timedelta(31)).replace(day=1) - datetime.timedelta(1) for x in MONTHS]
SPELLINGS = {
    "ISO": table("date,precip", "%Y-%m-%d"),
    "months": table("Month,Rain (mm)", "%Y-%m"),
    "xarray": table("time,lat,lon,pr", "%Y-%m-%d 12:00:00,40.8,-104.7", dates=MONTH_ENDS),
    "with a zone": table("time,tp", "%Y-%m-16T00:00:00Z"),
    "columns": table("year,month,precip", "%Y,%-m"),
    "named months": table("YEAR\tMO\tPRCP", "%Y\t%b", "\t", titles="Station 7, monthly totals by year\n\n"),
    "spaces": table("year month day rr", "%Y %m %d", " "),
    "day of the year": table("YEAR,DOY,PRECTOT", "%Y,%j"),
    "compact": table("DATE|PRCP", "%Y%m%d", "|"),
    "German": table("Datum;Regen", "%d.%m.%Y", ";").replace(".0\n", "\n"),
    "British": table("Date,Rainfall", "%d/%m/%Y", titles="Date exported: 2024\n"),
    "American": table("Date,Rainfall", "%-m/%-d/%Y"),
    "spreadsheet": table("Date,Rain", "%d-%b-%Y"),
    "in words": table("Date,Rain", '"%B %-d, %Y"'),
    "beside a temperature": table("date,T,R", "%Y-%m-%d,7"),
    "beside remarks": table("date,Quality,Rain", "%Y-%m-%d,checked"),
    "newest first": table("date,precip", "%Y-%m-%d", dates=MONTHS[::-1], values=RAIN[::-1]),
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_each_spelling_gives_the_same_rain_for_each_whole_month(tmp_path, text):
    found = forcing(tmp_path, text)
    assert at(found, np.arange(24) + 0.01) == pytest.approx(RAIN)
    assert at(found, np.arange(24) + 0.99) == pytest.approx(RAIN)


@pytest.mark.parametrize(
    ("header", "options", "rates", "words"),
    [
        ("date,precip", {}, [62, 56], "the total of its day"),
        ("date,precip", {"as": "rate"}, [2, 2], "a rate that holds for its day"),
        ("date,level", {}, [2, 2], "a rate"),
        ("date,level", {"as": "total", "scale": 0.5, "offset": 1}, [32, 29], "the total"),
    ],
)
def test_a_daily_row_is_a_total_or_a_rate(tmp_path, header, options, rates, words):
    found = forcing(tmp_path, table(header, "%Y-%m-%d", dates=DAYS, values=[2] * 59), **options)
    assert at(found, [0.5, 1.5]) == pytest.approx(rates)
    assert words in found.notes()[0]


@pytest.mark.parametrize(("after", "later"), [("hold", RAIN[-1]), ("mean", np.mean(RAIN)), ("repeat", RAIN[2])])
@pytest.mark.parametrize("text", [SPELLINGS["ISO"], table("t,R", "", dates=np.arange(24) + 0.5)], ids=["dates", "t"])
def test_after_its_end(tmp_path, text, after, later):
    assert at(forcing(tmp_path, text, after=after), [23.5, 50.5]) == pytest.approx([RAIN[-1], later])


@pytest.mark.parametrize("after", ["hold", "mean"])
def test_holding_a_dry_month_is_warned_of(tmp_path, caplog, after):
    forcing(tmp_path, table("date,precip", "%Y-%m", values=[*RAIN[:-1], 3]), after=after)
    assert ("far from its mean" in caplog.text) == (after == "hold")


@pytest.mark.parametrize(
    ("start", "options", "first"),
    [
        ("2012-03-01", {}, 14),
        ("2020-01-01", {"from": "2011-06-01"}, 5),
        ("1990-04-01", {"from": "any"}, 3),
        (None, {}, 0),
    ],
)
def test_which_date_is_the_start(tmp_path, start, options, first):
    assert at(forcing(tmp_path, SPELLINGS["ISO"], start, **options), [0.5]) == pytest.approx(RAIN[first])


@pytest.mark.parametrize("text", [SPELLINGS["ISO"], table("t,R", "", dates=np.arange(24) + 0.5)], ids=["dates", "t"])
def test_drawn_blocks_are_whole_years_of_the_record(tmp_path, text):
    years = at(forcing(tmp_path, text, block=12, draw=3), np.arange(240) + 0.5).reshape(20, 12)
    assert {tuple(x) for x in years.round(6)} == {tuple(RAIN[:12]), tuple(RAIN[12:])}


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (table("date,rain", "%Y-%m", dates=MONTHS[:5] + MONTHS[6:]), {}, "line 7: the row for 2011-06 is missing"),
        (table("date,rain", "%d/%m/%Y", dates=MONTHS[:9]), {}, "the day or the month first"),
        (table("date,rain", "%d/%m/%y"), {}, "with its century"),
        (table("date,rain", "", dates=range(40544, 40560)), {}, "a spreadsheet's number"),
        (table("date,rain", "%Y-%m-31"), {}, "line 3: .2011-02-31. is no date"),
        (table("date,rain", "%Y-%m", values=[1, "NA", 3]), {}, "line 3: R is .NA., which is no data"),
        (table("date,rain", "%Y"), {}, "another value at 2011-01-01"),
        (table("date,rain,snow", "%Y-%m,1"), {}, "no column R"),
        (table("date,rain,snow", "%Y-%m,NA"), {}, "no column R"),
        (table("date,rain,snow", "%Y-%m,3 mm"), {}, "no column R"),
        ("year,Jan,Feb,Mar\n2011,1,2,3\n", {}, "a column for each month"),
        (SPELLINGS["ISO"], {"column": "snow"}, "no column snow"),
        (SPELLINGS["ISO"], {"start": "2005-01-01"}, "runs from 2011-01-01 to 2012-12-31"),
        (SPELLINGS["ISO"], {"start": None, "unit": None}, "give time.unit"),
        (SPELLINGS["ISO"], {"unit": None}, "time.start needs time.unit"),
        (SPELLINGS["ISO"], {"after": "stop"}, "hold, mean or repeat"),
        (SPELLINGS["ISO"], {"scales": 2}, "no option .scales."),
        (SPELLINGS["ISO"], {"block": 18}, "fewer than two whole blocks"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, text, options, cause):
    with pytest.raises(InputError, match=cause):
        forcing(tmp_path, text, **options)


@pytest.mark.parametrize("unit", ["day", "week", "month", "year"])
def test_times_and_dates_are_inverses(unit):
    calendar, times = Calendar(unit, "2011-03-15"), np.random.default_rng(0).uniform(0, 300, 50)
    assert calendar.times(calendar.dates(times)) == pytest.approx(times, abs=2e-5)
    assert calendar.label(0) == "2011-03-15"


def test_a_study_takes_a_date_and_a_records_options(tmp_path):
    (file := tmp_path / "study.toml").write_text(
        '[time]\nstart = 2011-01-01\nunit = "Months"\n[parameters]\nR = { file = "a b.csv", column = "mm/d", scale=2}'
    )
    study = load_study(file)
    assert (study.time.start, study.time.unit) == ("2011-01-01", "month")
    assert study.parameters["R"] == f'{tmp_path}/a b.csv:column="mm/d",scale=2'


def test_a_map_takes_a_scale_and_an_offset(tmp_path):
    (file := tmp_path / "map.csv").write_text("x,feet,other\n-5,1,0\n5,3,0\n")
    system = CanonicalSystem(Vegetation(R={"file": file, "column": "feet", "scale": 2, "offset": 20}))
    assert system.problem.parameters.maps["R"].at(np.array([[-5.0], [5]])).ravel() == pytest.approx([22, 26])
