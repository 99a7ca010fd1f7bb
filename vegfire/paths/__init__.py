"""Canonical paths, and forward simulation."""
