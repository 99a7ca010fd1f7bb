"""A table of values over the land, of which each rank keeps only some strips."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vegfire.arrays import Array
from vegfire.checkpoints import fingerprint
from vegfire.geometry.zones import ZonedMap
from vegfire.parallel import Comm, collectively
from vegfire.readers.strips import strips_of
from vegfire.readers.survey import Survey


@dataclass(frozen=True, eq=False)
class SharedSurvey:
    """The strips between the `cuts` are dealt out in turn to the ranks of `comm`, over which all is collective."""

    comm: Comm
    cuts: Array
    strips: dict[int, Survey]
    names: tuple[str, ...]
    is_constant: bool
    #: Changes whenever the table does.
    digest: str
    crs: str
    zoned: ZonedMap | None

    @classmethod
    def read(cls, comm: Comm, reader: Callable[[], Survey]) -> SharedSurvey:
        """As one strip, which the first rank reads and keeps."""
        strips = collectively(comm, lambda: {0: reader()} if comm.rank == 0 else {})
        facts = [
            (x.names, bool(np.ptp(x.values) == 0), fingerprint([x.points, x.values]), x.crs, x.zoned)
            for x in strips.values()
        ]
        return cls(comm, np.zeros(0), strips, *comm.bcast(facts)[0])

    def moved(self, comm: Comm, cut: bool) -> SharedSurvey:
        """Shared by other ranks, and if asked `cut` into strips first. Collective over both groups."""
        cuts, held, strips, is_cut = self.cuts, self.strips, {}, cut and not len(self.cuts)
        if is_cut:
            cuts, pieces = strips_of(held[0]) if held else (cuts, [])
            cuts, held = self.comm.bcast(cuts), dict(enumerate(pieces))
        for k in range(len(cuts) + 1):
            strip = self.comm.bcast(held.get(k), 0 if is_cut else k % self.comm.size)
            if k % comm.size == comm.rank:
                strips[k] = strip
        return replace(self, comm=comm, cuts=cuts, strips=strips)

    def at(self, points: Array) -> Array:
        """As `Survey.at`. Each point is sent to the rank that has its strip."""
        owners = np.searchsorted(self.cuts, points[:, 0]) % self.comm.size
        asked = self.comm.alltoall([points[owners == rank] for rank in range(self.comm.size)])
        answers = np.split(self._at_own(np.concatenate(asked)), np.cumsum(list(map(len, asked)))[:-1])
        values = np.empty((len(points), len(self.names)))
        values[np.argsort(owners, kind="stable")] = np.concatenate(self.comm.alltoall(answers))
        return values

    def _at_own(self, points: Array) -> Array:
        values, strip_of = np.empty((len(points), len(self.names))), np.searchsorted(self.cuts, points[:, 0])
        for k in np.unique(strip_of).tolist():
            values[strip_of == k] = self.strips[k].at(points[strip_of == k])
        return values
