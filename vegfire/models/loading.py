"""Finding a model by the name that a study gives it."""

import difflib
import importlib.util
import sys
import traceback
from pathlib import Path

from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.models.pollution import Pollution
from vegfire.models.shallow_lake import ShallowLake
from vegfire.models.vegetation import OpenAccessVegetation, PrivateVegetation, Vegetation

BUILT_IN: dict[str, type[Model]] = {
    "vegetation": Vegetation,
    "vegetation-private": PrivateVegetation,
    "vegetation-open-access": OpenAccessVegetation,
    "shallow-lake": ShallowLake,
    "pollution": Pollution,
}


def model_class(name: str) -> type[Model]:
    """A built-in model, or the class that `FILE.py:Class` names."""
    file, _, attribute = name.rpartition(":")
    if file.endswith(".py"):
        return _from_file(Path(file), attribute)
    if name.endswith(".py"):
        raise InputError(f"model '{name}' needs its class too, as in '{Path(name).name}:MyModel'")
    key = name.strip().casefold()
    if key not in BUILT_IN:
        near = difflib.get_close_matches(key, list(BUILT_IN), 1)
        hint = f" (did you mean '{near[0]}'?)" if near else ""
        raise InputError(f"unknown model '{name}'{hint}; choose {', '.join(BUILT_IN)} or FILE.py:Class")
    return BUILT_IN[key]


def model_name(kind: type[Model]) -> str:
    """The inverse of `model_class`."""
    file = getattr(sys.modules.get(kind.__module__), "__file__", None) or "model.py"
    return next((name for name, known in BUILT_IN.items() if known is kind), f"{file}:{kind.__name__}")


def describe_fault(error: BaseException, file: str) -> str:
    """One line for an exception that a user's model raised, with the line of `file` that it came from."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    return f"{file}{f', line {lines[-1]}' if lines else ''}: {type(error).__name__}: {error}"


def _from_file(path: Path, attribute: str) -> type[Model]:
    if not path.is_file():
        raise InputError(f"{path}: no such model file")
    spec = importlib.util.spec_from_file_location(f"vegfire_user_model_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(describe_fault(error, str(path))) from error
    models = {
        name: x for name, x in vars(module).items() if isinstance(x, type) and issubclass(x, Model) and x is not Model
    }
    if attribute not in models:
        raise InputError(f"{path} has no subclass of vegfire.Model named '{attribute}'; it has {list(models)}")
    return models[attribute]
