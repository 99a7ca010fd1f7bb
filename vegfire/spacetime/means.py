"""Any preconditioner, made to feel the constraints on means, which couple all nodes."""

from __future__ import annotations

import numpy as np

from vegfire.arrays import Array, rounded
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.preconditioners import Preconditioner

#: By instant and constraint.
Answers = dict[tuple[int, int], Array]
#: A solve is slow beyond this many iterations, unless even `SOLVES` such would cost less than new answers.
SLOW_ITERATIONS = 10
SOLVES = 10


class WithMeans(Preconditioner):
    """Woodbury's formula, with one more unknown for each instant at which such a constraint binds.

    How all means answer a multiplier is found by one application of the `local` preconditioner. That is dear, so the
    `answers` from earlier Jacobians on the same grids go on serving, until a solve is slow.
    """

    def __init__(self, local: Preconditioner, answers: Answers) -> None:
        self.local, self.name, self._answers = local, local.name, answers
        self._is_stale = self._was_slow = False
        self._binding: list[tuple[int, int]] = []

    @property
    def restart(self) -> int:  # type: ignore[override]
        return self.local.restart

    def update(self, form: AllAtOnceForm) -> None:
        self.local.update(form)
        self._form, self._binding, slopes = form, [], form.jacobian.slopes
        self._is_stale, self._was_slow = bool(self._answers), False
        if slopes is None or not slopes.augmentation.constraints.is_mean.any():
            return
        self._slopes, self._constraints = slopes, slopes.augmentation.constraints
        stiffness = rounded(form.level.space.mean(slopes.stiffness)) * self._constraints.is_mean
        self._binding = [(k, j) for k, j in np.argwhere(stiffness > 0).tolist()]
        self._places = tuple(np.transpose(self._binding))
        for place in (x for x in self._binding if x not in self._answers):
            unit = np.zeros(stiffness.shape)
            unit[place] = 1
            self._answers[place] = self._means(self._answer_to(unit))
        if self._binding:
            answers = np.transpose([self._answers[x][self._places] for x in self._binding])
            coupling = np.diag(1 / stiffness[self._places]) - answers
            self._inverse = np.linalg.pinv(np.nan_to_num(coupling, posinf=0, neginf=0))

    def apply(self, r: Array, out: Array) -> None:
        self.local.apply(r, out)
        if self._binding:
            multipliers = np.zeros((len(r), len(self._constraints)))
            multipliers[self._places] = self._inverse @ self._means(out)[self._places]
            out += self._answer_to(multipliers)

    def record(self, iterations: int) -> None:
        self.local.record(iterations)
        if self._is_stale and iterations > max(SLOW_ITERATIONS, len(self._binding) / SOLVES):
            self._answers.clear()
            self._was_slow = True

    def invalidate(self) -> bool:
        return self.local.invalidate() or self._was_slow

    def close(self) -> None:
        self.local.close()

    def _means(self, z: Array) -> Array:
        """The change of each mean slack at each instant, alike on any number of ranks."""
        return rounded(self._form.level.space.mean(self._slopes.change(z)))

    def _answer_to(self, multipliers: Array) -> Array:
        """The local inverse times what these multipliers (intervals, constraints) add to the equations."""
        form = self._form
        sources, answer = np.zeros((2, *form.shape))
        pushes = self._slopes.pushes(multipliers[:, None].repeat(form.shape[1], 1))
        form.jacobian.add_pushes(self._slopes.augmentation, pushes, sources)
        self.local.apply(sources, answer)
        return answer
