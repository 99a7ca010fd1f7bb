"""The dispersion relation as users see it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vegfire.discrete.lumped import flattened
from vegfire.errors import SolverError
from vegfire.spectrum.dispersion import Waves
from vegfire.spectrum.slow import ROUNDING
from vegfire.steady import named
from vegfire.system import CanonicalSystem

#: Wave numbers go up to this multiple of the critical one, which counts as at least this share of 1 / the sharpest
#: front.
BEYOND_CRITICAL, LEAST_CRITICAL = 3, 0.1
#: The bands' edges are found on this many wave numbers, of which every so-many-th is listed.
SAMPLES, LISTED_EVERY = 3001, 10


@dataclass(frozen=True)
class Dispersion:
    """`growth` is positive for the `wave_numbers` at which a flat state has a defect, or for harvesters on their own
    is unstable. `bands` are those intervals, and `critical` is where the growth is greatest, or nearest to zero."""

    wave_numbers: np.ndarray
    growth: np.ndarray
    bands: list[tuple[float, float]]
    critical: float


def dispersion(system: CanonicalSystem) -> Dispersion:
    """The dispersion relation of the flat state of highest value, for the mean parameters.

    Args:
        system: The model on its land.
    """
    system.require_stationary("the dispersion relation")
    if not system.problem.has_space:
        raise SolverError("there is no dispersion relation without space")
    if not system.problem.promises.dispersion_relation:
        raise SolverError(
            "there is no dispersion relation, as that needs plain diffusion, closed sides and no constraint on a mean"
        )
    level = flattened(system.levels.search)
    if level.softening.binds(u := named.flat_root(level).u):
        raise SolverError("there is no dispersion relation, as a constraint binds at the flat state")
    waves = Waves.at(level.reaction, u[0])
    k = np.linspace(0, BEYOND_CRITICAL * max(waves.critical(), LEAST_CRITICAL / system.problem.scales.length), SAMPLES)
    growth = -waves.edges(k**2)
    turns = np.flatnonzero((growth[:-1] >= 0) != (growth[1:] >= 0))
    edges = k[turns] + (k[1] - k[0]) * growth[turns] / (growth[turns] - growth[turns + 1])
    edges = np.r_[[0.0] * int(growth[0] >= 0), edges, [k[-1]] * int(growth[-1] >= 0)]
    # Inside the band a pair of eigenvalues can sit on the strip's middle line; the one farthest along it is critical.
    values = np.linalg.eigvals(waves.matrices(k**2))
    depth = np.where(abs(values.real - (waves.rho or np.inf) / 2) < ROUNDING, abs(values.imag), 0).max(1)
    critical, bands = float(k[np.argmax(growth.round(9) + depth)]), list(map(tuple, edges.reshape(-1, 2).tolist()))
    return Dispersion(k[::LISTED_EVERY], growth[::LISTED_EVERY], bands, critical)
