"""A loss that costs a few gradients: what a short ascent gains, with no certificate."""

from typing import Any

import torch
from torch import Tensor

from .._core import autodiff, surrogates
from .._core.ascent import ascend
from .._core.eager import eager_loop
from .._core.tensors import check_count, finite_or_zero, select
from .._core.tolerances import FEW_ROUNDINGS
from .._lowered.game import LoweredGame
from .._lowered.projecting import projector
from ..games import ModuleGame, PseudoGame
from ..games._lowering import lower_checked_once, require_game
from ._direct import FIRST_ORDER_ONLY

# The share of the profile's length, or of 1, that the first step tries to move.
_FIRST_MOVE = 0.3


@eager_loop
def exploitability_lower_bound(game: PseudoGame, a: Any, steps: int = 5) -> Tensor:
    """What the players gain by a few projected gradient steps away from the feasible profiles `a`, `(*batch)`.

    It is at least 0, and at most the VE exploitability. A small value proves nothing. It needs no concavity, and is
    differentiable in `a` and in the utilities' data. The response is held fixed, so data in constraints gets no
    gradient.

    Args:
        steps: the most ascent steps, each of which takes one gradient and one projection.
    """
    require_game(game)
    check_count(steps, "steps")
    lowered = lower_checked_once(game)
    if lowered.is_general or (isinstance(game, ModuleGame) and game._has_output_constraints()):
        raise ValueError(
            "game must have one feasible set to project on, but it has output_constraints, or a constraint that "
            "depends on a player it does not bind. Use exploitability, or estimate_exploitability."
        )
    given = lowered.as_profile(a)
    with autodiff.no_graph():
        response, gain = _ascended(lowered, given.detach(), steps)
    if not autodiff.tracking():
        return gain
    keep = gain.isfinite()

    def regret() -> Tensor:
        return lowered.payoffs.regrets(given, response).sum(-1)

    surrogate = surrogates.isolated(regret, keep, lambda: torch.zeros_like(gain))
    if not autodiff.carries_derivatives(surrogate):
        return gain
    return surrogates.limit_order(
        surrogates.borrow_derivatives(gain, surrogate, keep & (gain > 0)), 1, FIRST_ORDER_ONLY
    )


def _ascended(game: LoweredGame, a: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The best response that was met, and its gain."""
    payoffs, project = game.payoffs, projector(game.constraints, game.dtype)
    staying = payoffs.values(a)
    rounding = FEW_ROUNDINGS * torch.finfo(a.dtype).eps * finite_or_zero(staying).abs().sum(-1)
    best, most = a, 0 * staying.sum(-1)

    def objective(b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        nonlocal best, most
        gain, slope = autodiff.value_and_gradient(lambda x: (payoffs.deviations(a, x) - staying).sum(-1), b)
        # The ascent is not monotone, so its last point need not be its best.
        better = gain > most + rounding
        best, most = select(better, b, best), torch.where(better, gain, most)
        return gain, rounding, slope

    ascend(objective, project, project(a, None), a, accuracy=0.0, max_steps=steps, first_move=_FIRST_MOVE)
    return best, most
