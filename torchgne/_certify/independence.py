"""Confirms, at the point that a verdict is about, that the user's code keeps players and instances apart.

Slopes and deviations are computed on stacks of profiles, which is right only if they do not interact. Probes test
that before a solve, but a term such as `relu(a.sum() - 50)` may begin to act only beyond them.
"""

import torch
from torch import Tensor

from .._core import autodiff
from .._core.host import might_any
from .._core.tensors import AGREEMENT_POWER, finite_or_zero, fixed_uniform, select
from .._lowered.game import LoweredGame
from .profile import Profile

# Players whose slopes are compared one by one with those of `utilities`. Each takes a backward pass.
_DIRECT = 16
# The powers of 2 by which utilities are weighted, which adds no rounding.
_POWERS = 8


def require_independent(
    game: LoweredGame, a: Tensor, claimed: Tensor, finite: Tensor | None = None, proved: Tensor | None = None
) -> None:
    """Raises if the game's code mixes what it must not, at the profiles `a` of the `claimed` instances.

    The other instances play their own profile where that is known to be `finite`, and else a probe. Where the
    verdict is `proved`, the code has shown that deviations do not mix.
    """
    if not game.certifiable or not might_any(claimed):
        return
    # A proof may have seen only a part of a batch, and does not compare `deviation_utilities` with `utilities`.
    unseen = game.batch_shape or game.payoffs.deviates_at_once or game.payoffs.dynamic
    shown = proved is not None and not (unseen or might_any(claimed & ~proved))
    # A template has shown that of all instances, and of copies of them.
    shown = shown or (bool(game.source.programs) and not game.payoffs.deviates_at_once)
    game.source.require_unmixed(a, claimed if finite is None else claimed | finite, utilities=not shown)
    if game.source.built_in or game.payoffs.dynamic or game.payoffs.operator or shown:
        return
    a = select(claimed, a, game.probes(1)[0].expand_as(a))
    profile = Profile(game, a)
    if _slopes_differ(profile, claimed) and any(_slopes_differ(near, claimed) for near in _beside(profile)):
        raise ValueError(
            "utilities cannot be used at the profile in question: a player's slope there is not the one that "
            "deviating alone gives. Instances must not interact, deviation_utilities must agree with utilities, "
            "and in an AggregativeGame or a NetworkGame a utility may depend only on the player's own action and the "
            "aggregate, or their neighbours' sum."
        )


def _beside(profile: Profile) -> list[Profile]:
    """On a kink, rounding decides which side's slope a computation takes. Beside it, all must agree."""
    draws = fixed_uniform(profile.x.shape[-1:], profile.x, seed=32) - 0.5
    move = profile.stored_eps**0.5 * profile.x.abs().maximum(profile.scale.lengths) * (draws + draws.sign())
    return [Profile(profile.game, profile.region.clamp(profile.x + way).to(profile.a.dtype)) for way in (move, -move)]


def _slopes_differ(profile: Profile, claimed: Tensor) -> bool:
    """Weights on the utilities must only scale each player's own slopes, and `utilities` must give the same ones."""
    game, layout, x = profile.game, profile.layout, profile.x
    powers = (_POWERS * fixed_uniform((*x.shape[:-1], layout.players), x, seed=14)).floor()
    with autodiff.variable(x) as b:
        deviating = autodiff.traced(lambda b: game.precisely(game.payoffs.deviations, x, b), b)
        (weighted,) = autodiff.pull_back(deviating, (b,), 2**powers)
        found = [weighted / layout.spread(2**powers)]
        values, direct = autodiff.traced(lambda b: game.precisely(game.payoffs.values, b), b), -profile.field
        for player in range(0, layout.players, -(-layout.players // _DIRECT)):
            direct = torch.where(layout.owner == player, autodiff.pull_back(values[..., player], (b,))[0], direct)
    errors = finite_or_zero(torch.stack([*found, direct]) + profile.field).abs().amax(0) * claimed.unsqueeze(-1)
    return bool(
        errors.any() and (errors > profile.tolerance.slopes + profile.eps**AGREEMENT_POWER * profile.scale.terms).any()
    )
