"""The general semi-discrete system: Firedrake assembles the weak form, whatever terms the Hamiltonian has."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Index
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.geometry.domain import Domain
from vegfire.geometry.nodes import TensorNodes
from vegfire.linear import baij
from vegfire.linear.jacobians import BlockPattern, Jacobians, SparseJacobians
from vegfire.linear.matrices import row_of_each_entry
from vegfire.parallel import Comm, largest
from vegfire.problem.control_problem import ControlProblem
from vegfire.problem.hamiltonian import inputs
from vegfire.problem.implicit import chosen_count
from vegfire.problem.pointwise import Pointwise
from vegfire.problem.structure import PLAIN
from vegfire.problem.weak_form import weak_form
from vegfire.spaces.elements import ElementSpace
from vegfire.stack import PETSc
from vegfire.stack import firedrake as fd

_RESIDUAL, _JACOBIAN = PETSc.Log.Event("FormResidual"), PETSc.Log.Event("FormJacobian")


class AssembledSystem(SemiDiscreteSystem):
    @classmethod
    def on(cls, problem: ControlProblem, domain: Domain, comm: Comm) -> Self:
        return cls(problem, ElementSpace(domain, comm, lumped=problem.structure != PLAIN))

    def local_jacobians(self, count: int) -> SparseJacobians:
        pattern, m = self._assembler.pattern, self.shape[1]
        return SparseJacobians(pattern, np.empty((count, pattern.graph.nnz, m, m)))

    def local_residual(
        self, u: Array, out: Array, jacobians: Jacobians | None, first: int, reactions: list[Pointwise] | None
    ) -> Array:
        assembler = self._assembler
        for k, (point, result) in enumerate(zip(u, out, strict=True) if u.ndim == 3 else [(u, out)], first):
            reaction = reactions[k - first] if reactions else self.reaction
            assembler.residual(reaction := reaction.cleared(point), point, result)
            if reaction.edges is not None:
                result -= self.mass @ _at_edges(reaction, point)[0]
            if isinstance(jacobians, SparseJacobians):
                jacobians.defer(k, partial(assembler.jacobian, reaction, point.copy()))
        return out

    def profit(self, u: Array) -> float:
        profit = self._assembler.profit(self.reaction, u)
        if self.reaction.edges is not None:
            profit += self.space.mean(self.reaction.outcome(u) - replace(self.reaction, edges=None).outcome(u))[-1]
        return profit

    def outcome(self, u: Array) -> Array:
        """A profit with gradients in it is shared out among the nodes."""
        values = super().outcome(u)
        if self.has_profit_in_gradients:
            plain = replace(self.reaction, edges=None).outcome(u)
            values[:, -1] += self._assembler.profit_at_nodes(self.reaction, u) - plain[:, -1]
        return values

    @property
    def _assembler(self) -> _Assembler:
        """Views that differ in their inputs' values alone share one."""
        key = _Assembler, self.reaction.regime, tuple(self.reaction.fields)
        return self.space.cache.built(key, lambda: _Assembler(self))


class _Assembler:
    """The weak form of a level, with Firedrake's assemblers and tensors, which are made once.

    Where the mass is consistent, the terms at the nodes are assembled apart from the rest and then multiplied by it
    (the group finite-element method). Otherwise there is just one `group` of terms.
    """

    def __init__(self, level: SemiDiscreteSystem) -> None:
        assert isinstance(level.space, ElementSpace)
        self._level, self._space, reaction = level, level.space, level.reaction
        scalars = self._space.scalars
        vectors = fd.VectorFunctionSpace(scalars.mesh(), scalars.ufl_element(), dim=level.shape[1])
        self._u, self._undershoot, self._vector = (
            fd.Function(vectors),
            fd.Function(vectors),
            fd.Cofunction(vectors.dual()),
        )
        self._numbers = fd.Constant(reaction.numbers)
        self._fields = {x: fd.Function(scalars) for x in (*reaction.fields, *reaction.price_names)}
        self._loaded: Pointwise | None = None
        self._from_own = np.argsort(self._space.in_firedrake)
        p = [self._fields.get(name, self._numbers[i]) for i, name in enumerate(inputs(level.model, reaction.regime))]
        self._chosen = fd.Function(
            fd.VectorFunctionSpace(scalars.mesh(), scalars.ufl_element(), dim=chosen_count(len(level.model.controls)))
        )
        arguments = self._u, self._undershoot, fd.Constant(level.scale), p, list(self._chosen), self._space.measures
        form = weak_form(level.problem.hamiltonian, level.model, reaction.regime, *arguments)
        self._residuals = [_kept_assembler(group) for group in self._groups(form.residual)]
        self._jacobians = [_kept_assembler(group, mat_type="baij") for group in self._groups(form.jacobian)]
        self._profit_form = form.profit
        self._profit = _kept_assembler(form.profit) if form.profit.integrals() else None

    def residual(self, reaction: Pointwise, u: Array, out: Array) -> None:
        with _RESIDUAL:
            self._load(reaction, u)
            for k, assembler in enumerate(self._residuals):
                assembler.assemble(tensor=self._vector)
                values = (
                    self._vector.dat.data_ro.reshape(u.shape)[self._space.in_firedrake] / self._space.lumps[:, None]
                )
                out[:] = values if k == 0 else out + self._level.mass @ values

    def jacobian(self, reaction: Pointwise, u: Array, out: Array) -> None:
        """Writes the blocks of `pattern`."""
        with _JACOBIAN:
            pattern, s, is_floored = self.pattern, reaction.states, self._load(reaction, u)
            for k, assembler in enumerate(self._jacobians):
                assembler.assemble(tensor=self._matrix)
                baij.copy_blocks(self._matrix.petscmat, *self._layout[1:], blocks := np.empty(out.shape) if k else out)
                if k:
                    at_nodes = blocks[row_of_each_entry(pattern.graph) == pattern.graph.indices]
                    out += pattern.mass_entries[:, None, None] * at_nodes[pattern.graph.indices]
            if reaction.shared_prices < len(reaction.price_names):  # the form holds them fixed
                out[row_of_each_entry(pattern.graph) == pattern.local_columns] -= reaction.answers(u)
            if reaction.edges is not None:
                out -= pattern.at_columns(_at_edges(reaction, u)[1])
            if largest(self._level.comm, float(is_floored.any())):  # under a floor the costate equations stay constant
                is_floored = is_floored if pattern.halo is None else pattern.halo.fetch(is_floored) > 0
                entries, columns = np.nonzero(is_floored[pattern.local_columns])
                out[entries, s:, columns] = 0

    def profit(self, reaction: Pointwise, u: Array) -> float:
        self._load(reaction, u)
        return 0.0 if self._profit is None else float(self._profit.assemble()) / self._area

    def profit_at_nodes(self, reaction: Pointwise, u: Array) -> Array:
        self._load(reaction, u)
        return self._profit_shares.assemble().dat.data_ro[self._space.in_firedrake] / self._space.lumps

    @cached_property
    def _profit_shares(self) -> Any:
        test = fd.TestFunction(self._space.scalars)
        return _kept_assembler(fd.Form([x.reconstruct(x.integrand() * test) for x in self._profit_form.integrals()]))

    @cached_property
    def pattern(self) -> BlockPattern:
        level = self._level
        return BlockPattern(self._layout[0], level.mass, lambda: level.stiffness)

    @cached_property
    def _area(self) -> float:
        return self._space.domain.area

    @cached_property
    def _matrix(self) -> Any:
        """It is assembled once, since PETSc settles its storage then."""
        return self._jacobians[0].assemble()

    @cached_property
    def _layout(self) -> tuple[sp.csr_array, list[Index], list[Array]]:
        """The graph of coupled nodes; and for each block of the matrix, its place there and the factor of its row."""
        space, parts = self._space, baij.block_entries(self._matrix.petscmat)
        rows = self._from_own[np.concatenate([rows for rows, _ in parts])]
        columns = space.from_firedrake(np.concatenate([columns for _, columns in parts]))
        kept = np.flatnonzero(self._can_be_coupled(rows, columns))
        kept = kept[np.argsort(rows[kept] * space.nodes.count + columns[kept])]
        starts = np.searchsorted(rows[kept], np.arange(len(space.own) + 1))
        graph = sp.csr_array((np.ones(len(kept), bool), columns[kept], starts), (len(space.own), space.nodes.count))
        places, ends = np.full(len(rows), -1), np.cumsum([len(rows) for rows, _ in parts])[:-1]
        places[kept] = np.arange(len(kept))
        return graph, np.split(places, ends), np.split(1 / space.lumps[rows], ends)

    def _can_be_coupled(self, rows: Index, columns: Index) -> np.ndarray:
        """On a box, plain diffusion with the lumped rule couples nodes along the grid's lines alone."""
        nodes, level = self._space.nodes, self._level
        if not (isinstance(nodes, TensorNodes) and level.promises.constant_stiffness) or level.structure.dimension:
            return np.ones(len(rows), bool)
        stored = self._space.own[rows], self._space.distribution.stored(columns)
        (y, other_y), (x, other_x) = np.divmod(stored, len(nodes.axes[0]))
        return (x == other_x) | (y == other_y)

    def _groups(self, form: Any) -> list[Any]:
        if self._level.mass.lumped:
            return [form]
        at_nodes = [x for x in form.integrals() if x.metadata() == self._space.lumped_measure.metadata()]
        return [fd.Form([x for x in form.integrals() if not any(x is y for y in at_nodes)]), fd.Form(at_nodes)]

    def _load(self, reaction: Pointwise, u: Array) -> np.ndarray:
        """Hands Firedrake the inputs and the unknowns. Returns which states had to be raised to their floors."""
        if (reaction := reaction.cleared(u)) is not self._loaded:
            self._loaded = reaction
            self._numbers.assign(reaction.numbers)
            for name, field in self._fields.items():
                field.dat.data_wo[:] = reaction.fields[name][self._from_own]
        if reaction.is_implicit:
            self._chosen.dat.data_wo[:] = reaction.chosen(u)[self._from_own]
        floors = np.r_[reaction.lower + reaction.floor, np.full(u.shape[1] - reaction.states, -np.inf)]
        ordered = np.take(u, self._from_own, 0)
        raised = np.maximum(ordered, floors, out=self._u.dat.data_wo.reshape(u.shape))
        np.subtract(ordered, raised, out=self._undershoot.dat.data_wo.reshape(u.shape))
        return (u < floors)[:, : reaction.states]


def _at_edges(reaction: Pointwise, u: Array) -> list[Array]:
    """What the rates and their blocks gain from the patches. The form has the mean of the inputs there."""
    return [x - y for x, y in zip(reaction.linearise(u), replace(reaction, edges=None).linearise(u), strict=True)]


def _kept_assembler(form: Any, **options: Any) -> Any:
    """`firedrake.assemble` would analyse the form again at each call."""
    from firedrake.assemble import get_assembler

    return get_assembler(form, **options)
