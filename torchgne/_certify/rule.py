"""The default rule, which every bound is held to. Its functions take tensors and NumPy arrays alike.

A profile passes if, for every player i and every row k,

    gain_i      <=  level.gain * stake_i + rounding_i
    shortfall_k <=  max(min(level.row * terms_k, level.row_ceiling), rounding_k)

A bound supplies the gain, the stake, and the part of the gain that rounding explains. `docs/solutions.md` defines them.
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import WIDE

Data = TypeVar("Data", Tensor, np.ndarray)


@dataclass(frozen=True)
class Levels:
    """The shares of a scale that pass.

    Attributes:
        gain: of a player's stake, for their gain.
        bend: of a player's stake, for a departure from concavity, and for a gain of which no part is excused.
        slope: of a slope's size, for what the multipliers leave of it. Near a maximum, gain = slope^2.
        row: of a row's terms, for its shortfall.
        row_ceiling: no share but an amount: the most by which a row may fail, unless rounding forces more.
    """

    gain: float
    bend: float
    slope: float
    row: float
    row_ceiling: float


LEVELS = {
    torch.float64: Levels(gain=1e-12, bend=1e-9, slope=1e-6, row=1e-10, row_ceiling=1e-9),
    torch.float32: Levels(gain=1e-6, bend=1e-6, slope=1e-4, row=1e-5, row_ceiling=1e-4),
}
# A bound within this factor of the tolerance is next to it.
NEXT_TO = 1e3
WIDE_EPS = torch.finfo(WIDE).eps


def allowed_gain(stake: Data, rounding: Data, dtype: torch.dtype) -> Data:
    return LEVELS[dtype].gain * stake + rounding


def allowed_shortfall(terms: Data, rounding: Data, dtype: torch.dtype) -> Data:
    levels = LEVELS[dtype]
    if isinstance(terms, Tensor):
        return (levels.row * terms).clamp_max(levels.row_ceiling).maximum(rounding)
    return np.maximum(np.minimum(levels.row * terms, levels.row_ceiling), rounding)
