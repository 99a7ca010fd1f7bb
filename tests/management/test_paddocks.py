"""From an outline, paddocks and a dated record to the table and its risk, by the commands. All data are synthetic."""

import csv
import json
import signal

import pytest
from conftest import Command
from scipy.io import netcdf_file

pyogrio, shapely = pytest.importorskip("pyogrio"), pytest.importorskip("shapely")

SMALL = ["--set", "domain.unit=500", "--set", "time.end=24", "--set", "tolerance=1e-2"]
DRAWN = [
    "--plan",
    "plan",
    "--policies",
    "decisions",
    "--set",
    'scenarios.R={resample="ranch-rain.csv",block=12,count=8}',
]
DRY = """
tolerance = 1e-3
domain = { outline = "ranch.geojson", unit = 160 }
time = { start = 2021-01-01, unit = "month" }
parameters.R = { file = "ranch-rain.csv", after = "mean" }
start = { v = 250, w = 9.6 }
management = { zones = "ranch-paddocks.geojson", every = 12 }
"""
NAMES = ["Creek", "Hill", "Pan", "<b>=North"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    command = Command(tmp_path_factory.mktemp("paddocks"))
    command("new", "paddocks")
    file = command.folder / "ranch-paddocks.geojson"
    file.write_text(file.read_text().replace("North", NAMES[-1]))
    command.summary = command.json("optimise", "paddocks.toml", *SMALL, "--out", "plan", ranks=2)
    return command


def rows(file):
    return list(csv.DictReader(file.read_text().splitlines()))


def test_the_decisions_speak_in_names_and_dates(run):
    best = run.summary["best"]
    assert [x["zone"] for x in best["decisions"]] == 2 * NAMES
    assert [x["to_date"] for x in best["decisions"][::4]] == ["2022-01-01", "2023-01-01"]
    assert run.summary["baselines"]["uniform"] < best["value"] < run.summary["baselines"]["unrestricted"]


def test_the_page_opens_with_the_table(run):
    run("report", "plan")
    page = (run.folder / "plan/report.html").read_text()
    assert page.index("Until 2022-01-01") < page.index("figures/zones.pdf") < page.index("<table>") < page.index("<ul>")
    assert "known in advance" in page and "&lt;b&gt;=North" in page and "<b>" not in page


def test_the_table_is_exported_alone(run):
    run("export", "plan", "--formats", "table", "--out", "table")
    assert sum(x.stat().st_size for x in (run.folder / "table").iterdir()) < 1e6
    table = rows(run.folder / "table/decisions.csv")
    assert [float(x["E"]) for x in table] == [x["E"] for x in run.summary["best"]["decisions"]]
    about, _, shapes, columns = pyogrio.raw.read(run.folder / "table/decisions.gpkg")
    fields, areas = dict(zip(about["fields"], columns, strict=True)), shapely.area(shapely.from_wkb(shapes))
    assert about["crs"] == "EPSG:4326" and list(fields["zone"]) == 2 * NAMES
    assert 2 * areas / areas.sum() == pytest.approx(fields["area_share"], abs=0.01), "the mesh straightens fences"
    given = pyogrio.raw.read(run.folder / "ranch-paddocks.geojson")[2]
    assert shapely.contains(shapely.from_wkb(given), shapely.point_on_surface(shapely.from_wkb(shapes[:4]))).all()


def test_netcdf_has_dates(run):
    run("export", "plan", "--formats", "netcdf", "--times", 0, 14, "--out", "grid")
    with netcdf_file(run.folder / "grid/result.nc", mmap=False) as file:
        assert file.variables["time"].units == b"days since 2021-01-01" and list(file.variables["time"][:]) == [0, 424]
    run("export", "plan", "--formats", "excel", status=2)
    assert "excel" in run.stderr


@pytest.mark.long
def test_risk_is_the_same_on_two_ranks_and_resumes(run):
    whole = run.json("risk", *DRAWN, "--out", "whole", ranks=2)["policies"]["decisions"]["values"]
    with run.start("risk", *DRAWN, "--out", "risk") as process:
        next(line for line in process.stderr if "scenario 2 of" in line)
        process.send_signal(signal.SIGKILL)
    resumed = run.json("risk", *DRAWN, "--out", "risk")["policies"]["decisions"]["values"]
    assert "scenario 1 of" not in run.stderr and resumed == pytest.approx(whole, rel=1e-12) and len(set(whole)) > 4
    run("report", "risk")
    assert "Worst tenth" in (run.folder / "risk/report.html").read_text()
    run("export", "risk")
    assert [float(x["value_decisions"]) for x in rows(run.folder / "risk/export/scenarios.csv")] == resumed
    assert json.loads((run.folder / "risk/summary.json").read_text())["planned_value"] == run.summary["best"]["value"]


@pytest.mark.long
def test_dry_paddocks_for_ever_where_momentum_throws_the_flow_off(run):
    (run.folder / "dry.toml").write_text(DRY)
    found = run.json("optimise", "dry.toml", "--no-figures", "--out", "dry", ranks=2)
    assert found["best"]["converged"] and found["best"]["value"] > 387.5 - found["best"]["value_error"]
    assert found["baselines"]["unrestricted"] > 443.6 - found["baselines"]["unrestricted_error"]
