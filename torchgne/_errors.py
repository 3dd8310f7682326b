"""The library's warning and error types."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

import torch

_LIBRARIES = tuple(f"{Path(file).parent}{os.sep}" for file in (__file__, torch.__file__))
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class ConvergenceWarning(UserWarning):
    """Some instance was not proved to be at an equilibrium, or has no gradient."""


class ConvergenceError(RuntimeError):
    """Raised in place of `ConvergenceWarning` with `strict=True`. `solution` holds what was found."""

    solution: object = None


class CheckpointError(ValueError):
    """A file is damaged, is no checkpoint, has a newer format, or belongs to another game or solver."""


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """Within it, this thread's convergence warnings go to the list. The filters of `warnings` are all threads'."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Points at the user's line, however many frames of this library and of torch lie between."""
    if category is ConvergenceWarning and (messages := _COLLECTED.get()) is not None:
        return messages.append(message)
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
