"""Values inside lists, tuples and dicts."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np


def map_values(function: Callable[[Any], Any], value: Any) -> Any:
    """A copy with `function` applied to every key, and to every value that is no container."""
    if type(value) in (list, tuple, set):
        return type(value)(map_values(function, item) for item in value)
    if isinstance(value, dict):
        # It may be a `Counter`, as a scheduler's milestones are.
        mapped = copy.copy(value)
        mapped.clear()
        for key, item in value.items():
            mapped[function(key)] = map_values(function, item)
        return mapped
    return function(value)


def without_numpy(value: Any, kinds: Any = np.generic) -> Any:
    """With Python's numbers for NumPy's, which `torch.load` refuses by default."""
    return map_values(lambda item: item.item() if isinstance(item, kinds) else item, value)
