"""Traces a game's functions in each call, so that code which was checked and read before is not checked again."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import widening
from .._core.memory import Memory
from .._core.record.recording import TOO_LARGE, Lost
from .._core.record.trace import Trace
from .._core.tensors import WIDE
from .._lowered.program import Known, Program

# The entries that the record of one lane may read and make, and those of all lanes together. Unless the game is to be
# compiled, a longer record would cost more than it saves.
_ROOM = {True: (2**19, 2**27), False: (2**15, 2**24)}
# A function is traced on this many copies of its instances, which shows whether it keeps copies apart.
COPIES = 2

_KNOWN: Memory[Known | str] = Memory(64)


@dataclass
class Traced:
    """A function of a game, and the shapes of its arguments. They share all axes but the last.

    Attributes:
        code: with the trace's key, it tells whether the same checks would pass. A trace shows one shape alone.
        by_stage: the first axis holds stages, and not copies.
        dims: the players' variables, if the function gives their utilities.
    """

    function: Callable[..., Tensor]
    shapes: list[tuple[int, ...]]
    code: object
    by_stage: bool = False
    dims: tuple[int, ...] | None = None

    def trace(self, dtype: torch.dtype) -> Trace:
        return Trace.of(self.function if dtype is WIDE else partial(widening.widened, self.function), self.shapes)


class Unread(Exception):
    """The function `name` cannot be followed, because of `cause`."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(name, cause)
        self.name = name
        self.cause = cause


def code_of(function: Any) -> object:
    """What stays the same when a callable is made anew with other data."""
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__code__", type(function))


def recalled(functions: dict[str, Traced], dtype: torch.dtype, compiled: bool) -> dict[str, Program] | None:
    """Their programs, if all of them do what they did when they passed their checks."""
    programs = {}
    for name, each in functions.items():
        try:
            trace = each.trace(dtype)
        except Exception:
            # The code may be at fault in any way. Its checks will say how.
            return None
        known = _KNOWN.get((each.code, each.dims, dtype, compiled, trace.key))
        if not isinstance(known, Known):
            return None
        programs[name] = Program.of(known, trace)
    return programs


def learned(functions: dict[str, Traced], dtype: torch.dtype, compiled: bool) -> dict[str, Program]:
    """The programs of functions that have just passed their checks. Raises `Unread`."""
    programs = {}
    for name, each in functions.items():
        try:
            trace = each.trace(dtype)
        except Lost as lost:
            raise Unread(name, str(lost)) from None
        known = _KNOWN.recall((each.code, each.dims, dtype, compiled, trace.key), partial(_read, trace, each, compiled))
        if isinstance(known, str):
            raise Unread(name, known)
        programs[name] = Program.of(known, trace)
    return programs


def _read(trace: Trace, function: Traced, compiled: bool) -> Known | str:
    lanes, dims = trace.result.shape[:-1].numel(), function.dims
    if not lanes:
        return TOO_LARGE
    each, most = _ROOM[compiled]
    owners = None if dims is None else np.repeat(np.arange(len(dims)), dims)
    try:
        return Known(trace, min(lanes * each, most), owners, function.by_stage)
    except Lost as lost:
        return str(lost)
