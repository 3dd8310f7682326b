"""The library's warning and error types."""

import os
import sys
import warnings
from pathlib import Path
from types import FrameType

import torch

_LIBRARIES = tuple(f"{Path(file).parent}{os.sep}" for file in (__file__, torch.__file__))


class ConvergenceWarning(UserWarning):
    """Some instance was not proved to be at an equilibrium, or has no gradient."""


class ConvergenceError(RuntimeError):
    """Raised in place of `ConvergenceWarning` with `strict=True`. `solution` holds what was found."""

    solution: object = None


class CheckpointError(ValueError):
    """A file is damaged, is no checkpoint, has a newer format, or belongs to another game or solver."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Points at the user's line, however many frames of this library and of torch lie between."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
