"""A game's equilibrium conditions, as a KKT problem in float64."""

import torch
from torch import Tensor

from .._core import autodiff
from .._core.problem import Problem
from .._core.tensors import WIDE, left_axis
from ._base import PseudoGame


def equilibrium_problem(game: PseudoGame, general: bool) -> Problem:
    """Shared multipliers give a VE. In a `general` game each player has their own."""
    constraints, dtype = game._constraint_set(WIDE), game.dtype
    with torch.no_grad():
        ownership = constraints.ownership(game._probe_profiles(10).to(WIDE)) if general else None
    # The structured Jacobians cannot express one multiplier per player.
    jacobian = PseudoGame._cost_jacobian.__get__(game) if general and game._structured else game._cost_jacobian
    return Problem(
        constraints.region,
        lambda x: game._cost_field(x.to(dtype)).to(WIDE),
        lambda x: jacobian(x.to(dtype)),
        torch.finfo(dtype).eps,
        ownership,
    )


def stationarity(game: PseudoGame, x: Tensor, y: Tensor, general: bool) -> Tensor:
    """The cost field less the rows' force: what the bounds must balance. It is differentiable in grad mode.

    `y` is `(..., k)`, or `(..., n, k)` in a general game.
    """
    region, layout, a = game._constraint_set(WIDE).region, game._player_layout, x.to(game.dtype)
    if torch.is_grad_enabled():
        field = -autodiff.attached_gradient(lambda b: game._deviation_values(a, b), a)
        force = region.attached_force
    else:
        field, force = game._cost_field(a), region.force
    if not general:
        return field.to(WIDE) - force(x, y)
    each = force(x.expand(layout.players, *x.shape), y.movedim(-2, 0))
    return field.to(WIDE) - each.gather(0, layout.owner.expand(1, *x.shape))[0]


def prices(game: PseudoGame, x: Tensor, y: Tensor, general: bool) -> Tensor:
    """Multipliers for the columns of `game.constraints`, bounds included."""
    residual, layout = stationarity(game, x, y, general), game._player_layout
    if general:
        players = torch.arange(layout.players, device=x.device)
        constraints = game._constraint_set(WIDE)
        own = torch.where(left_axis(layout.owner == players[:, None], x.ndim - 1), residual, 0)
        return constraints.prices(y.movedim(-2, 0), own).movedim(0, -2).to(game.dtype)
    return game._constraint_set(WIDE).prices(y, residual).to(game.dtype)
