"""Going uphill in J where the dynamics are unstable: Newton steps with a proximal term.

Each step is one for J less  weight / 2  times the discounted squared distance of the states from the present path. That
problem is concave whatever the dynamics, and its control answers every disturbance. The weight falls as the steps get
easier, so that the last ones are Newton's own.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vegfire.arrays import TINY, Array
from vegfire.ascent.flow import AT_REST, Flowed, flow
from vegfire.ascent.newton import DiscountedProblem, preconditioner_for
from vegfire.ascent.trajectory import OpenEnd, Trajectory, can_flow
from vegfire.parallel import max_abs
from vegfire.paths.problem import Work
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.terminal import TerminalCondition

#: The first weight, as a share of the reaction's rate, for a rough guess and for a good one; and the largest.
FIRST_WEIGHT, LARGEST_WEIGHT = {True: 0.1, False: 1e-3}, 1.0
#: The weight's factor after a whole step, and after one that turns back on the last, as Newton's method does on its way
#: to a saddle. A step turns back if the cosine between the two is under minus the last number.
EASING, STIFFENING, REVERSAL = 0.25, 4, 0.5
#: A step is halved until the preconditioned residual falls by this share of what it promises, at most so many times.
#: The ascent is given up after the last number of steps that no halving helped.
ARMIJO, HALVINGS, SETBACKS = 0.1, 6, 4
#: An unknown that must keep its sign changes by at most e to this power.
LARGEST_EXPONENT = 1.0
#: The open end stays where it is once steps are shorter than this, so that Newton's method can converge.
END_FIXED = 3e-3


def proximal(
    path: Trajectory, steps: int, is_rough: bool = False, terminal: TerminalCondition | None = None, enough: float = 0.0
) -> Flowed:
    """Takes at most so many steps, and none after one that is short `enough`. Collective."""
    level, u = path.level, path.u.copy()
    ending, last = terminal or path.ending(), np.zeros(u.shape)
    problem, trial = DiscountedProblem(path, ending, preconditioner_for(path), Work()), path.form(ending)
    rate, size, setbacks = level.problem.scales.rate, math.inf, 0
    weight = FIRST_WEIGHT[is_rough] * rate
    with np.errstate(all="ignore"):
        for _ in range(steps):
            if isinstance(ending, OpenEnd) and size > END_FIXED:
                ending.follow(u)
            if (step := _step(problem, trial, u, weight)) is None:
                size = math.inf
                break
            u, change, share = step
            cosine = problem.inner(change, last) / (size * (size := problem.step_size(change)) + TINY)
            if share == 1:
                weight = min(weight * (STIFFENING if cosine < -REVERSAL else EASING), LARGEST_WEIGHT * rate)
            last, setbacks = change, setbacks + (share == 0)
            if size < max(AT_REST, enough) or setbacks == SETBACKS:
                break
    problem.close()
    return Flowed(replace(path, u=u), np.full(level.shape[0], size**2))


def _step(
    problem: DiscountedProblem, trial: AllAtOnceForm, u: Array, weight: float
) -> tuple[Array, Array, float] | None:
    """The next path, Newton's weighted step, and the share of it that was taken, or 0 if none was of any help. None if
    the step cannot be solved for."""
    level, s = problem.form.level, problem.form.level.states
    problem.scale_to(u, weight)
    weighted, residual, rough = (u * problem.weights).ravel(), np.empty(u.size), np.empty(u.size)
    while True:
        problem.invalidate_preconditioner()
        problem.residual(weighted, residual)
        if not math.isfinite(max_abs(level.comm, residual)):
            return None
        problem.prepare(weighted)
        if (step := problem.solve_linear(residual)) is not None:
            break
        if (stronger := problem.preconditioner.fallback(problem.form)) is None:
            return None
        problem.replace_preconditioner(stronger)
    problem.precondition(residual, rough)
    before, change = problem.step_size(rough), step.reshape(u.shape) / problem.weights
    stages, remainder = trial.all_stages(u), np.empty(u.shape)
    for share in 0.5 ** np.arange(HALVINGS + 1):
        new = u - share * change
        exponents = np.clip(-share * change / u, -LARGEST_EXPONENT, LARGEST_EXPONENT)
        np.copyto(new, u * np.exp(exponents), where=problem.is_signed)
        trial.residual(new, remainder)
        remainder[..., s:] += (level.mass @ (trial.all_stages(new) - stages))[..., :s] * problem.pulls
        problem.precondition(remainder.ravel(), rough)
        if problem.step_size(rough) <= (1 - ARMIJO * share) * before:
            return new, step, share
    return new, step, 0.0


def climb(path: Trajectory, steps: int, is_rough: bool = False, terminal: TerminalCondition | None = None) -> Flowed:
    """Goes uphill by the flow where that can work, since it is far cheaper."""
    return (flow if can_flow(path.level) else proximal)(path, steps, is_rough, terminal)
