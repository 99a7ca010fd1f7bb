"""One folder of checkpoints may serve many problems, and none gets another's answer."""

import pytest

import vegfire
from vegfire import CanonicalSystem, Vegetation, box


class Dearer(Vegetation):
    def profit(self, u, p):
        return super().profit(u, p) - 0.01 * u.v


Dearer.__name__ = Dearer.__qualname__ = "Vegetation"


@pytest.mark.ranks
def test_another_domain_with_as_many_nodes(shared_path):
    systems = [CanonicalSystem(Vegetation(), box([size], [14], 4), checkpoints=shared_path) for size in (10.0, 11.0)]
    assert [vegfire.steady_state(x, "mode:3").value for x in systems] == pytest.approx([481.170, 487.993], abs=1e-3)


def test_other_equations_and_a_map_whose_file_has_changed(tmp_path):
    def value(model, **kept):
        return vegfire.steady_state(CanonicalSystem(model, box([10.0], [14], 4), **kept), "mode:3").value

    first, table = value(Vegetation(), checkpoints=tmp_path), tmp_path / "price.csv"
    assert value(Dearer(), checkpoints=tmp_path) == pytest.approx(value(Dearer()))
    assert value(Dearer()) < first - 10
    for slope in (0.005, 0.01):
        table.write_text(f"x,p\n-5,{1.1 - slope}\n5,{1.1 + slope}\n")
        assert value(Vegetation(p=str(table)), checkpoints=tmp_path) == pytest.approx(value(Vegetation(p=str(table))))


def test_another_budget_or_seed(tmp_path):
    def system(**kept):
        return CanonicalSystem(Vegetation(), box(5.0), **kept)

    for search in ({"budget": 0}, {"budget": 12}, {"budget": 12, "seed": 1}):
        kept, fresh = (vegfire.discover(x, depth=0, **search) for x in (system(checkpoints=tmp_path), system()))
        assert [(x.origin, x.value) for x in kept] == [(x.origin, pytest.approx(x.value)) for x in fresh]
    rows = [vegfire.policy_map(system(checkpoints=tmp_path), "R", [20], budget=0, depth=d) for d in (0, 1)]
    assert len(rows[1][0]["paths"]) > len(rows[0][0]["paths"])


@pytest.mark.ranks
def test_another_start_with_the_same_means(shared_path):
    def system(**kept):
        return CanonicalSystem(Vegetation(), box(20.0), tolerance=1e-3, **kept)

    starts = [{"v": f"220 + 200*exp(-(x - {x})^2)", "w": 9.6} for x in (3, -3)]
    first, second = (vegfire.optimise(system(checkpoints=shared_path), x) for x in starts)
    assert len(list(shared_path.rglob("ascent-*.npz"))) == 2
    assert second.at(5)["v"] == pytest.approx(vegfire.optimise(system(), starts[1]).at(5)["v"])
    assert second.value == pytest.approx(first.value, rel=1e-3)
