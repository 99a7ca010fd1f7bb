"""Fields that can be put on any level: starts and guesses."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from vegfire.arrays import Array, Cache
from vegfire.discrete.hierarchy import Hierarchy
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.parallel import collectively


class OnLevels:
    """A field on the two levels that everything is solved on. If the second is given as a function, that level is only
    built once it is needed, which is collective."""

    def __init__(self, search: Array, finer: Array | Callable[[], Array]) -> None:
        self.search, self._finer = search, finer

    @cached_property
    def finer(self) -> Array:
        return self._finer() if callable(self._finer) else self._finer

    def on_study(self, levels: Hierarchy) -> Array:
        return self.finer if levels.study_is_finer else self.search

    def states(self, count: int) -> OnLevels:
        return OnLevels(self.search[:, :count], lambda: self.finer[:, :count])


class Field(ABC):
    """Values of the states, and perhaps of the costates after them. `label` names it in results."""

    label: str

    @abstractmethod
    def on(self, level: SemiDiscreteSystem) -> Array:
        """At this rank's nodes, scaled. Collective."""

    def on_levels(self, levels: Hierarchy) -> OnLevels:
        if levels.plan.is_large and not levels.study_is_finer:
            return OnLevels(self.on(levels.search), lambda: self.on(levels.finer))
        values = self.on(levels.finer)
        if levels.study_is_finer:
            return OnLevels(levels.finer.space.coarsen(values, levels.search.space), values)
        return OnLevels(self.on(levels.search), values)


class Sampled(Field):
    """`at(points)` gives one column, in physical units, for each of the first few unknowns."""

    def __init__(self, label: str, at: Callable[[Array], Array]) -> None:
        self.label, self.at, self._known = label, at, Cache()

    def on(self, level: SemiDiscreteSystem) -> Array:
        values = self._known.built(level.space, lambda: collectively(level.comm, lambda: self.at(level.space.points)))
        values = values[:, : len(level.scale)]
        return values / level.scale[: values.shape[1]]


class Blend(Field):
    """The states of (1 - share) first + share second."""

    def __init__(self, first: Field, second: Field, share: float) -> None:
        self.label = f"{1 - share:.4g} {first.label} + {share:.4g} {second.label}"
        self._parts, self._weights = (first, second), np.array([1 - share, share])

    def on(self, level: SemiDiscreteSystem) -> Array:
        return np.tensordot(self._weights, [part.on(level)[:, : level.states] for part in self._parts], 1)

    def on_levels(self, levels: Hierarchy) -> OnLevels:
        ends = [part.on_levels(levels).states(levels.search.states) for part in self._parts]
        blended = partial(np.tensordot, self._weights, axes=1)
        return OnLevels(blended([x.search for x in ends]), lambda: blended([x.finer for x in ends]))
