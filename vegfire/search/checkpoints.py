"""Checkpoints of the search for an optimum. They suit any number of ranks, and no rank reads or writes a whole path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.checkpoints import Journal
from vegfire.disk import publish
from vegfire.parallel import Layout, on_root
from vegfire.spaces.space import Space
from vegfire.store.arrays import write_array
from vegfire.store.result import checksum


class Keeper:
    """Keeps plain data under one `key` of the journal, with paths on the `space`, which the `layout` shares."""

    def __init__(self, journal: Journal, key: tuple[Any, ...], space: Space, layout: Layout) -> None:
        self._journal, self._key, self._space, self._layout = journal, key, space, layout

    def keep(self, data: Any, paths: Sequence[Array]) -> None:
        if self._journal.folder is None or not paths:
            return
        owners, world, (intervals, _, m) = self._space.distribution, self._layout.world, paths[0].shape
        pieces = (
            (m * ((j * intervals + k) * owners.count + owners.stored_share.start), owners.to_stored_share(values))
            for j, path in enumerate(paths if self._layout.time.rank == 0 else ())
            for k, values in enumerate(path)
        )
        file = self._journal.file(self._key).with_suffix(".npy")
        temporary, summed = write_array(world, file, (len(paths), intervals, owners.count, m), pieces)

        def finish() -> None:
            publish(temporary, file)
            self._journal.keep(self._key, [data, str(summed)])

        on_root(world, finish)

    def recall(self) -> tuple[Any, list[Array]] | None:
        """What was last kept; None if that is missing or damaged."""
        world = self._layout.world
        if (known := on_root(world, lambda: self._journal.recall(self._key))) is None:
            return None
        try:
            stored = np.load(self._journal.file(self._key).with_suffix(".npy"), mmap_mode="r", allow_pickle=False)
            paths = [np.take(path, self._space.own, 1) for path in stored]
        except Exception:  # as for any entry of the journal
            paths = []
        is_whole = self._space.comm.allreduce(sum(map(checksum, paths))) % 2**64 == int(known[1])
        return (known[0], paths) if all(world.allgather(is_whole)) else None
