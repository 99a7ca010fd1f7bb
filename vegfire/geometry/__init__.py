"""Domains and their nodes, as plain arrays."""
