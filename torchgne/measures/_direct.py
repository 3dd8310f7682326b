"""Exploitability without the general solver, for the boxes and simplices on which networks are trained."""

import contextlib
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._certify.profile import Profile
from .._certify.separable import Evaluation, Separable, SimpleSet, Tight, at_vertices
from .._certify.structure import STRUCTURES, Structure, read_structure
from .._core import autodiff, broadcasting, graphs, surrogates, transforms
from .._core.guarded_indexing import guarded
from .._core.record.recording import may_fit
from .._core.record.signature import Signature
from .._core.tensors import WIDE, finite_or_zero, rounded
from .._lowered.game import LoweredGame
from ..constraints._nonlinear import Nonlinear
from ..games import PseudoGame, _validation
from ..games._lowering import lower, lower_checked

FIRST_ORDER_ONLY = (
    "exploitability has first derivatives only, as its best response is held fixed. Take finite differences of "
    "its gradient, or differentiate game.cumulative_regret(a, b) or the profile that solve returns."
)


def direct_exploitability(source: PseudoGame, a: Any, kind: str) -> Tensor | None:
    """With its first derivatives. `None` wherever anything is in doubt: the general route then decides, or refuses."""
    game = _lowered_if_simple(source)
    if game is None:
        return None
    given, tracked = game.as_profile(a), torch.is_grad_enabled()
    with autodiff.no_graph():
        try:
            with guarded(game.device):
                found = _bound(Profile(game, given.detach()), kind, tracked)
        except (*broadcasting.SHAPE_ERRORS, *autodiff.REFUSALS, TypeError):
            return None
        if found is None:
            return None
        value = rounded(found.upper, game.dtype, torch.inf)
    if not tracked:
        return value
    if found.in_profile is not None:
        return surrogates.with_gradient(value, given, found.in_profile.to(given), FIRST_ORDER_ONLY)
    surrogate = autodiff.traced(game.payoffs.regrets, given, found.response.to(given)).sum(-1)
    if not surrogate.requires_grad:
        return value
    return surrogates.limit_order(
        surrogates.borrow_derivatives(value, surrogate, value.isfinite()), 1, FIRST_ORDER_ONLY
    )


def _lowered_if_simple(source: PseudoGame) -> LoweredGame | None:
    if not source._certifiable or source.device.type == "meta" or transforms.active():
        return None
    if any(isinstance(constraint, Nonlinear) for constraint in source._all_constraints()):
        return None
    game = replace(lower(source), widens=True)
    if game.payoffs.dynamic or (torch.is_grad_enabled() and game.has_trainable_rows()):
        return None
    with torch.no_grad():
        constraints = game.constraints(WIDE)
        region = constraints.region
        simple = constraints.simplices is not None or (not region.blocks and (region.lower <= region.upper).all())
    return game if simple else None


def _bound(profile: Profile, kind: str, tracked: bool) -> Tight | None:
    game, source = profile.game, profile.game.source.game
    if not profile.x.numel() or not (game.source.built_in or may_fit(profile.x, game.payoffs.deviation_copies)):
        return None
    _validation.check_calls(source, lambda: profile.a.unsqueeze(0))
    game.source.settle_groups()
    deviations = SimpleSet(profile)
    if game.source.built_in and source._linear_in_own_action and deviations.simplices is not None:
        return at_vertices(deviations, -profile.field)
    suggested = game.suggested_response(profile.x, kind)
    start = deviations.nearest(profile.x if suggested is None else finite_or_zero(suggested))
    evaluate = partial(_evaluated, deviations, tracked)
    if game.source.built_in:
        declared = Structure(2 if game.payoffs.affine else torch.inf, game.source.is_concave())
        return Separable(deviations, declared, evaluate).bound(evaluate(start))
    source._inspect_before_use()
    keys: list[Hashable] = []
    first = evaluate(start, keys)
    if keys[-1] is None:
        return None
    structure = STRUCTURES.recall((type(source).__qualname__, game.dims, keys[-1]), lambda: _read(profile, start))
    return None if structure is None else Separable(deviations, structure, evaluate).bound(first)


def _read(profile: Profile, b: Tensor) -> Structure | None:
    """The checks that every game gets, and then the code."""
    game = profile.game
    checked = lower_checked(game.source.game)
    if checked.precise_dtype != WIDE or checked.source.custom_functions():
        return None
    return read_structure(partial(game.precisely, game.payoffs.regrets), game.layout, profile.x, b)


def _evaluated(
    deviations: SimpleSet, tracked: bool, response: Tensor, keys: list[Hashable] | None = None
) -> Evaluation:
    """One pass forwards, whose signature is added to `keys`, and one backwards."""
    game, x = deviations.profile.game, deviations.profile.x

    def both(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        return game.payoffs.deviations(a, b), game.payoffs.values(a)

    with torch.enable_grad():
        a, b = autodiff.leaf(x) if tracked else x, autodiff.leaf(response)
        signature = Signature((a, b))
        with contextlib.nullcontext() if keys is None else signature:
            deviating, staying = autodiff.traced(partial(game.precisely, both), a, b)
        if keys is not None:
            keys.append(signature.key((deviating, staying)))
        gain = deviating - staying
        alone = tracked and gain.requires_grad and all(leaf is a or leaf is b for leaf in graphs.leaves(gain))
        slope, *in_profile = autodiff.pull_back(gain, (b, a) if alone else (b,), last=True)
    size = deviating.abs() + staying.abs()
    gap = deviations.gap(response, slope)
    leaving = deviations.leaving(slope)
    return Evaluation(response, gain.detach(), size, slope, in_profile[0] if alone else None, gap, leaving)
