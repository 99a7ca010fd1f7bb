"""Patterns on a box that repeat one small cell by reflection.

A mesh whose cells do not line up with the pattern's breaks that symmetry slightly, and continuation then strays onto
less symmetric branches. On the cell itself it cannot, and it is cheaper too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.domain import Box
from vegfire.discrete.nodes import Array
from vegfire.discrete.parameters import Parameters
from vegfire.discrete.rectangle import element_space
from vegfire.stack import MPI
from vegfire.steady.guesses import cosine


class Cell:
    """The box of `whole` cut into `numbers` half waves; 0 stands for a direction in which nothing varies."""

    def __init__(self, whole: Discretisation, numbers: Sequence[int], spacing: float) -> None:
        box = whole.space.domain
        assert isinstance(box, Box)
        size = np.array([x / n if n else spacing for x, n in zip(box.size, numbers, strict=True)])
        self._box = Box(tuple(size.tolist()), None, None, (False,) * box.dimension).resolved(spacing)
        space = element_space(self._box, MPI.COMM_SELF)
        self.mesh = Discretisation(whole.model, Parameters(whole.parameters.values, {}), whole.scale, space)
        self.numbers = numbers
        waves = np.array(numbers) * (whole.space.points / box.size + 0.5)
        turned = np.arange(box.dimension) == np.flatnonzero(numbers)[0]
        #: From the cell to the whole mesh, with the one or the other end of the cell in the box's corner.
        self.unfold = [space.nodes.interpolation((0.5 - abs((waves + shift) % 2 - 1)) * size) for shift in (0, turned)]
        self.fold = whole.space.nodes.interpolation(space.points + (size - box.size) / 2)

    @classmethod
    def repeated_in(cls, whole: Discretisation, u: Array) -> Cell | None:
        """The least cell of a pattern, judged by which cosine modes it holds; None if that is the whole box."""
        box, space = whole.space.domain, whole.space
        if not isinstance(box, Box) or not whole.uniform or whole.is_flat(u):
            return None
        pattern = (u - space.mean(u)) * space.weights[:, None]
        modes = list(np.ndindex(*(min(int(x / space.nodes.spacing / 3), 30) + 1 for x in box.size)))
        sizes = np.array([np.linalg.norm(cosine(box, space.points, numbers) @ pattern) for numbers in modes])
        numbers = [math.gcd(*along) for along in np.array(modes)[sizes > 5e-3 * sizes.max()].T.tolist()]
        if all(n == 1 for n in numbers) or not any(numbers):
            return None
        cell = cls(whole, numbers, 0.75 * space.nodes.spacing)
        return cell if whole.norm(cell.unfold[0] @ (cell.fold @ u) - u) < 0.03 * whole.norm(u - space.mean(u)) else None

    def mode(self) -> Array:
        return cosine(self._box, self.mesh.space.points, [min(n, 1) for n in self.numbers])
