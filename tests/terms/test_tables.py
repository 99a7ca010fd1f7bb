"""The tables [boundary] and [constraints]."""

import pytest
from cases.textbook import Stock

import vegfire
from vegfire.readers.study import load_study, study_from_dict

STUDY = """
[boundary]
right.w = 9
left.w = { rate = 1, outside = 2 }
"north gate".v = "1 + x^2"
[Constraints]
v = { at_least = 50, at_most = 900 }
[constraints.mean.v]
at-least = 200
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return lambda *overrides: load_study(tmp_path / "study.toml", overrides)


def test_they_are_read_and_written_back(study):
    read = study()
    assert read.boundary == {
        "right": {"w": 9},
        "left": {"w": {"rate": 1, "outside": 2}},
        "north gate": {"v": "1 + x^2"},
    }
    assert read.constraints == {"v": {"at_least": 50, "at_most": 900}, "mean": {"v": {"at_least": 200}}}
    assert study_from_dict(read.to_dict()) == read


@pytest.mark.parametrize(
    ("override", "left"),
    [
        ("boundary.left.w.rate=3", {"rate": 3, "outside": 2}),
        ("boundary.left.w={rate=3}", {"rate": 3}),
        ("boundary.left.w=4", 4),
    ],
)
def test_an_override_changes_one_key_or_replaces_a_table(study, override, left):
    assert study(override).boundary["left"] == {"w": left}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("boundary.left=3", "needs a side and a state"),
        ("boundary.left.w.rate=-1", "must be at least 0"),
        ("boundary.left.w=edge.csv", "a number or a formula"),
        ("boundary.left.w=[1,2]", "must be a number"),
        ("constraints.v=50", "is no constraint"),
        ("constraints.v.above=50", "is no constraint"),
        ("constraints.v.at_least=nan", "finite"),
    ],
)
def test_a_bad_entry_is_refused_with_its_origin(study, override, message):
    with pytest.raises(vegfire.InputError, match=f"--set .*{message}"):
        study(override)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"boundary": {"top.n": 0}}, "no side 'top'; it has left, right, all"),
        ({"boundary": {"left.m": 0}}, "no state 'm'; it has n"),
        ({"boundary": {"left.n": -1}}, "must be at least 0"),
        ({"boundary": {"right.n": "-x"}}, "boundary.right.n: '-x' must be at least 0"),
        ({"boundary": {"left.n": {"outside": 1}}}, "needs a rate"),
        ({"boundary": {"left.n": {"rates": 1}}}, "has the keys rate and outside"),
        ({"boundary": {"left.n": 0, "Left": {"N": 1}}}, "given twice"),
        ({"boundary": {"all.n": 0}, "domain": vegfire.box(6, periodic=True)}, "periodic, and so has no boundary"),
        ({"constraints": {"q": {"at_most": 1}}}, "no state, control or quantity 'q'"),
        ({"constraints": {"final.n.at_least": 0.5}}, "no final time"),
        ({"constraints": {"final.h.at_most": 0.5}, "end": 5}, "changes nothing at a single instant"),
        ({"constraints": {"total.h.at_least": 1}}, "can only be given at_most"),
        ({"constraints": {"total.h.at_most": "1 + t"}}, "is one number"),
        ({"constraints": {"n.at_most": -1}}, "n is at least 0"),
        ({"constraints": {"n.where": "x > 0"}}, "needs at_least"),
        ({"constraints": {"n": {"at_least": 0.1, "equals": 0.5}}}, "given twice"),
        ({"constraints": {"n": {"at_least": 0.1, "where": "rain.tif"}}}, "file of polygons"),
        ({"constraints": {"n": {"at_least": 0.1, "where": "x > 99"}}}, "covers none of the land"),
        ({"constraints": {"n.at_least": "log(x)"}}, "bound of floor_n"),
        ({"constraints": {"n": {"at_most": 0.5}, "mean.n": {"at_least": 0.6}}}, "cannot both be kept"),
        ({"constraints": {"n": {"at_least": 0.1}}, "boundary": {"all.n": 0}}, "holds it at 0"),
    ],
)
def test_what_does_not_fit_the_model_or_the_land_is_refused(tables, message):
    with pytest.raises(vegfire.InputError, match=message):
        vegfire.steady_state(vegfire.CanonicalSystem(Stock(), **tables))


def test_a_state_at_rest_has_no_boundary_and_harvesters_keep_no_constraint():
    with pytest.raises(vegfire.InputError, match="n does not move"):
        vegfire.CanonicalSystem(Stock(D=0), boundary={"all.n": 0})
    with pytest.raises(vegfire.InputError, match="no planner"):
        vegfire.CanonicalSystem(vegfire.PrivateVegetation(), constraints={"v": {"at_least": 1}})
