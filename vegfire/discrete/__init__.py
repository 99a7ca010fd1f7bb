"""A control problem on a mesh, and the hierarchy of such levels."""
