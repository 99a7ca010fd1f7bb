"""Values by direct transcription, which forms no costate equation. They are good to 2e-5 unless said otherwise."""

import pytest
from cases.extended import LethalEdge, LinearEffort, NoClosedForm
from cases.textbook import Drifting, Porous, Schaefer, Stock
from cases.users import Pasture

import vegfire
from vegfire import CanonicalSystem, Vegetation, box
from vegfire.studies.coast import Coast

WAVE, WET = {"n": "0.5 + 0.3*sin(x)"}, {"v": 700, "w": 9}
OPEN = {"left": {"w": {"rate": 1, "outside": 0}}, "right": {"w": 9}}


def case(name, *values, accuracy=2e-5, ranks=False, **tables):
    return pytest.param(*values, accuracy, tables, id=name, marks=[pytest.mark.ranks] * ranks)


@pytest.mark.parametrize(
    ("model", "start", "value", "accuracy", "options"),
    [
        case("slope", Vegetation(R=45, elevation="-x"), WET, 2135.131, ranks=True),
        case("open sides", Vegetation(R=45), WET, 2099.26, boundary=OPEN),
        case("at rest", Stock(D=0), WAVE, 1.869802),
        case("drift", Drifting(), WAVE, 2.29487, accuracy=1e-4),
        case("porous", Porous(), WAVE, 1.875621),
        case("no closed form", NoClosedForm(), WAVE, 0.838006),
        case("singular arcs", LinearEffort(), WAVE, 1.549401),
        case("bang-bang, exact", Schaefer(eps=0), {"n": 1}, 4.427163, accuracy=2e-7, ranks=True),
        case("held", LethalEdge(), {"n": "0.8*cos(pi*x/6)"}, 1.369123, boundary={"all.n": 0}, domain=box(6, 16, 4)),
        case("coast", Coast(), {"prey": 1, "predator": 0.4}, 305.27, accuracy=1e-4),
    ],
)
def test_optimise_finds_the_reference(model, start, value, accuracy, options):
    path = vegfire.optimise(CanonicalSystem(model, **options), start)
    assert abs(path.value - value) <= path.value_error + accuracy * value
    assert path.value_error < 1e-4 * value
    assert path.target.defect == 0


def test_the_search_judges_a_start_that_a_held_side_makes_jump():
    path = vegfire.optimise(
        vegfire.CanonicalSystem(Pasture(r="0.5 + 0.3*sin(x)"), boundary={"left.n": 0.1}), {"n": 0.4}
    )
    assert [x["estimate"] for x in path.searched["leaders"]] == pytest.approx([path.value], rel=1e-3)
