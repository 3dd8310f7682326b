"""Puts data in pandas objects and dicts on a model's axes, by its labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import Array
from .._core.tensors import as_data
from .axes import Axes, Axis, entry, is_pandas, shape_of


@dataclass
class _Level:
    """Entry k of the flattened data has the label `axis.labels[rows[k]]`. The labels may repeat."""

    axis: Axis
    rows: Array


def is_labelled(data: Any) -> bool:
    return isinstance(data, Mapping) or (is_pandas(data) and hasattr(data, "index"))


def numbers(data: Any, batch: Axes, axes: Axes, subject: str, *, fill: float | None = None) -> Tensor:
    """`(*batch, *axes)`, in which the batch axes may be 1 or absent. Data without labels is broadcast."""
    if not is_labelled(data):
        values, shape = as_data(data, subject, infinite=True), shape_of(axes)
        if any(size not in (1, full) for size, full in zip(values.shape[::-1], shape[::-1])):
            raise ValueError(
                f"{subject} must broadcast to the shape (..., {', '.join(map(str, shape))}), got {tuple(values.shape)}"
            )
        return data if isinstance(data, Tensor) else values
    places = positions(data, (*batch, *axes), subject, complete=fill is None)
    values = _values(data, subject)
    found = values[places] if fill is None else torch.where(places < 0, fill, values[places])
    if found.isnan().any():
        first = found.expand(shape_of((*batch, *axes))).isnan().flatten().nonzero()[0]
        raise ValueError(f"{subject} contains NaN, at {entry('', (*batch, *axes), int(first))}")
    varies = any(size > 1 for size in found.shape[: len(batch)])
    return found if varies else found.reshape(found.shape[len(batch) :])


def objects(data: Any, axis: Axis, subject: str) -> list[Any]:
    """One for each label of the axis."""
    values = list(data.values()) if isinstance(data, Mapping) else data.to_numpy(object).ravel().tolist()
    return [values[place] for place in positions(data, (axis,), subject, complete=True).tolist()]


def _values(data: Any, subject: str) -> Tensor:
    if isinstance(data, Mapping):
        values = as_data(list(data.values()), subject, infinite=True)
        if values.ndim != 1:
            raise ValueError(f"{subject} must hold one number for each key. For several axes, use tuples as keys.")
        return values
    try:
        return torch.tensor(data.to_numpy(np.float64, na_value=np.nan).ravel(), device="cpu")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{subject} must hold numbers: {error}") from None


def own_axes(data: Any, known: Sequence[Axis], subject: str) -> Axes:
    """Those among the `known` that have the labels of the data, or else the names of its levels."""
    found = []
    for level in _levels(data, known):
        possible = [axis for axis in known if _may_be(level.axis, axis)]
        alike = [axis for axis in possible if set(axis.labels) == set(level.axis.labels)]
        named = [axis for axis in possible if axis.is_named and axis.names == level.axis.names]
        if not alike and len(named) != 1:
            raise ValueError(
                f"{subject} has the labels {level.axis}, which are those of no axis so far. Give it an index: labelled "
                "data is never taken by position."
            )
        # The two sides of a square table may have an axis each.
        found.append(next((axis for axis in alike or named if axis not in found), (alike or named)[0]))
    return tuple(found)


def positions(data: Any, axes: Axes, subject: str, *, complete: bool) -> Tensor:
    """For each cell, its place in the flattened data, or -1. An axis that the data lacks has size 1."""
    levels = _levels(data, axes)
    given = {level.axis.names for level in levels if level.axis.is_named} - {axis.names for axis in axes}
    for number, axis in enumerate(axes):
        parts = [k for k, name in enumerate(axis.names) if (name,) in given]
        if len(parts) == 1:
            # It has one level of this axis, as a tax by origin has of the arcs.
            part = [cast(tuple, label)[parts[0]] for label in axis.labels]
            place = {label: k for k, label in enumerate(dict.fromkeys(part))}
            narrow = Axis(list(place), (axis.names[parts[0]],))
            coarse = positions(data, (*axes[:number], narrow, *axes[number + 1 :]), subject, complete=complete)
            return coarse.index_select(number, torch.tensor([place[label] for label in part], device="cpu"))
    matches = _matched(levels, axes, subject, complete)
    cells = np.zeros((len(axes), len(levels[0].rows)), np.int64)
    for level, number in zip(levels, matches):
        place = {label: k for k, label in enumerate(axes[number].labels)}
        cells[number] = np.array([place.get(label, -1) for label in level.axis.labels], np.int64)[level.rows]
        if not complete and (cells[number] < 0).any():
            # Filling would hide a misspelt label.
            odd = level.axis.labels[level.rows[cells[number].argmin()]]
            raise ValueError(f"{subject} has the label {odd!r}, which {axes[number]} lacks")
    used = np.flatnonzero((cells >= 0).all(0))
    shape = [len(axis) if number in matches else 1 for number, axis in enumerate(axes)]
    flat = np.ravel_multi_index(tuple(cells[:, used]), shape)
    counts, own = np.bincount(flat, minlength=np.prod(shape)), tuple(axes[number] for number in sorted(matches))
    if counts.max() > 1:
        raise ValueError(f"{subject} has several values for {entry('', own, int(counts.argmax()))}")
    if complete and not counts.all():
        raise ValueError(f"{subject} has no value for {entry('', own, int(counts.argmin()))}")
    found = np.full(len(counts), -1)
    found[flat] = used
    return torch.from_numpy(found.reshape(shape))


def _levels(data: Any, axes: Sequence[Axis]) -> list[_Level]:
    if isinstance(data, Mapping):
        keys = list(data)
        depths = {len(key) if isinstance(key, tuple) else 1 for key in keys}
        return _split(Axis(keys, (None,) * (depths.pop() if len(depths) == 1 else 1)), np.arange(len(keys)), axes)
    rows = np.indices(data.shape).reshape(data.ndim, -1)
    sides = (Axis(index.tolist(), tuple(index.names)) for index in data.axes)
    return [level for side, own in zip(sides, rows) for level in _split(side, own, axes)]


def _split(side: Axis, rows: Array, axes: Sequence[Axis]) -> list[_Level]:
    """One level for each part of a label, except where an axis has several of them together."""
    joint = [axis.names for axis in axes if len(axis.names) > 1 and axis.is_named and {*axis.names} <= {*side.names}]
    whole = not joint and any(_may_be(side, axis) and side.labels[0] in axis.labels for axis in axes if side.labels)
    if len(side.names) == 1 or whole:
        return [_Level(side, rows)]
    groups = [[side.names.index(name) for name in names] for names in dict.fromkeys(joint)]
    groups += [[k] for k in range(len(side.names)) if not any(k in group for group in groups)]

    def part(label: Any, group: list[int]) -> Any:
        return label[group[0]] if len(group) == 1 else tuple(label[k] for k in group)

    return [
        _Level(Axis([part(label, group) for label in side.labels], tuple(side.names[k] for k in group)), rows)
        for group in groups
    ]


def _may_be(given: Axis, axis: Axis) -> bool:
    return axis.labelled and (given.names == axis.names or not (given.is_named and axis.is_named))


def _matched(levels: list[_Level], axes: Axes, subject: str, complete: bool) -> list[int]:
    """The axis of each level: that of its name, or else that of its labels."""
    options = [_candidates(level.axis, axes, complete) for level in levels]
    matches: dict[int, int] = {}
    for number in sorted(range(len(levels)), key=lambda number: len(options[number])):
        left = [option for option in options[number] if option not in matches.values()]
        # The rows and columns of a square table go to the axes in their order.
        rivals = [other for other in range(len(levels)) if other not in matches and options[other] == options[number]]
        given, wanted = levels[number].axis, "; ".join(str(axis) for axis in axes if axis.labelled)
        if not left:
            hint = f"of the index, {wanted}" if wanted else "since there is no index: give one, or pass .to_numpy()"
            raise ValueError(f"{subject} has the labels {given}, which fit no axis {hint}")
        if len(left) > len(rivals):
            raise ValueError(f"{subject} has the labels {given}, which fit several axes of {wanted}. Name the axes.")
        matches[number] = left[0]
    return [matches[number] for number in range(len(levels))]


def _candidates(given: Axis, axes: Axes, complete: bool) -> list[int]:
    possible = [number for number, axis in enumerate(axes) if _may_be(given, axis)]
    labels = set(given.labels)
    named = [number for number in possible if given.is_named and given.names == axes[number].names]
    equal = [number for number in possible if labels == set(axes[number].labels)]
    within = [number for number in possible if not complete and labels <= set(axes[number].labels)]
    # With one axis there is no choice, and a label that is missing can be named.
    only = possible if len(axes) == 1 else []
    return [number for number in named or equal or within or only if not labels.isdisjoint(axes[number].labels)]
