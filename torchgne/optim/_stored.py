"""What ties a state dict to its optimizer."""

import itertools
from collections.abc import Sequence
from typing import Any

_FORMAT = 1


def header(kind: type, dims: tuple[int, ...], shape: Sequence[int]) -> dict[str, Any]:
    solver = next(cls.__name__ for cls in kind.__mro__ if cls.__module__.startswith("torchgne."))
    return {"format": _FORMAT, "solver": solver, "dims": run_lengths(dims), "profile shape": list(shape)}


def require_fit(state_dict: dict[str, Any], own: dict[str, Any]) -> None:
    """`own` is the header that the optimizer would write."""
    theirs = state_dict.get("torchgne")
    if not isinstance(theirs, dict):
        raise ValueError("state_dict does not come from a torchgne optimizer")
    if theirs["format"] > _FORMAT:
        raise ValueError(f"state_dict has format {theirs['format']}, newer than {_FORMAT}: upgrade torchgne")
    for name in own:
        if name != "format" and theirs[name] != own[name]:
            raise ValueError(f"state_dict does not fit: its {name} is {theirs[name]}, but here it is {own[name]}")
    batch = tuple(own["profile shape"][:-1])
    for name, value in state_dict["state"].get(0, {}).items():
        if value.shape[: len(batch)] != batch:
            raise ValueError(f"state_dict does not fit: {name} has shape {tuple(value.shape)}")


def run_lengths(dims: tuple[int, ...]) -> str:
    """`dims` in short, as in "3x1, 1x2" for (1, 1, 1, 2)."""
    return ", ".join(f"{len(list(run))}x{size}" for size, run in itertools.groupby(dims))
