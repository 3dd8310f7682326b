"""The arguments of `solve`, checked, and the starts that they imply."""

import functools
import math
import time
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .. import optim
from .._core import deadline
from .._core.tensors import (
    WIDE,
    as_data,
    check_count,
    check_positive,
    common_batch,
    finite_or_zero,
    left_axis,
    select,
)  # fmt: skip
from .._lowered.footprint import Footprint, Needs, describe, least_footprint, result_bytes
from .._lowered.game import LoweredGame
from ..games import PseudoGame
from ..games._lowering import lower, lower_checked
from ..measures._brief_search import SEARCHED_IN_FULL
from ..optim import GameOptimizer
from ..training import Solution

SOLVERS: dict[str, type[GameOptimizer]] = {
    name.lower(): getattr(optim, name) for name in ("Newton", "Extragradient", "EDA", "ADA", "AMPQP", "AMPAL")
}
# Past this order, one factorisation costs more than thousands of first-order steps.
_NEWTON_ORDER = 3000
# Players count as small with up to this many variables, and as many beyond the second number.
_SMALL_PLAYER, _MANY_PLAYERS = 8, 100
# Newton's restarts are cheap and run side by side. Those of a first-order method are neither.
_NEWTON_RESTARTS, _FIRST_ORDER_RESTARTS = 48, 2
# A plan of many variables is often wanted within a time, and so a failure must come soon.
_COSTLY_RESTARTS = 4


@dataclass
class Options:
    """The arguments of `solve` that say how to solve. Those that can be checked without the game are checked here."""

    x0: Any = None
    tol: float | None = None
    max_steps: int | None = None
    starts: Any = None
    weights: Any = None
    solver: Any = None
    restarts: int | None = None
    seed: int = 0
    memory_budget: int = 2**31
    time_limit: float | None = None
    local: bool = False

    def __post_init__(self) -> None:
        limit = math.inf if self.time_limit is None else check_positive(self.time_limit, "time_limit", or_zero=True)
        self.end = time.monotonic() + limit
        if self.tol is not None:
            check_positive(self.tol, "tol", or_zero=True)
        for name, value in (("max_steps", self.max_steps), ("restarts", self.restarts), ("seed", self.seed)):
            if value is not None:
                check_count(value, name, 0)
        if not isinstance(self.local, bool):
            raise TypeError(f"local must be True or False, got {self.local!r}")
        self.memory_budget = int(check_positive(self.memory_budget, "memory_budget"))

    @property
    def allow_direct(self) -> bool:
        """Whether a direct method may answer. It has no starts, and no best point after a given number of steps."""
        return self.solver is None and self.starts is None and self.max_steps is None and not self.local


@dataclass
class Request:
    """`game` has its weights scaled to a least of 1; `price_scale` undoes that in the multipliers.

    `end` is the deadline, on the clock of `time.monotonic`.
    """

    game: LoweredGame
    batch: torch.Size
    x0: Tensor | None
    multipliers: Tensor | None
    starts: int | None
    solver: type[GameOptimizer]
    fixed_solver: bool
    tol: float | None
    max_steps: int | None
    restarts: int
    seed: int
    memory_budget: int
    needs: Needs
    instance_bytes: int
    weights: Any
    price_scale: Tensor | None
    end: float
    # Whether `x0` is the game's own suggestion.
    suggested: bool
    allow_direct: bool
    # Whether a sliced copy of the user's code may stand in for it, and whether one has.
    may_guess: bool = True
    guessed: bool = False

    def select(self, index: Tensor) -> LoweredGame:
        """The instances `index` of the flattened batch."""
        game = self.game.select(self.batch, index, may_guess=self.may_guess)
        self.guessed = self.guessed or bool(game.selection and game.selection.guessed)
        return game

    @property
    def capacity(self) -> int:
        """How many instances fit in the memory budget at once."""
        return max(1, self.memory_budget // self.instance_bytes)


def make_request(source: PseudoGame, options: Options) -> Request:
    x0, starts, weights, restarts = options.x0, options.starts, options.weights, options.restarts
    solver, memory_budget, local, end = options.solver, options.memory_budget, options.local, options.end
    game = lower(source)
    if not game.certifiable:
        raise ValueError(
            "solve cannot certify a ModuleGame: train it with Trainer(Extragradient(game.parameters(), game))"
        )
    if game.device.type == "meta":
        raise ValueError("game is on the meta device, which holds no data to solve")
    # Checking the user's code takes several copies of a profile, so this comes first.
    _require(least_footprint(game.layout), memory_budget)

    count = None
    if starts is not None and getattr(starts, "ndim", 0) == 0 and not isinstance(starts, (list, tuple)):
        count = check_count(starts, "starts")
    elif starts is not None:
        if x0 is not None:
            raise ValueError("give x0 or an array of starts, not both")
        x0 = _listed_starts(game, starts)
    previous = x0 if isinstance(x0, Solution) else None
    start = None if x0 is None else start_of(game, x0)
    batch = game.batch_shape if start is None else start.shape[:-1]
    batch = batch if count is None else torch.Size([count, *batch])

    named = _named_solver(solver)
    _require_room_for_results(game, math.prod(batch), memory_budget)
    needs_of = functools.cache(Needs)
    game = lower_checked(source, lasting=True, admit=lambda game: _require(needs_of(game).first_order(), memory_budget))
    needs = needs_of(game)
    try:
        with deadline.until(end, may_abandon=True):
            chosen, size = _choose_solver(needs, named, memory_budget)
    except deadline.Abandoned:
        # Time ran out in the search for a pattern. No step will be taken, so the solver that needs none stands in.
        chosen, size = optim.Extragradient, needs.first_order().bytes
    multipliers = None if previous is None else _row_multipliers(game, previous.profile, previous.multipliers)
    suggested = None
    # An earlier solution is only a way to save time, where the outcome does not depend on the start.
    if named is None and (start is None or (previous is not None and _has_one_outcome(game, start))):
        with deadline.until(end):
            suggested = game.source.suggested_start()
    if suggested is not None:
        start, multipliers = suggested[0].detach().clone(), _row_multipliers(game, *suggested)
    price_scale = None
    if weights is not None:
        scaled, price_scale = scaled_weights(game, weights)
        game = game.weighted(scaled)
    if local:
        game = replace(game, local=True)
    if restarts is None:
        costly = (local or game.payoffs.dynamic) and game.layout.size > SEARCHED_IN_FULL
        newton = _COSTLY_RESTARTS if costly else _NEWTON_RESTARTS
        restarts = 0 if solver is not None else newton if chosen is optim.Newton else _FIRST_ORDER_RESTARTS
    return Request(
        game, batch, start, multipliers, count, chosen, solver is not None, options.tol, options.max_steps, restarts,
        options.seed, memory_budget, needs, size, weights, price_scale, end, suggested is not None,
        options.allow_direct,
    )  # fmt: skip


def _has_one_outcome(game: LoweredGame, start: Tensor) -> bool:
    return start.shape[:-1] == game.batch_shape and game.source.unique_outcomes(start) is not None


def start_of(game: LoweredGame, x0: Any) -> Tensor:
    # An earlier solution may hold NaN in the instances that failed.
    start = x0.profile if isinstance(x0, Solution) else as_data(x0, "x0")
    return game.as_profile(start.expand(sum(game.dims)) if start.ndim == 0 else start, "x0").detach().clone()


def _listed_starts(game: LoweredGame, starts: Any) -> Tensor:
    listed = as_data(starts, "starts")
    if listed.ndim < 2 or listed.shape[-1] != sum(game.dims) or not len(listed):
        raise ValueError(f"starts must be a count or have shape (m, {sum(game.dims)}), got {tuple(listed.shape)}")
    return left_axis(listed, len(game.batch_shape)) if listed.ndim == 2 else listed


def _row_multipliers(game: LoweredGame, profile: Tensor, prices: Tensor | None) -> Tensor | None:
    if prices is None:
        return None
    constraints, prices = game.constraints(WIDE), prices.detach()
    fits = prices.shape[-1] == sum(constraints.widths()) and (prices.ndim > profile.ndim) == game.is_general
    return constraints.row_multipliers(finite_or_zero(prices.to(game.device, WIDE))) if fits else None


def scaled_weights(game: LoweredGame, weights: Any) -> tuple[Tensor, Tensor]:
    """The weights over their least, so that the weighted bound also bounds each player's own regret; and that least."""
    data = as_data(weights, "weights").to(game.like)
    if game.is_general:
        raise ValueError("weights need a jointly convex game: a general pseudo-game has no shared multipliers")
    batch = common_batch({"weights": data.shape[:-1], "the game": game.batch_shape})
    if data.shape[-1:] != (len(game.dims),) or batch != game.batch_shape:
        raise ValueError(f"weights must have shape (*game.batch_shape, {len(game.dims)}), got {tuple(data.shape)}")
    if (data <= 0).any():
        raise ValueError(f"weights must be positive, got {data.min().item()}")
    least = data.amin(-1, keepdim=True)
    return data / least, least


def _named_solver(solver: Any) -> type[GameOptimizer] | None:
    if solver is None or (isinstance(solver, type) and issubclass(solver, GameOptimizer)):
        return solver
    if isinstance(solver, str) and solver.lower() in SOLVERS:
        return SOLVERS[solver.lower()]
    raise ValueError(f"solver must be a class from torchgne.optim or one of {', '.join(SOLVERS)}, got {solver!r}")


def _choose_solver(needs: Needs, named: type[GameOptimizer] | None, budget: int) -> tuple[type[GameOptimizer], int]:
    """The solver, and the bytes it needs per instance."""
    game = needs.game
    if named is not None and not issubclass(named, optim.Newton):
        return named, needs.first_order().bytes
    newton, order = needs.newton(), needs.dense_order()
    if named is not None:
        _require(newton, budget)
        return named, newton.bytes
    # With many small players and no structure, one gradient already costs as much as the Jacobian.
    cheap = _SMALL_PLAYER * game.payoffs.deviation_cost >= game.layout.size * game.payoffs.evaluation_cost
    suits = order is None or order <= _NEWTON_ORDER or (cheap and game.layout.players > _MANY_PLAYERS)
    if suits and newton.bytes <= budget:
        return optim.Newton, newton.bytes
    return optim.Extragradient, needs.first_order().bytes


def _require(footprint: Footprint, budget: int) -> None:
    if footprint.bytes > budget:
        raise MemoryError(
            f"one instance would need about {describe(footprint.bytes)}, but memory_budget is {describe(budget)}. "
            f"Raise it if the machine has the memory. {footprint.advice}"
        )


def _require_room_for_results(game: LoweredGame, instances: int, budget: int) -> None:
    needed = instances * result_bytes(game)
    if needed > budget:
        advice = "Raise it, or solve fewer instances at once." if instances > 1 else "Raise it."
        if game.is_general:
            advice += " A constraint depends on a player it does not bind, so each player has a price for every row."
        raise MemoryError(
            f"the results of {instances:,} instance{'s' * (instances > 1)} would need about {describe(needed)}, but "
            f"memory_budget is {describe(budget)}. {advice}"
        )


def default_start(game: LoweredGame, x0: Tensor | None, batch: torch.Size) -> Tensor:
    """`x0`, with the centre of the feasible set wherever it gives none."""
    if x0 is not None and x0.isfinite().all():
        return x0
    center = game.constraints(WIDE).region.center(batch).to(game.dtype)
    return center if x0 is None else select(x0.isfinite().all(-1), x0, center)
