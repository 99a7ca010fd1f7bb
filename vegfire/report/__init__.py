"""Figures and the HTML page of a stored result. Nothing here runs a model, Firedrake or MPI."""
