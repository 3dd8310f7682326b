"""How an equilibrium moves: with the game's data, on its kinks and thresholds, and along a continuum."""

import math

import torch
from torch import Tensor

from .._core import autodiff, implicit, kinks
from .._core.tensors import WIDE
from .._lowered.equilibrium import equilibrium_functions, equilibrium_problem, stationarity
from .._lowered.game import LoweredGame
from ._threshold_gradients import Thresholds


class Sensitivity:
    """`found` is the solution with its derivatives. `tracked` is the `plain` game with the graph of its data."""

    def __init__(
        self, plain: LoweredGame, tracked: LoweredGame, profile: Tensor, y: Tensor, solved: Tensor, concave: Tensor,
        search: implicit.Search,
    ) -> None:  # fmt: skip
        self._game = tracked
        self._general = plain.is_general
        with autodiff.no_graph():
            x = profile.to(WIDE)
            # A local equilibrium moves smoothly with the data as well, but for the variables that a jump holds.
            thresholds = Thresholds.at(plain, profile) if (solved & ~concave).any() else None
            fixed = x.masked_fill(~thresholds.inside, math.nan) if thresholds and thresholds.own is not None else None
            problem = equilibrium_problem(plain, self._general, fixed)
            functions = equilibrium_functions(plain)
            y = problem.ownership.pairs(y) if problem.ownership else y
        self._ownership = problem.ownership
        self._thresholds = thresholds
        self._on_kinks = None
        if thresholds is None or not thresholds.inside.any():
            eps = torch.finfo(plain.dtype).eps
            self._on_kinks = kinks.attach(problem, functions, equilibrium_functions(tracked), x, y, solved, eps)

        region, programs = tracked.constraints(WIDE).region, plain.source.programs.values()
        self.found: implicit.Attached
        if thresholds is not None and thresholds.own is None:
            self.found = thresholds.attach(tracked, problem, x, y, region, self._residual, solved)
        elif self._on_kinks is not None:
            self.found = self._on_kinks
        elif thresholds is not None:
            bounds, keep = thresholds.as_bounds(tracked, region, x), solved & thresholds.known
            self.found = implicit.attach(problem, x, y, bounds, self._residual, keep, thresholds.held, search=search)
        else:
            smooth = bool(programs) and all(program.template.is_smooth for program in programs)
            self.found = implicit.attach(problem, x, y, region, self._residual, solved, search=search, smooth=smooth)

    def by_player(self, y: Tensor) -> Tensor:
        """In a general game, `(..., pairs) -> (..., n, rows)`."""
        return self._ownership.table(y, self._game.constraints(WIDE).region.count) if self._ownership else y

    def _residual(self, x: Tensor, y: Tensor) -> Tensor:
        return stationarity(self._game, x, self.by_player(y), self._general)

    def unbalanced(self) -> Tensor:
        """The slopes that the bounds balance."""
        left = self._on_kinks.residual() if self._on_kinks else self._residual(self.found.inside, self.found.y)
        return left if self._thresholds is None else left.masked_fill(self._thresholds.inside, 0)
