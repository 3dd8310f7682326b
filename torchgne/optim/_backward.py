"""The players' gradients, for optimizers that read `.grad`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import autodiff
from .._core.eager import eager_loop
from ..games import ModuleGame, PseudoGame
from ..games._lowering import lower_checked_once, require_game
from ..games._neural_payoffs import NeuralPayoffs


@eager_loop
def backward(game: PseudoGame, a: Tensor | Sequence[Tensor] | None = None) -> Tensor:
    """Adds to each player's `.grad` the gradient of their own loss, which is minus their utility.

    Any torch optimizer can then take the step. Constraints are yours to keep. It returns the utilities,
    `(*batch, n)`, with no graph.

    Args:
        a: the profile, or one tensor per player. If it was computed, as by a softmax or a network, the gradients flow
            on to what it was computed from. Leave it out for a `ModuleGame`, whose players hold their own weights.
    """
    require_game(game)
    if isinstance(game, ModuleGame) and a is None:
        return _to_weights(game)
    if isinstance(a, (list, tuple)) and all(isinstance(own, Tensor) for own in a):
        if [own.shape[-1:] for own in a] not in ([(size,) for size in game.dims], [(sum(game.dims),)]):
            raise ValueError(
                f"a must have one tensor per player, with last axes of {list(game.dims)}, got shapes "
                f"{[tuple(own.shape) for own in a]}"
            )
        with torch.enable_grad():
            a = torch.cat(list(a), -1)
    if not isinstance(a, Tensor) or not a.requires_grad:
        raise ValueError("a must be a profile that requires a gradient, or a list of the players' parts of one")
    lowered = lower_checked_once(game)
    with torch.enable_grad():
        a = lowered.as_profile(a)
    with autodiff.no_graph():
        values, slopes = autodiff.value_and_gradient(lambda b: lowered.payoffs.deviations(a.detach(), b), a)
    a.backward(-slopes)
    return values


def _to_weights(game: ModuleGame) -> Tensor:
    payoffs = lower_checked_once(game).payoffs
    assert isinstance(payoffs, NeuralPayoffs)
    with autodiff.no_graph():
        profile = game.profile
        payoffs.expect_start()
        field = payoffs.field(profile)
        values = payoffs.first_values(profile)
        payoffs.end_step(profile)
        for weight, slope in zip(payoffs.places.originals, payoffs.places.pieces(field)):
            if weight.requires_grad:
                weight.grad = slope if weight.grad is None else weight.grad.add_(slope)
    return values
