"""The augmented Lagrangian that keeps a path to its constraints, at the end of every interval.

There, the multiplier is  max(0, estimate - stiffness slack).  It makes the costate jump by the multiplier times the
time that the instant stands for. The unknowns of the form are the costates part of the way through each jump, since
those are smooth and are the same on any time mesh. Preconditioners solve for the costates just after the jumps, in
which an interval feels only the constraints at its own end, and then convert them by `Slopes.smoothed`.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from vegfire.arrays import TINY, Array, rounded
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
        constraints, rate = Constraints(level, mesh.times[1:]), level.problem.scales.rate
        felt, averaged = abs(constraints.normals(u)), constraints.gauges.averaged
        costates = np.einsum("...cs,...s->...c", felt, abs(u[..., level.states :])) / (averaged(felt.sum(-1)) + TINY)
        stiffness = hardness * rate / SEARCH_SOFTNESS * np.maximum(rounded(averaged(costates)), 1)
        stiffness[-1] *= max(1, 1 / (rate * mesh.spans[-1]))
        estimates = averaged(np.broadcast_to(estimates, stiffness.shape))
        return cls(np.maximum(estimates, constraints.least) * constraints.holds, stiffness)


class Augmentation:
    """What the `multipliers` add to the all-at-once form, on a time mesh of which this rank has all intervals.

    A start that violates a constraint a little, as one from another mesh may, is given a reaction time to meet it.
    """

    def __init__(self, level: SemiDiscreteSystem, mesh: TimeMesh, start: Array, multipliers: Multipliers) -> None:
        assert mesh.comm.size == 1
        self.constraints, self.multipliers = Constraints(level, mesh.times[1:]), multipliers
        self.mesh, self.level, fading = mesh, level, np.exp(-level.problem.scales.rate * mesh.times[1:])
        slack = Constraints(level, mesh.times[:1]).slack(start[None])[0]
        self._grace = np.multiply.outer(fading, np.maximum(-slack, self.constraints.least)) * self.constraints.holds

    def slack(self, u: Array) -> Array:
        return self.constraints.slack(u) + self._grace

    def values(self, u: Array) -> Array:
        """The multipliers of the path u."""
        return np.maximum(
            self.multipliers.estimates - self.multipliers.stiffness * self.slack(u), self.constraints.least
        )

    def pushes(self, u: Array, values: Array | None = None) -> Array:
        """What the multipliers, or these `values` of them, take from the rates of the costates."""
        levers = self.constraints.normals(u) * self.constraints.leverage
        return np.einsum("...c,...cs->...s", self.values(u) if values is None else values, levers)

    def last_jump(self, u: Array) -> Array:
        """That of the costates at the horizon."""
        values = np.zeros(self.multipliers.stiffness.shape)
        values[-1] = self.split(self.values(u))[1]
        return self.pushes(u, values)[-1]

    def split(self, values: Array) -> tuple[Array, Array]:
        """Multipliers as rates that last; and the jump that the last one makes by itself, at the horizon."""
        rates, excess = values.copy(), np.maximum(values[-1] - values[-2], self.constraints.least)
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

    def stage_offsets(self, pushes: Array) -> Array:
        """What these add to the costates of each interval's stage."""
        theta = self.mesh.theta
        return (theta * (1 - theta) / self.mesh.inverse_lengths)[:, None, None] * np.diff(pushes, axis=0, prepend=0)

    def add_sources(self, pushes: Array, out: Array) -> None:
        """Adds their part of the costates' equations."""
        theta, sources = self.mesh.theta[:, None, None], np.zeros(out.shape)
        sources[..., self.level.states :] = pushes
        sources = self.level.mass @ sources
        out -= theta * sources
        out[1:] -= (1 - theta[1:]) * sources[:-1]

    def work(self, pushes: Array, change: Array) -> float:
        """The discounted integral, in the units of J, of pushes times a change of the states."""
        level, mesh, s = self.level, self.mesh, self.level.states
        means = total(level.comm, level.space.weights @ (pushes * change[..., :s]))
        return float(mesh.spans * np.exp(-level.rho * mesh.times[1:]) @ means @ (level.scale[:s] * level.scale[s:]))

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
    """How the pushes answer a change of the path u, whose multipliers are `values`."""

    def __init__(self, augmentation: Augmentation, u: Array, values: Array) -> None:
        self.augmentation, constraints = augmentation, augmentation.constraints
        #: The derivative of the multipliers in the slacks, negated: the stiffness where a constraint binds, else 0.
        self.stiffness = augmentation.multipliers.stiffness * (constraints.holds & (values > constraints.least))
        self._normals = constraints.normals(u)
        self._levers = self._normals * constraints.leverage
        #: The derivative of the pushes in the states at the same node, negated, without that through any mean.
        self.local = self._blocks(self.stiffness * ~constraints.is_mean)
        if constraints.gauges.gauged:
            bends = constraints.curvatures(u) * constraints.leverage[..., None]
            self.local -= np.einsum("...c,...cst->...st", values, bends)
        #: By how much the costates jump down at an interval's end, for each unit of each state there.
        self.gains = augmentation.mesh.spans[:, None, None, None] * self.local
        #: The stiffness of the constraints on means, if there are any.
        self.of_means = self.stiffness * constraints.is_mean if constraints.is_mean.any() else None

    @property
    def binds_locally(self) -> bool:
        """Whether any constraint does that is not on a mean. Collective."""
        return bool(self.augmentation.level.comm.allreduce(self.local.any()))

    @property
    def gains_with_means(self) -> Array:
        """Those of each costate in its own state, as if the constraints on means held at every node."""
        return self.augmentation.mesh.spans[:, None, None] * np.einsum("knss->kns", self._blocks(self.stiffness))

    def without_means(self) -> Slopes:
        other = copy.copy(self)
        other.of_means = None
        return other

    def change(self, z: Array) -> Array:
        """That of the slacks, for the change z of the path."""
        changes = np.einsum("...cs,...s->...c", self._normals, z[..., : self.local.shape[2]])
        return self.augmentation.constraints.gauges.averaged(changes)

    def pushes(self, values: Array) -> Array:
        """Those of these multipliers."""
        return np.einsum("...c,...cs->...s", values, self._levers)

    def answer(self, z: Array) -> Array:
        """The change of the pushes for the change z of the path."""
        answer = -times_states(self.local, z)
        if self.of_means is not None:
            answer -= self.pushes(self.of_means * self.change(z))
        return answer

    def smoothed(self, z: Array) -> Array:
        """Converts the costates after the jumps to the form's own, in place."""
        mesh, s = self.augmentation.mesh, self.local.shape[2]
        z[1:, :, s:] -= ((1 - mesh.theta) / mesh.inverse_lengths)[1:, None, None] * times_states(self.local, z)[:-1]
        return z

    def _blocks(self, stiffness: Array) -> Array:
        return np.einsum("...c,...cst->...st", stiffness, self._levers[..., None] * self._normals[..., None, :])


def times_states(blocks: Array, z: Array) -> Array:
    return np.einsum("...st,...t->...s", blocks, z[..., : blocks.shape[-1]])


def costate_blocks(blocks: Array) -> Array:
    """Those of all unknowns, by which the states enter the costates' equations with these."""
    s = blocks.shape[-1]
    whole = np.zeros((*blocks.shape[:-2], 2 * s, 2 * s))
    whole[..., s:, :s] = blocks
    return whole
