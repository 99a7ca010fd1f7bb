"""Finite-element spaces on PETSc's meshes, and moving fields between them."""
