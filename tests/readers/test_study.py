import json
import pickle
import random
import re
from contextlib import suppress
from pathlib import Path

import pytest

from vegfire.errors import InputError
from vegfire.readers.study import (
    MAX_STUDY_BYTES,
    DomainSettings,
    SearchSettings,
    SolverSettings,
    Study,
    TimeSettings,
    load_study,
    study_from_dict,
)

TEXT = """\
model = "shallow-lake"  # S\u00fcd's "lake" [1
tolerance = 1e-3
start = "mode:3,2"
[parameters]
D = 0.5
b = "0.6 + 0.01*x"
[domain]
size = [
  10,  # metres
  8.5,
]
cells = 40
periodic = true
[time]
intervals = 24
[solver]
time_slabs = 2
method = "direct"
[search]
depth = 0
"""
STUDY = Study(
    "shallow-lake",
    1e-3,
    "mode:3,2",
    {"D": 0.5, "b": "0.6 + 0.01*x"},
    DomainSettings(size=(10.0, 8.5), cells=(40, 40), periodic=(True, True)),
    TimeSettings(intervals=24),
    SolverSettings("direct", 2),
    SearchSettings(depth=0),
)


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text, *overrides, encoding="utf-8", name="study.toml"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(text.encode(encoding))
        return load_study(Path(name), overrides)

    return load


def test_defaults(load):
    assert load_study(None) == load("") == Study()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(load, encoding):
    assert load(TEXT.replace("\n", "\r\n"), encoding=encoding) == STUDY


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[domain]", "  [ Domain ]"),
        ("cells", '" CELLS "'),
        ("time_slabs", "Time Slabs"),
        ("true", "TRUE"),
        ('"direct"', "\u201cDirect\u201d"),
        (" = ", "\u00a0=\u00a0"),
        ("0.5", '" 0.5"'),
        ("24", "24.0"),
        ("mode:3,2", "Mode: 3, 2"),
        ('"0.6 + 0.01*x"', '"""\n0.6 + \\\n  0.01*x"""'),
    ],
)
def test_spellings(load, old, new):
    assert load(TEXT.replace(old, new)) == STUDY


def test_inline_tables_and_dotted_keys(load):
    study = load("domain = {size = 10, cells = [5]}\ntime.horizon = 50")
    assert (study.domain, study.time.horizon) == (DomainSettings((10.0,), (5,)), 50.0)


def test_origins(load):
    study = load(TEXT, "R=-1")
    assert study.origin("parameters.b") == "study.toml, line 6"
    assert study.origin("domain.cells") == "study.toml, line 12"
    assert study.origin("parameters.R") == "--set R=-1"
    assert study.origin("time.horizon") == ""


def test_overrides(load):
    study = load(TEXT, "D=1", "parameters.d=x > 0", "Model=pollution", "domain.cells=[3, 4]", "start=flat", "D=2")
    assert list(study.parameters.items()) == [("b", "0.6 + 0.01*x"), ("d", "x > 0"), ("D", 2.0)]
    assert (study.model, study.start, study.domain.cells) == ("pollution", "flat", (3, 4))


def test_mesh_and_box_replace_each_other(load, tmp_path):
    assert load(TEXT, "domain.mesh=a.msh").domain == DomainSettings(mesh=str(tmp_path / "a.msh"))
    assert load('[domain]\nmesh = "a.msh"\ndegree = 3', "domain.cells=5").domain == DomainSettings(cells=(5,), degree=3)


def test_paths(load, tmp_path):
    text = r"""
    model = "own.py:Own"
    start = '..\run:s1'
    domain.mesh = "land\\paddock.msh"
    parameters.R = "maps\rain.CSV"
    """
    study = load(text, r"p=maps\price.csv", name="farm/study.toml")
    assert study.model == f"{tmp_path}/farm/own.py:Own"
    assert study.start == f"{tmp_path}/run:s1"
    assert study.domain.mesh == f"{tmp_path}/farm/land/paddock.msh"
    assert study.parameters == {"R": f"{tmp_path}/farm/maps/rain.CSV", "p": f"{tmp_path}/maps/price.csv"}
    assert study_from_dict(study.to_dict()) == study


def test_round_trips(load):
    study = load(TEXT)
    data = study.to_dict()
    assert data["time"] == {"intervals": 24}
    assert json.loads(json.dumps(data)) == data
    assert study_from_dict(data) == study
    assert pickle.loads(pickle.dumps(study)).origin("model") == "study.toml, line 1"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\ntolerence = 1", "line 2: unknown key 'tolerence'; did you mean tolerance?"),
        ("[domian]", "line 1: unknown section 'domian'; did you mean [domain]?"),
        ("[domain]\ncell = 3", "line 2: unknown key 'cell' in [domain]; did you mean cells?"),
        ("[time]\ndegree = 3", "it belongs in [domain]"),
        ("[search]\nstart = 'flat'", "it belongs at the top"),
        ("R = 3", "model parameters go in [parameters]"),
        ("time = 3", "is a section"),
        ("[time]\nhorizon = 1\nHorizon = 2", "line 3: time.horizon is given twice (first in study.toml, line 2)"),
        ("tolerance = nan", "must be a finite number, not nan"),
        ("tolerance = 1", "above 0 and below 1"),
        ("tolerance = 0,001", "write decimals with a point"),
        ("tolerance =", "it is missing"),
        ("tolerance: 1", "expected key = value"),
        ("model = lake", "in quotes"),
        ("model = 'lake", "closing quote"),
        ("model = 'own.py'", "FILE.py:CLASS"),
        ("start = 'mode:x'", "must be flat, mode:3"),
        ("domain.size = [1, 2\ntime.horizon = 1", "line 1: cannot read the value of 'domain.size'"),
        ("domain.size = [1, 2, 3]", "1 or 2 entries"),
        ("domain.size = -1", "must be above 0, not -1"),
        ("domain.size = 1\ndomain.cells = [2, 2]", "line 2: domain.cells has 2 entries, but domain.size has 1"),
        ("domain.size = [1, 1]\ndomain.cells = 5000", "line 2: domain.cells asks for 25,000,000 cells"),
        ("domain.cells = 2.5", "whole number"),
        ("domain.degree = true", "must be a number, not true"),
        ("domain.degree = 13", "from 1 to 12"),
        ("domain.periodic = 1", "true or false"),
        ("domain.size = 1\ndomain.mesh = 'a'", "line 2: domain.mesh cannot be combined with domain.size"),
        (r"domain.mesh = 'C:\a.msh'", "Windows drive"),
        ("time.intervals = 3", "from 4 to 20,000"),
        ("solver.method = 'drect'", "did you mean direct?"),
        ("parameters.R = -inf", "parameters.R must be a finite number"),
        ("parameters.R = [1]", "a number, a formula or a CSV file, not a list"),
        ("parameters.R = '1 + z'", "unknown name 'z'"),
        ("parameters.R = '9**9**9'", "not finite"),
        pytest.param("parameters.R = " + "9" * 400, "a number that large", id="huge"),
        pytest.param("parameters.R = " + "[" * 5000 + "]" * 5000, "cannot read", id="deep"),
        pytest.param("a." * 50_000 + "a = 1", "longer than 20,000", id="long"),
        pytest.param("#" * (MAX_STUDY_BYTES + 1), "the limit is 1,000,000", id="large"),
    ],
)
def test_refused_files(load, text, message):
    with pytest.raises(InputError, match=r"^study\.toml.*" + re.escape(message)):
        load(text)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("R", "expected KEY=VALUE"),
        ("R=", "expected KEY=VALUE"),
        ("R=true", "not true"),
        ("R=20,5", "decimals with a point"),
        ("R=2#5", "unexpected '#'"),
        ("domain.size=10,8", "a list in [ ]"),
        ("domain..size=1", "not a valid name"),
        ("solvr.method=auto", "did you mean [solver]?"),
    ],
)
def test_refused_overrides(override, message):
    with pytest.raises(InputError, match=f"^--set {re.escape(override)}: .*{re.escape(message)}"):
        load_study(None, [override])


@pytest.mark.parametrize("data", [[], {1: 2}, {"time": {"intervals": None}}, {"parameters": {"R": {}}}])
def test_refused_dictionaries(data):
    with pytest.raises(InputError):
        study_from_dict(data)


def test_any_text(load):
    rng = random.Random(0)
    words = [*"[]{}\"'=.,#\\\n\0 :~-", '"""', "1979-05-27", "inf", "9" * 30, ".csv", "true", "\u201c", ""]
    for _ in range(1000):
        text = TEXT
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(words) + text[at + rng.randrange(4) :]
        with suppress(InputError):
            study = load(text)
            assert study_from_dict(study.to_dict()) == study
        with suppress(InputError):
            load_study(None, [rng.choice(["", "R=", "start=", "domain="]) + "".join(rng.choices(words, k=4))])
