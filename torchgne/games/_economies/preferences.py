"""The utility functions of buyers and households. Bundles are in shares of each good's supply, so no unit matters."""

import numbers
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._core.tensors import check_count
from .._data import GameData

_KINDS = ("linear", "cobb-douglas", "ces", "leontief")
_DEFAULT_RHO = 0.5


@dataclass(frozen=True)
class Preferences:
    """One of the four kinds. A Leontief player chooses only how much of their one bundle to take."""

    kind: str
    rho: float

    @staticmethod
    def checked(utility: Any, rho: Any) -> "Preferences":
        if utility not in _KINDS:
            raise ValueError(f"utility must be one of {', '.join(map(repr, _KINDS))}, got {utility!r}")
        if utility != "ces":
            if rho is not None:
                raise ValueError(f"rho belongs to utility='ces', but utility is {utility!r}")
            return Preferences(utility, 0.0 if utility == "cobb-douglas" else 1.0)
        rho = _DEFAULT_RHO if rho is None else rho
        if not (isinstance(rho, numbers.Real) and -torch.inf < float(rho) < 1 and rho != 0):
            raise ValueError(
                f"rho must be a number below 1 other than 0, got {rho!r}. For 1 use utility='linear', and for 0 "
                "'cobb-douglas'."
            )
        return Preferences(utility, float(rho))

    def width(self, goods: int) -> int:
        return 1 if self.kind == "leontief" else goods

    def weights(self, valuations: Tensor, supplies: Tensor) -> Tensor:
        """The valuations of whole supplies, scaled so that each player's add up to 1."""
        supplies = supplies / supplies.detach().amax(-1, keepdim=True)
        weights = valuations * supplies.unsqueeze(-2) ** (-1 if self.kind == "leontief" else self.rho)
        # An unwanted good stays unwanted, and so gets no gradient.
        weights = torch.where(valuations > 0, weights, 0)
        return weights / weights.sum(-1, keepdim=True)

    def bundles(self, x: Tensor, weights: Tensor) -> Tensor:
        """`(..., n, goods)`, from the players' variables `(..., n, width)`."""
        return x * weights if self.kind == "leontief" else x

    def log_utilities(self, x: Tensor, weights: Tensor) -> Tensor:
        if self.kind == "leontief":
            return x.squeeze(-1).log()
        if self.kind == "linear":
            return (weights * x).sum(-1).log()
        x = torch.where(weights > 0, x, 1)
        if self.kind == "cobb-douglas":
            return (weights * x.log()).sum(-1)
        return (weights * x**self.rho).sum(-1).log() / self.rho

    def waste(self, x: Tensor, weights: Tensor) -> Tensor | float:
        """How much each player takes of goods they do not want. A charge for it makes that amount unique: none."""
        return 0.0 if self.kind == "leontief" else (x * (weights == 0)).sum(-1)


def check_valuations(data: GameData, who: str) -> tuple[int, int]:
    """The numbers of players and of goods."""
    valuations = data.tensors["valuations"]
    players, goods = (check_count(size, "each of the last two axes of valuations") for size in valuations.shape[-2:])
    data.require_positive("valuations", or_zero=True)
    if not valuations.is_meta and (idle := (valuations == 0).all(-1)).any():
        raise ValueError(f"valuations must have a positive entry for every {who}, but {who} {first(idle)} has none")
    return players, goods


def first(mask: Tensor) -> int:
    """The last coordinate of the first true entry."""
    return int(mask.nonzero()[0, -1])
