"""Where a model's variables lie in the profile, and how its functions read them."""

import difflib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core import captured
from .._core.arrays import Array
from .._core.sparse import indices
from .._core.tensors import cast, register
from .axes import Axes, is_pandas, shape_of, size_of

_PANDAS = "uses a pandas object, which would be taken by position. Give it to Model.data, and read it as v.name."


@dataclass(frozen=True)
class Variable:
    """`owners` has one entry, or one for each entry of the first axis."""

    name: str
    axes: Axes
    owners: Sequence[Hashable]
    lower: Tensor
    upper: Tensor


def unknown(name: Any, kind: str, known: Iterable[Any]) -> str:
    names = [str(each) for each in known]
    near = difflib.get_close_matches(str(name), names, 1)
    hint = f"Did you mean {near[0]!r}?" if near else f"It has {', '.join(map(repr, names[:12])) or 'none'}."
    return f"the model has no {kind} {name!r}. {hint}"


class Variables(nn.Module):
    """The profile holds each player's variables in the order of their declaration. The data are buffers.

    Attributes:
        places: by name, where each entry lies in the profile.
    """

    def __init__(self, variables: Sequence[Variable], data: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.axes = {variable.name: variable.axes for variable in variables}
        self.data_names = tuple(data)
        self.players = tuple(dict.fromkeys(owner for variable in variables for owner in variable.owners))
        number = {player: k for k, player in enumerate(self.players)}
        sizes = [size_of(variable.axes) for variable in variables]
        owners = np.concatenate(
            [
                np.repeat([number[owner] for owner in variable.owners], size // len(variable.owners))
                for variable, size in zip(variables, sizes)
            ]
        )
        self.dims = tuple(np.bincount(owners).tolist())
        order = np.argsort(owners, kind="stable")
        self.places: dict[str, Array] = dict(zip(self.axes, np.split(np.argsort(order), np.cumsum(sizes)[:-1])))
        self.register_buffer("order", indices(order, torch.device("cpu")), persistent=False)
        for name, places in self.places.items():
            if (np.diff(places) != 1).any():
                self.register_buffer(f"places_{name}", indices(places, torch.device("cpu")), persistent=False)
        for name, values in data.items():
            register(self, f"data_{name}", values)

    def pick(self, name: str, a: Tensor) -> Tensor:
        """`(..., D) -> (..., *shape)`."""
        places, scattered = self.places[name], self._buffers.get(f"places_{name}")
        flat = a.narrow(-1, int(places[0]), len(places)) if scattered is None else a.index_select(-1, scattered)
        return flat.reshape((*a.shape[:-1], *shape_of(self.axes[name])))

    def pack(self, values: Sequence[Tensor]) -> Tensor:
        """The inverse of `pick`, for all variables. Each of the values is broadcast."""
        shapes = [shape_of(axes) for axes in self.axes.values()]
        batch = torch.broadcast_shapes(
            *(each.shape[: max(0, each.ndim - len(shape))] for each, shape in zip(values, shapes))
        )
        flat = [each.expand((*batch, *shape)).reshape(*batch, -1) for each, shape in zip(values, shapes)]
        return torch.cat(flat, -1).index_select(-1, self.get_buffer("order"))


class View:
    """The argument of a model's functions: its variables, prices and data, as `v.name` or `v["name"]`."""

    def __init__(self, variables: Variables, a: Tensor, renamed: Mapping[str, str] | None = None) -> None:
        self._variables = variables
        self._profile = a
        self._renamed = renamed or {}
        self._read: dict[str, Tensor] = {}

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._read:
            variables, a, source = self._variables, self._profile, self._renamed.get(name, name)
            if source in variables.axes:
                self._read[name] = variables.pick(source, a)
            elif name in variables.data_names:
                self._read[name] = cast(getattr(variables, f"data_{name}"), a.dtype)
            elif name in variables.axes:
                raise RuntimeError(f"the market of {name!r} did not depend on its price when the game was built")
            else:
                raise UnknownName(unknown(name, "variable, price or data", dir(self)))
        return self._read[name]

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __dir__(self) -> list[str]:
        return [name for name in (*self._variables.axes, *self._variables.data_names) if name.isidentifier()]


class UnknownName(AttributeError, KeyError, ValueError):
    """It is what each way of asking would raise."""

    __str__ = AttributeError.__str__


@dataclass(frozen=True)
class Function:
    """One of the user's. `subject` names it in errors, and its `axes` are `None` until they are known."""

    subject: str
    code: Callable[[View], Any]
    axes: Axes | None

    def result(self, view: View) -> Tensor:
        try:
            result = captured.call(lambda _: self.code(view), view._profile)
        except UnknownName as error:
            raise UnknownName(f"{self.subject}: {error}") from None
        except (TypeError, RuntimeError, ValueError) as error:
            if _involves_pandas(error):
                raise TypeError(f"{self.subject} {_PANDAS}") from error
            if isinstance(error, TypeError):
                hint = " Inside a function, index by position, not by label." * ("'str'" in str(error))
                raise TypeError(f"{self.subject}: {error}.{hint}") from error
            raise
        if is_pandas(result):
            raise TypeError(f"{self.subject} {_PANDAS}")
        if not isinstance(result, Tensor) or not result.is_floating_point():
            got = f"one of {result.dtype}" if isinstance(result, Tensor) else type(result).__name__
            hint = " Write a <= b as b - a." if getattr(result, "dtype", None) is torch.bool else ""
            raise TypeError(f"{self.subject} must return a tensor of real numbers, got {got}.{hint}")
        return result

    @property
    def shape(self) -> tuple[int, ...]:
        assert self.axes is not None
        return shape_of(self.axes)

    def wrong_shape(self, result: Tensor, leading: Sequence[int]) -> ValueError:
        wanted = ", ".join(["...", *map(str, self.shape)])
        return ValueError(
            f"{self.subject} must return the shape ({wanted}), where ... are the batch axes, here {tuple(leading)}. It "
            f"returned {tuple(result.shape)}. Sum over the last axes, as in x.sum(-1), or change its index."
        )

    def columns(self, view: View) -> Tensor:
        """`(..., k)`."""
        a, result = view._profile, self.result(view)
        if result.shape != (*a.shape[:-1], *self.shape):
            raise self.wrong_shape(result, a.shape[:-1])
        return cast(result, a.dtype).reshape(*a.shape[:-1], size_of(self.axes or ()))


def _involves_pandas(error: Exception) -> bool:
    frames, link = [], error.__traceback__
    while link is not None:
        frames.append(link.tb_frame.f_globals.get("__name__", ""))
        link = link.tb_next
    named = any(kind in str(error) for kind in ("Series", "DataFrame"))
    return named or any(name.partition(".")[0] == "pandas" for name in frames)
