"""The target of a path on one mesh: the steady state, and Psi."""

from __future__ import annotations

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.matrices import across
from vegfire.discrete.nodes import Array
from vegfire.discrete.system import CanonicalSystem
from vegfire.discrete.transfer import interpolation
from vegfire.errors import SolverError
from vegfire.ranks import stage
from vegfire.spectrum.psi import FullPsi, Psi, SlowPsi
from vegfire.steady.problem import polish
from vegfire.steady.state import SteadyState
from vegfire.steady.symmetry import shift

#: Up to this many unknowns at one time, the method "auto" takes the exact Psi.
EXACT_PSI = 256


def is_direct(system: CanonicalSystem, mesh: Discretisation) -> bool:
    return system.method == "direct" and mesh is system._fine


def ending(
    system: CanonicalSystem, state: SteadyState, mesh: Discretisation, offset: Array | None = None
) -> tuple[Array, Psi]:
    """On a periodic box, `offset` slides the target along."""
    solved, base = state._solved, system._base
    if mesh is base:
        target, modes = solved.root.u, solved.coarse_slow.stable_modes()
    elif mesh is system._fine:
        target, modes = solved.fine, solved.slow.stable_modes()
    else:
        spread = interpolation(base.space, mesh.space)
        attempt = polish(mesh, spread @ solved.root.u, base)
        if not attempt:
            raise SolverError("the target does not exist on a finer mesh")
        target, modes = attempt.u, across(spread, solved.coarse_slow.stable_modes())
    if offset is not None:
        move = shift(mesh.space.nodes, offset, mesh.space.points)
        target, *moved = (move @ mesh.space.gather(x) for x in (target, *modes))
        modes = modes.copy()
        modes[:] = moved
    small = system.method == "auto" and mesh.comm.size == 1 and target.size <= EXACT_PSI
    with stage("Psi"):
        return target, FullPsi(mesh, target) if small or is_direct(system, mesh) else SlowPsi(mesh, modes)
