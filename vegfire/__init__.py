"""Optimal control of reaction-diffusion systems over an infinite horizon.

The names listed here are the public interface (docs/python.md). Each is imported on first use, so that reading a result
or asking for help does not start Firedrake.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from vegfire.models.base import Control as Control
    from vegfire.models.base import Model as Model
    from vegfire.models.base import Parameter as Parameter
    from vegfire.models.base import State as State
    from vegfire.models.vegetation import Vegetation as Vegetation

_HOMES = {
    "InputError": "errors",
    "SolverError": "errors",
    "Model": "models.base",
    "Parameter": "models.base",
    "State": "models.base",
    "Control": "models.base",
    "Vegetation": "models.vegetation",
    "PrivateVegetation": "models.vegetation",
    "OpenAccessVegetation": "models.vegetation",
    "ShallowLake": "models.shallow_lake",
    "Pollution": "models.pollution",
    "box": "geometry.domain",
    "mesh": "problem.land",
    "outline": "problem.land",
    "CanonicalSystem": "system",
    "from_study": "runs.setup",
    "steady_state": "steady.sources",
    "discover": "steady.discovery",
    "continuation": "steady.diagram",
    "diagram": "steady.diagram",
    "dispersion": "steady.dispersion",
    "optimise": "policy.solution",
    "solve": "policy.solution",
    "canonical_path": "policy.ranking",
    "ranked_paths": "policy.ranking",
    "best_path": "policy.ranking",
    "skiba": "policy.skiba",
    "policy_map": "policy.overviews",
    "sweep": "runs.sweep",
    "compare": "policy.overviews",
    "converge": "policy.convergence",
    "simulate": "paths.simulation",
    "risk": "scenarios.risk",
    "check": "runs.check",
    "save": "runs.saving",
    "load": "store.result",
    "write_report": "report.page",
    "export": "store.export",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'vegfire' has no attribute '{name}'")
    return getattr(importlib.import_module(f"vegfire.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
