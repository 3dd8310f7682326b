"""Sparse elimination, in an order that is found once for each pattern. It serves CPU tensors."""

import numpy as np
import torch
from torch import Tensor

from ..sparse import Pattern, Placed, Sparse, assemble
from ..tensors import TINY
from ..tolerances import ROUNDING_RESIDUAL, STEP_RESIDUAL
from . import opaque
from .ordering import MOST_ENTRIES, Ordering, ordering
from .sparse_factors import Factors
from .system import DUAL_SHIFT, PRIMAL_SHIFT, RIGID, Solve, System


class Assembled:
    """The system as one scaled matrix. A low-rank term of the Jacobian adds unknowns, which come last."""

    def __init__(self, system: System) -> None:
        form, scales = system.jacobian.sparse(), system.scales
        size, (left, right) = system.p.shape[-1], system.units()
        diagonal = [system.p + PRIMAL_SHIFT * scales.curvature, system.q + DUAL_SHIFT * scales.row_scale]
        rows = [part.sparse() for part in system.rows.parts]
        prices = rows if system.price_rows is system.rows else [part.sparse() for part in system.price_rows.parts]
        self.system, self.size = system, left.shape[-1]
        if form.left is not None and form.right is not None:
            rows, prices = [*rows, form.right], [*prices, form.left]
            unit = form.right.map(torch.square).apply(right[..., :size].square()).sqrt()
            unit = torch.where(unit > TINY, unit, 1)
            left, right = torch.cat([left, 1 / unit], -1), torch.cat([right, unit], -1)
            diagonal.append(torch.ones_like(unit))
        parts, first = [Placed(form.matrix), Placed(Sparse.from_diagonal(torch.cat(diagonal, -1)))], size
        for row, price in zip(rows, prices):
            parts += [Placed(row, first, 0), Placed(price.map(torch.neg), 0, first, True)]
            first += row.pattern.shape[0]
        self.matrix, self.left, self.right = assemble(parts, (first, first)), left, right

    def drop_held(self) -> bool:
        """Cuts the held variables loose, if they are the most, and so make most of the fill. Tells whether it did."""
        system, (pattern, values) = self.system, (self.matrix.pattern, self.matrix.values)
        held = (system.p >= RIGID * system.scales.curvature).reshape(-1, system.p.shape[-1]).all(0).numpy()
        if held.mean() <= 0.5:
            return False
        held = np.pad(held, (0, pattern.shape[0] - len(held)))
        kept = np.flatnonzero((pattern.rows == pattern.columns) | ~(held[pattern.rows] | held[pattern.columns]))
        self.matrix = Sparse(Pattern(pattern.rows[kept], pattern.columns[kept], pattern.shape), values[..., kept])
        return True

    def ordering(self, most_flops: float) -> Ordering | None:
        return ordering(self.matrix.pattern, most_flops, MOST_ENTRIES)

    def factor(self, order: Ordering) -> Solve:
        (rows, columns), left, right = self.matrix.positions, self.left, self.right
        values = self.matrix.values * left.index_select(-1, rows) * right.index_select(-1, columns)
        # These scalings, of the rows and inversely of the columns, would make a potential game's matrix symmetric.
        balance, residual = (right / left).sqrt(), ROUNDING_RESIDUAL if self.system.exact else STEP_RESIDUAL
        variables = self.system.p.shape[-1]
        instances = [
            Factors(order, own, balanced, variables, residual)
            for own, balanced in zip(*(data.reshape(-1, data.shape[-1]).numpy() for data in (values, balance)))
        ]

        def solver(rhs: Tensor, transposed: bool) -> Tensor:
            before, after = (right, left) if transposed else (left, right)
            scaled = before * torch.nn.functional.pad(rhs, (0, left.shape[-1] - self.size))
            stacked = scaled.reshape(-1, len(instances), scaled.shape[-1]).numpy()
            steps = np.empty_like(stacked)
            for number, instance in enumerate(instances):
                steps[:, number] = instance.solve(stacked[:, number].T, transposed).T
            return (after * torch.from_numpy(steps).reshape(scaled.shape))[..., : self.size]

        return opaque.differentiable(solver)
