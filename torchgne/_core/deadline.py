"""The time limit of a call, which every long loop below it looks at."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The seconds past the limit in which finished work may still get its certificate.
_GRACE = 0.25
# The end, and the time from which work that has no partial result is abandoned.
_LIMIT: ContextVar[tuple[float, float]] = ContextVar("deadline", default=(math.inf, math.inf))


class Abandoned(Exception):
    """Raised by `abandon_if_late`."""


def until(end: float, *, abandon_at: float = math.inf) -> contextlib.AbstractContextManager[None]:
    """The times are on the clock of `time.monotonic`."""
    return contextlib.nullcontext() if _LIMIT.get() == (end, abandon_at) else _limited(end, abandon_at)


@contextlib.contextmanager
def _limited(end: float, abandon_at: float) -> Iterator[None]:
    token = _LIMIT.set((end, abandon_at))
    try:
        yield
    finally:
        _LIMIT.reset(token)


def abandoning(*, grace: bool = False) -> contextlib.AbstractContextManager[None]:
    """Within it, `abandon_if_late` acts: at the end, or a little later."""
    end = _LIMIT.get()[0]
    return until(end, abandon_at=end + _GRACE * grace)


def expired() -> bool:
    end = _LIMIT.get()[0]
    return end < math.inf and time.monotonic() >= end


def remaining() -> float:
    end = _LIMIT.get()[0]
    return max(0.0, end - time.monotonic()) if end < math.inf else end


def halfway() -> float:
    """The time at which half of what remains will have passed."""
    return time.monotonic() + remaining() / 2


def abandon_if_late() -> None:
    abandon_at = _LIMIT.get()[1]
    if abandon_at < math.inf and time.monotonic() >= abandon_at:
        raise Abandoned


def checking(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, with `abandon_if_late` before each call."""

    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        abandon_if_late()
        return function(*args, **kwargs)

    return checked
