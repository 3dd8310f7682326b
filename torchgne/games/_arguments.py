"""Checks of the arguments that games share."""

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from .._core.tensors import check_count
from ..constraints import Constraint


def dims(given: Any, name: str = "dims") -> tuple[int, ...]:
    given = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(given, Sequence) or not given:
        raise ValueError(f"{name} must list the number of variables of at least one player, got {given!r}")
    for size in set(given):
        check_count(size, f"each entry of {name}")
    return tuple(given if set(map(type, given)) == {int} else map(int, given))


def shape(given: Any, name: str) -> torch.Size:
    sizes = given if isinstance(given, Iterable) else [given]
    return torch.Size([check_count(size, f"each entry of {name}") for size in sizes])


def constraint_list(given: Iterable[Constraint] | Constraint | None, players: int) -> list[Constraint]:
    listed = list(given) if isinstance(given, Iterable) else [] if given is None else [given]
    for index, constraint in enumerate(listed):
        if not isinstance(constraint, Constraint):
            hint = "; wrap a function g in Inequality(g)" if callable(constraint) else ""
            raise TypeError(
                f"constraints[{index}] must come from torchgne.constraints, got {type(constraint).__name__}{hint}"
            )
        if constraint.players and constraint.players[-1] >= players:
            raise ValueError(
                f"constraints[{index}] has players={list(constraint.players)}, but the game's {players} "
                f"players are numbered 0 to {players - 1}"
            )
    return listed


@functools.lru_cache(maxsize=256)
def takes_one_argument(method: Callable[..., Any]) -> bool:
    try:
        inspect.signature(method).bind(None, None)
    except TypeError:
        return False
    return True
