"""Which tuning numbers matter: each is doubled and halved on the trial's problems.

A solve has several of the numbers that it reads changed at once. If that moves its outcome, they are split in two until
the cause is found.
"""

from __future__ import annotations

import collections
import dataclasses
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import vegfire
from benchmarks.problems import Problem
from vegfire import compiled
from vegfire.tuning import ByDimension

#: So many numbers are changed at once, in so many solves of each problem.
TOGETHER = 12
SOLVES = 4
#: The work has moved if it changes by this factor.
MORE_WORK = 1.3

#: A number's name, as in "FLOW.momentum", and its factor.
Change = tuple[str, float]


@dataclass(frozen=True)
class Result:
    value: float
    error: float
    converged: bool
    #: The numbers that were handed to C kernels, which unlike a time is the same in every run.
    work: int

    def moved_from(self, usual: Result) -> str:
        """What differs; empty if nothing does."""
        if self.converged != usual.converged:
            return "converged" if self.converged else "not converged"
        if abs(self.value - usual.value) > self.error + usual.error:
            return f"J {self.value - usual.value:+.1e}"
        ratio = self.work / usual.work
        return f"work {ratio:.1f}x" if abs(math.log(ratio)) > math.log(MORE_WORK) else ""


def settings() -> dict[str, Any]:
    """The objects of all `...Settings` classes that have been imported, by name."""
    modules = [x for name, x in list(sys.modules.items()) if name.startswith("vegfire.")]
    found = (item for module in modules for item in vars(module).items())
    return {name: x for name, x in found if name.isupper() and type(x).__name__.endswith("Settings")}


def numbers() -> list[str]:
    return [
        f"{name}.{field}"
        for name, x in settings().items()
        for field, value in vars(x).items()
        if not dataclasses.is_dataclass(value) or isinstance(value, ByDimension)
    ]


def scaled(value: Any, factor: float) -> Any:
    """A share stays under 1, and a factor above it: what is scaled then is the distance from 1."""
    if isinstance(value, ByDimension):
        return ByDimension(scaled(value.line, factor), scaled(value.plane, factor))
    if isinstance(value, tuple):
        return tuple(scaled(x, factor) for x in value)
    if 0.5 <= value < 2 and value != 1:
        return max(1 + (value - 1) * factor, value / 2)
    return max(round(value * factor), 1) if isinstance(value, int) else value * factor


@contextmanager
def changed(changes: Sequence[Change]) -> Iterator[None]:
    objects = settings()
    before = {name: dict(vars(x)) for name, x in objects.items()}
    for number, factor in changes:
        name, field = number.split(".")
        vars(objects[name])[field] = scaled(before[name][field], factor)
    try:
        yield
    finally:
        for name, x in objects.items():
            vars(x).update(before[name])


def solved(problem: Problem, folder: Path, changes: Sequence[Change] = ()) -> Result:
    convert, work = vars(compiled)["_argument"], 0

    def counted(argument: Any) -> Any:
        nonlocal work
        work += getattr(argument, "size", 0)
        return convert(argument)

    try:
        with changed(changes), mock.patch.object(compiled, "_argument", counted):
            path = vegfire.optimise(problem.system(folder), problem.start)
    except vegfire.SolverError:
        return Result(math.nan, math.nan, False, work)
    return Result(path.value or 0.0, path.value_error or 0.0, path.converged, work)


def numbers_read(problem: Problem, folder: Path) -> list[str]:
    """This solve also compiles the kernels."""
    names, read = {id(x): name for name, x in settings().items()}, set[str]()

    def attribute(self: Any, field: str) -> Any:
        read.add(f"{names.get(id(self))}.{field}")
        return object.__getattribute__(self, field)

    patches = [mock.patch.object(x, "__getattribute__", attribute) for x in set(map(type, settings().values()))]
    for patch in patches:
        patch.start()
    solved(problem, folder)
    for patch in patches:
        patch.stop()
    return [x for x in numbers() if x in read]


class Study:
    """`tried` counts the solves with each change, and `effects` has what it moved by itself."""

    def __init__(self) -> None:
        self.tried = collections.Counter[Change]()
        self.effects = collections.defaultdict[Change, list[str]](list)

    def add(self, seed: int, folder: Path) -> None:
        """Of the changes that this problem could feel, it gets those that have been tried least."""
        problem, random = Problem.drawn(seed), np.random.default_rng(seed)
        read, usual = numbers_read(problem, folder), solved(problem, folder)

        def blame(changes: list[Change]) -> None:
            if not (effect := solved(problem, folder, changes).moved_from(usual)):
                return
            if len(changes) == 1:
                self.effects[changes[0]].append(f"{effect} on draw {seed}")
                print(f"{seed:4} {problem}: {changes[0][0]} times {changes[0][1]}: {effect}", flush=True)
            else:
                blame(changes[::2])
                blame(changes[1::2])

        for factor in [2.0, 0.5] * (SOLVES // 2):
            changes = [(str(x), factor) for x in random.permutation(read)]
            changes = sorted(changes, key=self.tried.__getitem__)[:TOGETHER]
            self.tried.update(changes)
            blame(changes)


def table(studies: Sequence[Study]) -> Iterator[str]:
    for number in numbers():
        cells = []
        for change in ((number, 2.0), (number, 0.5)):
            count, effects = sum(x.tried[change] for x in studies), [y for x in studies for y in x.effects[change]]
            cells.append("; ".join(effects) or (f"nothing in {count}" if count else "not tried"))
        yield f"{number:36} doubled: {cells[0]:16} halved: {cells[1]}"
