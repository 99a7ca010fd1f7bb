"""The share of this machine's memory bandwidth that the main kernels reach on one core, as JSON.

Bytes are the least that each kernel has to move; the yardstick is NumPy's a += b on arrays of the same size.
"""

import json
import time
from collections.abc import Callable

import numpy as np

import vegfire
from vegfire.spacetime.grading import Grading
from vegfire.spacetime.jacobian import AllAtOnceJacobian
from vegfire.spacetime.smoother import smooth
from vegfire.stack import MPI


def rate(size: float, kernel: Callable[[], object]) -> float:
    seconds = []
    for _ in range(6):
        began = time.perf_counter()
        kernel()
        seconds.append(time.perf_counter() - began)
    return size / min(seconds) / 1e9


def main() -> None:
    mesh = vegfire.CanonicalSystem(vegfire.Vegetation(), vegfire.box([10, 8.660254], [384, 336], 1)).levels.study
    grid, (n, m) = Grading(4, 0.03, 400).mesh(24, MPI.COMM_SELF), mesh.shape
    z, r, out = np.random.default_rng(0).uniform(0.5, 1, (3, 24, n, m))
    operator = AllAtOnceJacobian(mesh.jacobians(24), grid, mesh.states)

    def linearise() -> None:
        for arrays in zip(z, out, operator.slices.values, strict=True):
            mesh.reaction.linearise(*arrays)

    rates = {
        "a += b": rate(3 * z.nbytes, lambda: np.add(out, r, out=out)),
        "reaction terms and their Jacobian": rate((2 + m) * z.nbytes, linearise),
        "product with the Jacobian": rate((2 + m) * z.nbytes, lambda: operator.apply(z, out)),
        "line smoother": rate((4 + m) * z.nbytes, lambda: smooth(operator, r, out, z)),
    }
    print(json.dumps(rates))


if __name__ == "__main__":
    main()
