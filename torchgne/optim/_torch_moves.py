"""Lets a torch optimizer make a method's moves."""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import transforms
from . import _params
from ._groups import Group

Base = Callable[[list[Group]], torch.optim.Optimizer]

_MAXIMIZE = (
    "maximize=True is refused: players always maximise their utilities, and the base is given the gradients of "
    "their losses. To minimise a function, return minus it from utilities."
)


def refuse_maximize(groups: Sequence[Group]) -> None:
    if any(group.get("maximize") for group in groups):
        raise ValueError(_MAXIMIZE)


class TorchMoves:
    """A torch optimizer on `tensors`, which hold one profile: `flat` as modules' weights do, or side by side.

    Attributes:
        seen: the method's own groups as they were last passed on. Only what has changed since is passed on again, as
            some optimizers keep their own state in their groups.
    """

    def __init__(self, base: Base, groups: list[Group], tensors: Sequence[Tensor], flat: bool) -> None:
        self.optimizer = base(groups)
        if not isinstance(self.optimizer, torch.optim.Optimizer):
            raise TypeError(f"base must return a torch.optim.Optimizer, got {type(self.optimizer).__name__}")
        given, taken = ([list(map(id, each["params"])) for each in them] for them in (groups, self.groups))
        if given != taken:
            raise ValueError("base must build its optimizer on the parameter groups that it is given")
        closure = inspect.signature(self.optimizer.step).parameters.get("closure")
        if closure is not None and closure.default is closure.empty:
            raise ValueError(f"base cannot be {self.name}: it needs a closure, and a game has no single loss")
        refuse_maximize(self.groups)
        self.tensors, self.flat = list(tensors), flat
        self.seen: list[Group] = [{} for _ in groups]
        self._held: tuple[Tensor, int] | None = None

    @property
    def name(self) -> str:
        return type(self.optimizer).__name__

    @property
    def is_plain(self) -> bool:
        """Whether a group's moves are one multiple of its slopes."""
        return type(self.optimizer) is torch.optim.SGD

    @property
    def groups(self) -> list[Group]:
        return self.optimizer.param_groups

    def follow(self, groups: Sequence[Group], names: Sequence[str], rate: str) -> None:
        """Takes over what schedulers and users have changed. The groups' entry `rate` is the base's `lr`."""
        for own, given, seen in zip(self.groups, groups, self.seen):
            own["lr"] = given[rate]
            for name in names:
                if seen.setdefault(name, given[name]) != given[name]:
                    own[name] = seen[name] = given[name]
        refuse_maximize(self.groups)

    def note_held(self, profile: Tensor | None) -> None:
        """That the tensors hold this profile, which then need not be written to them."""
        self._held = None if profile is None else (profile, transforms.version(profile))

    def holds(self, profile: Tensor) -> bool:
        return self._held is not None and self._held[0] is profile and self._held[1] == transforms.version(profile)

    def moved(self, x: Tensor, slope: Tensor, moving: range | None) -> Tensor:
        """Where one step leads from `x`. Only the tensors that are `moving` take part, or else all."""
        tensors = self.tensors
        kept = [tensor.grad for tensor in tensors]
        if not self.holds(x):
            _params.write(tensors, self.flat, x)
        self.note_held(None)
        try:
            for number, (tensor, piece) in enumerate(zip(tensors, _params.pieces(slope, tensors, self.flat))):
                tensor.grad = piece.contiguous() if moving is None or number in moving else None
            self.optimizer.step()
        finally:
            for tensor, grad in zip(tensors, kept):
                tensor.grad = grad
        self.note_held(moved := _params.read(tensors, self.flat))
        return moved

    def state_dict(self) -> dict[str, Any]:
        return {"optimizer": self.optimizer.state_dict(), "seen": self.seen}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = copy.deepcopy(state)
        self.optimizer.load_state_dict(state["optimizer"])
        self.seen = state["seen"]
