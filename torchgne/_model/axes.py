"""The labelled axes of a model's variables, rows and data."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..games import _arguments

_SHOWN = 5


@dataclass(frozen=True)
class Axis:
    """`names` has one entry for each level. With several, a label is a tuple. A bare size is not `labelled`."""

    labels: Sequence[Hashable]
    names: tuple[Hashable, ...] = (None,)
    labelled: bool = True

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def is_named(self) -> bool:
        return None not in self.names

    def __str__(self) -> str:
        return f"{'/'.join(map(str, self.names))} " * self.is_named + f"[{listed(self.labels)}]"


Axes = tuple[Axis, ...]


def shape_of(axes: Axes) -> tuple[int, ...]:
    return tuple(map(len, axes))


def size_of(axes: Axes) -> int:
    return math.prod(shape_of(axes))


def bare(shape: Iterable[int]) -> Axes:
    return tuple(Axis(range(size), labelled=False) for size in shape)


def listed(items: Sequence[Any]) -> str:
    return ", ".join(map(repr, items[:_SHOWN])) + ", ..." * (len(items) > _SHOWN)


def entry(name: str, axes: Axes, number: int) -> str:
    """That of the flattened axes, as in `output[coal, 3]`."""
    place = np.unravel_index(number, shape_of(axes))
    return f"{name}[{', '.join(str(axis.labels[int(k)]) for axis, k in zip(axes, place))}]" if axes else name


def is_pandas(value: Any) -> bool:
    """It does not import pandas, which is optional."""
    return any(base.__module__.partition(".")[0] == "pandas" for base in type(value).__mro__)


def is_collection(value: Any) -> bool:
    """A string or a tuple is one label."""
    return isinstance(value, (list, range, set, frozenset, Mapping)) or getattr(value, "ndim", 0) > 0


def axes_of(index: Any, shape: Any, subject: str) -> Axes | None:
    """From the arguments `index` and `shape`; `None` if neither is given."""
    if index is None:
        return None if shape is None else bare(_arguments.shape(shape, f"the shape of {subject}"))
    if shape is not None:
        raise ValueError(f"give {subject} an index or a shape, not both")
    if isinstance(index, Mapping):
        return tuple(axis_of(labels, subject, name) for name, labels in index.items())
    if isinstance(index, (list, tuple)) and any(map(is_collection, index)):
        return tuple(axis_of(labels, subject) for labels in index)
    return (axis_of(index, subject),)


def axis_of(given: Any, subject: str, name: Hashable = None) -> Axis:
    """A table stands for its rows' labels, and a Series for its values."""
    if is_pandas(given) and given.ndim == 2:
        given = given.index
    if not isinstance(given, (list, tuple, range)) and getattr(given, "ndim", 0) != 1:
        raise TypeError(f"each axis in the index of {subject} must be a list of labels, in order, got {given!r:.60}")
    labels = given.tolist() if hasattr(given, "tolist") else list(given)
    if not labels:
        raise ValueError(f"an axis in the index of {subject} has no labels")
    if not all(isinstance(label, Hashable) for label in labels):
        raise TypeError(f"the labels in the index of {subject} must be hashable, got {listed(labels)}")
    if len(set(labels)) < len(labels):
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        raise ValueError(f"the index of {subject} repeats the label {listed(repeated)}")
    names = tuple(getattr(given, "names", [getattr(given, "name", None)])) if is_pandas(given) else (None,)
    return Axis(labels, names if name is None or len(names) > 1 else (name,))


def require_one_order(axes: Axes, known: Iterable[Axis], subject: str) -> None:
    """Functions combine tensors by position, so the same labels must always come in the same order."""
    for other in (*known, *axes):
        for axis in axes:
            apart = axis.is_named and other.is_named and axis.names != other.names
            alike = not apart and len(axis) == len(other) and axis.labelled and other.labelled
            if alike and axis.labels != other.labels and set(axis.labels) == set(other.labels):
                raise ValueError(
                    f"the index of {subject} has the labels {axis}, which the model has in another order, {other}. "
                    "Use one order, or give the two axes different names."
                )
