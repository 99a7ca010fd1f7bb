"""The error that the study's mesh leaves in a path's J, from the same path on another level."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vegfire.arrays import TINY, rounded
from vegfire.discrete.fields import OnLevels
from vegfire.errors import SolverError
from vegfire.paths.ends import ENDS
from vegfire.paths.errors import TimeEstimate
from vegfire.paths.stable_manifold import Target
from vegfire.paths.trajectory import Trajectory
from vegfire.refinement.solving import PathSolver
from vegfire.system import CanonicalSystem

#: The coarse level judges the study's mesh if it shows an error under this share of the tolerance, which spares a solve
#: on a richer one. The two may agree by chance, so the second share is added.
JUDGED_BY_COARSE, CHANCE_AGREEMENT = 0.5, 0.05


class MeshJudge:
    """For paths from the `start` on the search level. It raises SolverError, and is collective over a path's layout."""

    def __init__(self, system: CanonicalSystem, solver: PathSolver, start: OnLevels) -> None:
        self._levels, self._tolerance, self._solver, self._start = system.levels, system.tolerance, solver, start

    def judged(self, path: Trajectory, estimate: TimeEstimate, rough: float) -> tuple[Trajectory, TimeEstimate, float]:
        """From those on the search level: the path and its estimate on the study's mesh, and that mesh's error. The
        coarse level has shown the error `rough`."""
        levels, allowed = self._levels, self._tolerance * estimate.size
        has_room = path.arrives or levels.has_room_for_finer(path.intervals)
        if rough < (JUDGED_BY_COARSE * allowed if has_room else math.inf):
            return path, estimate, rough + CHANCE_AGREEMENT * allowed
        if not has_room:
            raise SolverError("there is no memory for a richer mesh to compare it with")
        finer = self._on_finer_level(path)
        if path.arrives:
            value, size = finer.form().value(finer.u)
            other = replace(estimate, value=value, size=size)
        else:
            other = finer.time_estimate().like(estimate)
        error = levels.space_error(other.corrected - estimate.corrected)
        return (finer, other, error) if levels.study_is_finer else (path, estimate, error)

    def _on_finer_level(self, path: Trajectory) -> Trajectory:
        levels = self._levels
        if not path.arrives:
            return self._solver.solved(path.on(levels.finer, self._start.finer))
        assert isinstance(path.end, Target)
        slabs = levels.layout if levels.study_is_finer and path.layout.world is levels.comm else path.slabs
        slabs = slabs if path.strategy.shares_time else None
        guess, target = path.on(levels.finer, self._start.finer, slabs), path.end.on(path.level).target
        # As the path nears its target, it takes on the finer target's detail.
        detail = path.end.on(guess.level).target - path.level.space.to(levels.finer.space) @ target
        away = path.time_mesh.gather(np.array([path.level.space.norm(u - target) for u in path.u]))
        for values, nearness in zip(guess.u, (1 - away / (away.max() + TINY))[guess.time_mesh.own], strict=True):
            values += nearness * detail
        finer = self._solver.solved(guess)
        if finer.ending().distance(finer.form(), finer.u) > ENDS.on_the_way:
            raise SolverError(f"on {finer.level.node_count:,} nodes the path does not end at the target")
        return finer

    def between_nodes(self, path: Trajectory) -> float:
        """The error from features of the maps, and switches of the controls, that both meshes miss."""
        oscillation, error = self._levels.oscillation, 0.0
        if path.level.parameters.maps and path.level.structure.constraints and (held := path.form().augmentation):
            worths = held.worths(abs(held.values(path.u)))
            dearest, costs = path.u[np.argmax(rounded(worths.sum(1)))], worths.sum(0) / held.constraints.state_scales
            error = oscillation.of_constraints(held.constraints.kinds, dearest, costs)
        if isinstance(path.end, Target):
            return error + path.end.state.solved.oscillation_error
        return error + oscillation.of_field(path.stages()[path.intervals // 2])
