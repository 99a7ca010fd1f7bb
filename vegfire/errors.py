"""The two ways a run can fail."""


class InputError(ValueError):
    """Something the user gave cannot be used; the message names it. Exit status 2."""


class SolverError(RuntimeError):
    """The input was fine but the solver found no answer; the message says why. Exit status 3."""


class CannotKeep(SolverError):
    """No policy that was found keeps a constraint, or a state's lower bound."""


class Conclusive(SolverError):
    """A failure that another guess would not mend."""


class TooSharp(Conclusive):
    """A path was found only with its linear controls smoothed by this `softness`, which is more than was asked."""

    def __init__(self, message: str, softness: float) -> None:
        super().__init__(message, softness)
        self.softness = softness

    def __str__(self) -> str:
        return str(self.args[0])


class Unbounded(Conclusive):
    """Policies earn ever more, so there is no best one."""
