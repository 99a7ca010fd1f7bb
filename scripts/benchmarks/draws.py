"""What `solve` does, with its default budgets, on seeded random problems. The ranks share out the draws.

An answer counts as checked if private harvesters, simulated under its tax, earn its value to 1e-3.
"""

import collections
import math
import sys
import time

import numpy as np

import vegfire
from vegfire.stack import MPI


def start_for(random: np.random.Generator, flat: dict[str, float], length: float, rough: bool) -> dict[str, object]:
    """Each state is off its flat value by up to 30%: in three long waves, or independently every quarter unit."""
    x = np.linspace(-length / 2, length / 2, round(4 * length) + 1 if rough else 2001)
    waves = np.cos(np.pi * np.outer([1, 2, 3], x / length + 0.5))

    def field(name: str) -> object:
        change = random.uniform(-0.3, 0.3, len(x)) if rough else random.uniform(-0.1, 0.1, 3) @ waves
        return lambda points: np.interp(points[:, 0], x, flat[name] * (1 + change))

    return {name: field(name) for name in ("v", "w")}


def draw(seed: int) -> tuple[str, str]:
    """The outcome, and a line about it."""
    random = np.random.default_rng(seed)
    R, rho, p, length = random.uniform([5, 0.005, 0.6, 5], [60, 0.06, 1.5, 20]).tolist()
    line = f"{seed:3} R = {R:5.2f} rho = {rho:.4f} p = {p:.2f} length = {length:5.2f} {('smooth', 'rough')[seed % 2]:6}"
    system = vegfire.CanonicalSystem(vegfire.Vegetation(R=R, rho=rho, p=p), vegfire.box(length), comm=MPI.COMM_SELF)
    try:
        start = start_for(random, vegfire.steady_state(system).mean, length, rough=bool(seed % 2))
    except vegfire.SolverError as error:
        return "no flat state to start near", f"{line} {error}"
    solution = vegfire.solve(system, start)
    if (best := solution.best) is None or best.value is None:
        return "no path", line
    earned = vegfire.simulate(system, start, "tax", best).value
    line += f" J = {best.value:.7g}, simulated {earned:.6g}, to {best.destination}"
    return "checked path" if math.isclose(earned, best.value, rel_tol=1e-3) else "path, but not confirmed", line


def main() -> None:
    count, first = (int(x) for x in [*sys.argv[1:], *["100", "0"][len(sys.argv) - 1 :]])
    comm, outcomes = MPI.COMM_WORLD, []
    for seed in range(first, first + count)[comm.rank :: comm.size]:
        began = time.perf_counter()
        outcome, line = draw(seed)
        outcomes.append(outcome)
        print(f"{line}  [{outcome}, {time.perf_counter() - began:.0f} s]", flush=True)
    outcomes = comm.allreduce(outcomes)
    if comm.rank == 0:
        print("\n".join(f"{number:3}  {outcome}" for outcome, number in collections.Counter(outcomes).most_common()))


if __name__ == "__main__":
    main()
