"""All eigenvalues in a disc, with their invariant subspace, by SLEPc's Krylov-Schur method with shift and invert."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from vegfire.arrays import Array, Complex
from vegfire.errors import SolverError
from vegfire.linear import krylov
from vegfire.linear.halo import ownership_starts
from vegfire.parallel import Comm, max_abs, total
from vegfire.stack import PETSc, SLEPc, callback_errors

#: The first search asks for this many eigenvalues.
FIRST_BATCH = 12
#: Each later one doubles their number, but adds at most this many.
LARGEST_BATCH = 100
#: A search keeps twice as many Krylov vectors as it wants eigenvalues, and this many more.
SPARE_VECTORS = 20
#: The relative residual of an eigenvalue; and of the one that only has to show that none is left within the radius.
TOLERANCE, CHECK_TOLERANCE = 1e-9, 1e-7
MAX_RESTARTS = 300
#: Distances that differ by less than this share are those of one pair, or of one multiple eigenvalue.
EQUALLY_FAR = 1e-5
#: A radius that is to hold a known eigenvalue, and all that are as far, is this multiple of its distance.
BEYOND_LAST = 1.001
#: A probe's residual and its Krylov vectors. These bring out any eigenvalue that is well inside the rest.
PROBE_TOLERANCE, PROBE_VECTORS = 0.05, 40


@dataclass(frozen=True)
class ShiftInvert:
    """x -> A^-1 B x on flat arrays, of which this rank holds `size` entries. The eigenproblem is A x = z B x."""

    apply: Callable[[Array], Array]
    size: int
    comm: Comm
    #: Where each product is dear, the search asks for fewer eigenvalues at first, and less accurate ones.
    first_batch: int = FIRST_BATCH
    tolerances: tuple[float, float] = TOLERANCE, CHECK_TOLERANCE


@contextmanager
def eigensolver(operator: ShiftInvert, prefix: str) -> Iterator[Any]:
    """SLEPc's solver for the operator's largest eigenvalues, which are the inverses of the z nearest to 0."""
    mat = krylov.shell_matrix(lambda x, y: np.copyto(y, operator.apply(x).ravel()), operator.size, operator.comm)
    eps = SLEPc.EPS().create(operator.comm)
    eps.setOperators(mat)
    eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
    krylov.set_from_options(eps, prefix)
    try:
        yield eps
    finally:
        eps.destroy()
        mat.destroy()


def solve(eps: Any) -> None:
    try:
        with np.errstate(all="ignore"), callback_errors():
            eps.solve()
    except BaseException as error:
        eps.incRef()  # a solver that failed halfway may fail again in being destroyed, so it is left allocated
        if isinstance(error, PETSc.Error):
            raise SolverError("the eigenvalue solver did not converge") from None
        raise


@contextmanager
def as_vectors(rows: Array, comm: Comm) -> Iterator[list[Any]]:
    vectors = [krylov.as_vector(np.array(row), comm) for row in rows]
    yield vectors
    for vector in vectors:
        vector.destroy()


def nearest_eigenpairs(
    operator: ShiftInvert, radius: Callable[[Complex], float] | None, guesses: Array | None = None, gapless: bool = True
) -> tuple[Complex, Complex]:
    """The eigenvalues nearest to z = 0, with this rank's part of their vectors as rows. Collective.

    `radius(values so far)` is how far to go; without it, all are computed from a dense matrix. One Krylov space sees a
    multiple eigenvalue only once, so each search is followed by another, on the complement of what was found, until one
    finds nothing new within the radius. The first starts from the `guesses`, which are rows. Unless the list must be
    `gapless`, it also has whatever was found beyond the radius.
    """
    comm, starts = operator.comm, ownership_starts(operator.comm, operator.size)
    basis, values, wanted, reached = np.zeros((0, operator.size)), np.zeros(0, complex), operator.first_batch, np.inf
    with eigensolver(operator, "defect_") as eps:
        while radius is not None and 2 * (len(values) + wanted) + SPARE_VECTORS < starts[-1]:
            tolerance = operator.tolerances[wanted == 1]
            found, vectors = _search(eps, operator, basis, wanted, tolerance, 2 * wanted + SPARE_VECTORS, guesses)
            if len(values) and abs(found).min() > radius(values):
                reached = float(abs(found).min()) if gapless else np.inf
                break
            basis, values, guesses = np.r_[basis, vectors], np.r_[values, found], None
            wanted = (
                1 if abs(found).max() > radius(values) else min(max(operator.first_batch, len(values)), LARGEST_BATCH)
            )
        else:
            basis = np.eye(starts[-1], operator.size, -starts[comm.rank])
    with np.errstate(all="ignore"):
        images = np.array([operator.apply(row).ravel() for row in basis])
    if not np.isfinite(max_abs(comm, images)):
        raise SolverError("the eigenvalue solver met a singular or undefined matrix")
    inverses, mixtures = scipy.linalg.eig(total(comm, basis @ images.T))
    # Beyond the last search's nearest value the list may have gaps. A partner of that value is left out too.
    order = [k for k in np.argsort(-abs(inverses)) if abs(inverses[k]) * reached > 1 + EQUALLY_FAR]
    # A complex vector is turned until its real part is longest, so that its phase does not depend on the basis.
    phases = np.exp(-0.5j * np.angle(np.sum(mixtures**2, 0)))
    return 1 / inverses[order], (mixtures * phases)[:, order].T @ basis


def nearest_distance(operator: ShiftInvert) -> float:
    """Roughly how far the nearest eigenvalue is from 0. Collective."""
    with eigensolver(operator, "defect_probe_") as eps:
        found = _search(eps, operator, np.zeros((0, operator.size)), 1, PROBE_TOLERANCE, PROBE_VECTORS)[0]
    return float(abs(found).min())


def _search(
    eps: Any,
    operator: ShiftInvert,
    known: Array,
    wanted: int,
    tolerance: float,
    room: int,
    guesses: Array | None = None,
) -> tuple[Complex, Array]:
    """Eigenvalues beyond those of the orthonormal rows `known`, and the rows that extend that subspace by them."""
    start = np.random.default_rng([len(known), operator.comm.rank]).normal(size=operator.size)
    if guesses is not None:
        start = guesses.sum(0) + CHECK_TOLERANCE * abs(guesses).mean() * start
    eps.setDimensions(wanted, room, room)
    eps.setTolerances(tolerance, MAX_RESTARTS)
    with as_vectors(np.r_[start[None], known], operator.comm) as vectors:
        eps.setInitialSpace(vectors[0])
        eps.setDeflationSpace(vectors[1:])
        solve(eps)
    if not (count := eps.getConverged()):
        raise SolverError("the eigenvalue solver did not converge")
    vectors = eps.getInvariantSubspace()
    rows = np.array([vector.array_r for vector in vectors])
    for vector in vectors:
        vector.destroy()
    return 1 / np.array([eps.getEigenvalue(k) for k in range(count)], complex), rows
