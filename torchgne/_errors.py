"""The library's warning and error types."""


class ConvergenceWarning(UserWarning):
    """Some instance was not proved to be at an equilibrium, or has no gradient."""


class ConvergenceError(RuntimeError):
    """Raised in place of `ConvergenceWarning` with `strict=True`. `solution` holds what was found."""

    solution: object = None


class CheckpointError(ValueError):
    """A file is damaged, is no checkpoint, has a newer format, or belongs to another game or solver."""
