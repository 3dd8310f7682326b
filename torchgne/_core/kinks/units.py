"""The units of a lifted problem. A choice acts as the multiplier of its argument does, and is measured like one."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..jacobians import DenseJacobian, Jacobian, SparseJacobian
from ..problem import Point, Problem
from ..scales import Scales
from ..sparse import Pattern, Sparse, scattered
from ..tensors import TINY, finite_or_zero, join, largest
from .plan import Kinks


def lifted_scales(problem: Problem, kinks: Kinks, point: Point, jacobian: Jacobian) -> Scales:
    """`problem` is the one before lifting. The point and the Jacobian are those after it."""
    count = kinks.used.shape[-1]
    width, sizes = point.x.shape[-1] - count, jacobian.absolute()
    slopes, arguments = finite_or_zero(point.field).abs().split([width, count], -1)
    jumps = sizes.apply(pad(kinks.used.to(slopes), (width, 0)))[..., :width]
    own = problem.scales(
        replace(problem.at(point.x[..., :width]), field=slopes.maximum(jumps)), _corner(jacobian, width)
    )

    if any(kinks.calls[1:]):
        # A slope that jumps nearby is no sign that a row gets steeper on the way to its boundary.
        flags = [
            bool(calls) for calls, block in zip(kinks.calls[1:], problem.region.blocks) for _ in range(block.count)
        ]
        kinked = kinks.used.new_tensor(flags)[problem.ownership.row if problem.ownership else slice(None)]
        here = point.price_rows.squared().apply(pad(own.curvature.reciprocal(), (0, count)))
        here = finite_or_zero(here[..., : problem.count])
        own = replace(own, row_scale=torch.where(kinked & (here > TINY), here, own.row_scale))

    def squared_norms(weights: Tensor) -> Tensor:
        return kinks.totals(sizes.pick(torch.square).apply(pad(weights, (0, count)))[..., width:])

    norms = finite_or_zero(squared_norms(own.curvature.reciprocal()))
    curvature = norms.maximum(kinks.totals(arguments))
    curvature = torch.where(curvature > TINY, curvature, largest(curvature).unsqueeze(-1))
    curvature = torch.where(curvature > TINY, curvature, 1)

    def of_balls(columns: Tensor) -> Tensor:
        return scattered(columns / kinks.totals(torch.ones_like(columns)), kinks.owner, len(kinks.dims))[
            ..., kinks.balls
        ]

    # On the unit sphere, the row of a ball has a slope of 2.
    scales = Scales(join([own.curvature, curvature], slopes), join([own.row_scale, 4 / of_balls(curvature)], slopes))
    if own.stakes is None or own.row_stakes is None:
        return scales
    stakes = torch.where(norms > TINY, squared_norms(own.stakes / own.curvature) / norms, 1).nan_to_num(1.0, 1.0)
    return replace(
        scales, stakes=join([own.stakes, stakes], slopes), row_stakes=join([own.row_stakes, of_balls(stakes)], slopes)
    )


def _corner(jacobian: Jacobian, width: int) -> Jacobian:
    if jacobian.is_dense:
        return DenseJacobian(jacobian.full()[..., :width, :width])
    matrix = jacobian.sparse().matrix
    rows, columns = matrix.pattern.rows, matrix.pattern.columns
    kept = np.flatnonzero((rows < width) & (columns < width))
    return SparseJacobian(Sparse(Pattern(rows[kept], columns[kept], (width, width)), matrix.values[..., kept]))
