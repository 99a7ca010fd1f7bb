"""What holds at the end of a path's horizon."""

from __future__ import annotations

from abc import ABC, abstractmethod

from vegfire.arrays import Array


class TerminalCondition(ABC):
    """Gives the costates at the horizon from the states there. It is collective over the ranks that split the mesh.

    Its arguments are slices (own nodes, unknowns), of which only the states count.
    """

    #: `derivative` as a dense matrix on a whole mesh, if there is one. It makes the direct solver exact.
    gain: Array | None = None

    @abstractmethod
    def costates(self, last: Array) -> Array:
        """An array (own nodes, costates)."""

    @abstractmethod
    def derivative(self, change: Array) -> Array:
        """The change of `costates`, at the slice that it was last given."""

    @abstractmethod
    def tail_value(self, last: Array) -> float:
        """What all that lies beyond the horizon is worth at that time."""
