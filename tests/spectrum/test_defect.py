import itertools
from dataclasses import replace

import numpy as np
import pytest

import vegfire
from vegfire.spectrum import defect, subspace
from vegfire.spectrum.psi import FullPsi, SlowPsi
from vegfire.stack import MPI

SQUARE = vegfire.box([7, 7], 4, 3)
CASES = {
    "flat, on the middle line": (vegfire.Vegetation(R=10), None, "flat", 5),
    "linear elements": (vegfire.Vegetation(), vegfire.box(10, 40, 1), "mode:4", 1),
    "patterned": (vegfire.Vegetation(R=10), None, "mode:3", 0),
    "complex": (vegfire.Pollution(rho=0.6), None, "flat", 4),
    "multiple": (vegfire.Vegetation(), SQUARE, "flat", 7),
    "multiple and complex": (vegfire.Pollution(rho=0.55), vegfire.box([np.pi] * 2, 3, 3), "flat", 4),
    "states alone": (vegfire.PrivateVegetation(R=41), None, "flat", 9),
}


def dense_eigenvalues(mesh, u):
    jacobian = np.linalg.solve(mesh.mass.rows(mesh.shape[1]).toarray(), mesh.linearised(u).rows().toarray())
    return np.linalg.eigvals(-np.tile(mesh.signs, len(u))[:, None] * jacobian)


@pytest.mark.parametrize("probed", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_slepcs_defect_is_the_dense_count(case, probed, monkeypatch):
    model, domain, name, expected = CASES[case]
    state = vegfire.steady_state(vegfire.CanonicalSystem(model, domain), name)
    mesh, u = state.system.levels.search, state.solved.root.u
    values = dense_eigenvalues(mesh, u)
    if mesh.canonical:
        assert abs(values[:, None] + values - mesh.rho).min(1).max() < 1e-7, "eigenvalues pair up about rho / 2"
    count = len(u) * mesh.states - np.sum(values.real < 0)
    monkeypatch.setattr(defect, "PROBED_UNKNOWNS", 0 if probed else 10**9)
    slow = defect.by_shift_invert(mesh, u)
    assert slow.defect == state.defect == count == expected
    assert slow.decay_rate == pytest.approx(-values.real[values.real < 0].max(), rel=1e-5)


@pytest.mark.parametrize(
    ("R", "cells", "expected"), [(60, 40, 0), (28, 40, 0), (26, 40, 0), (20, 40, 2), (10, 40, 4), (10, 50, 5)]
)
def test_flat_defects_on_the_papers_mesh(R, cells, expected):
    assert (
        vegfire.steady_state(vegfire.CanonicalSystem(vegfire.Vegetation(R=R), vegfire.box(10, cells, 1))).defect
        == expected
    )


@pytest.mark.ranks
def test_the_spectrum_carried_to_a_fine_mesh_is_that_meshs_own():
    system = vegfire.CanonicalSystem(vegfire.Vegetation(R=10), vegfire.box(10, 4000, 2), time_slabs=1)
    assert system.levels.search is not system.levels.study
    assert vegfire.steady_state(system, "mode:3").decay_rate == pytest.approx(0.00107, abs=2e-5)
    assert vegfire.steady_state(system, "mode:4").defect == 2
    assert vegfire.steady_state(system, "flat").defect == 5


@pytest.mark.ranks
def test_a_defect_is_counted_on_the_fine_mesh_when_asked():
    system = vegfire.CanonicalSystem(vegfire.Vegetation(R=10), vegfire.box(10, 301, 2), time_slabs=1, defect="count")
    state, fine = vegfire.steady_state(system, "mode:4"), system.levels.study
    assert fine is not system.levels.search
    alone = vegfire.CanonicalSystem(system.model, system.plan.study, comm=MPI.COMM_SELF).levels.study
    values = dense_eigenvalues(alone, fine.space.gather(state.solved.u))
    assert state.defect == fine.node_count * fine.states - np.sum(values.real < 0)
    assert len(state.eigenvalues) >= 2 * (state.defect + 3)
    assert abs(state.eigenvalues[:, None] - values).min(1).max() < 1e-7
    assert [vegfire.steady_state(system, name).defect for name in ("mode:3", "flat")] == [0, 5]


@pytest.mark.parametrize("domain", [None, vegfire.box(10, 40, 1)])
def test_slow_psi_is_the_full_psi_on_the_slow_modes(domain):
    state = vegfire.steady_state(vegfire.CanonicalSystem(vegfire.Vegetation(), domain), "mode:3")
    mesh, modes = state.system.levels.search, state.solved.search_spectrum.stable_modes()
    full, slow = FullPsi(mesh, state.solved.root.u), SlowPsi(mesh, modes)
    assert len(modes) >= 3
    for mode in modes:
        assert full(mode) == pytest.approx(mode[:, 2:], abs=1e-6 * abs(mode).max())
        assert slow(mode) == pytest.approx(mode[:, 2:], abs=1e-6 * abs(mode).max())


def test_sliding_along_a_periodic_box_is_no_defect():
    system = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box(10, periodic=True))
    state = vegfire.steady_state(system, {"v": "600*exp(-x^2/3) + 1", "w": 13})
    assert (state.value, state.defect) == (pytest.approx(499.384, abs=0.002), 0)
    assert state.decay_rate > 0.1


def test_a_failure_inside_slepc_costs_a_search_one_state_at_most(monkeypatch, caplog):
    """The first eigenvalue problem gets a matrix that is not finite."""
    sound, calls = subspace.eigensolver, itertools.count()

    def spoiled(operator, prefix):
        return sound(operator if next(calls) else replace(operator, apply=lambda x: np.nan * x), prefix)

    monkeypatch.setattr(subspace, "eigensolver", spoiled)
    states = vegfire.discover(vegfire.CanonicalSystem(vegfire.ShallowLake()), budget=0, depth=0)
    assert len(states) == 3, "the best flat state is offered twice, and kept the second time"
    assert "the eigenvalue solver did not converge" in caplog.text
