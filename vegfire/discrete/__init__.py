"""Meshes, and a model on a mesh."""
