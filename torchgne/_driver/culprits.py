"""Says by name where a model's first failed instance fails."""

import contextlib

import torch
from torch import Tensor

from .._certify.feasibility import conflict
from .._certify.profile import Profile
from .._certify.status import Status
from .._certify.verdict import Verdict
from .._core import autodiff
from .._core.sparse import on_host
from .._core.tensors import WIDE, finite_or_zero
from .._lowered.game import LoweredGame
from .._lowered.names import Names

_PLAYERS_SHOWN = 5


def remarks(verdict: Verdict, game: LoweredGame) -> tuple[str, ...] | None:
    """`verdict` has the solution's batch axes. A call that ran out of time is not made longer."""
    names = game.source.names
    failed = verdict.has(Status.INFEASIBLE, Status.STALLED, Status.OUT_OF_STEPS, Status.UNBOUNDED, Status.NON_FINITE)
    if names is None or not failed.any():
        return None
    first = tuple(failed.nonzero()[0].tolist())
    text = ""
    # The user's code may refuse the point at which a method gave up.
    with contextlib.suppress(*autodiff.REFUSALS):
        text = _culprit(verdict, game, names, first)
    where = f"at {first[0] if len(first) == 1 else first}, " if first else ""
    return (f"{where}{text}",) if text else None


def _culprit(verdict: Verdict, game: LoweredGame, names: Names, first: tuple[int, ...]) -> str:
    if verdict.has(Status.INFEASIBLE)[first]:
        return f"these conflict: {conflicting(game, names, verdict.profile, first)}"
    profile = Profile(game, finite_or_zero(verdict.profile))
    undefined = ~(profile.utilities + game.layout.total(profile.field))[first].isfinite()
    if undefined.any():
        players = [repr(names.players[k]) for k in undefined.nonzero()[:_PLAYERS_SHOWN, 0].tolist()]
        return f"the utility or its slope is not finite for {', '.join(players)}"
    if not verdict.feasible[first]:
        failing = ~(profile.region.shortfall(profile.values)[first] < verdict.violation[first] / 2)
        return f"these fail the most: {'; '.join(rows_called(game, names, failing))}" if failing.any() else ""
    response = finite_or_zero(verdict.response)
    gains = profile.regrets(response)[first].nan_to_num(0.0)
    if not (gains > 0).any():
        return ""
    player = int(gains.argmax())
    if (price := names.market_of(player)) is not None:
        return f"the market of {price!r} does not clear. Give that price a start, or bounds, near its likely size"
    work = ((profile.x - response) * profile.field)[first].nan_to_num(0.0).masked_fill(game.layout.owner != player, 0)
    moved = names.variables(on_host((work >= work.max() / 2) & (game.layout.owner == player)))
    return f"{names.players[player]!r} gains the most, by changing {'; '.join(moved)}"


def conflicting(game: LoweredGame, names: Names, profile: Tensor, instance: tuple[int, ...]) -> str:
    """The rows and bounds in the proof that this instance's feasible set is empty."""
    active = torch.zeros_like(profile[..., 0], dtype=torch.bool)
    active[instance] = True
    rows, bounds = conflict(game, profile.to(WIDE), active)
    bounded = [f"the bounds of {each}" for each in names.variables(on_host(bounds[instance]))]
    return "; ".join(rows_called(game, names, rows[instance]) + bounded)


def rows_called(game: LoweredGame, names: Names, mask: Tensor) -> list[str]:
    constraints = game.constraints(WIDE)
    numbers = [number for number, part in enumerate(constraints.parts) if part.block is not None]
    pieces = zip(numbers, constraints.region.split(mask))
    return [names.rows(number, on_host(own)) for number, own in pieces if own.any()]
