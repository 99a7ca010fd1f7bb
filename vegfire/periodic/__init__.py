"""Periodic states: their all-at-once system, which is cyclic in time, their Floquet exponents, and their branches."""
