"""What programs may rely on. A name or an argument can be added here, but none can be taken away."""

import inspect

import pytest

import vegfire

SEARCH = "budget depth points seed"
ARGUMENTS = {
    "Parameter": "default above at_least below",
    "State": "typical lower costate label unit",
    "Control": "lower upper on label unit",
    "box": "size cells degree periodic unit",
    "mesh": "path degree unit crs",
    "outline": "path unit degree sides crs",
    "check": "system start out",
    "CanonicalSystem": "model domain tolerance intervals horizon method time_slabs comm checkpoints assembly defect "
    "boundary constraints period end start_date time_unit management",
    "from_study": "path overrides",
    "steady_state": "system source",
    "discover": f"system guesses {SEARCH} seconds extinct",
    "optimise": "system start seconds seed guess refine",
    "solve": "system start budget depth points seconds seed guess refine",
    "continuation": "system start vary low high direction at",
    "diagram": "system vary low high start at depth points budget seed second",
    "dispersion": "system",
    "canonical_path": "system start target",
    "ranked_paths": "system start targets",
    "best_path": "system start targets",
    "skiba": "system first second targets",
    "policy_map": f"system vary values {SEARCH}",
    "sweep": "system vary values start seconds seed guess",
    "compare": f"system start {SEARCH}",
    "converge": "system start target levels",
    "simulate": "system start policy path",
    "risk": "system plan scenarios start replan policies seed",
    "save": "folder results overwrite",
    "load": "folder",
    "write_report": "folder out plots",
    "export": "folder out times formats",
}
CLASSES = "InputError SolverError Model Vegetation PrivateVegetation OpenAccessVegetation ShallowLake Pollution"


def test_the_public_names_are_these():
    assert set(vegfire.__all__) == {*ARGUMENTS, *CLASSES.split()}
    assert all(inspect.isclass(getattr(vegfire, name)) for name in CLASSES.split())


@pytest.mark.parametrize("name", ARGUMENTS)
def test_the_arguments_stay(name):
    promised = ARGUMENTS[name].split()
    assert [x for x in promised if x not in inspect.getdoc(getattr(vegfire, name)).partition("Args:")[2]] == []
    assert list(inspect.signature(getattr(vegfire, name)).parameters)[: len(promised)] == promised
