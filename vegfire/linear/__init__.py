"""The linearised system on a space-time grid, and its solvers. A steady problem is the case of one interval."""
