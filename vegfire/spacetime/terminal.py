"""What holds at the end of a path's horizon."""

from __future__ import annotations

from abc import ABC, abstractmethod

from vegfire.arrays import Array


class TerminalCondition(ABC):
    """Gives the costates at the horizon from the states there. It is collective over the ranks that split the mesh.

    Its arguments are scaled arrays (own nodes, unknowns), of which only the states count.
    """

    #: The unknowns at which the path stays beyond the horizon, if it does.
    target: Array | None = None
    #: `derivative` as a dense matrix on a whole mesh, if there is one. It makes the direct solver exact.
    gain: Array | None = None
    #: Or, if each costate follows its own state at its own node, the factor for each.
    local_gain: Array | float = 0.0

    def follow(self, u: Array) -> None:  # noqa: B027
        """One that depends on the path itself is moved to the end of this one."""

    @abstractmethod
    def costates(self, last: Array) -> Array:
        """The scaled costates, as an array (own nodes, costates)."""

    @abstractmethod
    def derivative(self, change: Array) -> Array:
        """The Jacobian of `costates` times `change`. A nonlinear condition must keep the point from the last call of
        `costates`, and linearise there."""

    @abstractmethod
    def tail_value(self, last: Array) -> float:
        """The value of all that lies beyond the horizon: a mean over the domain, in the model's units, undiscounted."""
