import pickle
import random
import re
from contextlib import suppress

import numpy as np
import pytest

from vegfire.errors import InputError
from vegfire.readers.formula import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH, Formula

POINTS = np.array([[-1.0, 2.0], [0.0, 3.0], [4.0, 3.0]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("20 + 0.3*x", [19.7, 20, 21.2]),
        ("8 - 2 - 1 + 8/2/2", 7),
        ("-2^2", -4),
        ("2**3**2", 512),
        ("2^-1*4", 2),
        ("1e1 + .5 + 2.", 12.5),
        ("\u22122\u00d7X + Cos(PI)", [1, -1, -9]),
        ("-1 < x <= 4 != y", [0, 1, 1]),
        ("(x > -2) + (y > 0) - (x == 0)", [2, 1, 2]),
        ("x < 0 or y == 3 and not x > 1", [1, 1, 0]),
        ("min(x, y, 1) + max(x, 0)", [-1, 0, 5]),
        ("hypot(x, y)", [5**0.5, 3, 5]),
        ("where(x > 0, sqrt(x), 7)", [7, 7, 2]),
        ("x > 0 and log(x) > 1", [0, 0, 1]),
        ("log(exp(abs(x))) + tan(atan(1)) + tanh(0) + sin(0)", [2, 1, 5]),
        pytest.param("+".join(["1"] * 4000), 4000, id="long"),
        pytest.param("(" * MAX_FORMULA_DEPTH + "1" + ")" * MAX_FORMULA_DEPTH, 1, id="deep"),
    ],
)
def test_values(text, expected):
    values = Formula(text).at(POINTS)
    assert values.shape == (3,)
    np.testing.assert_allclose(values, expected, atol=1e-14)


def test_variables_and_pickling():
    formula = pickle.loads(pickle.dumps(Formula("exp(y) > 10 and pi")))
    assert formula.variables == {"y"}
    assert formula.at(POINTS).tolist() == [0, 1, 1]


def test_many_points():
    points = np.arange(50_000.0)[:, None]
    assert np.array_equal(Formula("2*x").at(points), 2 * points[:, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" ", "empty"),
        ("__import__('os')", "unknown name '__import__'"),
        ("x.real", "unexpected '.'"),
        ("sqr(x)", "did you mean sqrt?"),
        ("2x", "such as * missing"),
        ("20,5", "decimals with a point"),
        ("(x", "closing bracket"),
        ("x +", "ends where a value"),
        ("sin x", "needs brackets"),
        ("sin(x, y)", "takes 1 argument, not 2"),
        ("min(x)", "at least 2 arguments"),
        ("1e999", "too large"),
        pytest.param("(" * 2000 + "1" + ")" * 2000, "nested more than", id="brackets"),
        pytest.param("-" * 5000 + "1", "nested more than", id="signs"),
        pytest.param("1" * (MAX_FORMULA_LENGTH + 1), "the limit is 10,000", id="long"),
        ("9**9**9", "not finite: it gives inf"),
        ("1/x", "not finite at x = 0, y = 3"),
        ("sqrt(x) > 1", "not finite at x = -1, y = 2"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Formula(text).at(POINTS)


def test_y_in_one_dimension():
    with pytest.raises(InputError, match="uses y, but the domain is one-dimensional"):
        Formula("x + y").at(POINTS[:, :1])


@pytest.mark.filterwarnings("error")
def test_any_text():
    rng = random.Random(0)
    words = [*"xy019()()+-*/^<,. \n\0\u00b2\u0663", "**", "==", " not ", " and ", "min(", "where(", "log(", "1e308"]
    for _ in range(10_000):
        with suppress(InputError):
            assert np.isfinite(Formula("".join(rng.choices(words, k=rng.randrange(8)))).at(POINTS)).all()
