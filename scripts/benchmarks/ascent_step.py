"""On 2 ranks: the seconds of the ascent's steps on 16 times the paper's area, as JSON.

They are taken on one rank while the other rests; on two separate halves, which send no messages; and on split land.
"""

import json
import time
from collections.abc import Callable
from functools import partial

import numpy as np

import vegfire
from vegfire.ascent.flow import flow
from vegfire.parallel import Comm
from vegfire.paths.trajectory import Trajectory
from vegfire.spacetime.grading import Grading
from vegfire.stack import MPI

WORLD = MPI.COMM_WORLD


def steps(comm: Comm, height: float) -> Callable[[], object]:
    model = vegfire.Vegetation(R="20 + 4*sin(x/9)")
    system = vegfire.CanonicalSystem(model, vegfire.box([40, height]), comm=comm)
    level = system.levels.coarse
    u = np.ones((20, *level.shape))
    return partial(
        flow, Trajectory(system.strategy, level, Grading(8, level.rho, 200), u[0, :, :2].copy(), u), 10, True
    )


def seconds(work: Callable[[], object]) -> float:
    WORLD.Barrier()
    began = time.perf_counter()
    work()
    taken, others = time.perf_counter() - began, WORLD.Ibarrier()
    while not others.Test():  # a plain barrier would keep this core busy
        time.sleep(0.002)
    return float(WORLD.allreduce(taken, MPI.MAX))


def main() -> None:
    alone = steps(MPI.COMM_SELF, 34.64) if WORLD.rank == 0 else lambda: None
    cases = alone, steps(MPI.COMM_SELF, 17.32), steps(WORLD, 34.64)
    medians = np.median([list(map(seconds, cases)) for _ in range(7)], 0)
    if WORLD.rank == 0:
        print(json.dumps(medians.tolist()))


if __name__ == "__main__":
    main()
