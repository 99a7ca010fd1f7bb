"""Patterns on a box that repeat one small symmetry cell by reflection.

A mesh whose cells do not line up with the pattern's breaks that symmetry slightly, and continuation then strays onto
less symmetric branches. On the symmetry cell itself it cannot, and it is cheaper too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.geometry.domain import Box
from vegfire.parallel import total
from vegfire.problem.parameters import Parameters
from vegfire.stack import MPI
from vegfire.steady.guesses import cosine

#: A pattern is examined for the modes with at least this many nodes to a half wave, and at most this many half waves.
NODES_PER_HALF_WAVE, MOST_HALF_WAVES = 3, 30
#: It holds a mode whose amplitude is above this share of the largest.
PRESENT = 5e-3
#: Its cell's mesh has this share of the spacing.
CELL_SPACING = 0.75
#: That mesh must give it back to within this share of its size.
REPRODUCED = 0.03


class SymmetryCell:
    """The box of `whole` cut into `numbers` half waves; 0 stands for a direction in which nothing varies.

    Every rank holds all of its `level`.
    """

    def __init__(self, whole: SemiDiscreteSystem, numbers: Sequence[int], spacing: float) -> None:
        box = whole.space.domain
        assert isinstance(box, Box) and whole.uniform
        size = np.array([x / n if n else spacing for x, n in zip(box.size, numbers, strict=True)])
        self._box = Box(tuple(size.tolist()), None, None, (False,) * box.dimension).resolved(spacing)
        problem = replace(whole.problem, parameters=Parameters(whole.parameters.values, {}))
        self.level, self.numbers = whole.on(problem, self._box, MPI.COMM_SELF), numbers
        waves = np.array(numbers) * (whole.space.points / box.size + 0.5)
        turned = np.arange(box.dimension) == np.flatnonzero(numbers)[0]
        #: From the cell to the whole mesh, with the one or the other end of the cell in the box's corner.
        self.unfold = [self.level.space.at((0.5 - abs((waves + shift) % 2 - 1)) * size) for shift in (0, turned)]
        self.fold = whole.space.at(self.level.space.points + (size - box.size) / 2)

    @classmethod
    def repeated_in(cls, whole: SemiDiscreteSystem, u: Array) -> SymmetryCell | None:
        """The least cell of a pattern, judged by which cosine modes it holds; None if that is the whole box."""
        box, space = whole.space.domain, whole.space
        if not isinstance(box, Box) or not whole.uniform or whole.space.is_flat(u):
            return None
        pattern = u - space.mean(u)
        counts = (min(int(x / space.nodes.spacing / NODES_PER_HALF_WAVE), MOST_HALF_WAVES) + 1 for x in box.size)
        modes, weighted = list(np.ndindex(*counts)), pattern * space.weights[:, None]
        amplitudes = total(whole.comm, np.array([cosine(box, space.points, numbers) @ weighted for numbers in modes]))
        sizes = np.linalg.norm(amplitudes, axis=1)
        numbers = [math.gcd(*along) for along in np.array(modes)[sizes > PRESENT * sizes.max()].T.tolist()]
        if all(n == 1 for n in numbers) or not any(numbers):
            return None
        cell = cls(whole, numbers, CELL_SPACING * space.nodes.spacing)
        return (
            cell
            if whole.space.norm(cell.unfold[0] @ (cell.fold @ u) - u) < REPRODUCED * whole.space.norm(pattern)
            else None
        )

    def mode(self) -> Array:
        return cosine(self._box, self.level.space.points, [min(n, 1) for n in self.numbers])
