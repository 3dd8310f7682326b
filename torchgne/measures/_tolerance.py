"""Default tolerances: a fixed level, tightened for games of small scale, loosened only as rounding forces."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import duality
from .._core.region import Region
from .._core.tensors import WIDE, finite_or_zero, fixed_uniform, largest
from ..games import PseudoGame

# The absolute level, and the level relative to the game's scale.
_LEVELS = {torch.float64: (1e-9, 1e-10), torch.float32: (1e-4, 1e-5)}
_ROUNDING = 16
_NUDGE = 1e-3


@dataclass
class Tolerance:
    """`gap` is for exploitability, `(*batch)`; `rows` is for each row's violation, `(*batch, k)`."""

    gap: Tensor
    rows: Tensor


def _lengths(region: Region, a: Tensor) -> Tensor:
    """A length per variable that does not vanish at the origin."""
    lower, upper = region.enclosure
    return (upper - lower).clamp_max(1).maximum(largest(a.abs()).unsqueeze(-1))


def row_tolerance(game: PseudoGame, region: Region, a: Tensor) -> Tensor:
    absolute, relative = _LEVELS[game.dtype]
    eps = torch.finfo(game.dtype).eps
    slopes = region.rows(a).map(lambda entries: finite_or_zero(entries).abs())
    wanted = (relative * slopes.apply(_lengths(region, a))).clamp_max(absolute)
    # Without the cap, running off to infinity would excuse any violation.
    start = duality.length(region.typical_box()[1]).unsqueeze(-1)
    rounding = _ROUNDING * eps * slopes.apply(a.abs().minimum(eps**-0.6 * start))
    return finite_or_zero(wanted.maximum(rounding))


def tolerance(game: PseudoGame, region: Region, a: Tensor, field: Tensor) -> Tolerance:
    """`a` and its cost `field` are in float64."""
    absolute, relative = _LEVELS[game.dtype]
    eps = torch.finfo(game.dtype).eps
    lower, upper = duality.covered_box(region, a, duality.RADIUS * duality.length(a), eps)
    inward = torch.where(upper - a > a - lower, 1, -1) * (0.5 + fixed_uniform(a.shape[-1:], a, seed=5))

    def field_at(x: Tensor) -> Tensor:
        return finite_or_zero(game._cost_field(region.clamp(x).to(game.dtype)).to(WIDE))

    def terms(lengths: Tensor) -> Tensor:
        """The size of the terms that make up each entry of the field, over such lengths."""
        return field.abs() + (field_at(torch.addcmul(a, inward, lengths, value=_NUDGE)) - field).abs() / _NUDGE

    field, lengths = finite_or_zero(field), _lengths(region, a)
    wanted = (relative * (terms(lengths) * lengths).sum(-1)).clamp_max(absolute)
    # A variable pressed against its bound adds no rounding error to the certificate.
    pressed = ((a <= lower) & (field > 0)) | ((a >= upper) & (field < 0))
    reach = _ROUNDING * eps * torch.where(pressed, 0, upper - lower)
    local = terms(a.abs())
    if ((local * reach).sum(-1) > wanted).any():
        # Far out, the terms cancel so heavily that any residual would pass for rounding.
        center = region.center(a.shape[:-1])
        usual = field_at(center).abs() + field_at(center + 0.1 * inward * _lengths(region, center)).abs()
        local = local.minimum(eps**-0.5 * largest(usual + field.abs()).unsqueeze(-1))
    return Tolerance(finite_or_zero(wanted.maximum((local * reach).sum(-1))), row_tolerance(game, region, a))
