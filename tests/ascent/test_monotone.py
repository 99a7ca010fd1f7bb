"""The ascent whose iterates are simulated policies, and the plan that it leaves where Newton's method fails."""

import math

import numpy as np
import pytest
from cases.users import AK, Outbreak, Pasture, Saver

import vegfire
from vegfire import CanonicalSystem, box
from vegfire.ascent.keeping import violation
from vegfire.ascent.monotone import MonotoneAscent, ascend
from vegfire.paths.problem import Work
from vegfire.paths.trajectory import one_signed
from vegfire.policy.fallback import simple_taxes
from vegfire.refinement.solving import SOLVING
from vegfire.report.verdict import verdict
from vegfire.search.policies import under_tax
from vegfire.search.search import blank_path
from vegfire.spacetime.stage import STAGE
from vegfire.steady.sources import as_field


class Aquifer(Pasture):
    """Its profit depends on the stock, which the dynamics can take through its bound."""

    def dynamics(self, u, p):
        return {"n": 0.1 - u.E}

    def profit(self, u, p):
        return (0.7 + 0.2 * u.n) * u.E - u.E**2


@pytest.mark.parametrize(
    ("system", "start"),
    [
        (lambda: CanonicalSystem(Outbreak(), end=60), {"S": 1, "I": 0.01}),
        (lambda: CanonicalSystem(Aquifer(), vegfire.box([3, 2]), end=20), {"n": "0.5 + 0.3*cos(x)"}),
    ],
    ids=["an epidemic", "under a lower bound"],
)
def test_from_private_harvesting_it_rises_to_a_stationary_path(system, start):
    system = system()
    like = blank_path(system, as_field(system, start).on_levels(system.levels).states(len(start)))
    ascent, values = MonotoneAscent(under_tax(like, np.zeros(len(start))).damped(), Work()), []
    assert ascent.begin()
    while ascent.size > 1e-4 and ascent.step():
        values.append(ascent.earned())
    ascent.close()
    assert ascent.size <= 1e-4
    assert values[-1] == pytest.approx(max(values), rel=2e-2)
    assert len(values) < 40


@pytest.mark.ranks
def test_without_newtons_method_there_is_still_a_plan_that_says_what_it_earns(tuned, shared_path, caplog):
    tuned(SOLVING, first_newton_steps=0, last_newton_steps=0, last_step_among_kinks=0)
    system, start = CanonicalSystem(Pasture(r="0.5 + 0.3*sin(x)"), end=20), {"n": "0.5 + 0.3*cos(x)"}
    path = vegfire.optimise(system, start)
    assert (path.converged, path.simulated) == (False, path.value)
    assert 0.95 < path.value < 0.952577 * (1 + 1e-4) + path.value_error
    assert vegfire.simulate(system, start, "tax", path).value == pytest.approx(path.value, rel=1e-3)
    assert "the best plan is not converged" in caplog.text or system.comm.rank
    assert "This plan is not converged" in " ".join(verdict(vegfire.save(shared_path, path).summary))


@pytest.mark.ranks
def test_where_no_interval_can_be_solved_the_integrator_still_finds_a_plan(tuned):
    tuned(STAGE, most_steps=0)
    tuned(SOLVING, first_newton_steps=0, last_newton_steps=0, last_step_among_kinks=0)
    system = CanonicalSystem(AK(A=0.1), tolerance=1e-3, constraints={"K.at_least": 1})
    path = vegfire.optimise(system, {"K": 2})
    # Under no tax this model has no best answer, and its kernels a profit of 0. The optimum is exact.
    assert -math.inf < path.value <= -1 / (2 * (0.1 - (0.1 - 0.03) / 2) ** 2) + path.value_error
    assert not path.converged
    assert path.at(50)["K"].min() > 1


@pytest.mark.ranks
def test_a_cap_on_consumption_frees_the_costate_only_in_its_region():
    system = CanonicalSystem(AK(), constraints={"mean.c": {"at_most": 0.01, "where": "x > 1"}})
    level = system.levels.search
    x, is_signed = level.space.points[:, 0], one_signed(level)
    assert is_signed[x < 0.5, 1].all()
    assert not is_signed[x > 1.5, 1].any()
    assert not is_signed[:, 0].any()


def test_under_a_cap_that_leaves_the_stock_worthless_a_saver_consumes_all_that_is_allowed():
    system = CanonicalSystem(Saver(), end=10, constraints={"c.at_most": 0.5})
    path = vegfire.optimise(system, {"k": 10})
    assert path.converged
    assert path.value == pytest.approx(math.log(0.5) * -math.expm1(-0.5) / 0.05, abs=path.value_error + 1e-9)


def test_a_tight_cap_is_kept_by_one_of_the_simple_taxes():
    system = CanonicalSystem(Saver(), box(()), constraints={"total.c.at_most": 1e-3}, end=10)
    like = blank_path(system, as_field(system, dict.fromkeys(Saver.states, 1)).on_levels(system.levels).states(2))
    violations = [violation(ascend(under_tax(like, x).damped(), 0).path) for x in simple_taxes(like)]
    assert violations[-2] > 1 and violations[-1] == 0 and len(violations) == 4
