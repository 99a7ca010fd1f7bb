"""The fast kernels against Firedrake's assembly of the weak form."""

from pathlib import Path

import numpy as np
import pytest

import vegfire
from vegfire.discrete.assembled import AssembledSystem
from vegfire.discrete.lumped import LumpedSystem
from vegfire.geometry.domain import UnstructuredMesh
from vegfire.problem.control_problem import ControlProblem
from vegfire.stack import MPI

MESHES = Path(__file__).parents[2] / "meshes"
PLATE = Path(__file__).parents[1] / "readers/data/plate-41-quads.msh"
DOMAINS = {
    "linear interval": lambda: vegfire.box(10, 9, 1),
    "interval": lambda: vegfire.box(10, 7, 4),
    "periodic interval": lambda: vegfire.box(10, 5, 4, True),
    "rectangle": lambda: vegfire.box([10, 6], [5, 4], 2),
    "cylinder": lambda: vegfire.box([10, 6], [4, 3], 1, [False, True]),
    "torus": lambda: vegfire.box([10, 6], [4, 3], 1, True),
    "linear triangles": lambda: vegfire.mesh(MESHES / "disc.msh", 1),
    "triangles": lambda: vegfire.mesh(MESHES / "paddock.msh", 2),
    "quadrilaterals": lambda: vegfire.mesh(PLATE, 2),
}
MAPS = {"R": "20 + 0.3*x", "d1": "0.05 + 0.004*x"}


def both(model, domain):
    comm = MPI.COMM_SELF if domain.dimension == domain.degree == 1 else MPI.COMM_WORLD
    problem = ControlProblem.of(model, domain, MPI.COMM_WORLD)
    return LumpedSystem.on(problem, domain, comm), AssembledSystem.on(problem, domain, comm)


def evaluated(level):
    """In stored order: F, dF/du times a vector, and the same by its rows; and the profit. Some of the first state is
    under its bound, and some of its costate so high that the control is at its own."""
    waves = np.sin(level.space.points.sum(1)[:, None] * [1, 0.5, 2, 0.7] + [0, 1, 2, 3])[:, : level.shape[1]]
    u, z = 1 + waves * [1.05, 0.3, 0.95, 0.3][: level.shape[1]], np.cos(5 * waves)
    jacobian, comm = level.jacobians(), level.comm
    residual, product = level.residual(u, np.empty(u.shape), jacobian), jacobian.apply(z[None], np.empty((1, *z.shape)))
    by_rows = jacobian.rows() @ np.concatenate(comm.allgather(z)).ravel()
    return level.space.gather(np.c_[residual, product[0], by_rows.reshape(u.shape)]), level.profit(u)


def assert_alike(fast, general):
    (ours, profit), (theirs, their_profit) = evaluated(fast), evaluated(general)
    assert np.isfinite(ours).all()
    assert ours == pytest.approx(theirs, rel=1e-8, abs=1e-9)
    assert profit == pytest.approx(their_profit, rel=1e-10)


@pytest.mark.ranks
@pytest.mark.parametrize("name", DOMAINS)
def test_they_agree_on_every_kind_of_mesh(name):
    domain = DOMAINS[name]()
    has_maps = isinstance(domain, UnstructuredMesh) or name == "rectangle"
    fast, general = both(vegfire.Vegetation(**MAPS if has_maps else {}), domain)
    assert_alike(fast, general)
    assert_alike(fast.at("d2", 7.0).at("p", 0.9), general.at("d2", 7.0).at("p", 0.9))
    assert_alike(fast, general)


@pytest.mark.ranks
@pytest.mark.parametrize("regime", ["social", "tax", "effort"])
def test_they_agree_for_one_state_with_a_derived_control_in_each_regime(regime):
    levels = both(vegfire.ShallowLake(), DOMAINS["interval"]())
    if regime != "social":
        sign = -1 if regime == "tax" else 1
        levels = [x.under(regime).imposing(sign * (2 + np.cos(x.space.points))) for x in levels]
    assert_alike(*levels)


@pytest.mark.ranks
def test_a_path_its_simulation_and_its_diagram_are_the_same():
    def results(assembly):
        system = vegfire.CanonicalSystem(vegfire.Vegetation(), assembly=assembly)
        assert isinstance(system.levels.study, AssembledSystem) == (assembly == "firedrake")
        path = vegfire.canonical_path(system, "flat", "mode:3")
        special = [x.parameter for x in vegfire.continuation(system, "mode:3", "R", 19, 33) if x.multiplicity]
        simulated = vegfire.simulate(system, "flat", "tax", path).value
        return [path.value, path.value_error, path.target.decay_rate, simulated, *special]

    fast = results("auto")
    assert len(fast) > 4
    assert results("firedrake") == pytest.approx(fast, rel=1e-5, abs=1e-6)


@pytest.mark.ranks
def test_firedrakes_assembly_runs_multigrid_on_a_gmsh_mesh():
    land, guess = (
        vegfire.mesh(MESHES / "disc.msh", 1).refined().refined(),
        {"v": "600*exp(-(x^2 + y^2)/3) + 1", "w": 13},
    )
    systems = [
        vegfire.CanonicalSystem(vegfire.Vegetation(), land, time_slabs=1, assembly=x) for x in ("auto", "firedrake")
    ]
    fast, general = (vegfire.steady_state(system, guess) for system in systems)
    assert systems[1].levels.search.node_count < len(systems[1].points) / 2
    assert (general.value, general.defect) == (pytest.approx(fast.value, rel=1e-7), fast.defect)
