"""The arguments of `solve`, checked, and the game that they are about."""

import contextlib
import math
import time
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._compiled.comparison import require_agreement
from .._compiled.model import Model
from .._core import autodiff, deadline, transforms
from .._core.caching import cached_property
from .._core.tensors import WIDE, as_data, check_count, check_positive, common_batch, finite_or_zero, left_axis, select
from .._lowered.facts import Facts, Matrices
from .._lowered.footprint import least_footprint
from .._lowered.game import LoweredGame
from ..games import PseudoGame
from ..games._lowering import lower, lower_plain
from ..games._recognition import lower_and_learn, recognised
from .plan import Plan, named_solver, require, require_room_for_results
from .solution import Solution

# The entries of all instances' profiles beyond which checking the user's code takes a good part of a second.
_SLOW_TO_CHECK = 2**17
# Putting the results together comes after the last step, and must fit in the time limit too.
_RESULT_BYTES_PER_SECOND = 5e8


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
    require_proof: bool = False
    proof_budget: int | None = None
    compiled: bool = False
    # Whether the multipliers need gradients. Those of a layer do not.
    priced: bool = True

    def __post_init__(self) -> None:
        limit = math.inf if self.time_limit is None else check_positive(self.time_limit, "time_limit", or_zero=True)
        self.end = time.monotonic() + limit
        if self.tol is not None:
            check_positive(self.tol, "tol", or_zero=True)
        given = vars(self)
        for name in ("max_steps", "restarts", "seed", "proof_budget"):
            if given[name] is not None:
                check_count(given[name], name, 0)
        for name in ("local", "require_proof"):
            if not isinstance(given[name], bool):
                raise TypeError(f"{name} must be True or False, got {given[name]!r}")
        if self.local and self.require_proof:
            raise ValueError("give local=True or require_proof=True, not both: a local equilibrium has no proof")
        self.memory_budget = int(check_positive(self.memory_budget, "memory_budget"))
        self.solver = named_solver(self.solver)
        if self.compiled and self.solver is not None:
            raise ValueError("solver cannot be given for a compiled game, which has a method of its own")


@dataclass
class Request:
    """One call of `solve`.

    Attributes:
        game: its weights are scaled to a least of 1, and `price_scale` undoes that in the multipliers.
        batch: the game's axes, after those of side-by-side starts.
        x0, multipliers: the user's start.
        starts: how many starts are to be drawn side by side.
        plain: none of the user's code runs, and nothing requires a gradient.
        checked: the user's code has passed its checks. If not, time ran out in them, and it is not run again.
        followed: callbacks follow the first optimizer, so there must be one.
        may_guess, guessed: whether a sliced copy of the user's code may stand in for it, and whether one has.
        model: the compiled game, if that was asked for.
    """

    game: LoweredGame
    options: Options
    plan: Plan
    batch: torch.Size
    x0: Tensor | None
    multipliers: Tensor | None
    starts: int | None
    price_scale: Tensor | None
    plain: bool
    checked: bool
    followed: bool = False
    may_guess: bool = True
    guessed: bool = False
    model: Model | None = None

    @cached_property
    def facts(self) -> Facts:
        return Facts(self.game)

    @cached_property
    def matrices(self) -> Matrices:
        """Those of all instances."""
        return Matrices(self.facts, None)

    @property
    def may_fall_back(self) -> bool:
        """Whether the user has left the choice of method to `solve`."""
        return self.options.solver is None

    @property
    def free_to_choose(self) -> bool:
        """Whether a method may answer that has no start. With no steps, the start alone is to be judged."""
        return (
            self.may_fall_back
            and self.options.max_steps != 0
            and self.starts is None
            and self.batch == self.game.batch_shape
        )

    @cached_property
    def suggestion(self) -> tuple[Tensor, Tensor | None] | None:
        """The game's own profile, and its rows' multipliers. The game gives those of all instances at once."""
        found = self.game.source.suggested_start()
        return None if found is None else (found[0].detach().clone(), _row_multipliers(self.game, *found))

    @cached_property
    def equivalent(self) -> tuple[Tensor, Tensor | None] | None:
        """The same from another form of the game, with NaN where that is not solved either."""
        found = self.game.source.equivalent_solution()
        return None if found is None else (found[0], _row_multipliers(self.game, *found))

    def select(self, index: Tensor) -> LoweredGame:
        """The instances `index` of the flattened batch."""
        game = self.game.select(self.batch, index, may_guess=self.may_guess)
        self.guessed = self.guessed or bool(game.selection and game.selection.guessed)
        return game


def make_request(source: PseudoGame, options: Options) -> Request:
    ordinary = options.weights is None and not transforms.active()
    plain = lower_plain(source) if ordinary and not options.compiled else None
    if plain is not None and not torch.is_inference_mode_enabled():
        return _make_request(source, options, plain)
    with autodiff.no_graph():
        # What was compiled in inference mode cannot serve outside it.
        return _make_request(source, options, plain and lower_plain(source))


def _make_request(source: PseudoGame, options: Options, plain: LoweredGame | None) -> Request:
    checked = plain or recognised(source, compiled=options.compiled)
    game = checked or lower(source)
    if not game.certifiable:
        raise ValueError(
            "solve cannot certify a ModuleGame: train it with Trainer(Extragradient(game.parameters(), game))"
        )
    if game.like.is_meta:
        raise ValueError("game is on the meta device, which holds no data to solve")
    # Checking the user's code takes several copies of a profile, so this comes first.
    if checked is None:
        require(least_footprint(game.layout), options.memory_budget)

    x0, count = _starts(game, options)
    start = None if x0 is None else start_of(game, x0)
    batch = game.batch_shape if start is None else start.shape[:-1]
    batch = batch if count is None else torch.Size([count, *batch])
    # One plain or traced game needs less for its results than it takes to hold.
    results = require_room_for_results(game, batch.numel(), options.memory_budget) if batch or not checked else 0
    if options.time_limit is not None:
        options.end -= min(results / _RESULT_BYTES_PER_SECOND, options.time_limit / 2)

    plan = Plan(options.solver, options.memory_budget, options.end, game)
    # The checks of a small game take no time worth saving, and its faults should show whatever the limit.
    end = options.end if batch.numel() * game.layout.size > _SLOW_TO_CHECK else math.inf
    if checked is None:
        with contextlib.suppress(deadline.Abandoned), deadline.until(end, abandon_at=end):
            checked = lower_and_learn(source, plan.admit, compiled=options.compiled)
    game = checked or game
    multipliers = _row_multipliers(game, x0.profile, x0.multipliers) if isinstance(x0, Solution) else None
    price_scale = None
    if options.weights is not None:
        scaled, price_scale = scaled_weights(game, options.weights)
        game = game.weighted(scaled)
    if options.local or options.require_proof or options.proof_budget is not None:
        game = game.judged(local=options.local, require_proof=options.require_proof, proof_budget=options.proof_budget)
    request = Request(
        game, options, plan, batch, start, multipliers, count, price_scale, plain is not None, checked is not None
    )
    if options.compiled and checked is not None:
        request.model = Model(game)
        require_agreement(request.model)
    return request


def _starts(game: LoweredGame, options: Options) -> tuple[Any, int | None]:
    """The start or starts that are given, and the count of those to draw."""
    starts = options.starts
    if starts is None:
        return options.x0, None
    if getattr(starts, "ndim", 0) == 0 and not isinstance(starts, (list, tuple)):
        return options.x0, check_count(starts, "starts")
    if options.x0 is not None:
        raise ValueError("give x0 or an array of starts, not both")
    return _listed_starts(game, starts), None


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


def default_start(game: LoweredGame, x0: Tensor | None, batch: torch.Size) -> Tensor:
    """`x0`, with the centre of the feasible set wherever it gives none."""
    if x0 is not None and x0.isfinite().all():
        return x0
    center = game.constraints(WIDE).region.center(batch).to(game.dtype)
    return center if x0 is None else select(x0.isfinite().all(-1), x0, center)
