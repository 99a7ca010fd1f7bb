"""The two ways a run can fail."""


class InputError(ValueError):
    """Something the user gave cannot be used; the message names it. Exit status 2."""


class SolverError(RuntimeError):
    """The input was fine but the solver found no answer; the message says why. Exit status 3."""


class CannotKeep(SolverError):
    """No policy that was found keeps a constraint."""
