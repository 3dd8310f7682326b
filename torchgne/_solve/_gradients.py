"""Connects a solution to the graph of the game's data."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._certify.verdict import Verdict
from .._core import autodiff, broadcasting, comparisons, custom_functions, surrogates, transforms
from .._core.implicit import Search
from .._core.tensors import WIDE, fixed_uniform
from .._core.uniqueness import guarded
from .._driver.request import Request, scaled_weights
from .._errors import warn
from .._lowered.equilibrium import equilibrium_problem, lagrangian, prices
from .._lowered.footprint import describe
from .._lowered.game import LoweredGame
from ..training import Solution
from ._affine_gradients import attach_if_affine
from ._sensitivity import Sensitivity


def is_wanted(request: Request) -> bool:
    """Whether anything that the equilibrium depends on requires a gradient, captured tensors included."""
    if not autodiff.tracking():
        return False
    game, weights = request.game, request.options.weights
    wanted = weights is not None and scaled_weights(game, weights)[0].requires_grad
    if game.source.programs and not transforms.active():
        wanted = wanted or game.source.reads_trainable_data()
    else:
        game = game.weighted(None)
        probe = game.as_profile(game.like.new_ones(sum(game.dims)))
        wanted = wanted or autodiff.traced(partial(_with_thresholds, game), probe).requires_grad
        wanted = wanted or game.constraints(WIDE).region.requires_grad(probe.to(WIDE))
    if wanted:
        with autodiff.no_graph():
            _require_room(request)
    return wanted


def _with_thresholds(game: LoweredGame, a: Tensor) -> Tensor:
    """A threshold moves an equilibrium, though no utility has a gradient in it."""
    if game.source.built_in:
        return game.payoffs.values(a)
    values, margins = comparisons.margins(game.payoffs.values, a)
    return values + margins.sum()


def _require_room(request: Request) -> None:
    needed = math.prod(request.batch) * request.plan.needs.gradient_bytes()
    if needed > request.options.memory_budget:
        raise MemoryError(
            f"the game's data requires gradients, which would need about {describe(needed)}, but "
            f"memory_budget is {describe(request.options.memory_budget)}. Raise it, solve fewer instances "
            "at once, or call solve under torch.no_grad()."
        )


def attach(solution: Solution, verdict: Verdict, request: Request) -> Solution:
    """The solution, with implicit gradients in its profile and multipliers."""
    if attached := attach_if_affine(solution, verdict, request):
        return attached
    limiter = _limiter(verdict, request)
    if limiter is None or limiter.order:
        solution = _attach(solution, verdict, request)
    if limiter is None:
        return solution
    return replace(solution, profile=limiter(solution.profile), multipliers=limiter(solution.multipliers))


def _limiter(verdict: Verdict, request: Request) -> custom_functions.Limiter | None:
    """For the derivatives that the user's own autograd functions would make wrong."""
    culprits = request.game.source.custom_functions()
    if not culprits:
        return None
    game = request.game.weighted(
        None if request.options.weights is None else scaled_weights(request.game, request.options.weights)[0]
    )
    with autodiff.no_graph():
        problem = equilibrium_problem(request.game, request.game.is_general)
        y = problem.ownership.pairs(verdict.y) if problem.ownership else verdict.y
    solved = verdict.converged | verdict.local
    return lagrangian(game, verdict.profile, verdict.y, solved).limiter(culprits, problem, y)


def _attach(solution: Solution, verdict: Verdict, request: Request) -> Solution:
    source, weights = request.game, request.options.weights
    scaled, least = (None, None) if weights is None else scaled_weights(source, weights)
    game, solved = source.weighted(scaled), verdict.converged | verdict.local
    with autodiff.no_graph():
        outcomes = _outcome_slopes(source, verdict.profile.to(WIDE))
    search = Search.QUICK if outcomes is None else Search.NONE
    sensitivity = Sensitivity(source, game, verdict.profile, verdict.y, solved, verdict.concave, search)
    found = sensitivity.found
    _warn(
        solved & ~found.regular,
        "is not locally unique, is too ill-conditioned or lies on a kink, so its profile and multipliers get",
    )
    x, y = found.x, found.y
    left = surrogates.isolated(sensitivity.unbalanced, found.priced, lambda: found.rounding)
    if found.freedom is not None:
        moves = found.freedom.x
        # The game's author has said that only these outcomes are wanted.
        x = guarded(
            x, moves if outcomes is None else moves.only(moves.change(outcomes).any(0)), "is not locally unique"
        )
        both = guarded(torch.cat([left, y], -1), found.freedom.prices.only(found.priced), "has no unique multipliers")
        left, y = both.split([left.shape[-1], y.shape[-1]], -1)
    multipliers = prices(game, left, sensitivity.by_player(y), source.is_general)
    multipliers = multipliers if least is None else multipliers * least
    multipliers = surrogates.borrow_derivatives(solution.multipliers, multipliers, found.priced)
    degenerate = found.regular & ~found.priced
    if degenerate.any() and multipliers.requires_grad:
        # That leaves the profile's gradient intact, so this waits until it matters.
        multipliers.register_hook(lambda _: _warn(degenerate, "has no unique multipliers, so they get"))
    elif transforms.in_forward_mode():
        _warn(degenerate, "has no unique multipliers, so they get")
    return replace(solution, profile=x.to(source.dtype), multipliers=multipliers)


def _outcome_slopes(game: LoweredGame, x: Tensor) -> Tensor | None:
    """The gradient of a generic sum of the game's unique outcomes, if it has any."""
    if game.source.unique_outcomes(x.to(game.dtype)) is None:
        return None

    def weighted(a: Tensor) -> Tensor:
        outcomes = broadcasting.as_columns(game.precisely(game.source.unique_outcomes, a), a, "unique_outcomes")
        return outcomes * (1 + fixed_uniform(outcomes.shape[-1:], outcomes, seed=25))

    return autodiff.gradient(weighted, x)


def _warn(affected: Tensor, what: str) -> None:
    if affected.any():
        warn(
            f"in {int(affected.sum())} of {affected.numel()} instances the KKT system is singular: the "
            f"equilibrium {what} a zero gradient."
        )
