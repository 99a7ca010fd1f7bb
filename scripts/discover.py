"""Finds the steady states at one rainfall, and the best way to leave the flat state. Copy it and change it.

scripts/run -n 2 scripts/discover.py [RAINFALL]
"""

import sys

import vegfire

rainfall = float(sys.argv[1]) if len(sys.argv) > 1 else 20.0
system = vegfire.CanonicalSystem(vegfire.Vegetation(R=rainfall), vegfire.box([10.0]))

# Guesses of your own go first; vegfire adds branch following and 100 guesses of its own.
one_patch = {"v": "600 * exp(-x^2 / 3) + 1", "w": 13}
states = vegfire.discover(system, guesses=[one_patch], budget=100, seed=1)
paths = vegfire.ranked_paths(system, start="flat", targets=states.with_saddle_property)

# Every rank makes the calls above and gets the same answers; one rank prints.
if system.comm.rank == 0:
    for state in states:
        print(f"{state.id:6} J = {state.value:9.3f}  defect {state.defect}  from {state.origin}")
    for path in paths:
        print(f"flat -> {path.target.id:6}", f"J = {path.value:.3f}" if path.converged else path.status)
