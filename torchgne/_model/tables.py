"""Results as pandas Series."""

import importlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from .axes import Axes, bare, shape_of


def batch_axes(shape: Sequence[int], own: Axes) -> Axes:
    """Those of a solution. Starts, or the rows of `equilibria`, come before the model's `own`."""
    further = tuple(replace(axis, names=("start",)) for axis in bare(shape[: len(shape) - len(own)]))
    return (*further, *(axis if axis.labelled else replace(axis, names=("instance",)) for axis in own))


def series(values: Any, batch: Axes, axes: Axes | None, name: str | None) -> Any:
    try:
        pandas = importlib.import_module("pandas")
    except ImportError:
        raise ImportError("tables need pandas. Install it with: pip install 'torchgne[pandas]'") from None
    if not isinstance(values, Tensor):
        raise TypeError(f"name must be a name, a tensor or a function that returns one, got {type(values).__name__}")
    every = (*batch, *(bare(values.shape[len(batch) :]) if axes is None else axes))
    if values.shape != shape_of(every):
        raise ValueError(f"the table's batch and index have the shape {shape_of(every)}, got {tuple(values.shape)}")
    flat = values.detach().cpu().numpy().ravel()
    if not every:
        return pandas.Series(flat, [name] if name else None, name=name, copy=True)
    levels: list[Any] = []
    names: list[Any] = []
    for axis, rows in zip(every, np.indices(shape_of(every)).reshape(len(every), -1)):
        parts = [axis.labels] if len(axis.names) == 1 else zip(*axis.labels)
        levels += [pandas.Index(list(part), tupleize_cols=False)[rows] for part in parts]
        names += axis.names
    index = levels[0].rename(names[0]) if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels, names=names)
    return pandas.Series(flat, index, name=name, copy=True)
