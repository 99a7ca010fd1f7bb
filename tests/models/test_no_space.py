"""Models on one node, and the quantities that models define."""

import csv

import numpy as np
import pytest
from cases.users import Cake, Mine, Pasture, Pitchfork, Saver

import vegfire
from vegfire import CanonicalSystem, InputError, ShallowLake, Vegetation, box
from vegfire.report.figures import portrait_figure
from vegfire.stack import MPI

pytestmark = pytest.mark.ranks


class Counted(Pasture):
    def quantities(self, u, p):
        return {"takings": p.price * u.E * u.n}


@pytest.mark.parametrize(
    ("model", "start", "options", "exact"),
    [
        (Cake(), {"S": 1}, {}, 6.324555),
        (Mine(), {"S": 5}, {}, 3.038413),
        (Saver(), {"k": 10}, {"end": 10, "constraints": {"k": {"at_least": 0}}}, 1.163912),
    ],
)
def test_closed_forms(model, start, options, exact):
    system = CanonicalSystem(model, box(()), **options)
    path = vegfire.optimise(system, start)
    assert len(system.points) == 1 and path.converged
    assert abs(path.value - exact) <= path.value_error + 1e-6


def test_one_state_has_its_few_steady_states_and_needs_no_diffusion():
    states = vegfire.discover(CanonicalSystem(Pitchfork()))
    assert sorted(x.defect for x in states) == [0, 0, 1]


def test_the_portrait_has_the_skiba_point_of_a_search_for_it(shared_path):
    system = CanonicalSystem(ShallowLake(), box(()))
    result = vegfire.save(shared_path / "lake", vegfire.solve(system, {"P": 0.6}))
    (point,) = result.summary["portrait"]["skiba_points"]
    found = vegfire.skiba(system, "flat", "flat2")
    assert point["value"] == pytest.approx(found.value, rel=1e-4)
    assert point["state"] == pytest.approx(found.paths[0].at(0)["P"][0], abs=2e-3)
    assert "Skiba point" in portrait_figure(result).axes[0].get_legend_handles_labels()[1]
    if MPI.COMM_WORLD.rank == 0:
        vegfire.write_report(result.folder)
        rows = list(csv.DictReader((vegfire.export(result.folder) / f"paths/{result.best.id}/path.csv").open()))
        assert "x" not in rows[0] and float(rows[0]["P"]) == pytest.approx(0.6)


def test_its_plan_is_a_guess_on_land():
    guess = vegfire.optimise(CanonicalSystem(Pasture(), box(())), {"n": 0.5})
    path = vegfire.optimise(CanonicalSystem(Pasture(r="0.5 + 0.3*sin(x)")), {"n": "0.5 + 0.3*cos(x)"}, guess=guess)
    assert path.searched["guesses"] == 1 and path.value == pytest.approx(1.532239, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: CanonicalSystem(Pasture(r="0.5 + x/10"), box(())), "varies in space"),
        (lambda: CanonicalSystem(Pasture(), box(()), boundary={"left.n": 0}), "space"),
        (lambda: box((), cells=4), "domain.cells needs space"),
        (lambda: vegfire.optimise(CanonicalSystem(Pasture(), box(())), {"n": "0.5 + x/10"}), "varies in space"),
        (lambda: vegfire.steady_state(CanonicalSystem(Vegetation(), box(())), "mode:3"), "no cosine modes"),
    ],
)
def test_what_needs_space_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("size", [(), (6,), (6, 2)])
def test_quantities_are_fields_like_any(size, shared_path):
    system = CanonicalSystem(Counted(price="1 + 0.2*cos(x)" if size else 1.2), box(size), end=5, tolerance=1e-3)
    stored = vegfire.save(shared_path / "plan", vegfire.optimise(system, {"n": 0.5})).best
    fields, price = stored.at(stored.times[3]), 1 + 0.2 * np.cos(system.points[:, 0])
    assert fields["takings"] == pytest.approx(price * fields["E"] * fields["n"])


def test_vegetation_reports_its_harvest():
    fields = vegfire.steady_state(CanonicalSystem(Vegetation())).fields
    assert fields["harvest"] == pytest.approx(fields["v"] ** 0.3 * fields["E"] ** 0.7)


def test_a_quantity_cannot_take_the_name_of_another_field():
    class Twice(Pasture):
        def quantities(self, u, p):
            return {"n": u.E}

    with pytest.raises(InputError, match="the name of another field"):
        CanonicalSystem(Twice())
