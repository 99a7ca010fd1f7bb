"""Sweeps of `optimise`, against single runs and closed forms."""

import pytest
from cases.users import Pasture, Saver

import vegfire
from vegfire import CanonicalSystem, InputError, ShallowLake, box
from vegfire.policy import sweep as sweeping

pytestmark = pytest.mark.ranks
RICH, START = "0.5 + 0.3*sin(x)", {"n": "0.5 + 0.3*cos(x)"}


def is_as_optimised(row, system, start):
    path = vegfire.optimise(system, start)
    return abs(row["value"] - path.value) <= row["value_error"] + path.value_error


def test_each_row_is_what_a_single_run_finds():
    rows = vegfire.sweep(CanonicalSystem(Pasture(r=RICH)), "PRICE", [1.2, 0.8, 1.0, 1.1], START)
    assert [row["parameter"] for row in rows] == [0.8, 1.0, 1.1, 1.2]
    assert rows[1]["value"] == pytest.approx(1.532239, rel=1e-4)
    assert rows[1]["sensitivities"]["price"] == pytest.approx(2.1111, rel=1e-3)
    assert is_as_optimised(rows[2], CanonicalSystem(Pasture(r=RICH, price=1.1)), START)
    assert {rows[1]["found_from"], rows[2]["found_from"]} <= {"below", "above"}
    assert all(row["converged"] and not row["jumps"] for row in rows)
    assert [row["simulated"] for row in rows] == pytest.approx([row["value"] for row in rows], rel=1e-3)


def test_the_policy_jumps_at_the_skiba_point():
    system, starts = CanonicalSystem(ShallowLake(), box(())), [0.45, 0.6, 0.75, 0.9, 1.05]
    rows = vegfire.sweep(system, "start.P", starts)
    assert [row["jumps"] for row in rows] == [False, False, False, True, False]
    assert [row["best"]["id"] for row in rows] == ["flat"] * 3 + ["flat2"] * 2
    assert rows[2]["from_above"] < rows[2]["value"] - 0.1
    assert all(is_as_optimised(row, system, {"P": row["parameter"]}) for row in rows[2:4])


def test_the_final_time_in_two_dimensions():
    def system(end):
        return CanonicalSystem(Pasture(r=RICH), box([6, 2]), end=end, tolerance=1e-3)

    rows = vegfire.sweep(system(5), "time.end", [10, 15, 20], START)
    assert rows[2]["value"] == pytest.approx(0.952577, rel=1e-3)
    assert is_as_optimised(rows[1], system(15), START)


@pytest.mark.long
def test_a_bound_that_the_start_violates_leaves_its_row_empty():
    system = CanonicalSystem(Saver(), box(()), end=10, constraints={"k": {"at_least": 0}})
    rows = vegfire.sweep(system, "constraints.k.at_least", [0, 1, 11], {"k": 10})
    assert rows[0]["value"] == pytest.approx(1.163912, rel=1e-4)
    assert rows[1]["value"] < rows[0]["value"] and rows[1]["constraints"]
    assert rows[2]["value"] is None and "the start violates" in rows[2]["status"]


def test_a_sweep_resumes(shared_path, monkeypatch):
    def run(start):
        return vegfire.sweep(CanonicalSystem(Pasture(), box(()), checkpoints=shared_path), "r", [0.4, 0.5], start)

    first, solved, best_plan = run({"n": 0.3}), [], sweeping.best_plan
    monkeypatch.setattr(sweeping, "best_plan", lambda *x, **y: solved.append(1) or best_plan(*x, **y))
    assert [row["value"] for row in run({"n": 0.3})] == [row["value"] for row in first]
    assert not solved
    assert run({"n": 0.6})[0]["value"] > first[0]["value"]


@pytest.mark.parametrize(
    ("key", "values", "message"),
    [
        ("r", [0.4, 0.5], "r is a formula or a file"),
        ("prize", [1, 2], "did you mean 'price'"),
        ("D", [0.1, -1], "D must be at least 0"),
        ("time.end", [10, 0], "time.end must be above 0"),
        ("time.ende", [10], "did you mean end"),
        ("model", [1], "must be a name"),
        ("price", [], "no values"),
        ("price", [float("nan")], "must be a finite number"),
        ("constraints.m.at_least", [0.1], "m"),
    ],
)
def test_what_cannot_be_swept_is_refused(key, values, message):
    with pytest.raises(InputError, match=message):
        vegfire.sweep(CanonicalSystem(Pasture(r=RICH)), key, values, START)
