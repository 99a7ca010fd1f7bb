"""What is reported and stored of a path that has been solved on the study's mesh."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from vegfire.parallel import total
from vegfire.paths import checks, constraints
from vegfire.paths.errors import ErrorBudget, TimeEstimate
from vegfire.paths.path import Outcome
from vegfire.paths.problem import Work
from vegfire.paths.sensitivity import worths
from vegfire.paths.status import PathStatus
from vegfire.paths.trajectory import Trajectory


def outcome_of(path: Trajectory, estimate: TimeEstimate, errors: ErrorBudget, work: Work) -> Outcome:
    """Raises SolverError if the path takes a state through its lower bound. Collective."""
    form, u, value = path.form(ending := path.ending()), path.u, estimate.corrected
    level, mesh = form.level, form.time_mesh
    checks.require_lower_bounds(form, u)
    entries, multipliers = constraints.described(form, u)
    details: dict[str, Any] = {"time_correction": value - estimate.value, "folds": []}
    details |= checks.inspect_controls(form, u, value) | ending.described(form, u)
    instants = np.empty((*multipliers.shape[:2], level.shape[1] + len(entries)))
    for k, values in enumerate(form.instants(u)):
        instants[k] = np.c_[values, multipliers[k]]
    # On a true path the mean Hamiltonian at t = 0 is rho J.
    opening = level.hamiltonians(instants[:1, :, : level.shape[1]].copy())[0] if mesh.first == 0 and len(u) else 0.0
    residual = level.rho * value - total(form.layout.time, opening)
    details["hamiltonian_residual"] = residual if level.problem.is_stationary else None
    errors = replace(errors, horizon=ending.tail_error(form, u, estimate.size))
    stored = *ending.continued(mesh.times, instants, list(entries)), entries, mesh.first, path.slabs is not None
    rest: dict[str, Any] = {"end_distance": details.get("end_distance", 0.0), "worths": worths(form, ending, u)}
    return Outcome(PathStatus.CONVERGED, 1.0, work, value, errors, details, *stored, **rest)
