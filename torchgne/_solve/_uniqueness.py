"""Which parts of an equilibrium are the same in all equilibria nearby."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core import autodiff
from .._core.eager import eager
from .._core.implicit import Search
from .._core.tensors import WIDE, finite_or_zero, select
from .._driver.request import scaled_weights
from .._driver.solution import Solution
from .._lowered.equilibrium import prices
from .._lowered.game import LoweredGame
from ..games import PseudoGame
from ..games._lowering import lower_checked
from ._sensitivity import Sensitivity


@dataclass(frozen=True)
class Uniqueness:
    """Masks in the shapes of a solution's fields.

    Attributes:
        profile, multipliers: true for an entry that has the same value in all equilibria nearby.
    """

    profile: Tensor
    multipliers: Tensor


@eager
def locally_unique(game: PseudoGame, solution: Solution, *, weights: Any = None) -> Uniqueness:
    """Which variables and multipliers no direction changes in which the linearised equilibrium conditions still hold.

    That is evidence of first order, and no proof. An entry is also false where the question is left open: in an
    instance that is not solved or is too ill-conditioned, or at an isolated point with no curvature.

    Args:
        solution: one of this game.
        weights: those that it was solved with.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, got {type(solution).__name__}")
    with autodiff.no_graph():
        lowered = lower_checked(game, lasting=True)
        profile = lowered.as_profile(solution.profile, "solution.profile").detach()
        multipliers = finite_or_zero(solution.multipliers.detach().to(profile.device, WIDE))
        constraints = lowered.constraints(WIDE)
        if multipliers.shape[-1] != sum(constraints.widths()) or (multipliers.ndim > profile.ndim) != game.is_general:
            raise ValueError(f"solution is of another game: its multipliers have the shape {tuple(multipliers.shape)}")
        solved = solution.solved.to(profile.device).expand(profile.shape[:-1])
        if not solved.any():
            return Uniqueness(
                torch.zeros_like(profile, dtype=torch.bool), torch.zeros_like(multipliers, dtype=torch.bool)
            )
        if weights is not None:
            scaled, least = scaled_weights(lowered, weights)
            lowered, multipliers = lowered.weighted(scaled), multipliers / least
        profile = select(solved, profile, lowered.probes(1)[0].expand_as(profile))
        return _uniqueness(lowered, profile, constraints.row_multipliers(multipliers), solved)


def sensitivity_of(game: LoweredGame, profile: Tensor, y: Tensor, solved: Tensor) -> Sensitivity:
    # A pattern is best learned at a generic point, which a solution is not.
    game.jacobian_size  # noqa: B018
    return Sensitivity(game, game, profile, y, solved, torch.full_like(solved, game.source.is_concave()), Search.ALL)


def _uniqueness(game: LoweredGame, profile: Tensor, y: Tensor, solved: Tensor) -> Uniqueness:
    sensitivity = sensitivity_of(game, profile, y, solved)
    found, region = sensitivity.found, game.constraints(WIDE).region
    x, slopes, rows = (torch.zeros_like(like) for like in (found.x, found.x, found.y))
    if found.freedom is not None:
        x, slopes, rows = (
            (~part.still).to(WIDE) for part in (found.freedom.x, found.freedom.residual, found.freedom.y)
        )
    # A price of 1 marks each column that moves: first those of the lower sides, and then of the upper ones.
    rows = sensitivity.by_player(rows)
    lower = prices(game, slopes * (found.x <= region.lower), rows, game.is_general)
    upper = prices(game, -slopes * (found.x >= region.upper), -rows, game.is_general)
    still = lower + upper == 0
    return Uniqueness((x == 0) & found.regular.unsqueeze(-1), select(found.priced, still, torch.zeros_like(still)))
