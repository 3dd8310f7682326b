"""The declarations of a model."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.tensors import common_batch
from .._driver.solution import Solution
from .._solve import solve
from ..games import PseudoGame
from . import alignment
from .axes import Axes, Axis, axes_of, axis_of, entry, is_collection, require_one_order, shape_of, size_of
from .building import build
from .game import ModelGame, Parts, Row, Utility
from .result import ModelResult
from .variables import Function, Variable


class Model:
    """A game that is written by name. It builds an ordinary `PseudoGame`.

    Each of its functions takes one argument `v`, which holds the variables, prices and data: `v.output` has the shape
    `(..., *index)`, where `...` are batch axes. An `index` is one list of labels, a list of such lists, or a dict of
    them by the axes' names. A pandas index is such a list, and a table stands for the labels of its rows.

    Args:
        batch: the index of a batch of models, such as the taxes of a sweep.
        batch_shape: its shape, if it has no labels. By default, that of the data and of the captured tensors.
    """

    def __init__(
        self,
        *,
        batch: Any = None,
        batch_shape: Sequence[int] | None = None,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str | None = None,
    ) -> None:
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")
        self._like = torch.empty(0, dtype=dtype, device=device)
        self._batch = axes_of(batch, batch_shape, "batch") or ()
        self._known: list[Axis] = list(self._batch)
        self._orders: list[Axes] = []
        self._guessed: dict[str, Axes] = {}
        self._kinds: dict[str, str] = {}
        self._variables: list[Variable] = []
        self._data: dict[str, Tensor] = {}
        self._events: dict[str, int] = {}
        self._utilities: list[Utility] = []
        self._markets: dict[str, Function] = {}
        self._rows: dict[str, Row] = {}
        self._game: ModelGame | None = None

    def variable(
        self, name: str, *, owner: Any, index: Any = None, shape: Any = None, lower: Any = None, upper: Any = None
    ) -> None:
        """Adds a block of variables. With neither `index` nor `shape`, it is one number.

        Args:
            name: an identifier.
            owner: a player's name, or one for each entry of the first axis: a list, a dict or a Series.
            index, shape: the labels of its axes, or just their sizes.
            lower, upper: numbers, arrays that broadcast, or labelled data. Further axes on the left are a batch.
        """
        subject = self._subject(name, "variable")
        axes = self._axes(index, shape, subject) or ()
        variable = Variable(name, axes, _owners(owner, axes, subject), *self._bounds(name, axes, lower, upper))
        self._variables.append(variable)
        self._note(name, "variable", axes)

    def price(
        self, name: str, function: Callable[[Any], Tensor], *, index: Any = None, shape: Any = None, lower: Any = 0,
        upper: Any = None,
    ) -> None:  # fmt: skip
        """Adds a price, which is nobody's variable: `price >= 0`, `function(v) >= 0`, and one of them is 0.

        Args:
            name: an identifier.
            function: the market's excess supply, in the shape of the price. It may depend on the price itself.
            index, shape: as for a variable.
            lower, upper: its bounds. With `lower=None` it is free, and the market clears exactly. At its upper bound,
                demand may exceed supply.
        """
        subject = self._subject(name, "price")
        axes = self._axes(index, shape, subject) or ()
        market = _function(subject, function, axes)
        self._variables.append(Variable(name, axes, [name], *self._bounds(name, axes, lower, upper)))
        self._markets[name] = market
        self._note(name, "price", axes)

    def data(
        self, name: str, values: Any, *, index: Any = None, shape: Any = None, fill: float | None = None
    ) -> Tensor:
        """Adds data, which functions read as `v.name`, and returns it as a tensor. It is a buffer of the game.

        Args:
            name: an identifier.
            values: a tensor, which keeps its gradient, or an array. Or a Series, a DataFrame or a dict: those are
                aligned by their labels, and repeated along the axes that they lack.
            index, shape: its axes. Further ones on the left are a batch. Labelled data has by default those axes of
                the model so far that have its labels, in the order of the first variable or row with just those.
            fill: the value for the labels that it lacks, which are otherwise an error.
        """
        subject = self._subject(name, "data")
        axes = self._axes(index, shape, subject)
        if axes is None and alignment.is_labelled(values):
            found = alignment.own_axes(values, self._known, subject)
            axes = tuple(axis for axis in found if not any(axis is other for other in self._batch))
            # Functions combine it by position with what has the same axes.
            axes = next((other for other in self._orders if _are_permuted(axes, other)), axes)
            self._guessed[name] = axes
        tensor = self._tensor(values, axes or (), subject, fill)
        if axes is not None:
            event = shape_of(axes)
            if tensor.shape[max(0, tensor.ndim - len(event)) :] != event:
                tensor = tensor.expand(torch.broadcast_shapes(tensor.shape, event))
            self._events[name] = len(event)
        self._data[name] = tensor
        self._note(name, "data", axes or ())
        return tensor

    def utility(self, player: Any, function: Callable[[Any], Tensor]) -> None:
        """Gives a player the utility that they maximise.

        Args:
            player: a name; or a list of n names, which saves work that the players' utilities share.
            function: it returns the shape `(...)`, or `(..., n)` for a list.
        """
        axes = (axis_of(player, "the players"),) if is_collection(player) else ()
        players = axes[0].labels if axes else [_player(player, "player")]
        given = {each for utility in self._utilities for each in utility.players}
        if repeated := [each for each in players if each in given]:
            raise ValueError(f"player {repeated[0]!r} has a utility already")
        require_one_order(axes, self._known, "the players")
        subject = f"the utility of {axes[0] if axes else repr(player)}"
        self._utilities.append(Utility(players, _function(subject, function, axes)))
        self._known += axes
        self._game = None

    def inequality(
        self, name: str, function: Callable[[Any], Tensor], *, index: Any = None, shape: Any = None, players: Any = None
    ) -> None:
        """Adds the rows `function(v) >= 0`. If its code shows that it is affine, they are linear and sparse.

        Args:
            name: any text.
            function: it returns the shape `(..., *index)`.
            index, shape: by default the shape that it returns.
            players: the name or names of those it binds. By default all, who then share its price.
        """
        self._constraint(name, function, index, shape, players, equality=False)

    def equality(
        self, name: str, function: Callable[[Any], Tensor], *, index: Any = None, shape: Any = None, players: Any = None
    ) -> None:
        """Adds the rows `function(v) = 0`. Its price may have either sign.

        Args:
            name, function, index, shape, players: as for `inequality`.
        """
        self._constraint(name, function, index, shape, players, equality=True)

    def game(self) -> PseudoGame:
        """The model as a game. It is the same object until something is added."""
        return self._built()

    def solve(self, x0: Any = None, **options: Any) -> ModelResult:
        """`torchgne.solve`, read by name.

        Args:
            x0: as for `solve`; or an earlier result; or a dict of starts by name, as for `profile`.
            options: those of `solve`.
        """
        start = x0.solution if isinstance(x0, ModelResult) else self.profile(x0) if isinstance(x0, dict) else x0
        return ModelResult(self._built(), solve(self._built(), start, **options), options.get("weights"))

    def read(self, solution: Solution) -> ModelResult:
        """A solution of `game()`, by name: from a trainer, a compiled solver, a file or `equilibria`."""
        return ModelResult(self._built(), solution, None)

    def profile(self, values: dict[str, Any]) -> Tensor:
        """A profile of `game()`.

        Args:
            values: by name, those of variables and prices, in any form that a bound takes. The others are 0, or the
                bound nearest to it.
        """
        game = self._built()
        return game.packed({name: self._tensor(given, game.axes_of(name), name) for name, given in values.items()})

    def _built(self) -> ModelGame:
        if self._game is None:
            parts = Parts(tuple(self._utilities), dict(self._markets), dict(self._rows), self._batch)
            self._game = build(self._variables, self._data, self._events, parts, self._like)
        return self._game

    def _subject(self, name: Any, kind: str) -> str:
        if not isinstance(name, str) or not name:
            raise TypeError(f"name must be a string that is not empty, got {name!r:.60}")
        if kind != "constraint" and (not name.isidentifier() or name.startswith("_")):
            raise ValueError(f"name must be an identifier with no _ in front, to be read as v.name, got {name!r}")
        if name in self._kinds:
            raise ValueError(f"the name {name!r} is taken already, by the model's {self._kinds[name]}")
        return f"{kind} {name!r}"

    def _axes(self, index: Any, shape: Any, subject: str) -> Axes | None:
        axes = axes_of(index, shape, subject)
        require_one_order(axes or (), self._known, subject)
        for name, own in self._guessed.items():
            if axes and axes not in self._orders and _are_permuted(axes, own):
                raise ValueError(f"{subject} has the axes of data {name!r} in another order. Give that data an index.")
        return axes

    def _note(self, name: str, kind: str, axes: Axes) -> None:
        self._kinds[name] = kind
        self._orders.append(axes)
        self._known += [axis for axis in axes if axis.labelled and axis not in self._known]
        self._game = None

    def _tensor(self, values: Any, axes: Axes, subject: str, fill: float | None = None) -> Tensor:
        """A tensor stays the user's own, so that changes to it reach the game."""
        tensor = alignment.numbers(values, self._batch, axes, subject, fill=fill)
        return tensor if tensor is values else tensor.to(self._like)

    def _bounds(self, name: str, axes: Axes, lower: Any, upper: Any) -> tuple[Tensor, Tensor]:
        low = self._tensor(-math.inf if lower is None else lower, axes, f"lower of {name!r}")
        high = self._tensor(math.inf if upper is None else upper, axes, f"upper of {name!r}")
        shape = common_batch({f"lower of {name!r}": low.shape, "upper": high.shape, "its index": shape_of(axes)})
        # 0.1 in float64 lies below 0.1 in float32, yet a user who gives both means them equal.
        coarse = low.dtype if low.dtype != torch.float64 else high.dtype
        coarse = coarse if coarse.is_floating_point else torch.float64
        first, last = (side.detach().to("cpu", coarse) for side in (low, high))
        empty = ((first > last) | (first == math.inf) | (last == -math.inf)).expand(shape).flatten()
        if empty.any():
            where = entry(name, axes, int(empty.nonzero()[0]) % size_of(axes))
            raise ValueError(f"lower must not be above upper, nor leave no finite value, but does at {where}")
        return low, high

    def _constraint(self, name: str, code: Any, index: Any, shape: Any, players: Any, *, equality: bool) -> None:
        subject = self._subject(name, "constraint")
        axes = self._axes(index, shape, subject)
        if players is not None:
            players = [_player(each, "players") for each in _listed(players)] if _is_list(players) else [players]
            if not players:
                raise ValueError(f"players of {subject} must name at least one player")
        self._rows[name] = Row(_function(subject, code, axes), players, equality)
        self._note(name, "constraint", axes or ())

    def __repr__(self) -> str:
        kinds = {kind: [name for name in self._kinds if self._kinds[name] == kind] for kind in self._kinds.values()}
        return f"Model({'; '.join(kind + ': ' + ', '.join(names) for kind, names in kinds.items())})"


def _are_permuted(first: Axes, second: Axes) -> bool:
    return len(first) == len(second) and all(first.count(axis) == second.count(axis) for axis in first)


def _function(subject: str, code: Any, axes: Axes | None) -> Function:
    if not callable(code):
        raise TypeError(f"{subject} must be a function of v, got {type(code).__name__}")
    return Function(subject, code, axes)


def _is_list(value: Any) -> bool:
    return isinstance(value, tuple) or is_collection(value)


def _listed(values: Any) -> list[Any]:
    return values.tolist() if hasattr(values, "tolist") else list(values)


def _player(name: Any, subject: str) -> Hashable:
    name = name.item() if hasattr(name, "item") else name
    if not isinstance(name, (str, int, float)) or name != name:
        raise TypeError(f"{subject} must name a player by a string or a number, got {name!r:.60}")
    return name


def _owners(owner: Any, axes: Axes, subject: str) -> list[Hashable]:
    label = f"owner of {subject}"
    if not _is_list(owner):
        return [_player(owner, label)]
    if not axes or isinstance(owner, (set, frozenset)):
        raise ValueError(f"{label} must be one player, or a list with one for each entry of its first axis")
    owners = alignment.objects(owner, axes[0], label) if alignment.is_labelled(owner) else _listed(owner)
    if len(owners) != len(axes[0]):
        raise ValueError(f"{label} lists {len(owners)} players, but its first axis has {len(axes[0])} entries")
    return [_player(each, label) for each in owners]
