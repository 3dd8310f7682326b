"""Entry points that run as written, whatever surrounds them."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from . import transforms

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def eager(function: Callable[Arguments, Result], *, throughout: bool = True) -> Callable[Arguments, Result]:
    """Keeps out autocast, activation checkpoints and `torch.compile`, which would only cut the loops to pieces.

    If `throughout`, the user's compiled functions run uncompiled as well, since they have no second derivatives.
    """

    def plain(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not (transforms.autocasting() or transforms.has_saved_tensor_hooks()):
            return function(*args, **kwargs)
        with transforms.without_autocast(), transforms.without_saved_tensor_hooks():
            return function(*args, **kwargs)

    def forced(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with transforms.uncompiled():
            return plain(*args, **kwargs)

    uncompiled: list[Callable[Arguments, Result]] = []

    @functools.wraps(function)
    def entry(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not transforms.compiler_is_loaded():
            return plain(*args, **kwargs)
        if not uncompiled:
            uncompiled.append(torch.compiler.disable(forced if throughout else plain))
        return uncompiled[0](*args, **kwargs)

    return entry


def eager_loop(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`eager`, except that compiled players stay compiled."""
    return eager(function, throughout=False)
