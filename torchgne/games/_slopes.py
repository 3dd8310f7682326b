"""Refuses utilities whose gradient is not their slope, as where a `.detach()` cuts off a player's own action."""

import torch
from torch import Tensor

from .._core import autodiff, deadline
from .._core.tensors import WIDE
from .._lowered.game import LoweredGame
from .._lowered.names import player_called

# The steps of the differences, as shares of the way between two probes.
_STEP, _LONG_STEP = 1e-6, 1e-4
# A gradient is wrong if it misses by this share of its terms, and by this many times the differences' own error.
_MISS, _MARGIN = 1e-4, 100.0


def require_true_slopes(game: LoweredGame) -> None:
    """It takes a miss at two probes that neither rounding nor a kink can explain, so no right function is refused."""
    if game.source.built_in or game.precise_dtype != WIDE:
        return
    first, second = game.probes(2).to(WIDE)
    wrong = _misses(game, first, second - first)
    if wrong.any():
        wrong = wrong & _misses(game, second, first - second)
    if wrong.any():
        player = player_called(game.source.names, int(wrong.nonzero()[0, -1]))
        raise ValueError(
            f"utilities (of player {player}) is partly detached from autograd: its gradient in "
            "the player's own action is not its slope. Remove .detach(), .item() and torch.no_grad() from it, and "
            "check any custom backward. For players who take a price as given, use Model.price."
        )


def _misses(game: LoweredGame, a: Tensor, way: Tensor) -> Tensor:
    """`(*batch, n)`: whether a player's gradient along `way` is not what differences of their utility give."""
    layout = game.layout

    def difference(step: float) -> tuple[Tensor, Tensor]:
        """The central difference, and its rounding."""
        deadline.abandon_if_late()
        points = torch.stack([a + step * way, a - step * way])
        values = autodiff.or_nan(
            lambda b: game.precisely(game.payoffs.deviations, a.expand_as(b), b), points, layout.players
        )
        return (values[0] - values[1]) / (2 * step), torch.finfo(WIDE).eps * values.abs().amax(0) / step

    terms = -game.precisely(game.payoffs.field, a) * way
    found, rounding = difference(_STEP)
    miss = (found - layout.total(terms)).abs() - _MISS * layout.total(terms.abs())
    # A difference of exactly 0 may be all rounding.
    wrong = (miss > _MARGIN * rounding) & (found != 0)
    return wrong & (miss > _MARGIN * (found - difference(_LONG_STEP)[0]).abs()) if wrong.any() else wrong
