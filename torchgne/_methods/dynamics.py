"""Best-response dynamics with global responses. They reach equilibria on thresholds, where no slope is balanced."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._certify.code import Code
from .._certify.deviation import Deviation
from .._certify.global_bound import ROUGH, judged_response
from .._certify.global_responses import global_responses, negligible_gains
from .._certify.probes import blind_spots
from .._certify.profile import Profile
from .._certify.rule import NEXT_TO
from .._core.tensors import finite_or_zero, select
from .._driver.request import Request
from .._lowered.game import LoweredGame
from ..optim._newton import Start
from .base import Iteration, Method, Task
from .draws import onto_faces, random_starts

_MOST_MOVES = 80
# The moves without a new least gain after which the players are taken to go round in circles.
_PATIENCE = 6
# The random starts that run side by side. Their numbers are below those of the restarts.
_STARTS, _FIRST_NUMBER = 8, 2**19
# The optimizer takes over from gains of this share of the stakes.
_NEAR = 1e-4


@dataclass
class BestResponseDynamics(Method):
    """From the start that was drawn or the point that was reached, or from `random` ones. The optimizer finishes."""

    random: bool = False

    def suits(self, request: Request) -> bool:
        wanted = request.options.restarts != 0 or not self.random
        return wanted and request.may_fall_back and not request.game.local and request.game.proof_budget != 0

    def capacity(self, request: Request, round: int) -> int:
        return max(1, request.plan.capacity // _STARTS) if self.random else super().capacity(request, round)

    def propose(self, task: Task) -> Iteration | None:
        request, latest = task.request, task.latest
        starts = latest.profile
        if request.starts is not None and task.hint is not None:
            starts = onto_faces(task.game, task.hint.to(starts))
        wanted = latest.feasible & latest.finite & latest.searched
        usable = task.narrowed(wanted)
        if usable is None:
            return None
        starts, lanes = starts[wanted], usable.lanes
        if self.random:
            lanes = _STARTS * lanes + torch.arange(_STARTS, device=starts.device).unsqueeze(-1)
            starts = random_starts(usable.game, _FIRST_NUMBER + lanes, request.options.seed)
        reached, sliding = _played(usable.game, starts, lanes)
        held = held_at_thresholds(usable.game, reached, kinks=True)
        # The optimizer cannot move along a threshold, or follow one that a rival moves.
        held = None if held is None else select(sliding, reached.to(held), held)
        return Iteration(usable, request.plan.solver, reached, Start(held=held))


def held_at_thresholds(game: LoweredGame, a: Tensor, *, kinks: bool) -> Tensor | None:
    """The values of the variables that a jump holds, or any threshold or kink, and NaN for the others; or `None`."""
    profile = Profile(game, a)
    on_thresholds = Code(Deviation(profile, "gne")).on_thresholds(kinks=kinks)
    held = blind_spots.jumps(profile, on_thresholds) | (on_thresholds & kinks)
    return profile.x.masked_fill(~held, math.nan) if held.any() else None


def _played(game: LoweredGame, a: Tensor, lanes: Tensor) -> tuple[Tensor, Tensor]:
    """The profiles reached, and whether some variable came to a threshold more than once on the way.

    All players move at first. Each time that the gains do not fall, half as many do, those who gain most. In most
    lanes one player has a move in advance, as a firm that enters first may keep the others out.
    """
    layout = game.layout
    players = torch.arange(layout.players, device=a.device)
    leader = (lanes % (layout.players + 1) - 1).unsqueeze(-1)
    running = torch.ones_like(lanes, dtype=torch.bool)
    # Moves that are feasible alone may not be so together.
    movers = torch.full_like(lanes, 1 if Deviation(Profile(game, a), "ve").shares_rows else layout.players)
    least = torch.full_like(lanes, math.inf, dtype=torch.float64)
    idle = torch.zeros_like(lanes)
    arrivals, before = torch.zeros_like(a, dtype=torch.long), a
    for move in range(_MOST_MOVES):
        profile = Profile(game, a)
        code = Code(Deviation(profile, "gne"))
        negligible = negligible_gains(code) / NEXT_TO
        response, gains = _responses(code, running, negligible)
        arrivals = arrivals + (code.on_thresholds(kinks=True) & (a != before))
        near = profile.tolerance.bends * (_NEAR / profile.levels.bend)
        enough = select((arrivals > 1).any(-1), negligible, near)

        stuck = gains.sum(-1) >= least
        least = least.minimum(gains.sum(-1))
        idle = torch.where(stuck & (movers == 1), idle + 1, 0)
        movers = torch.where(stuck, (movers // 2).clamp_min(1), movers)
        running = running & (gains > enough).any(-1) & (idle < _PATIENCE)
        if not running.any():
            break
        chosen = gains.argsort(-1, descending=True).argsort(-1) < movers.unsqueeze(-1)
        chosen = chosen if move else torch.where(leader < 0, chosen, players == leader)
        a, before = torch.where(layout.spread(running.unsqueeze(-1) & chosen & (gains > 0)), response.to(a), a), a
    return a, (arrivals > 1).any(-1) & ~(gains > enough).any(-1)


def _responses(code: Code, active: Tensor, negligible: Tensor) -> tuple[Tensor, Tensor]:
    """Each player's best response within their small groups of variables, and its gain."""
    profile, deviation = code.profile, code.deviation
    prices = profile.x.new_zeros(deviation.region.count)
    found = global_responses(code, prices, active & profile.finite, negligible, ROUGH, everything=True, glance=True)
    if found is None:
        return profile.x, torch.zeros_like(negligible)
    response, gains = judged_response(code, found, profile.x)
    return deviation.to_profile(response), finite_or_zero(gains).clamp_min(0)
