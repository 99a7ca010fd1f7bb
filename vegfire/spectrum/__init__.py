"""The defect of a steady state and the end condition Psi of paths to it."""
