"""Distributed matrices, their factorisations, and Krylov solvers."""
