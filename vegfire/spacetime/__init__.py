"""The all-at-once form of a path, its Jacobian and its preconditioners."""
