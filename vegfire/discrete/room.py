"""Refusing a run that does not fit in the memory, with advice on what would."""

from __future__ import annotations

from dataclasses import replace

from vegfire import machine
from vegfire.discrete.memory import Demand, allowance
from vegfire.errors import InputError
from vegfire.geometry.domain import Box, Domain
from vegfire.parallel import Comm, collectively
from vegfire.stack import PETSc

#: A run is advised to take fewer intervals if this many would fit.
FEW_INTERVALS = 16
#: It is advised to take smaller land if this many would not.
USUAL_INTERVALS = 24


def require_room(demand: Demand, comm: Comm, asked: Domain, front: float) -> None:
    """On the land as the user has `asked` for it, where the model's sharpest `front` is this wide. Collective."""
    frame, area = asked.frame, asked.area * _share_that_fits(demand, comm)
    if frame is None:
        fitting = f"an area of about {area:.2g}" if asked.dimension == 2 else f"a length of about {area:.2g}"
    else:
        fitting = (
            f"about {area * frame.unit**2 / 1e4:,.0f} ha"
            if asked.dimension == 2
            else f"about {area * frame.unit:,.0f} m"
        )
    smaller_land = (
        f"the domain is {asked.width:.6g} wide, or {asked.width / front:.3g} times the model's sharpest front, and "
        f"{fitting} would fit; "
        + (
            "if it is in metres or other units, set domain.unit"
            if frame is None
            else f"check domain.unit = {frame.unit:g}"
        )
        + ", or else take a part of it"
    )
    if asked.automatic:
        coarser_mesh = "use a larger tolerance"
    else:
        coarser_mesh = "use fewer domain.cells" if isinstance(asked, Box) else "use a coarser domain.mesh"
        coarser_mesh += ", a lower domain.degree" * (asked.degree != 1)
    _require(demand, comm, smaller_land, coarser_mesh)


def _share_that_fits(demand: Demand, comm: Comm) -> float:
    """Of the land, at the same resolution; memory is about proportional to the area. Collective."""
    spare = min(comm.allgather(allowance(comm))) - machine.PYTHON_BYTES
    whole = replace(demand, intervals=demand.intervals or USUAL_INTERVALS).per_rank - machine.PYTHON_BYTES
    return min(max(spare, 0) / whole, 1.0)


def _require(demand: Demand, comm: Comm, smaller_land: str, coarser_mesh: str) -> None:
    """Refuses a run that does not fit. The last two arguments are the advice for those two causes. Collective."""
    allowed = allowance(comm)

    def advice() -> str:
        if replace(demand, direct=False).per_rank <= allowed:
            return "use solver.method = iterative"
        least = replace(demand, nodes=demand.base_nodes, direct=False, intervals=min(demand.intervals, USUAL_INTERVALS))
        if least.per_rank > allowed:
            return smaller_land
        shorter = replace(demand, intervals=min(demand.intervals, FEW_INTERVALS))
        fewer = ", fewer time.intervals" * (shorter.per_rank <= allowed)
        share = (allowed - machine.PYTHON_BYTES) / (demand.per_rank - machine.PYTHON_BYTES)
        return f"{coarser_mesh}{fewer}, or more machines; as it is, about {max(share, 0):.0%} of the land would fit"

    def check() -> None:
        if demand.per_rank > allowed:
            raise InputError(
                f"{_rounded(demand.nodes)} nodes need about {_rounded(demand.per_rank / 1e9, 1)} GB of memory on each "
                f"rank, but each can have {allowed / 1e9:.1f} GB; {advice()}"
            )
        if demand.nodes * demand.unknowns * max(demand.intervals, 1) >= 2 ** (8 * PETSc.IntType().itemsize - 1):
            raise InputError(
                f"{_rounded(demand.nodes)} nodes give more unknowns than this PETSc's indices can count; "
                f"{coarser_mesh}, or a PETSc with 64-bit indices"
            )

    collectively(comm, check)


def _rounded(count: float, decimals: int = 0) -> str:
    return f"{count:,.{decimals}f}" if count < 1e12 else f"{count:.1e}"
