"""Entry points that run as written, whatever surrounds them."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from . import transforms

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keeps autocast out, and `torch.compile` too, which would only cut a loop that branches on values to pieces."""

    def precise(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with transforms.without_autocast():
            return function(*args, **kwargs)

    uncompiled: list[Callable[Arguments, Result]] = []

    @functools.wraps(function)
    def entry(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # Nothing is being compiled unless the compiler was imported, which takes over a second.
        if "torch._dynamo" not in sys.modules:
            return precise(*args, **kwargs)
        if not uncompiled:
            uncompiled.append(torch.compiler.disable(precise))
        return uncompiled[0](*args, **kwargs)

    return entry
