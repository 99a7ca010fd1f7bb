"""Reading fields of a path, computed or stored, at any time and on any mesh."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from vegfire.arrays import Array
from vegfire.errors import InputError
from vegfire.linear.matrices import compressed
from vegfire.parallel import collectively
from vegfire.paths.path import CanonicalPath
from vegfire.spaces.space import Space
from vegfire.steady.sources import require_same_frame, require_same_land
from vegfire.store.result import ROUNDING, StoredPath, between_times, within
from vegfire.system import CanonicalSystem

AnyPath = CanonicalPath | StoredPath


class Replay:
    """The fields with these `names`, which are to serve as the `purpose`. Refuses a path that lacks one, or whose land
    does not cover the system's. Collective."""

    def __init__(self, system: CanonicalSystem, path: AnyPath, names: Sequence[str], purpose: str) -> None:
        if isinstance(path, StoredPath):
            self.label, known, self._record = f"{path.result.folder.name}:{path.id}", path.names, path.record
            self._nodes, domain = path.result.nodes, path.result.domain
            collectively(system.comm, lambda: path.values)
        elif isinstance(path, CanonicalPath):
            self.label, known, self._record = "the path", path.readout.names, path.outcome.details
            self._nodes, domain = path.readout.level.space.nodes, path.system.plan.study
        else:
            raise InputError(f"a {type(path).__name__} is no path, so it gives no {purpose}")
        if missing := [name for name in names if name not in known]:
            raise InputError(f"{self.label} has no field {missing[0]}, so it gives no {purpose} for this model")
        require_same_frame(system, domain, self.label)
        require_same_land(system, self._nodes, self.label)
        self._path, self._names, self._columns = path, names, [known.index(name) for name in names]
        #: The time after which it has no values.
        self.end = float(path.times[-1]) if self._record.get("ends") else np.inf

    def lasts_until(self, t: float) -> bool:
        return t <= self.end * (1 + ROUNDING)

    def on(self, space: Space) -> Callable[[float], Array]:
        """The fields at a time, at this rank's nodes of the space. After its end they stay as they are."""
        instant, times = lru_cache(4)(self._instants(space)), self._path.times
        return lambda t: between_times(times, instant, within(times, self._record, min(t, self.end)))

    def _instants(self, space: Space) -> Callable[[int], Array]:
        path, columns = self._path, self._columns
        if isinstance(path, CanonicalPath) and path.readout.level.space is space:
            return lambda k: path.on_own_nodes(float(path.times[k]))[:, columns]
        matrix, reached = compressed(self._nodes.interpolation(space.points))

        def instant(k: int) -> Array:
            if isinstance(path, StoredPath):
                return matrix @ path.values[k, reached][:, columns]
            fields = path.at(path.times[k])
            return matrix @ np.stack([fields[name][reached] for name in self._names], -1)

        return instant
