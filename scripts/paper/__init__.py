"""Rebuilding H. Uecker, "Optimal harvesting and spatial patterns in a semi arid vegetation system" (arXiv
1505.06232)."""
