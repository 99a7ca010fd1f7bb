"""A control problem before it meets a mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from vegfire.errors import SolverError
from vegfire.geometry.domain import Domain
from vegfire.models.base import Model
from vegfire.parallel import Comm
from vegfire.problem import flat
from vegfire.problem.hamiltonian import Hamiltonian
from vegfire.problem.inspection import equations, require_honoured
from vegfire.problem.parameters import Parameters
from vegfire.problem.promises import Promises, inspect_form
from vegfire.problem.scales import Scales, scales


@dataclass(frozen=True)
class ControlProblem:
    """A model with its maps read and its scales known. The class `hamiltonian` turns it into a form."""

    model: Model
    parameters: Parameters
    scales: Scales
    hamiltonian: type[Hamiltonian] = Hamiltonian

    @classmethod
    def of(cls, model: Model, domain: Domain, comm: Comm) -> ControlProblem:
        """Refuses a model that cannot be honoured. Collective."""
        require_honoured(model)
        parameters = Parameters.of(model, domain, comm)
        values, has_planner = parameters.values, model.regime == "social"
        if has_planner:
            flat.require_defined(model, values)
        try:
            reference = flat.reference_state(model, values)
        except SolverError:
            if not has_planner:
                raise
            reference = flat.holding_state(model, values)
        found = scales(model, values, reference)
        if has_planner:
            flat.require_optimal_near(model, values, reference, found.size)
        return cls(model, parameters, found)

    @property
    def promises(self) -> Promises:
        classes: tuple[type, type] = self.hamiltonian, type(self.model)
        return inspect_form(*classes)

    def at(self, name: str, value: float) -> ControlProblem:
        """With one parameter changed, and the same scales."""
        model = self.model.replace(**{name: value})
        return replace(self, model=model, parameters=self.parameters.changed(name, value))

    def content(self) -> list[Any]:
        """Plain data that changes whenever the problem does."""
        return [equations(self.model), self.promises.signature, self.parameters.content(), self.scales]
