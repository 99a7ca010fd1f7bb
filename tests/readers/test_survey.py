import pickle
import random
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from vegfire.errors import InputError
from vegfire.readers import interpolation
from vegfire.readers.gmsh import read_mesh
from vegfire.readers.survey import read_survey

MESHES = Path(__file__).parents[2] / "meshes"


def grid(*axes):
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes)).astype(float)


def nodes(n, low=-5, high=5):
    return np.linspace(low, high, n)


def centres(n):
    return nodes(2 * n + 1)[1::2]


def scattered(n, dim=2, seed=0):
    return np.random.default_rng(seed).uniform(-5, 5, (n, dim))


def without(points, is_missing):
    return points[~is_missing(*points.T)]


@pytest.fixture
def read(tmp_path):
    def read(text, dim=1, **options):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return read_survey(tmp_path / "a.csv", dim, ["v"], **options)

    return read


@pytest.fixture
def survey(read):
    def survey(points, values=None):
        dim = points.shape[1]
        rows = np.column_stack([points, np.ones(len(points)) if values is None else values]).tolist()
        return read("\n".join(["x,y,v" if dim == 2 else "x,v", *(",".join(map(repr, row)) for row in rows)]), dim)

    return survey


LAYOUTS = {
    "line": scattered(30, 1),
    "uneven grid": grid(nodes(9) ** 3 / 25, nodes(6)),
    "grid with rounding": grid(nodes(7), nodes(7)) + 1e-15 * scattered(49),
    "grid with a hole": without(grid(nodes(11), nodes(11)), lambda x, y: np.hypot(x, y) < 1.5),
    "scattered": np.vstack([scattered(200), grid([-5, 5], [-5, 5])]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_exact_bounded_and_independent_of_order(survey, layout):
    points, rng = LAYOUTS[layout], np.random.default_rng(1)
    values, order = rng.random(len(points)), rng.permutation(len(points))
    first, second = survey(points, values), pickle.loads(pickle.dumps(survey(points[order], values[order])))
    assert (first.axes is None) == (layout in ("grid with a hole", "scattered"))
    assert np.array_equal(first.at(points)[:, 0], values)
    targets = 1.5 * scattered(500, points.shape[1], seed=2)
    between = first.at(targets)
    assert between.tobytes() == second.at(targets).tobytes()
    assert values.min() <= between.min() and between.max() <= values.max()
    assert first.at(targets[:0]).shape == (0, 1)


@pytest.mark.parametrize("shift", [0, 6e6])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_linear_fields_are_reproduced(survey, layout, shift):
    points = LAYOUTS[layout]
    slope = np.array([2.0, -3.0])[: points.shape[1]]
    targets = 0.8 * scattered(100, points.shape[1], seed=3)
    values = survey(points + shift, points @ slope).at(targets + shift)
    np.testing.assert_allclose(values[:, 0], targets @ slope, atol=1e-7)


def test_nearest_value_outside(read):
    assert read("x,v\n0,1\n1,3").at(np.array([[-9], [0.5], [9]])).tolist() == [[1], [2], [3]]
    assert read("x,y,v\n0,0,1\n1,0,2\n0,1,3", 2).at(np.array([[2, 0.3], [-1, -1]])).tolist() == [[2], [1]]


def test_local_triangulation_equals_the_whole(survey, monkeypatch):
    points = without(scattered(5000), lambda x, y: np.hypot(x, y) < 1)
    data, targets = survey(points, np.sin(9 * points).sum(axis=1)), 1.05 * scattered(300, seed=1)
    whole = data.at(targets)
    monkeypatch.setattr(interpolation, "_LOCAL_TRIANGULATION_FROM", 0)
    np.testing.assert_allclose(data.at(targets), whole, atol=1e-12)


def test_names_repeats_and_constant_y(read):
    data = read("mu,y,v,x\n5,0,1,0\n6,0,2,1\n5,0,1,-0.0", optional=["lambda", "mu"], ranges={"v": (1, 2)})
    assert data.names == ("v", "mu")
    assert data.values.tolist() == [[1, 5], [2, 6]]


def test_parameter_map(read):
    assert read("x,y,rain\n0,7,1\n1,7,3", any_name=True).names == ("v",)


@pytest.mark.parametrize(
    ("text", "dim", "message"),
    [
        ("x,v\n0,1\n\n1,-2", 1, "line 4: v is -2, but must be at least 0"),
        ("x,v\n0,10\n1,2", 1, "line 2: v is 10, but must be at most 9"),
        ("x,v\n0,1\n1,2\n0,3", 1, "line 4: v is 3.0 at x = 0, but line 2 gives 1.0"),
        ("x,y,v\n0,0,1\n1,1,2", 1, "line 3: y varies, but the domain is one-dimensional"),
        ("x,v\n0,1\n1,2", 2, "line 1: no column y"),
        ("x,v\n0,1", 1, "there is only one"),
        ("x,y,v\n0,0,1\n1,2,2\n2,4,3", 2, "they all lie on one line"),
    ],
)
def test_refusals(read, text, dim, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text, dim, ranges={"v": (0, 9)})


COVERING = {
    "two ends": grid([-5, 5]),
    "two centres": grid(centres(2)),
    "centres": grid(centres(50)),
    "one reading lost": grid(np.delete(nodes(11), 4)),
    "geometric": grid(10 * np.r_[0, 0.5 ** np.arange(12)] - 5),
    "beyond": grid(nodes(400, -100, 100)),
    "four corners": grid([-5, 5], [-5, 5]),
    "corners and middle": np.vstack([grid([-5, 5], [-5, 5]), [[0, 0]]]),
    "4 by 4 centres": grid(centres(4), centres(4)),
    "4 by 4 centres by hand": grid(centres(4), centres(4)) + 0.03 * scattered(16),
    "graded grid": grid(nodes(15) ** 3 / 25, 5 * np.cos(nodes(13, 0, np.pi))),
    "graded cloud": scattered(2000) * np.abs(scattered(2000)) / 5,
    "nested": np.vstack([grid(centres(5), centres(5)), 0.1 * scattered(400)]),
    "transects": grid(centres(5), centres(100)) + 0.004 * scattered(500),
    "wider cloud": 3 * scattered(1000),
}
NOT_COVERING = {
    "shifted ends": (grid([0, 10]), "x runs from 0 to 10 in the file, but from -5 to 5 in the domain"),
    "shifted cloud": (scattered(300) + np.array([0, 5]), "y runs from"),
    "larger units": (grid(nodes(21) / 10), "x runs from -0.5 to 0.5"),
    "smaller units": (grid(nodes(101) * 100), "other units"),
    "smaller units in 2D": (grid(nodes(21) * 10, nodes(21) * 10), "other units"),
    "cut short": (grid(nodes(41)[:-4]), "x runs from -5 to 4"),
    "gap": (without(grid(nodes(21)), lambda x: abs(x) < 1), "none between x = -1 and x = 1"),
    "gap in random points": (without(scattered(200, 1), lambda x: abs(x) < 1), "none between x ="),
    "edge of a grid": (grid(nodes(21), nodes(21)[2:]), "y runs from -4 to 5"),
    "strip of a grid": (without(grid(nodes(21), nodes(21)), lambda x, y: abs(y) < 1), "none between y = -1 and y = 1"),
    "edge of a cloud": (without(scattered(500), lambda x, y: x > 3.5), "x runs from"),
    "strip of a cloud": (without(scattered(2000), lambda x, y: abs(x - y) < 1.5), "none within"),
    "hole in a grid": (
        without(grid(nodes(21), nodes(21)), lambda x, y: np.hypot(x, y) < 2),
        "within 2 of x = 0, y = 0",
    ),
    "hole in a cloud": (without(scattered(400), lambda x, y: np.hypot(x, y) < 2.5), "none within"),
    "quadrant": (without(grid(centres(10), centres(10)), lambda x, y: (x > 0) & (y > 0)), "of x = 5, y = 5"),
}


def box(dim):
    return grid(*[nodes(41)] * dim)


@pytest.mark.parametrize("case", COVERING)
def test_covering(survey, case):
    survey(COVERING[case]).require_cover(box(COVERING[case].shape[1]))


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("count", [20, 60, 300])
def test_random_surveys_cover(survey, count, dim):
    for seed in range(20):
        survey(scattered(count, dim, seed)).require_cover(box(dim))


@pytest.mark.parametrize("case", NOT_COVERING)
def test_not_covering(survey, case):
    points, message = NOT_COVERING[case]
    with pytest.raises(InputError, match=r"a\.csv: the points do not cover the domain: .*" + re.escape(message)):
        survey(points).require_cover(box(points.shape[1]))


def test_a_hole_in_the_domain_needs_no_points(survey):
    def hole(x, y):
        return np.hypot(x, y) < 3

    survey(without(scattered(1000), hole)).require_cover(without(box(2), hole))


def test_the_paddock_survey():
    data = read_survey(MESHES / "paddock-survey.csv", 2, ["v", "w"])
    data.require_cover(read_mesh(MESHES / "paddock.msh").vertices)
    assert data.at(np.zeros((1, 2)))[0] == pytest.approx([225 + 50 * np.sin(0.4), 9.56], rel=0.01)
    with pytest.raises(InputError, match="do not cover"):
        data.require_cover(read_mesh(MESHES / "rectangle.msh").vertices)


@pytest.mark.filterwarnings("error")
def test_any_text(read):
    rng = random.Random(0)
    clean = ["x,v\n-5,1\n0,2.5\n5,3\n", "x;y;v\n-5;-5;1\n5;-5;2,5\n-5;5;3\n5;5;4\n"]
    words = [*',;\t\n\r" #.-e019\0\u0663\x1c\x85', "e99", "e-99", "e-320", "nan", "1.234", "1,234", "x", "\n0;0;1", ""]
    for _ in range(2000):
        dim = rng.choice([1, 2])
        text = clean[dim - 1]
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(words) + text[at + rng.randrange(2) :]
        with suppress(InputError):
            data, samples = read(text, dim), grid(*[nodes(5)] * dim)
            assert np.isfinite(data.at(samples)).all()
            data.require_cover(samples)
