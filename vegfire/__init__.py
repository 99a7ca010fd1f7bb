"""Optimal control of reaction-diffusion systems over an infinite horizon."""
