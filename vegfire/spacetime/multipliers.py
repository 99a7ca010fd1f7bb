"""The augmented Lagrangian that keeps a path to its constraints, at the end of every interval.

There, the multiplier is  max(0, estimate - stiffness slack).  It makes the costate jump by the multiplier times the
time that the instant stands for. The unknowns of the form are the costates part of the way through each jump, since
those are smooth and are the same on any time mesh. Preconditioners solve for the costates just after the jumps, in
which an interval feels only the constraints at its own end, and then convert them by `Slopes.smoothed`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array, rounded
from vegfire.discrete.constraints import Constraints
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.parallel import total
from vegfire.problem.control_problem import SEARCH_SOFTNESS
from vegfire.spacetime.time_mesh import TimeMesh


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Both are arrays (intervals, own nodes, constraints), scaled as in `Constraints`."""

    estimates: Array
    stiffness: Array

    @classmethod
    def around(
        cls, estimates: Array | float, level: SemiDiscreteSystem, mesh: TimeMesh, u: Array, hardness: Array | float = 1
    ) -> Multipliers:
        """With a stiffness that suits the path u: at `hardness` 1, that of the search's softness. The last instant has
        to make a jump by itself, which is why it gets a whole reaction time's share."""
        constraints, rate = Constraints(level), level.problem.scales.rate
        costates = constraints.averaged(abs(u[..., level.states + constraints.states]))
        stiffness = hardness * rate / SEARCH_SOFTNESS * np.maximum(rounded(costates), 1)
        stiffness[-1] *= max(1, 1 / (rate * mesh.spans[-1]))
        return cls(np.broadcast_to(estimates, stiffness.shape), stiffness)


class Augmentation:
    """What the `multipliers` add to the all-at-once form, on a time mesh of which this rank has all intervals.

    A start that violates a constraint a little, as one from another mesh may, is given a reaction time to meet it.
    """

    def __init__(self, level: SemiDiscreteSystem, mesh: TimeMesh, start: Array, multipliers: Multipliers) -> None:
        assert mesh.comm.size == 1
        self.constraints, self.multipliers, self.mesh, self.level = Constraints(level), multipliers, mesh, level
        fading = np.exp(-level.problem.scales.rate * mesh.times[1:])
        self._grace = np.multiply.outer(fading, np.maximum(-self.constraints.slack(start), 0))

    def slack(self, u: Array) -> Array:
        return self.constraints.slack(u) + self._grace

    def values(self, u: Array) -> Array:
        """The multipliers of the path u."""
        return np.maximum(self.multipliers.estimates - self.multipliers.stiffness * self.slack(u), 0)

    def split(self, values: Array) -> tuple[Array, Array]:
        """Multipliers as rates that last; and the jump that the last one makes by itself, at the horizon."""
        rates, excess = values.copy(), np.maximum(values[-1] - values[-2], 0)
        rates[-1] -= excess
        return rates, self.mesh.spans[-1] * excess

    def moved(self, values: Array, new: TimeMesh) -> Array:
        """Multipliers on another time mesh, with the same integrals. The jump at the horizon stays there."""
        (rates, jump), (edges, new_edges) = self.split(values), (np.r_[0, np.cumsum(x.spans)] for x in (self.mesh, new))
        edges[-1] = max(edges[-1], new_edges[-1])
        overlaps = np.diff(np.clip(new_edges[:, None], edges[:-1], edges[1:]), axis=0)
        moved = np.tensordot(overlaps / new.spans[:, None], rates, 1)
        moved[-1] += jump / new.spans[-1]
        return moved

    def slopes(self, values: Array) -> Slopes:
        """How multipliers with these values answer a change of the path."""
        return Slopes(self, self.multipliers.stiffness * (values > 0))

    def stage_offsets(self, values: Array) -> Array:
        """What these multipliers add to the costates of each interval's stage."""
        theta, pushes = self.mesh.theta, values @ self.constraints.normals
        return (theta * (1 - theta) / self.mesh.inverse_lengths)[:, None, None] * np.diff(pushes, axis=0, prepend=0)

    def add_sources(self, values: Array, out: Array) -> None:
        """Adds their part of the costates' equations."""
        theta, pushes = self.mesh.theta[:, None, None], np.zeros(out.shape)
        pushes[..., self.level.states :] = values @ self.constraints.normals
        pushes = self.level.mass @ pushes
        out -= theta * pushes
        out[1:] -= (1 - theta[1:]) * pushes[:-1]

    def worth(self, products: Array) -> float:
        """The discounted integral, in the units of J, of products of a multiplier and a slack."""
        return float(self.worths(products).sum())

    def worths(self, products: Array) -> Array:
        """The terms of that, for each interval and constraint."""
        level, mesh, constraints = self.level, self.mesh, self.constraints
        weights = mesh.spans * np.exp(-level.rho * mesh.times[1:])
        means = total(level.comm, level.space.weights @ products)
        return np.outer(weights, constraints.state_scales * constraints.costate_scales) * means


class Slopes:
    """The derivative of the multipliers in the slacks, negated: the stiffness where a constraint binds, else 0."""

    def __init__(self, augmentation: Augmentation, values: Array) -> None:
        self.augmentation, self.values, constraints = augmentation, values, augmentation.constraints
        #: For each state at each node, without the constraints on means.
        self.local = (values * ~constraints.is_mean) @ abs(constraints.normals)
        #: By how much each costate jumps down at an interval's end, for each unit of its state there.
        self.gains = augmentation.mesh.spans[:, None, None] * self.local

    @property
    def binds_locally(self) -> bool:
        """Whether any constraint does that is not on a mean. Collective."""
        return bool(self.augmentation.level.comm.allreduce(self.local.any()))

    @property
    def gains_with_means(self) -> Array:
        """As if those held at every node."""
        return self.augmentation.mesh.spans[:, None, None] * (self.values @ abs(self.augmentation.constraints.normals))

    def without_means(self) -> Slopes:
        return Slopes(self.augmentation, self.values * ~self.augmentation.constraints.is_mean)

    def answer(self, z: Array) -> Array:
        """The change of the multipliers for the change z of the path."""
        return -self.values * self.augmentation.constraints.change(z)

    def smoothed(self, z: Array) -> Array:
        """Converts the costates after the jumps to the form's own, in place."""
        mesh, s = self.augmentation.mesh, self.local.shape[2]
        z[1:, :, s:] -= ((1 - mesh.theta) / mesh.inverse_lengths)[1:, None, None] * (self.local * z[..., :s])[:-1]
        return z


def costate_blocks(diagonals: Array) -> Array:
    """The blocks of all unknowns by which each state enters its own costate's equation with these factors."""
    s = diagonals.shape[-1]
    blocks = np.zeros((*diagonals.shape[:-1], 2 * s, 2 * s))
    blocks[..., s + np.arange(s), np.arange(s)] = diagonals
    return blocks
