"""Two-sided bounds on exploitability."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._certify.bounds import Bounds, tight_bounds
from .._certify.independence import require_independent
from .._certify.profile import Profile
from .._core import autodiff
from .._core.eager import eager
from .._core.tensors import check_count, check_positive, rounded
from ..games import PseudoGame
from ..games._lowering import lower_checked, require_game


@dataclass(frozen=True)
class Certificate:
    """`lower <= exploitability <= upper`, per instance.

    Attributes:
        lower: `(*batch)`, the gain of a feasible deviation that was found.
        upper: `(*batch)`, by duality, or by branch and bound. It is infinite where neither holds, where a gain is
            unbounded, where rounding swamps a slope, and where no feasible deviation was found.
        regrets: `(*batch, n)`, each player's gain from their part of `best_response`.
        best_response: `(*batch, D)`, the best deviation found.
        violation: `(*batch)`, the worst constraint violation. Exploitability means little unless it is 0.
        concave: `(*batch)`, false where a utility or a priced constraint was seen to jump or to curve up.
        radius: `(*batch)`. Where the set is unbounded, `upper` covers at least the deviations that move no
            variable further than this. Elsewhere it is infinite. In a `ModuleGame`, it is how far the search
            could move each weight.
        proved: `(*batch)`, true where `upper` is finite, and rests on facts about the whole feasible set
            and on no probe.
    """

    lower: Tensor
    upper: Tensor
    regrets: Tensor
    best_response: Tensor
    violation: Tensor
    concave: Tensor
    radius: Tensor
    # Certificates that were made or stored without it prove nothing.
    proved: Tensor = torch.tensor(False)


def check_arguments(game: PseudoGame, kind: str) -> None:
    require_game(game)
    if kind not in ("gne", "ve"):
        raise ValueError(f"kind must be 'gne' or 've', got {kind!r}")


def checked_bounds(source: PseudoGame, a: Any, kind: str, proof_budget: int | None = None, **options: Any) -> Bounds:
    """Checks a measure's arguments and computes its bounds, with no graph."""
    check_arguments(source, kind)
    with autodiff.no_graph():
        game = replace(lower_checked(source), proof_budget=proof_budget)
        profile = game.as_profile(a).detach().clone()
        if kind == "ve" and game.is_general:
            raise ValueError(
                "kind='ve' needs a jointly convex game, but here a constraint depends on a player it does "
                "not bind, so no VE is defined. Use kind='gne'."
            )
        claimed = profile.isfinite().all(-1)
        require_independent(game, profile, claimed)
        at = Profile(game, profile)
        wanted = game.certifiable and not options.get("reg")
        suggested = game.suggested_response(at.x, kind) if wanted else None
        bounds = tight_bounds(at, kind, suggested=suggested, **options)
        if not game.source.built_in and game.certifiable:
            # A gain must not come from another deviation that was evaluated in the same call.
            response = bounds.response.to(game.dtype)
            game.source.require_unmixed(profile, claimed & response.isfinite().all(-1), response)
        return bounds


@eager
def certify(
    game: PseudoGame, a: Any, kind: str = "gne", *, max_steps: int | None = None, radius: float | None = None,
    proof_budget: int | None = None,
) -> Certificate:  # fmt: skip
    """Bounds the exploitability of the profiles `a`, `(*batch, D)`, from both sides.

    Args:
        kind: `"gne"` for deviations by each player alone, `"ve"` for joint ones.
        max_steps: cuts the search for a best response short. The bounds stay true, and get looser. In a
            `ModuleGame` it is the number of ascent steps, 10 by default.
        radius: how far deviations may go where the set is unbounded. By default it starts at
            `10 max(1, |a_j|)` for variable j, and widens while the best response runs into it. In a `ModuleGame`
            it limits the move of every weight, by default to a tenth of the player's largest, or of 1.
        proof_budget: as for `solve`.
    """
    if max_steps is not None:
        check_count(max_steps, "max_steps", 0)
    if proof_budget is not None:
        check_count(proof_budget, "proof_budget", 0)
    if radius is not None:
        check_positive(radius, "radius")
    bounds = checked_bounds(game, a, kind, proof_budget, max_steps=max_steps, radius=radius)
    with autodiff.no_graph():
        dtype, profile = game.dtype, bounds.profile
        return Certificate(
            lower=rounded(bounds.lower, dtype, -torch.inf),
            upper=rounded(bounds.upper, dtype, torch.inf),
            regrets=profile.regrets(bounds.response).to(dtype),
            best_response=bounds.response.to(dtype),
            violation=profile.violation.to(dtype),
            concave=bounds.concave,
            radius=bounds.radius.to(dtype),
            proved=bounds.proved & bounds.upper.isfinite(),
        )


@eager
def best_response(game: PseudoGame, a: Any, kind: str = "gne") -> Tensor:
    """Every player's best response to `a`, side by side: `certify(game, a, kind).best_response`."""
    return certify(game, a, kind).best_response
