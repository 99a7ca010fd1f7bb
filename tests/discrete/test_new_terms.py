"""A term that is added to the Hamiltonian's form, and nowhere else, is solved. docs/architecture.md shows the first."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from cases.textbook import Stock

import vegfire
from vegfire.discrete.assembled import AssembledSystem
from vegfire.discrete.lumped import LumpedSystem
from vegfire.problem.hamiltonian import Hamiltonian
from vegfire.problem.promises import inspect_form


class Drift(Hamiltonian):
    def form(self, controls, measures):
        return super().form(controls, measures) - 0.8 * self.states[0].dx(0) * self.costates[0] * measures.cells


class PorousMedium(Hamiltonian):
    def form(self, controls, measures):
        n, costate = self.states[0], self.costates[0]
        flux = -0.6 * n * ufl.grad(n)
        return self.density(controls) * measures.nodes + ufl.dot(flux, ufl.grad(costate)) * measures.cells


class LeakyEdge(Hamiltonian):
    def form(self, controls, measures):
        return super().form(controls, measures) - 0.05 * self.states[0] * self.costates[0] * measures.boundary("left")


def system_with(hamiltonian, domain=None):
    system = vegfire.CanonicalSystem(Stock(), domain)
    return system.changed(problem=replace(system.problem, hamiltonian=hamiltonian))


@pytest.mark.parametrize(
    ("hamiltonian", "is_plain", "reflections"),
    [(Hamiltonian, True, True), (Drift, False, False), (PorousMedium, False, True), (LeakyEdge, False, False)],
)
def test_the_form_decides_the_promises_and_the_assembly(hamiltonian, is_plain, reflections):
    promises = inspect_form(hamiltonian, Stock)
    assert (promises.constant_stiffness, promises.dispersion_relation) == (is_plain, is_plain)
    assert promises.reflections == reflections
    assert system_with(hamiltonian).levels.assembly is (LumpedSystem if is_plain else AssembledSystem)


@pytest.mark.ranks
@pytest.mark.parametrize(("hamiltonian", "value", "accuracy"), [(Drift, 2.29487, 1e-4), (PorousMedium, 1.875621, 2e-5)])
def test_new_transport_gives_the_value_of_a_direct_transcription(hamiltonian, value, accuracy):
    path = vegfire.canonical_path(system_with(hamiltonian, vegfire.box(6, 30, 4)), {"n": "0.5 + 0.3*sin(x)"}, "flat")
    assert abs(path.value - value) <= path.value_error + accuracy * value < 1e-3


def test_a_boundary_term_gives_the_costate_its_boundary_condition():
    system = system_with(LeakyEdge, vegfire.box(6, 30, 4))
    state, x = vegfire.steady_state(system), system.points[:, 0]
    for field in (state.fields["n"], state.fields["lambda_n"]):
        left, right = (
            np.polynomial.Polynomial.fit(x[cell], field[cell], 4).deriv() for cell in (slice(5), slice(-5, None))
        )
        assert 0.1 * left(-3) == pytest.approx(0.05 * field[0], rel=1e-3)
        assert abs(right(3)) < 1e-6
    assert not state.flat


def test_what_needs_a_dispersion_relation_is_refused_without_one():
    with pytest.raises(vegfire.InputError, match="no branch is born from a cosine mode"):
        vegfire.steady_state(system_with(Drift, vegfire.box(6, 30, 4)), "mode:1")
    with pytest.raises(vegfire.SolverError, match="no dispersion relation"):
        vegfire.dispersion(system_with(Drift, vegfire.box(6, 30, 4)))


def test_a_term_that_the_control_law_would_miss_is_refused():
    class Subsidy(Hamiltonian):
        def form(self, controls, measures):
            return super().form(controls, measures) + 0.1 * controls[0] * measures.nodes

    class Denser(Hamiltonian):
        def density(self, controls):
            return super().density(controls) + 0.1 * controls[0]

    for hamiltonian, message in ((Subsidy, "uses a control outside the density"), (Denser, "overrides `density`")):
        with pytest.raises(vegfire.InputError, match=message):
            vegfire.steady_state(system_with(hamiltonian))


def test_a_sweep_keeps_the_term():
    system = system_with(LeakyEdge, vegfire.box(6, 30, 4))
    (row,) = vegfire.policy_map(system, "r", [0.5], budget=0)
    assert vegfire.sweep(system, "r", [0.5])[0]["value"] == pytest.approx(row["value"], rel=2e-4)
    assert row["flat_value"] == pytest.approx(vegfire.steady_state(system).value)
