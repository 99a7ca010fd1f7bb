"""Steady states: Newton, deflation, continuation, branch switching and discovery."""
