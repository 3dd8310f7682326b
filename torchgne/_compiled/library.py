"""Loads CasADi, and calls its functions on arrays without converting them."""

import functools
import importlib
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.arrays import Array

# CasADi's expressions share their constants, so one thread builds at a time. Evaluating needs no lock.
BUILDING = threading.RLock()
# The numbers of lanes for which each thread keeps a function's buffers.
_KEPT_SIZES = 8
# Merging equal subexpressions takes several microseconds an operation, which in a large function is most of the build.
_MERGED_OPERATIONS = 2**16


@functools.cache
def casadi() -> Any:
    try:
        with BUILDING:
            return importlib.import_module("casadi")
    except ImportError as error:
        raise ImportError('compiling a game needs CasADi: pip install "torchgne[compile]"') from error


class Kernel:
    """A function of dense vectors. A matrix among its results comes row by row."""

    def __init__(self, name: str, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        ca = casadi()
        flat = [ca.densify(ca.vec(output.T)) for output in outputs]
        self.function = ca.Function(name, list(inputs), flat)
        if self.function.n_instructions() <= _MERGED_OPERATIONS:
            self.function = ca.Function(name, list(inputs), flat, {"cse": True})
        self._inputs = [symbol.numel() for symbol in inputs]
        self._outputs = [output.numel() for output in flat]
        self._threads = threading.local()

    def __call__(self, count: int, *arguments: Array) -> list[Array]:
        """On `count` lanes. The arguments broadcast to `(count, size)`, and the results have that shape."""
        call = self.prepared(count)
        for held, argument in zip(call.inputs, arguments):
            held[...] = argument
        call.run()
        return [output.copy() for output in call.outputs]

    def prepared(self, count: int) -> "Call":
        """This thread's own, which its next use with that count overwrites."""
        calls = vars(self._threads)
        if count not in calls:
            with BUILDING:
                if len(calls) == _KEPT_SIZES:
                    del calls[next(iter(calls))]
                calls[count] = Call(self.function, count, self._inputs, self._outputs)  # type: ignore[index]
        return calls[count]  # type: ignore[index]


class Call:
    """`run` reads `inputs` and writes `outputs`."""

    def __init__(self, function: Any, count: int, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        self.inputs = [np.zeros((count, size)) for size in inputs]
        self.outputs = [np.zeros((count, size)) for size in outputs]
        self._function = function if count == 1 else function.map(count)
        self._buffer, self.run = self._function.buffer()
        for place, arrays in ((self._buffer.set_arg, self.inputs), (self._buffer.set_res, self.outputs)):
            for number, array in enumerate(arrays):
                if array.size:
                    place(number, array.reshape(-1).data)
