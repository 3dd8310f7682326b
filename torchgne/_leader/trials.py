"""The leader's value, with its implicit derivatives, at all the decisions that have been tried."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._certify.status import CODES, Status
from .._core import autodiff
from .._core.arrays import Array
from .._core.sparse import on_host
from .._core.tensors import WIDE, select
from .._core.uniqueness import DIFFERS
from .._driver.solution import Solution
from .._errors import collected
from .._model import Model
from .._model.variables import View
from .._solve._solve import solve_quietly
from ..games import PseudoGame
from .decisions import Decisions


class Trials:
    """The arrays have one row for each decision, in the unit cube.

    Attributes:
        values: -inf where the followers' game was not solved, or the utility is not finite.
        ruled_out: the followers have no feasible profile there, or the utility is -inf.
        best: the followers' solution at the best decision so far.
    """

    def __init__(
        self, followers: Callable[[Tensor], Any], utility: Callable[[Tensor, Any], Tensor], decisions: Decisions,
        options: dict[str, Any],
    ) -> None:  # fmt: skip
        self._followers = followers
        self._utility = utility
        self._decisions = decisions
        self._options = options
        size = decisions.size
        self.points, self.slopes, self.hessians = np.zeros((0, size)), np.zeros((0, size)), np.zeros((0, size, size))
        self.values, self.ruled_out = np.zeros(0), np.zeros(0, bool)
        self.solves = 0
        self._warned = False
        self.best: tuple[Tensor, Solution] | None = None
        self.eps = torch.finfo(decisions.dtype).eps

    def add(self, points: Array, time_limit: float | None) -> Array:
        """One batched solve, at the feasible decisions nearest to the points. Returns the new rows' numbers."""
        first, x = len(self.values), self._decisions.feasible(points)
        if not len(x):
            return np.zeros(0, np.int64)
        # A decision whose gradient is lost is still compared by its value.
        with torch.enable_grad(), collected() as messages:
            x = autodiff.leaf(x)
            solution, values = self._solved(x, time_limit)
            usable = solution.solved & values.isfinite()
            slopes, hessians = self._derivatives(torch.where(usable, values, 0), x)
        self._warned = self._warned or any(DIFFERS in message for message in messages)
        found = on_host(values.to(WIDE).masked_fill(~usable, -torch.inf))
        if self.best is None or found.max() > self.values.max():
            row = int(found.argmax())
            self.best = (
                x[row].detach().clone(),
                replace(solution._map(lambda field: field[row].detach().clone()), _remarks=None),
            )
        ruled_out = (solution._codes == CODES[Status.INFEASIBLE]) | (solution.solved & (values == -torch.inf))
        self.points = np.concatenate([self.points, self._decisions.point(x)])
        self.values = np.concatenate([self.values, found])
        self.slopes = np.concatenate([self.slopes, slopes])
        self.hessians = np.concatenate([self.hessians, hessians])
        self.ruled_out = np.concatenate([self.ruled_out, on_host(ruled_out)])
        self.eps = max(self.eps, torch.finfo(solution.profile.dtype).eps)
        return np.arange(first, len(self.values))

    def _solved(self, x: Tensor, time_limit: float | None) -> tuple[Solution, Tensor]:
        made = self._followers(x)
        game = made.game() if isinstance(made, Model) else made
        if not isinstance(game, PseudoGame):
            raise TypeError(f"followers must return a PseudoGame or a Model, got {type(made).__name__}")
        if game.batch_shape != x.shape[:-1]:
            raise ValueError(
                f"followers must return one game for each decision, but for decisions of shape {tuple(x.shape)} its "
                f"batch_shape is {tuple(game.batch_shape)}. Give it batch_shape=x.shape[:-1]."
            )
        solution = solve_quietly(game, None, time_limit=time_limit, progress=False, **self._options)
        self.solves += 1
        # The utility may refuse a failed instance's profile, so that of a solved one stands in.
        stand_in = solution.profile[solution.solved.long().argmax()].detach().nan_to_num(0.0)
        a = select(solution.solved, solution.profile, stand_in)
        values = self._utility(x, View(made._built().variables, a) if isinstance(made, Model) else a)
        if not isinstance(values, Tensor) or values.shape not in (x.shape[:-1], (len(x), 1)):
            got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(f"utility must return one value for each decision, of shape ({len(x)},), got {got}")
        return solution, values.reshape(-1)

    def _derivatives(self, values: Tensor, x: Tensor) -> tuple[Array, Array]:
        """0 where there are none."""
        widths = self._decisions.widths
        slopes, hessians = torch.zeros_like(x), x.new_zeros(*x.shape, x.shape[-1])
        # A custom autograd.Function may have no derivative of that order.
        with contextlib.suppress(NotImplementedError):
            (slopes,) = autodiff.pull_back(values, (x,), graph=True)
            hessians = torch.stack([autodiff.pull_back(column, (x,))[0] for column in slopes.unbind(-1)], -2)
        scaled = slopes * widths, (hessians + hessians.mT) / 2 * widths * widths[:, None]
        first, second = (on_host(part.nan_to_num(0.0, 0.0, 0.0)) for part in scaled)
        return first, second

    def depends_on_choice(self) -> bool:
        """Whether the utility changes along a continuum of the followers' equilibria at the best decision."""
        assert self.best is not None
        if not self._warned:
            return False
        with torch.enable_grad(), collected() as messages:
            x = autodiff.leaf(self.best[0][None])
            with contextlib.suppress(NotImplementedError):
                autodiff.pull_back(self._solved(x, None)[1], (x,))
        return any(DIFFERS in message for message in messages)
