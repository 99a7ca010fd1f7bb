"""Meeting the tolerance: solving again on a finer mesh, or with linear controls smoothed less."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from vegfire.discrete.plan import REFINEMENT
from vegfire.errors import InputError, TooSharp
from vegfire.geometry.domain import Domain
from vegfire.nonlinear.hardening import SOFTER
from vegfire.parallel import say, warn
from vegfire.paths.errors import ErrorBudget
from vegfire.problem.structure import SOFTNESS
from vegfire.system import CanonicalSystem
from vegfire.tuning import ByDimension

T = TypeVar("T")


@dataclass(frozen=True)
class AccuracySettings:
    #: How often a mesh of vegfire's own choosing is refined.
    refinements: ByDimension[int] = ByDimension(line=3, plane=1)
    #: Smoothing may leave this share of the tolerance. If it leaves more it is lessened, at most so many times.
    smoothing_share: float = 0.5
    hardenings: int = 2
    #: Where less cannot be solved for, this many times the least that could is taken.
    safer: float = 2
    #: Errors under this are rounding, however small the value.
    negligible: float = 1e-12


ACCURACY = AccuracySettings()


def refined_to(system: CanonicalSystem, mesh: Domain) -> CanonicalSystem:
    """As `within_tolerance` left it for a result on that mesh; or as it is, if it cannot have led to that."""
    finer, nodes = system, mesh.node_count
    for _ in range(ACCURACY.refinements[system.strategy.dimension] * system.plan.asked.automatic):
        finer = finer.refined(REFINEMENT) if finer.plan.study.node_count < nodes else finer
    return finer if finer.plan.study.node_count == nodes else system


def within_tolerance(
    system: CanonicalSystem,
    attempt: Callable[[CanonicalSystem], tuple[T, ErrorBudget | None]],
    on_change: Callable[[int], object] = lambda refinements: None,
    refinements: int = 0,
) -> T:
    """The result of the last attempt. Each also gives the errors that another could lessen, if there is time for one.

    `on_change` hears of each new beginning, with the number of `refinements` so far, from which a later call resumes.
    """
    allowed, hardenings = ACCURACY.refinements[system.strategy.dimension] * system.plan.asked.automatic, 0
    for _ in range(refinements):
        system = system.refined(REFINEMENT)
    while True:
        try:
            result, errors = attempt(system)
        except TooSharp as error:
            warn(f"linear controls are smoothed more than the tolerance asks, since with less {error}")
            system = system.changed(system.problem.at(SOFTNESS, ACCURACY.safer * error.softness))
            hardenings = ACCURACY.hardenings
            on_change(refinements)
            continue
        if errors is None:
            return result
        wanted = max(system.tolerance * errors.size, ACCURACY.negligible)
        if errors.regularisation > ACCURACY.smoothing_share * wanted and hardenings < ACCURACY.hardenings:
            say(f"the smoothing of linear controls leaves an error of {errors.regularisation:.1e}; lessening it")
            softness, hardenings = system.problem.parameters[SOFTNESS] / SOFTER, hardenings + 1
            system = system.changed(system.problem.at(SOFTNESS, softness))
        elif errors.space > wanted and refinements < allowed:
            system, refinements = system.refined(REFINEMENT), refinements + 1
            try:
                system.levels.require_memory(paths=False)
                if errors.time > 0:
                    system.levels.require_room_to_optimise()
            except InputError as error:
                warn(f"the mesh is not refined to meet the tolerance: {error}")
                return result
            say(f"the mesh's error, {errors.space:.1e}, is above the tolerance; refining it")
        else:
            return result
        on_change(refinements)
