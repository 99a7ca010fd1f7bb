"""What `optimise` makes of seeded random problems, as the command would solve them but without its baselines, which
could only improve a plan. The ranks share out the draws.

A plan on a line is judged by direct transcription, begun both from that plan and from a constant guess. One on a plane,
or with a constraint in a region, is judged by simulating its policy.
"""

from __future__ import annotations

import argparse
import collections
import logging
import math
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

import vegfire
from benchmarks import tuning
from benchmarks.problems import FEATURES, Problem
from benchmarks.transcription import extrapolated, transcribed
from vegfire.parallel import parallel_map
from vegfire.paths.path import CanonicalPath
from vegfire.policy.optimiser import SearchOptions
from vegfire.policy.solution import refined_solution
from vegfire.stack import MPI

#: Direct transcription has found another optimum if its J from a constant guess is higher by this share.
BETTER = 1e-3
#: A warning excuses a wrong value only if it is about that value.
DOUBTS = ("in a simulation", "not confirmed", "not converged", "not refined", "no error estimate", "smoothed more")


@contextmanager
def warnings_heard() -> Iterator[list[logging.LogRecord]]:
    handler = BufferingHandler(10**6)
    handler.setLevel(logging.WARNING)
    logging.getLogger("vegfire").addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logging.getLogger("vegfire").removeHandler(handler)


def reference(problem: Problem, path: CanonicalPath) -> tuple[float, float, bool]:
    """The J of the optimum near the path, its error, and whether there is a better one."""
    points = path.system.points[:, 0]
    order = np.argsort(points)

    def guess(x: np.ndarray, t: float) -> dict[str, Any]:
        return {name: np.interp(x, points[order], field[order]) for name, field in path.at(t).items()}

    near, other = (transcribed(problem, 12, 20, x) for x in (guess, None))
    return *extrapolated(problem, guess), other > near + BETTER * abs(near)


def judged(problem: Problem, folder: Path) -> tuple[list[str], str]:
    """What came of it, and the numbers."""
    began = time.perf_counter()
    try:
        with warnings_heard() as warnings:
            path = refined_solution(problem.system(folder), problem.start, None, SearchOptions()).best
    except vegfire.SolverError as failure:
        is_feasible = "infeasible" not in str(failure) or (
            problem.can_be_transcribed and math.isfinite(transcribed(problem, 24, 30, None))
        )
        return ["no plan" if is_feasible else "infeasible"], str(failure)
    assert path is not None and path.value is not None and path.value_error is not None
    numbers = f"J = {path.value:.7g} ± {path.value_error:.1e} in {time.perf_counter() - began:.0f} s"
    value, error, is_beaten = reference(problem, path) if problem.can_be_transcribed else (math.nan, math.nan, False)
    judge = "transcription" if math.isfinite(value) and path.converged else "simulation"
    if judge == "simulation":
        value, error = (math.nan, 0.0) if path.simulated is None else (path.simulated, path.simulated_error or 0.0)
    outcomes = ["converged" if path.converged else "not converged"]
    if abs(path.value - value) <= path.value_error + error:
        outcomes.append(f"within its error, by {judge}")
    else:
        is_warned = any(words in x.getMessage() for x in warnings for words in DOUBTS)
        outcomes.append("not confirmed, with a warning" if is_warned else "OFF WITHOUT A WARNING")
    outcomes += ["a better optimum exists"] * is_beaten
    return outcomes, f"{numbers}; {judge} {value - path.value:+.1e} ± {error:.1e}"


def dealt(seeds: range) -> Iterator[int]:
    """Each goes to the rank that is free first, which claims it by making a folder. Ranks must share one machine."""
    with tempfile.TemporaryDirectory() as own:
        claims = Path(MPI.COMM_WORLD.bcast(own))
        for seed in seeds:
            try:
                (claims / str(seed)).mkdir()
            except FileExistsError:
                continue
            yield seed
        MPI.COMM_WORLD.Barrier()


def outcomes_of(feature: str | None, seeds: range) -> collections.Counter[str]:
    """Of those that this rank is dealt."""
    counts = collections.Counter[str]()
    for seed in dealt(seeds):
        with tempfile.TemporaryDirectory() as folder:
            outcomes, numbers = judged(problem := Problem.drawn(seed, feature), Path(folder))
        counts.update(outcomes)
        print(f"{seed:4} {problem}: {'; '.join(outcomes)}. {numbers}", flush=True)
    return counts


def tuning_on(seeds: range) -> tuning.Study:
    study = tuning.Study()
    for seed in dealt(seeds):
        with tempfile.TemporaryDirectory() as folder, warnings_heard():
            study.add(seed, Path(folder))
    return study


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/robustness", description=__doc__)
    parser.add_argument("draws", type=int, nargs="?", default=200)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("--tuning", action="store_true", help="double and halve the tuning numbers on these draws")
    parser.add_argument("--feature", choices=FEATURES, help="give every draw this one")
    arguments, comm = parser.parse_args(), MPI.COMM_WORLD
    # As tasks, since only then does every rank give its own warnings.
    tasks = [range(arguments.first, arguments.first + arguments.draws)] * comm.size
    if arguments.tuning:
        lines = list(tuning.table(parallel_map(comm, tuning_on, tasks)))
    else:
        counts = sum(parallel_map(comm, partial(outcomes_of, arguments.feature), tasks), collections.Counter[str]())
        lines = [f"{number:4}  {outcome}" for outcome, number in counts.most_common()]
    if comm.rank == 0:
        print("\n".join(lines))


if __name__ == "__main__":
    main()
