"""Seeking the best of many local optima, and where it ends."""
