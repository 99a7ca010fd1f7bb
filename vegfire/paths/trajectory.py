"""A path while it is being computed: a guess at it, or a solution on one mesh."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vegfire.arrays import Array, Mask, rounded
from vegfire.discrete.constraints import Constraints
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.strategy import Strategy
from vegfire.parallel import Layout
from vegfire.paths.correction import lagrangian
from vegfire.paths.ends import ENDS, End, OnCycle, OpenEnd, Salvage
from vegfire.paths.errors import TimeEstimate
from vegfire.paths.stable_manifold import Target
from vegfire.periodic.cycle import Cycle
from vegfire.problem.structure import IN_REGION
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.grading import Grading, remesh
from vegfire.spacetime.multipliers import Multipliers
from vegfire.spacetime.time_mesh import TimeMesh


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The unknowns `u` of the all-at-once form from the scaled states `start`. All is collective over its `layout`."""

    strategy: Strategy
    level: SemiDiscreteSystem
    grading: Grading
    start: Array
    u: Array
    #: Without one, it ends at the problem's final time, or else is left open.
    end: Target | Cycle | None = None
    #: Without any, they are estimated as 0.
    multipliers: Multipliers | None = None
    #: If time slabs share it. Else this rank has all intervals of its nodes.
    slabs: Layout | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", self.level.unpenalised())

    @property
    def layout(self) -> Layout:
        return self.slabs or Layout.parts(self.level.comm)

    @cached_property
    def time_mesh(self) -> TimeMesh:
        return self.grading.mesh(self.layout.time.allreduce(len(self.u)), self.layout.time)

    @property
    def intervals(self) -> int:
        return len(self.time_mesh)

    @property
    def shares(self) -> Array:
        """Each interval's share of the discounted time."""
        return self.time_mesh.discounted(self.level.rho) / self.level.duration

    @property
    def cycle(self) -> Cycle | None:
        return self.end if isinstance(self.end, Cycle) else None

    @property
    def arrives(self) -> bool:
        """Whether it is followed all the way to a steady state."""
        return isinstance(self.end, Target) and self.end.arrives

    def signed(self) -> Mask:
        """Where each unknown is `one_signed` near it. The price of a total can free them. Collective."""
        level, usual = self.level, one_signed(self.level)
        return usual & one_signed(level, rounded(level.space.mean(self.u[0]))) if level.structure.totals else usual

    # Its equations and its value.

    def ending(self) -> End:
        if isinstance(self.end, Target):
            return self.end.on(self.level)
        if self.end is not None:
            return OnCycle(self.end, self.level, self.grading.horizon, self.u[-1])
        if self.level.end is not None:
            return Salvage(self.level)
        return OpenEnd(self.level.on_last(self.time_mesh.times), self.u, self.signed())

    def form(self, ending: End | None = None) -> AllAtOnceForm:
        multipliers = self.multipliers or self.around(0.0).multipliers
        return AllAtOnceForm(self.level, self.time_mesh, self.layout, self.start, ending or self.ending(), multipliers)

    def solving(self, form: AllAtOnceForm, u: Array) -> Trajectory:
        """With the unknowns that were found for its `form`."""
        return replace(self, u=u, multipliers=form.augmentation.multipliers if form.augmentation else None)

    def stages(self) -> Array:
        return self.form().all_stages(self.u)

    def instants(self) -> Array:
        return np.array(list(self.form().instants(self.u)))

    def estimate(self) -> float:
        """J by the Lagrangian, which is right to second order where the equations do not hold yet; -inf if the path
        has left the model's range."""
        return self._lagrangian

    @cached_property
    def _lagrangian(self) -> float:
        with np.errstate(all="ignore"):
            value = lagrangian(self.form(), self.u, self.grading.onset)
        return value if math.isfinite(value) else -math.inf

    def time_estimate(self) -> TimeEstimate:
        value, size = self.form().value(self.u)
        correction, is_smooth = self.estimate() - value, not (self.level.forcing or self.binds)
        correction = correction if math.isfinite(correction) else 0.0
        may_be_spoilt = bool(self.level.forcing) and not self.level.is_soft
        return TimeEstimate(self.intervals, value, size, correction, is_smooth, self._oversold(), may_be_spoilt)

    def _oversold(self) -> float:
        """A long interval of the midpoint rule can harvest a stock down to less than nothing. Each such fall is priced
        by the costate before it, which counts as no less than its scale since the fall itself has spoilt it. A stock
        that is gone at the interval's stage yields nothing, and its dip is a ripple of the mesh in space."""
        level, mesh, s = self.level, self.time_mesh, self.level.states
        if self.arrives:  # such a path is refused if it jumps late
            return 0.0
        is_kept = Constraints(level).floored  # and then its multiplier prices the fall
        depths = np.maximum(level.reaction.lower - self.u[..., :s], 0) * ~is_kept
        falls = np.maximum(np.diff(depths, axis=0, prepend=0), 0) * np.maximum(abs(self.u[..., s:]), 1)
        falls *= self.stages()[..., :s] > level.reaction.lower
        worth = np.tensordot(mesh.discounted(level.rho) * mesh.inverse_lengths, falls, 1)
        return float(level.space.mean(worth) @ (level.scale[:s] * level.scale[s:]))

    # Its constraints.

    def multiplier_values(self) -> Array | None:
        augmentation = self.form().augmentation
        return augmentation.values(self.u) if augmentation else None

    @property
    def binds(self) -> bool:
        values = self.multiplier_values()
        return values is not None and bool(self.level.comm.allreduce(values.any()))

    def updated(self, hardness: Array | float = 1) -> Trajectory:
        """With its multipliers as the new estimates."""
        return self.around(self.multiplier_values(), hardness)

    def around(self, estimates: Array | float | None, hardness: Array | float = 1) -> Trajectory:
        """With these estimates of its multipliers."""
        if estimates is None or not Constraints(self.level):
            return self
        return replace(self, multipliers=Multipliers.around(estimates, self.level, self.time_mesh, self.u, hardness))

    def packed(self) -> Array:
        """Its unknowns and multipliers as one array, for other ranks and for checkpoints."""
        multipliers = (self.multipliers.estimates, self.multipliers.stiffness) if self.multipliers else ()
        return np.concatenate([self.u, *multipliers], -1) if multipliers else self.u

    def unpacked(self, packed: Array) -> Trajectory:
        """Like this one, but with those of a `packed` one."""
        u, rest = np.split(packed, [self.level.shape[1]], -1)
        multipliers = Multipliers(*np.split(rest, 2, -1)) if rest.shape[-1] else None
        return replace(self, u=np.ascontiguousarray(u), multipliers=multipliers)

    # Guesses at the same path on other grids.

    def remeshed(self, grading: Grading, intervals: int) -> Trajectory:
        old, new = self.time_mesh, grading.mesh(intervals, self.layout.time)
        last = self.end.on(self.level).target if isinstance(self.end, Target) else self.u[-1]
        u = remesh(old, self.u, self.start, last[:, self.level.states :], new)
        other, augmentation = replace(self, grading=grading, u=u, multipliers=None), self.form().augmentation
        if self.multipliers is None or augmentation is None:
            return other
        return other.around(augmentation.moved(augmentation.values(self.u), new))

    def on(self, level: SemiDiscreteSystem, start: Array, slabs: Layout | None = None) -> Trajectory:
        """On another level, where the start is `start`, and shared among these time `slabs`."""
        other = replace(self.shared(slabs), level=level, start=start)
        if level.space is self.level.space:
            return other
        transfer, values = self.level.space.to(level.space), self.multiplier_values() if self.multipliers else None
        other = replace(other, u=transfer @ other.u, multipliers=None)
        return other if values is None else other.around(transfer @ values)

    def damped(self, is_damped: bool = True) -> Trajectory:
        return replace(self, grading=replace(self.grading, is_damped=is_damped))

    def shared(self, slabs: Layout | None) -> Trajectory:
        """Among other time slabs, or among none."""
        slabs = slabs if slabs and slabs.time.size > 1 else None
        if slabs is self.slabs:
            return self
        own = self.grading.mesh(self.intervals, slabs.time).own if slabs else slice(None)
        return replace(self, u=self.time_mesh.gather(self.u)[own], slabs=slabs)

    def farther(self) -> Trajectory | None:
        """For a path that ends too far from its steady state: with the state slid there if that explains it, and else
        with a longer horizon; None if that would be too long."""
        assert isinstance(self.end, Target)
        if self.end.slides:
            stages = self.time_mesh.gather(np.reshape(list(self.form().stages(self.u)), self.u.shape))
            if slid := self.end.slid_to(stages[-2][:, : self.level.states]):
                return replace(self, end=slid)
        longer = replace(self.grading, horizon=ENDS.growth * self.grading.horizon)
        return self.remeshed(longer, self.intervals) if longer.horizon * self.level.rho <= ENDS.longest else None

    def approaching(self, fields: Array, pace: float = 1) -> Trajectory:
        """A guess that leaves the start for these `packed` fields, one for each interval. A larger `pace` takes
        longer."""
        path, s = self.unpacked(np.array(fields)), self.level.states
        nearness = np.exp(-path.time_mesh.times[1:] / (pace * self.grading.onset))
        path.u[..., :s] += nearness[:, None, None] * (self.start - path.u[0, :, :s])
        np.maximum(path.u[..., :s], self.level.reaction.lower, out=path.u[..., :s])
        return path


def one_signed(level: SemiDiscreteSystem, near: Array | None = None) -> Mask:
    """At each node, which unknowns must not reach zero: costates beyond whose zero H has no maximum, as with a utility
    of consumption. They may span many decades, and are changed by factors. A cap on the controls frees them within its
    region."""
    plain, reference = level.without_maps, level.problem.scales.reference / level.scale if near is None else near
    regions = {f"where:{x.name}": x for x in level.structure.constraints if x.is_regional}
    flipped = np.tile(reference, (len(reference), 1))
    np.fill_diagonal(flipped, -reference)

    @np.errstate(all="ignore")
    def may_flip(region: str | None) -> Mask:
        reaction = replace(plain, values=plain.values | {name: float(name == region) for name in regions})
        return reaction.optimality(flipped)[0] & np.isfinite(reaction.outcome(flipped)).all(1)

    is_signed = np.tile((level.signs < 0) & ~may_flip(None), (level.shape[0], 1))
    inputs = plain.values | level.reaction.fields
    for name, x in regions.items():
        is_signed &= ~np.outer(inputs[name] > (0 if x.is_mean else IN_REGION), may_flip(name))
    return is_signed
