"""Optimality, checked by means that the solver does not use."""

import numpy as np
import pytest

import vegfire
from vegfire.paths.feedback import Plan
from vegfire.paths.simulation import Simulation


@pytest.fixture(scope="module")
def path():
    return vegfire.canonical_path(vegfire.CanonicalSystem(vegfire.Vegetation(), tolerance=1e-6), "flat", "mode:3")


def wave(system, seed):
    x = system.points[:, 0] / 10 + 0.5
    return np.random.default_rng(seed).uniform(-1, 1, 5) @ np.cos(np.pi * np.outer(np.arange(5), x))


@pytest.mark.parametrize(("state", "costate", "size"), [("v", "lambda", 1.0), ("w", "mu", 0.2)])
def test_the_first_costate_is_the_gradient_of_the_value(path, state, costate, size):
    system, first, push = path.system, path.at(0), size * wave(path.system, 1)
    starts = [{"v": first["v"], "w": first["w"]} | {state: first[state] + sign * push} for sign in (1, -1)]
    up, down = (vegfire.canonical_path(system, start, path.target).value for start in starts)
    assert (up - down) / 2 == pytest.approx(system.levels.study.space.mean(first[costate] * push), rel=2e-3)


def test_rho_j_is_the_mean_hamiltonian_at_the_start(path):
    first = path.at(0)  # the start is flat, so diffusion adds nothing
    v, w, effort = first["v"], first["w"], first["E"]
    harvest = v**0.3 * effort**0.7
    growth, soaking = (0.001 * w * v**0.5 - 0.03 * (1 + 0.005 * v)) * v, 20 * (0.9 + 0.001 * v) - (0.01 * v + 0.1) * w
    hamiltonian = 1.1 * harvest - effort + first["lambda"] * (growth - harvest) + first["mu"] * soaking
    residual = 0.03 * path.value - path.system.levels.study.space.mean(hamiltonian)
    assert path.hamiltonian_residual == pytest.approx(residual, abs=1e-9)
    assert abs(residual) < 1e-5 * 0.03 * path.value


@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=pytest.mark.long) for x in (1, 2))])
def test_a_perturbed_effort_loses_value_at_second_order(path, seed):
    def earned(size):
        def effort(t):
            return (path.at(t)["E"] * (1 + size * wave(path.system, seed) * np.exp(-t / 10)))[:, None]

        return Simulation(path.system, path.start, "effort", lambda level: Plan(effort)).value

    plain = earned(0)
    small, large, opposite = (plain - earned(size) for size in (0.01, 0.02, -0.02))
    assert plain == pytest.approx(path.value, rel=1e-5)
    assert min(small, large, opposite) > 0
    assert np.log2(large / small) == pytest.approx(2, abs=0.25)
    assert opposite == pytest.approx(large, rel=0.25)


def test_a_short_horizon_does_not_cut_a_simulation_short():
    systems = [vegfire.CanonicalSystem(vegfire.Vegetation(), horizon=horizon) for horizon in (10, None)]
    short, default = (vegfire.simulate(system, "flat", "private").value for system in systems)
    assert short == default
