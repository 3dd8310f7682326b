"""A game's equilibrium conditions, as a KKT problem in float64."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core import autodiff, deadline
from .._core.custom_functions import Lagrangian
from .._core.kinks import Functions
from .._core.layout import Layout
from .._core.problem import Problem
from .._core.region import Region
from .._core.tensors import WIDE, broadcast, left_axis
from .game import LoweredGame


def equilibrium_problem(
    game: LoweredGame, general: bool, held: Tensor | None = None, give: Tensor | None = None
) -> Problem:
    """Shared multipliers give a VE. In a `general` game each player has their own.

    `held` `(*batch, D)` fixes the variables at which it is not NaN. `give` is added to the rows.
    """
    constraints = game.constraints(WIDE)
    with torch.no_grad():
        ownership = constraints.ownership(game.probes(10).to(WIDE)) if general else None

    def field(x: Tensor) -> Tensor:
        deadline.abandon_if_late()
        return game.precisely(game.payoffs.field, x).to(WIDE)

    region = constraints.region if held is None else constraints.region.fixing(held)
    region = region if give is None else region.shifted(give)
    # Restarts run side by side, on axes left of the game's own.
    batch = broadcast(game.batch_shape, *(data.shape[:-1] for data in (held, give) if data is not None))
    return Problem(
        _without_walls(region, field, batch),
        field,
        game.jacobian,
        torch.finfo(game.precise_dtype).eps,
        ownership,
        layout=game.layout,
        avoids_saddles=game.local or game.payoffs.dynamic or bool(region.smooth),
    )


def equilibrium_functions(game: LoweredGame) -> Functions:
    def gain(a: Tensor, b: Tensor) -> Tensor:
        return game.precisely(game.payoffs.deviations, a, b).to(WIDE)

    return Functions(gain, game.constraints(WIDE).region, game.source.smooth)


def lagrangian(game: LoweredGame, a: Tensor, y: Tensor, counted: Tensor) -> Lagrangian:
    """At the profile `a`, with shared multipliers `y`, or the sum of the players' own."""
    functions, shared = equilibrium_functions(game), y.sum(-2) if y.ndim > a.ndim else y
    eps = torch.finfo(game.precise_dtype).eps
    return Lagrangian(functions.gain, functions.region, a.to(WIDE), shared, counted, eps)


def _without_walls(region: Region, field: Callable[[Tensor], Tensor], batch: torch.Size) -> Region:
    """Fixes the variables that rows pin where their slope is infinite, as a budget of 0 does: no price holds them."""
    lower, upper = region.enclosure
    pinned = (lower >= upper) & (region.lower < region.upper)
    if not (region.count and pinned.any()):
        return region
    center = region.center(batch)
    return region.fixing(center.masked_fill(~pinned | field(center).isfinite(), math.nan))


def stationarity(game: LoweredGame, x: Tensor, y: Tensor, general: bool) -> Tensor:
    """The cost field less the rows' force: what the bounds must balance. It is differentiable.

    `y` is `(..., k)`, or `(..., n, k)` in a general game.
    """
    region, layout = game.constraints(WIDE).region, game.layout
    if autodiff.tracking():
        field = game.cost_field(x)
        force = region.attached_force
    else:
        field, force = game.precisely(game.payoffs.field, x), region.force
    if not general:
        return field.to(WIDE) - force(x, y)
    return field.to(WIDE) - own_forces(force, layout, x, y)


def own_forces(force: Callable[[Tensor, Tensor], Tensor], layout: Layout, x: Tensor, y: Tensor) -> Tensor:
    """On each variable, the force of its owner's multipliers `(..., n, k)`."""
    each = force(x.expand(layout.players, *x.shape), y.movedim(-2, 0))
    return each.gather(0, layout.owner.expand(1, *x.shape))[0]


def prices(game: LoweredGame, residual: Tensor, y: Tensor, general: bool) -> Tensor:
    """Multipliers for the columns of `game.constraints`. Those of the bounds balance the `stationarity` residual."""
    layout = game.layout
    if general:
        players = torch.arange(layout.players, device=y.device)
        constraints = game.constraints(WIDE)
        own = torch.where(left_axis(layout.owner == players[:, None], residual.ndim - 1), residual, 0)
        return constraints.prices(y.movedim(-2, 0), own).movedim(0, -2).to(game.dtype)
    return game.constraints(WIDE).prices(y, residual).to(game.dtype)
