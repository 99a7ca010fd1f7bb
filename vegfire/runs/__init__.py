"""Whole runs: from a study to a stored result."""
