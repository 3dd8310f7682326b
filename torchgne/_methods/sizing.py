"""Brings the default start to the game's own size. With no bounds to tell that, the start has a size of 1."""

import torch
from torch import Tensor

from .._core import autodiff
from .._core.host import might_any
from .._core.tensors import WIDE, left_axis
from .._lowered.game import LoweredGame

# The factor between the sizes at which a start is tried, and how many there are on each side of 1.
_GROWTH, _GROWTHS = 3.0, 30


def off_tails(game: LoweredGame, start: Tensor) -> tuple[Tensor, Tensor] | None:
    """`start`, moved towards the anchor where it lies on a tail; and each variable's factor. `None` if none does.

    There, as at a price where logit demand has vanished, the slopes fade, and Newton's method follows them outwards.
    """
    region = game.constraints(WIDE).region
    anchor = region.anchor
    way = start.to(WIDE) - anchor
    factor = torch.ones_like(way)
    if game.payoffs.affine or not might_any(way != 0):
        return None

    def pull(factor: Tensor) -> Tensor:
        """What each variable's owner would gain, at its slope, by taking it back to the anchor."""
        point = region.clamp(anchor + factor * way)
        field = autodiff.or_nan(lambda x: game.precisely(game.payoffs.field, x), point.unsqueeze(0), way.shape[-1])[0]
        return torch.where(way == 0, 0, field * way)

    here = pull(factor)
    steepness = here.abs().sum(-1)
    further = pull(factor * _GROWTH**0.5).abs().sum(-1)
    # On a tail, the players want to go back, and the less so the further out they are. No monotone game has one.
    far = (here.sum(-1) >= 0) & (further <= steepness / 2)
    if not far.any():
        return None
    shrinking = far.unsqueeze(-1) & (way != 0) & ~(here < 0)
    for _ in range(_GROWTHS):
        if not shrinking.any():
            break
        factor = torch.where(shrinking, factor / _GROWTH, factor)
        shrinking = shrinking & ~(pull(factor) < 0)
    # A slope that never turned tells no size. One that did has its root between the last two sizes.
    turned = (factor < 1) & ~shrinking
    factor = torch.where(turned, factor, 1)
    for step in (_GROWTH**0.5, _GROWTH**0.25):
        factor = torch.where(turned & (pull(torch.where(turned, factor * step, 1)) < 0), factor * step, factor)
    return torch.where(turned, (anchor + factor * way).to(start), start), factor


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
