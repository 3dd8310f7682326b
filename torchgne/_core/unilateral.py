"""The sets that players face when they deviate alone, as one region with a player axis."""

import math

import torch
from torch import Tensor

from .blocks import BallBlock, Block, LinearBlock, SmoothBlock
from .layout import Layout
from .region import Region
from .rows import AggregateRows, DenseRows, PlayerRows
from .tensors import join


def unilateral_region(region: Region, layout: Layout, a: Tensor, forgiven: Tensor) -> Region:
    """The region over `(..., n, width)` whose instance i is X_i(a_-i).

    `forgiven` `(..., count)` is added to the rows, so that rounding in `a` empties nobody's set.
    """
    own = layout.pad(a)
    lower, upper = layout.pad(region.lower), layout.pad(region.upper)
    blocks: list[Block] = []
    for block, shift in zip(region.blocks, region.split(forgiven)):
        bound = layout.members(block.players).unsqueeze(-1)
        if isinstance(block, SmoothBlock):
            blocks.append(_smooth(block, layout, a, shift, bound))
            continue
        values = block.values(a) + shift
        if isinstance(block, BallBlock):
            center, inside = layout.pad(block.center), layout.pad(block.inside)
            used = (inside * (own - center).square()).sum(-1, keepdim=True)
            blocks.append(BallBlock(center, inside, torch.where(bound, values.unsqueeze(-2) + used, 1)))
        elif isinstance(block.operator, AggregateRows):
            # Given the others, a cap on the aggregate is a bound on each of one's own variables.
            weight = block.operator.coefficients.unsqueeze(-1)
            limit = own - values.unsqueeze(-2) / torch.where(weight == 0, 1, weight)
            lower = lower.maximum(torch.where(bound & (weight > 0), limit, -math.inf))
            upper = upper.minimum(torch.where(bound & (weight < 0), limit, math.inf))
        else:
            if isinstance(block.operator, PlayerRows):
                matrix = layout.pad(layout.spread(block.operator.coefficients)).unsqueeze(-2)
                values = values.unsqueeze(-1)
            else:
                matrix = layout.pad(block.operator.coefficients).movedim(-2, -3) * bound.unsqueeze(-1)
                values = values.unsqueeze(-2)
            offset = torch.where((matrix != 0).any(-1), values, 0.0 if block.equality else 1.0)
            blocks.append(LinearBlock(DenseRows(matrix), offset, block.equality, origin=own))
    return Region(lower, upper.maximum(lower), blocks)


def _smooth(block: SmoothBlock, layout: Layout, a: Tensor, shift: Tensor, bound: Tensor) -> SmoothBlock:
    def values(x: Tensor) -> Tensor:
        deviated = block.values(layout.deviations(a, layout.unpad(x))) + shift
        return torch.where(bound, deviated.movedim(0, -2), 1)

    return SmoothBlock(values, block.count)


def unilateral_multipliers(region: Region, y: Tensor) -> Tensor:
    """Each player's multipliers `(..., n, count)` on the joint rows, moved to the unilateral rows."""
    parts = []
    for block, part in zip(region.blocks, region.split(y)):
        operator = block.operator if isinstance(block, LinearBlock) else None
        if isinstance(operator, PlayerRows):
            parts.append(part.diagonal(dim1=-2, dim2=-1).unsqueeze(-1))
        elif not isinstance(operator, AggregateRows):
            parts.append(part)
    return join(parts, y)


def joint_multipliers(region: Region, layout: Layout, y: Tensor) -> Tensor:
    """The inverse of `unilateral_multipliers`. Caps on an aggregate became bounds, and get 0."""
    parts, used = [], 0
    for block in region.blocks:
        operator = block.operator if isinstance(block, LinearBlock) else None
        width = 0 if isinstance(operator, AggregateRows) else 1 if isinstance(operator, PlayerRows) else block.count
        part, used = y[..., used : used + width], used + width
        if isinstance(operator, PlayerRows):
            part = torch.diag_embed(part[..., 0])
        parts.append(part * layout.members(block.players).unsqueeze(-1) if width else y.new_zeros(block.count))
    return join(parts, y)
