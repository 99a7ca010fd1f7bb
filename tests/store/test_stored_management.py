"""A managed plan and its risk, as format 1 stores them. Their inputs were synthetic."""

import csv
import shutil
from pathlib import Path

import pytest

import vegfire

STORED = Path(__file__).parent / "management"


def test_a_managed_plan_opens_and_can_be_carried_out(tmp_path):
    best = vegfire.load(folder := shutil.copytree(STORED / "managed", tmp_path / "plan")).best
    assert best.value == pytest.approx(116.5619, abs=1e-4)
    assert "Until 2021-03-01" in vegfire.write_report(folder).read_text()
    with (vegfire.export(folder) / "decisions.csv").open() as file:
        assert [float(x["E"]) for x in csv.DictReader(file)][2:] == pytest.approx([41.7, 41.7], abs=0.05)
    system = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box(4), end=4)
    again = vegfire.simulate(system, {"v": 300, "w": 9.6}, "effort", best)
    assert again.value == pytest.approx(best.value, abs=best.record["value_error"] + again.value_error)


def test_its_risk_opens(tmp_path):
    folder = shutil.copytree(STORED / "risk", tmp_path / "risk")
    assert "Worst tenth" in vegfire.write_report(folder).read_text()
    with (vegfire.export(folder) / "scenarios.csv").open() as file:
        assert [float(x["value_decisions"]) for x in csv.DictReader(file)] == pytest.approx(
            [114.335, 118.799], abs=1e-3
        )
