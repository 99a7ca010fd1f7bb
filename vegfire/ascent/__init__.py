"""Optimising with no target: going uphill in J from many first guesses, and finishing the best by Newton's method."""
