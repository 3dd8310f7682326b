"""Brings the default start to the game's own size. With no bounds to tell that, the start has a size of 1."""

from functools import partial

import torch
from torch import Tensor

from .._core import autodiff
from .._core.host import might_any
from .._core.tensors import WIDE, left_axis
from .._lowered.game import LoweredGame

# The factor between the sizes at which a start is tried, and how many there are on each side of 1.
_GROWTH, _GROWTHS = 3.0, 30
# They find a size to 2%.
_BISECTIONS = 6


def off_tails(game: LoweredGame, start: Tensor) -> tuple[Tensor, Tensor] | None:
    """`start`, moved towards the anchor where it lies on a tail; and each variable's factor. `None` if none does.

    There, as at a price where logit demand has vanished, the slopes fade, and Newton's method follows them outwards.
    """
    if game.payoffs.affine:
        return None
    ray = _Ray(game, start)
    if not might_any(ray.way != 0):
        return None
    here = ray.pull(1.0)
    further = ray.pull(_GROWTH**0.5)
    # On a tail, the players want to go back, and the less so the further out they are.
    far = (here.sum(-1) >= 0) & (further.abs().sum(-1) <= here.abs().sum(-1) / 2)
    return ray.turning_point(here, far.unsqueeze(-1) & ~(here < 0)) if far.any() else None


def at_turning_point(game: LoweredGame, start: Tensor) -> tuple[Tensor, Tensor]:
    """`start`, with each variable at the size, smaller or larger, at which its slope turns; and those factors."""
    ray = _Ray(game, start)
    return ray.turning_point(ray.pull(1.0), torch.ones_like(start, dtype=torch.bool))


class _Ray:
    """The points `anchor + factor * way`, with a factor for each variable."""

    def __init__(self, game: LoweredGame, start: Tensor) -> None:
        self._game = game
        self._start = start
        self._region = game.constraints(WIDE).region
        self.way = start.to(WIDE) - self._region.anchor

    def _point(self, factor: Tensor | float) -> Tensor:
        return self._region.clamp(self._region.anchor + factor * self.way)

    def pull(self, factor: Tensor | float) -> Tensor:
        """What each variable's owner would gain, at its slope, by taking it back to the anchor."""
        field = partial(self._game.precisely, self._game.payoffs.field)
        slopes = autodiff.or_nan(field, self._point(factor).unsqueeze(0), self.way.shape[-1])[0]
        return torch.where(self.way == 0, 0, slopes * self.way)

    def turning_point(self, here: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """A slope that has underflowed or is undefined counts as beyond its turn. One that never turns stays."""
        outwards = here < 0
        step = torch.where(outwards, _GROWTH, 1 / _GROWTH).to(self.way)
        factor = torch.ones_like(self.way)
        moving = chosen = chosen & (self.way != 0)
        for _ in range(_GROWTHS):
            if not moving.any():
                break
            factor = torch.where(moving, factor * step, factor)
            moving = moving & ((self.pull(factor) < 0) == outwards)
        turned = chosen & ~moving
        # Bisection, from the last size at which the player still wanted more.
        factor = torch.where(turned, torch.where(outwards, factor / _GROWTH, factor), 1)
        for halving in range(1, _BISECTIONS + 1):
            trial = torch.where(turned, factor * _GROWTH ** (0.5**halving), 1)
            factor = torch.where(self.pull(trial) < 0, trial, factor)
        return torch.where(turned, self._point(factor).to(self._start), self._start), factor


def within_budgets(game: LoweredGame, start: Tensor) -> tuple[Tensor, Tensor]:
    """`start`, with its open variables scaled until a row nearly binds; and the factor, `(*batch, 1)`.

    A budget tells the unit of what it buys, where no bound does.
    """
    region = game.constraints(WIDE).region
    (lower, upper), enclosure = region.typical_box(), region.enclosure
    middle, open_ = ((lower + upper) / 2).expand_as(start), (lower > enclosure[0]) | (upper < enclosure[1])
    least = torch.where(open_, region.anchor, middle).unsqueeze(0)
    inside = ~(autodiff.or_nan(region.values, least, region.count)[0] < 0) | region.equality
    middle = torch.where(open_ | inside.all(-1, keepdim=True), middle, start.to(middle))
    factors = left_axis(_GROWTH ** torch.arange(-_GROWTHS, _GROWTHS + 1).to(middle).unsqueeze(-1), start.ndim - 1)
    trials = torch.where(open_, region.anchor.lerp(middle, factors), middle)
    parts = autodiff.chunks(len(trials), start.numel(), start)
    values = torch.cat([autodiff.or_nan(region.values, trials[part], region.count) for part in parts])
    fitting = ((values > 0) | ~(values[0] > 0) | region.equality).all(-1).cumprod(0).sum(0).unsqueeze(-1)
    told = (fitting < len(trials)) & (values[-1] < 0).any(-1, keepdim=True)
    factor = torch.where(told, _GROWTH ** (fitting - _GROWTHS - 1).to(middle), 1)
    scaled = torch.where(open_, region.anchor.lerp(middle, factor), middle)
    return torch.where(factor == 1, start, scaled.to(start)), factor
