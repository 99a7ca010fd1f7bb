"""dJ/dp by the envelope theorem, against differences of solves."""

import csv
from functools import partial

import numpy as np
import pytest
from cases.users import LinearHarvest, Pasture

import vegfire
from vegfire import CanonicalSystem, Control, Vegetation, box

pytestmark = pytest.mark.ranks
RICH, START = "0.5 + 0.3*sin(x)", {"n": "0.5 + 0.3*cos(x)"}
WAVY = {"v": "300*(1 + 0.2*sin(x))", "w": 9.3}
slow = partial(pytest.param, marks=pytest.mark.long)


class Leased(Pasture):
    """A bound and a salvage value that hold parameters."""

    parameters = Pasture.parameters | {"most": 0.2, "resale": 0.4}
    controls = {"E": Control(0, "most")}

    def salvage(self, u, p):
        return p.resale * u.n


def moved(system, name, step):
    given = system.model.values[name]
    model = system.model.replace(**{name: f"{given} + {step}" if isinstance(given, str) else given + step})
    return system.for_model(model, system.comm)


def test_the_values_of_direct_transcription():
    path = vegfire.optimise(CanonicalSystem(Pasture(r=RICH)), START)
    assert path.sensitivities == pytest.approx({"r": 2.2253, "price": 2.1111, "D": 0.07194, "rho": -31.791}, rel=1e-3)
    assert path.elasticities["rho"] == pytest.approx(-31.791 * 0.05 / 1.532239, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "start", "options", "names"),
    [
        slow(Pasture(r=RICH), START, {"end": 20, "constraints": {"mean.n.at_most": 0.55}}, ["r", "price", "rho"]),
        slow(Pasture(r=f"{RICH} + 0.3*sin(2*pi*t/10)"), START, {"period": 10}, ["r", "rho"]),
        (Pasture(r="0.5 + 0.3*sin(x)*exp(-t/5)", D="0.1 + 0.05*cos(x)"), START, {}, ["r", "D"]),
        (Leased(r=RICH), START, {"end": 8}, ["most", "resale", "rho"]),
        slow(Vegetation(R=26, elevation="x/2", d1="0.06 + 0.002*x"), WAVY, {"end": 30}, ["runoff", "d1", "d2"]),
        slow(LinearHarvest(R=26), WAVY, {"end": 30, "tolerance": 1e-3}, ["p"]),
    ],
    ids=["constraint", "seasons", "maps", "salvage", "slope", "linear"],
)
def test_against_differences_of_solves(model, start, options, names):
    system = CanonicalSystem(model, **options)
    path = vegfire.optimise(system, start)
    assert all(x["binds"] for x in path.constraints.values())
    for name in names:
        step = 0.003 * system.problem.parameters[name]
        up, down = (vegfire.optimise(moved(system, name, x), start, guess=path).value for x in (step, -step))
        assert path.sensitivities[name] == pytest.approx((up - down) / (2 * step), rel=1e-3)


def test_a_steady_state_is_a_start_that_is_held():
    system = CanonicalSystem(Pasture(r=RICH))
    state = vegfire.steady_state(system)
    start = {"n": state.fields["n"]}
    for name, step in (("r", 0.005), ("rho", 0.0003)):
        up, down = (vegfire.optimise(moved(system, name, x), start).value for x in (step, -step))
        assert state.sensitivities[name] == pytest.approx((up - down) / (2 * step), rel=1e-3)
    assert vegfire.canonical_path(system, state, state).sensitivities == state.sensitivities
    assert vegfire.steady_state(CanonicalSystem(vegfire.PrivateVegetation(R=130))).sensitivities is None


def test_a_map_says_what_a_local_change_is_worth(shared_path):
    land, bump = box([4, 3], [8, 6], 3), "exp(-(x - 1)^2 - y^2)"
    system = CanonicalSystem(Pasture(r=RICH), land, end=10, time_slabs=1)
    result = vegfire.save(shared_path, path := vegfire.optimise(system, START))
    maps, (x, y) = result.best.sensitivity_maps, result.points.T
    assert list(maps) == ["r", "price", "D"]
    for name, size in (("r", 0.02), ("D", 0.005)):
        assert result.weights @ maps[name] == pytest.approx(path.sensitivities[name])
        models = (system.model.replace(**{name: f"{system.model.values[name]} + {k}*{bump}"}) for k in (size, -size))
        up, down = (vegfire.optimise(system.for_model(m, system.comm), START, guess=path).value for m in models)
        worth = result.weights @ (maps[name] * np.exp(-((x - 1) ** 2) - y**2))
        assert worth == pytest.approx((up - down) / (2 * size), rel=1e-2)
    if system.comm.rank == 0:
        with (vegfire.export(shared_path) / "paths/optimised/sensitivities.csv").open() as file:
            assert [float(row["price"]) for row in csv.DictReader(file)] == maps["price"].tolist()
        assert "largest elasticities of J are those to price" in vegfire.write_report(shared_path).read_text()


def test_no_map_is_given_where_a_bump_would_act_through_its_slope(shared_path):
    state = vegfire.steady_state(CanonicalSystem(Vegetation()))
    maps = vegfire.save(shared_path, state).states["flat"].sensitivity_maps
    assert set(state.sensitivities) - set(maps) == {"rho", "elevation"}
