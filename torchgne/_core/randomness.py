"""The states of the global random generators."""

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .nested import map_values


def _listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value


def of_torch(device: torch.device) -> list[Tensor]:
    """That of the CPU, and that of `device` if it is another."""
    others = [] if device.type in ("cpu", "meta") else [torch.get_device_module(device).get_rng_state(device)]
    return [torch.get_rng_state(), *others]


def set_torch(states: list[Tensor], device: torch.device) -> None:
    torch.set_rng_state(states[0].cpu())
    if len(states) > 1 and device.type != "cpu":
        torch.get_device_module(device).set_rng_state(states[1].cpu(), device)


def of_all(device: torch.device) -> dict[str, Any]:
    """Python's and NumPy's too, from which data sets often draw."""
    return {
        "device": device.type,
        "torch": of_torch(device),
        "python": random.getstate(),
        "numpy": map_values(_listed, np.random.get_state(legacy=False)),
    }


def set_all(states: dict[str, Any], device: torch.device) -> None:
    set_torch(states["torch"][: 2 if states["device"] == device.type else 1], device)
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])


@contextlib.contextmanager
def restored(device: torch.device) -> Iterator[None]:
    """Whatever is drawn inside will be drawn again."""
    states = of_all(device)
    try:
        yield
    finally:
        set_all(states, device)
