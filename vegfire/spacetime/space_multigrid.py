"""Multigrid in space, on all times at once: PETSc's PCMG around matrix-free operators, smoothers and transfers.

The search level resolves the patterns, so whatever it misses is dominated by diffusion, and yields to a smoother that
solves each node's problem over the whole horizon. No matrix is stored or factorised for any interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.linear import krylov
from vegfire.linear.jacobians import NodalJacobians
from vegfire.parallel import Comm
from vegfire.spacetime.coarsening import Coarsening, GridSequence
from vegfire.spacetime.jacobian import AllAtOnceJacobian
from vegfire.spacetime.smoother import smooth
from vegfire.stack import PETSc, callback_errors

Shape = tuple[int, ...]


class SpaceMultigrid:
    """A V-cycle for Jacobians `like` this one, with PETSc's options under `prefix`. Call `update` first.

    `bottom` solves on the search level. It is given what `GridSequence.to_search` gives, for this slab's intervals.
    """

    def __init__(
        self, like: AllAtOnceJacobian, grids: GridSequence, bottom: Callable[[Array], Array], comm: Comm, prefix: str
    ) -> None:
        count, _, m = like.shape
        self._grids, self._bottom, self._comm, self._operators = grids, bottom, comm, [like]
        for step in grids.coarsenings:
            slices = NodalJacobians(step.grid.stiffness, np.empty((count, len(step.sources), m, m)))
            self._operators.append(AllAtOnceJacobian(slices, like.time_mesh, like.states))
        self._residuals = [np.empty(operator.shape) for operator in self._operators]
        self._pc = PETSc.PC().create(comm)
        self._pc.setOptionsPrefix(prefix)
        self._pc.setType("mg")
        self._pc.setMGLevels(len(self._operators))
        self._made = [self._pc]
        for depth in range(len(self._operators)):
            self._set_level(depth)
        self._pc.setFromOptions()

    def update(self, jacobian: AllAtOnceJacobian) -> None:
        """Takes a new Jacobian, and hands its time mesh and its node blocks down to the coarser grids."""
        above, time_mesh, states = jacobian.slices.nodal(), jacobian.time_mesh, jacobian.states
        self._operators[0] = AllAtOnceJacobian(above, time_mesh, states, jacobian.terminal)
        values = above.values
        for depth, step in enumerate(self._grids.coarsenings, 1):
            below = self._operators[depth].slices
            if self._grids.has_sides:
                fine, coarse = (x.reshape(*x.shape[:2], x.shape[2] ** 2) for x in (values, below.values))
                step.restrict.apply(fine, coarse)
            else:
                np.take(values, step.sources, 1, below.values, "clip")  # the other modes make a copy first
            values = below.values
            self._operators[depth] = AllAtOnceJacobian(below, time_mesh, states)

    def solve(self, r: Array, z: Array) -> None:
        vectors = krylov.as_vector(r, self._comm), krylov.as_vector(z, self._comm)
        with callback_errors():
            self._pc.apply(*vectors)
        for vector in vectors:
            vector.destroy()

    def close(self) -> None:
        """Frees the arrays now. Collective."""
        while self._made:
            self._made.pop().destroy()
        self._operators, self._residuals = [], []

    def _set_level(self, depth: int) -> None:
        """PCMG counts its levels from the coarsest. The search level is no level of its own, since ranks share it in
        another way: the coarsest grid's solver visits it between two smoothings."""
        pc, level, shape = self._pc, len(self._operators) - 1 - depth, self._operators[depth].shape

        def multiply(z: Array, out: Array) -> None:
            self._operators[depth].apply(z.reshape(shape), out.reshape(shape))

        self._made.append(mat := krylov.shell_matrix(multiply, math.prod(shape), self._comm))
        if depth == 0:
            pc.setOperators(mat)
        smoothers = [pc.getMGSmootherDown(level), pc.getMGSmootherUp(level)] if level else [pc.getMGCoarseSolve()]
        for ksp, improve in zip(smoothers, (False, True), strict=False):
            ksp.setOperators(mat)
            ksp.setType("python")
            ksp.setPythonContext(_Smoother(partial(self._smooth, depth, improve), shape))
            ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)  # none is computed, but this type of KSP must name one
            ksp.getPC().setType("none")
        self._made += smoothers
        if level:
            transfer = _Transfer(self._grids.coarsenings[depth], shape, self._operators[depth + 1].shape)
            sizes = (math.prod(shape), None), (math.prod(self._operators[depth + 1].shape), None)
            self._made.append(interpolation := PETSc.Mat().createPython(sizes, transfer, self._comm))
            self._made.append(residual := krylov.as_vector(self._residuals[depth], self._comm))
            interpolation.setUp()
            pc.setMGInterpolation(level, interpolation)
            pc.setMGR(level, residual)

    def _smooth(self, depth: int, improve: bool, r: Array, z: Array) -> None:
        """Sets z, or improves it. The level's residual vector is free meanwhile, and serves as scratch."""
        operator, scratch = self._operators[depth], self._residuals[depth]
        smooth(operator, r, operator.apply(z, scratch) if improve else None, z)
        if depth == len(self._grids.coarsenings):
            np.subtract(r, operator.apply(z, scratch), out=scratch)
            self._grids.from_search.add(self._bottom(self._grids.to_search(scratch)), onto=z)
            smooth(operator, r, operator.apply(z, scratch), z)


class _Smoother:
    """A KSP of one sweep."""

    def __init__(self, sweep: Callable[[Array, Array], None], shape: Shape) -> None:
        self._sweep, self._shape = sweep, shape

    def solve(self, ksp: Any, b: Any, x: Any) -> None:
        self._sweep(b.array_r.reshape(self._shape), x.array.reshape(self._shape))
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)


class _Transfer:
    """PCMG's interpolation. It restricts by the transpose, which here is weighted, as the equations are."""

    def __init__(self, step: Coarsening, fine: Shape, coarse: Shape) -> None:
        self._step, self._fine, self._coarse = step, fine, coarse

    def mult(self, _: Any, x: Any, y: Any, keep: int = 0) -> None:
        self._step.prolong.apply(x.array_r.reshape(self._coarse), y.array.reshape(self._fine), keep)

    def multAdd(self, mat: Any, x: Any, v: Any, y: Any) -> None:
        if v != y:
            v.copy(y)
        self.mult(mat, x, y, keep=1)

    def multTranspose(self, _: Any, x: Any, y: Any) -> None:
        self._step.restrict.apply(x.array_r.reshape(self._fine), y.array_w.reshape(self._coarse))
