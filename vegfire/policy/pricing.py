"""What constraints cost: the best J that is found with each lifted, less a path's own."""

from __future__ import annotations

from functools import partial
from typing import TypeVar

import numpy as np

from vegfire.arrays import Cache
from vegfire.discrete.fields import Field
from vegfire.errors import SolverError
from vegfire.parallel import say, warn
from vegfire.paths.path import CanonicalPath
from vegfire.paths.trajectory import Trajectory
from vegfire.policy.optimiser import Optimiser, SearchOptions
from vegfire.system import CanonicalSystem

Path = TypeVar("Path", bound=CanonicalPath)


class Pricing:
    """Each search has the same `options` as the constrained one, and begins with the `rival` that won that one.
    Collective."""

    def __init__(
        self,
        system: CanonicalSystem,
        start: Field,
        options: SearchOptions | None = None,
        rival: Trajectory | None = None,
    ) -> None:
        self._system, self._start, self._rival, self._optima = system, start, rival, Cache()
        self._options = options or SearchOptions()

    def priced(self, path: Path) -> Path:
        """A state's own lower bound cannot be lifted, and so has no cost."""
        for name, entry in path.constraints.items():
            if not entry.get("binds") or entry.get("is_lower_bound"):
                continue
            if (free := self._optima.built(name, partial(self._without, name, entry["text"]))) is not None:
                path.lifted[name] = free
                entry["cost"] = shortfall(path.value, path.value_error, *free)
                if entry["cost"] is None:
                    warn(
                        f"the cost of the constraint {entry['text']} is not known, as the search without it found less"
                    )
        return path

    def _without(self, name: str, text: str) -> tuple[float | None, float | None] | None:
        known = self._options.previous.lifted if self._options.previous else {}
        value, error = known.get(name, (None, None))
        if value is not None and error is not None and error <= self._system.tolerance * abs(value):
            return value, error  # only the constrained path needed a finer mesh
        say(f"optimising without the constraint {text}, for its cost")
        try:
            best = Optimiser(self._system.at(f"stiffness:{name}", 0.0), self._start, self._options).best(self._rival)
        except SolverError as error:
            warn(f"the cost of the constraint {text} is not known, as no optimum was found without it: {error}")
            return None
        return best.value, best.value_error


def shortfall(value: float | None, error: float | None, best: float | None, best_error: float | None) -> float | None:
    """How far a value is under the best. None if it is above it by more than their errors, so that is not the best."""
    assert value is not None and best is not None
    return max(best - value, 0.0) if value - best <= np.nansum([error or 0, best_error or 0]) else None
