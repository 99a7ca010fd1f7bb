"""For each kind of term beyond reaction and diffusion: its derivatives, its spectrum, its costate and its order."""

from functools import cache

import numpy as np
import pytest
from cases.extended import Chemotaxis, LinearEffort, Shore, Sloping, TwoFleets
from cases.textbook import Drifting, Stock

import vegfire
from vegfire import CanonicalSystem, box
from vegfire.policy.ranking import unpriced_path

WAVE = {"n": "0.55 + 0.2*sin(x)"}
#: The model, the system's tables, and the start.
KINDS = {
    "drift": (Drifting(D=0.8), {}, WAVE),
    "slope, held value and exchange": (
        Sloping(height="0.1*sin(x)", D=0.4),
        {"boundary": {"left.n": 0.55, "right.n": {"rate": 0.3, "outside": 0.2}}},
        {"n": "0.55 + 0.2*sin(pi*x/3)"},
    ),
    "cross diffusion and a state at rest": (Chemotaxis(), {}, WAVE | {"food": "1 + 0.1*cos(x)"}),
    "boundary control": (Shore(D=0.4), {}, WAVE),
    "implicit controls and a moving bound": (TwoFleets(), {}, WAVE),
    "linear control": (LinearEffort(), {}, WAVE),
    "floor": (Stock(), {"constraints": {"n": {"at_least": 0.62}}}, {"n": "0.8 + 0.1*sin(x)"}),
    "floor on the mean": (Stock(), {"constraints": {"mean.n": {"at_least": 0.62}}}, {"n": "0.8 + 0.1*sin(x)"}),
}
kinds = pytest.mark.parametrize("kind", KINDS)


@cache
def system(kind, cells=12, intervals=48, degree=2):
    model, tables, _ = KINDS[kind]
    return CanonicalSystem(model, box(6, cells, degree), intervals=intervals, horizon=200, **tables)


@cache
def steady(kind):
    return vegfire.steady_state(system(kind))


def near_steady(kind):
    """The level, a point off its steady state that is on the same side of every kink, and a direction."""
    level, u = system(kind).levels.study, steady(kind).solved.root.u
    waves = np.sin(level.space.points * np.arange(1, u.shape[1] + 1) + 1)
    size = 1e-5 if level.structure.linear else 2e-3 if level.is_soft else 0.02
    if level.structure.constraints:
        u = u - [0.01, 0]
    return level, u + size * waves, size * np.cos(3 * waves)


@kinds
def test_the_jacobian_leaves_a_taylor_remainder_of_second_order(kind):
    level, u, z = near_steady(kind)
    base, slope = level.residual(u, np.empty(u.shape)), level.linearised(u).apply(z[None], np.empty((1, *z.shape)))[0]
    inner = [(level.residual(u + h * z, np.empty(u.shape)) - base - h * slope)[1:] for h in (0.2, 0.1)]
    first, second = (abs(x).max() for x in inner)
    assert second < 1e-2 * abs(0.1 * slope[1:]).max()
    assert first / second == pytest.approx(4, rel=0.05)


@kinds
def test_the_costates_equations_are_the_gradient_of_the_hamiltonian(kind):
    level, u, z = near_steady(kind)
    s, h = level.states, 1e-3
    z[:, s:] = 0
    slope = np.subtract(*level.hamiltonians(np.array([u + h * z, u - h * z]))) / (2 * h)
    gains = level.rho * u[:, s:] - level.residual(u, np.empty(u.shape))[:, s:]
    assert slope == pytest.approx(level.space.inner(gains * level.scale[s:], z[:, :s] * level.scale[:s]), rel=1e-4)


@kinds
def test_the_spectrum_pairs_up_about_half_of_rho(kind):
    level, u = system(kind).levels.study, steady(kind).solved.root.u
    values = np.linalg.eigvals(-np.tile(level.signs, len(u))[:, None] * level.linearised(u).rows().toarray())
    assert (abs(values[:, None] + values - level.rho).min(1) < 1e-6 * abs(values)).all()
    assert (values.real < 0).sum() == u.size / 2
    assert steady(kind).is_target


@kinds
def test_the_first_costate_is_the_gradient_of_the_value(kind):
    start, bump, h = KINDS[kind][2], "cos(pi*x/6)^2", 0.01
    ours, x = system(kind), system(kind).points[:, 0]
    paths = [unpriced_path(ours, start | {"n": f"{start['n']} + {k * h}*{bump}"}, steady(kind)) for k in (-1, 0, 1)]
    worth = ours.levels.study.space.mean(paths[1].tax(0) * np.cos(np.pi * x / 6) ** 2)
    assert (paths[2].value - paths[0].value) / (2 * h) == pytest.approx(worth, rel=3e-3)


@kinds
def test_the_value_converges_at_second_order_in_space_and_in_time(kind):
    def value(*sizes):
        path = unpriced_path(system(kind, *sizes), KINDS[kind][2], "flat")
        return path.value - path.outcome.details["time_correction"]

    fewest = 96 if system(kind).problem.structure.is_open else 24  # the first intervals damp a start that does not fit
    for grids in ([(n, 24) for n in (12, 24, 48)], [(12, n * fewest) for n in (1, 2, 4)]):
        first, second = np.diff([value(*x, 1) for x in grids])
        assert 1.6 < np.log2(first / second) < 2.5
