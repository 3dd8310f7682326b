"""Closed-loop control by solving a dynamic game again at each state."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._certify.status import CODES, Status
from .._core import autodiff
from .._core.eager import eager
from .._core.stages import Stages
from .._core.tensors import select
from .._driver.solution import Solution, report
from ..games import DynamicGame
from ._compile import check_options, solve_as_told


class RecedingHorizon(nn.Module):
    """Maps a state to the first inputs of its equilibrium, and is differentiable in the state and the game's data.

    Each call starts from the last plan and its multipliers, moved on by one stage. Where a solve fails or runs out
    of time, it warns and returns the next inputs of the last plan that was found. Where there is no such plan,
    or it has run out, it returns those of the best point so far, which keep only to the bounds.

    The game is left as it is, and `t` counts from 0 in every call. Its data may be changed between calls.

    Args:
        game: a `DynamicGame`.
        compile: solve as `compile` does.
        options: keyword arguments of `solve`, such as `local` and `time_limit`. With `strict`, a failure raises.

    Attributes:
        solution: the latest `Solution`, without its graph.
        plan: the profile `(*batch, D)` whose first inputs were returned last. `game.controls` puts it by stage.
        failed: `(*batch)`, where the latest solve gave no equilibrium.
    """

    plan: Tensor | None
    failed: Tensor | None
    _prices: Tensor | None
    _left: Tensor | None
    _path_columns = 0
    # For those that the first release pickled.
    _compiled = False

    def __init__(self, game: DynamicGame, *, compile: bool = False, **options: Any) -> None:
        super().__init__()
        if not isinstance(game, DynamicGame):
            raise TypeError(f"game must be a DynamicGame, got {type(game).__name__}")
        check_options(options, compile)
        if options.get("starts") is not None:
            raise ValueError("starts cannot be used in RecedingHorizon, which follows one plan")
        self.game = game
        self._options = options
        self._compiled = compile
        for name in ("plan", "failed", "_prices", "_left"):
            self.register_buffer(name, None, persistent=False)
        self.solution: Solution | None = None

    def reset(self) -> None:
        """Forgets the last plan. Call it before a new episode."""
        self.solution = self.plan = self.failed = self._prices = self._left = None

    @eager
    def forward(self, state: Any) -> Tensor:
        """The inputs `(*batch, m)` of all players, for a state `(*batch, nx)`."""
        game = self.game.starting_at(state)
        stages = game._stages()
        with autodiff.no_graph():
            start = self._moved_on(game, stages)
        solution = solve_as_told(game, start, self._options, self._compiled)
        with autodiff.no_graph():
            self.solution = solution._detached()
            self.failed = ~solution.converged & (solution._codes != CODES[Status.LOCAL])
            if self._options.get("strict"):
                report(solution, True)
            left = torch.zeros_like(solution.steps) if start is None or self._left is None else self._left
            falls_back = self.failed & (left > 0)
            self._left = torch.where(self.failed, left, game.horizon).sub(1).clamp_min(0)
        plan, prices = solution.profile, solution.multipliers
        if self.failed.any():
            plan = plan.nan_to_num(0.0)
            if start is not None:
                plan = select(falls_back, start.profile, plan)
            # A bound that has become finite, or infinite, changes the multipliers' columns.
            if start is not None and start.multipliers.shape == prices.shape:
                prices = select(falls_back, start.multipliers, prices)
        with autodiff.no_graph():
            self._path_columns = game.horizon * (game._path_count or 0)
            self.plan = plan.detach().clone()
            self._prices = prices.detach().clone()
            if not solution.solved.all():
                self._report(falls_back)
        return stages.by_stage(plan)[..., 0, :]

    def _moved_on(self, game: DynamicGame, stages: Stages) -> Solution | None:
        """The last plan and its multipliers, a stage earlier. The last stage is repeated."""
        if self.solution is None or self.plan is None or self._prices is None:
            return None
        if self.plan.shape != (*game.batch_shape, sum(game.dims)):
            return None
        prices = self._prices
        profile = stages.by_player(_earlier(stages.by_stage(self.plan)).flatten(-2))
        if self._path_columns:
            others, path = prices.split([prices.shape[-1] - self._path_columns, self._path_columns], -1)
            prices = torch.cat([others, _earlier(path.unflatten(-1, (game.horizon, -1))).flatten(-2)], -1)
        return replace(self.solution, profile=profile, multipliers=prices)

    def _report(self, falls_back: Tensor) -> None:
        assert self.solution is not None and self.failed is not None
        counts = int(falls_back.sum()), int((self.failed & ~falls_back).sum())
        remedies = "the rest of the last plan", "the best point so far, as no earlier plan is left"
        report(
            self.solution, False, [f"{count:,} fell back on {what}." for count, what in zip(counts, remedies) if count]
        )


def _earlier(stages: Tensor) -> Tensor:
    return torch.cat([stages[..., 1:, :], stages[..., -1:, :]], -2)
