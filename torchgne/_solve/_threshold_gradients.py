"""Derivatives of an equilibrium at which jumps hold some variables on thresholds.

Such a threshold e(a) = 0 acts as an equality of the player whom it holds, with a multiplier of its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._analysis.terms import ranks
from .._analysis.thresholds import ranges_on
from .._certify.code import Code
from .._certify.deviation import Deviation
from .._certify.probes.blind_spots import jumps
from .._certify.profile import Profile
from .._core import autodiff, comparisons, implicit
from .._core.problem import Problem
from .._core.region import Region
from .._core.sparse import indices
from .._core.surrogates import borrow_derivatives, isolated, limit_order
from .._core.tensors import AGREEMENT_POWER, finite_or_zero, select
from .._lowered.game import LoweredGame

# Thresholds that involve several variables take a dense system, of at most this many unknowns.
_LARGEST = 1000
# Rounds of scaling its rows and columns (Ruiz 2001).
_EQUILIBRATIONS = 8


def _margins(game: LoweredGame, a: Tensor, b: Tensor) -> Tensor:
    return game.precisely(lambda a, b: comparisons.margins(game.payoffs.deviations, a, b)[1], a, b)


@dataclass
class Thresholds:
    """Those that hold an equilibrium.

    Attributes:
        held: `(*batch, D)`, the variables that a jump holds, on a bound or inside.
        inside: `(*batch, D)`, those of them that are on no bound.
        table: `(*batch, most)`, the places of their thresholds among the margins, padded with -1.
        own: `(*batch, D)`, the same for each variable, if all thresholds are affine in one variable; else `None`.
        known: `(*batch)`, false where a threshold was not found again, or where a kink lies elsewhere.
    """

    held: Tensor
    inside: Tensor
    table: Tensor
    own: Tensor | None
    known: Tensor

    @staticmethod
    def at(game: LoweredGame, a: Tensor) -> "Thresholds":
        profile = Profile(game, a)
        code, x = Code(Deviation(profile, "gne")), profile.x
        held = jumps(profile, code.on_thresholds(kinks=False))
        inside = held & (x > profile.region.lower) & (x < profile.region.upper)
        forms = code.record(lambda b: _margins(game, x, b)) if inside.any() else None
        if forms is None:
            none = torch.full_like(x, -1, dtype=torch.long)
            return Thresholds(held, inside, none, none, ~inside.any(-1))

        reading = code.reading(forms)
        graph, nodes = reading.graph, reading.outputs.node
        margins = ranges_on(graph, code.blurred[graph.variables])(reading.outputs)
        near = (margins.lo <= 0) & (margins.hi >= 0)
        touched = np.zeros(graph.size, bool)
        touched[graph.inputs] = code.flat(inside)[graph.variables]
        (entries,) = (near & graph.spread(np.logical_or, touched)[nodes]).nonzero()
        nodes = nodes[entries]
        found = np.zeros(x.numel(), bool)
        found[graph.variables] = graph.below(nodes)[graph.inputs]
        instances = graph.common_label(graph.variables // x.shape[-1])[nodes]
        cells = np.full((x.shape[:-1].numel(), ranks(instances).max(initial=0) + 1), -1)
        cells[instances, ranks(instances)] = entries
        table, listed = indices(cells, x.device).reshape(*x.shape[:-1], -1), indices(entries, x.device)
        rivals = autodiff.gradient(lambda a: (_margins(game, a, x)[listed] - 1).square(), x)
        plain = (nodes < graph.inputs.stop).all() and not rivals.any()
        own = None
        if plain:
            # Several comparisons may give one variable the same threshold. Any of them serves.
            numbers = np.full(x.numel(), -1)
            numbers[graph.variables[nodes - 1]] = entries
            own = code.by_variable(numbers)
        on_thresholds = code.by_variable(found)
        lost = (inside & ~on_thresholds) | (code.on_thresholds(kinks=True) & ~(held | on_thresholds) & (not plain))
        return Thresholds(held, inside, table, own, ~lost.any(-1))

    def as_bounds(self, game: LoweredGame, region: Region, x: Tensor) -> Region:
        """`region`, with the variables on plain thresholds fixed there. Their positions carry the data's graph."""
        own = self.own
        assert own is not None
        if not (own >= 0).any():
            return region
        slopes = autodiff.attached_gradient(lambda b: _margins(game, x, b)[own] * (own >= 0), x)
        moves = torch.where(own >= 0, -_margins(game, x, x)[own], 0) / torch.where(own >= 0, slopes, 1)
        return region.fixing((x + (moves - moves.detach())).masked_fill(~self.inside, math.nan))

    def attach(
        self, game: LoweredGame, problem: Problem, x: Tensor, y: Tensor, region: Region,
        stationarity: Callable[[Tensor, Tensor], Tensor], keep: Tensor,
    ) -> implicit.Attached:  # fmt: skip
        """As `implicit.attach`, for thresholds of any form."""
        table = self.table
        at_lower, at_upper = x <= problem.region.lower, x >= problem.region.upper
        sizes = [x.shape[-1], y.shape[-1], table.shape[-1]]

        def residual(z: Tensor) -> Tensor:
            point, prices, forces = z.split(sizes, -1)

            def edges(b: Tensor) -> Tensor:
                return _margins(game, point, b)[table]

            slopes = stationarity(point, prices)
            slopes = slopes - autodiff.attached_gradient(lambda b: forces * (table >= 0) * edges(b), point)
            slopes = torch.where(at_lower, point - region.lower, torch.where(at_upper, point - region.upper, slopes))
            rows = torch.where((y != 0) | problem.equality, problem.values(point, region), prices)
            return torch.cat([slopes, rows, torch.where(table >= 0, edges(point), forces)], -1)

        z = torch.cat([x, y, x.new_zeros(table.shape)], -1)
        rounding = torch.zeros_like(z)
        if sum(sizes) > _LARGEST:
            return implicit.Attached(x, y, x, keep & False, keep & False, rounding[..., : sizes[0]], None)
        with autodiff.no_graph():
            z, inverse, unique, rounding = _linearised(residual, z, sizes[2])
        regular = keep & self.known & unique[..., : sizes[0]].all(-1)
        priced = regular & unique[..., sizes[0] : -sizes[2]].all(-1)
        order, zero, dz = implicit.provided_order(), x.new_zeros(()), torch.zeros_like(z)

        def moved() -> Tensor:
            return residual(z + dz)

        for _ in range(order):
            left = select(regular, isolated(moved, regular, lambda: rounding), zero)
            dz = borrow_derivatives(zero, dz - (inverse @ left.unsqueeze(-1)).squeeze(-1), regular)
        dx, dy, _ = limit_order(dz, order, implicit.BEYOND_ORDER).split(sizes, -1)
        return implicit.Attached(
            x + dx, y + select(priced, dy, zero), x + dx, regular, priced, rounding[..., : sizes[0]], None
        )


def _linearised(residual: Callable[[Tensor], Tensor], z: Tensor, forces: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`z` with its last entries solved for, the Jacobian's inverse, which unknowns it determines, and the rounding.

    A threshold that is compared with twice makes the Jacobian singular, and leaves only its multipliers open.
    """

    def jacobian(z: Tensor) -> tuple[Tensor, Tensor]:
        with autodiff.variable(z) as point:
            values = residual(point)
            rows = [autodiff.pull_back(values[..., k], (point,))[0] for k in range(z.shape[-1])]
        return values.detach(), finite_or_zero(torch.stack(rows, -2))

    values, matrix = jacobian(z)
    step = torch.linalg.pinv(matrix[..., -forces:]) @ finite_or_zero(values).unsqueeze(-1)
    z = torch.cat([z[..., :-forces], -step.squeeze(-1)], -1)
    matrix = jacobian(z)[1]
    # Equilibrated, so that units do not decide the rank.
    rows, columns = torch.ones_like(z).unsqueeze(-1), torch.ones_like(z).unsqueeze(-2)
    for _ in range(_EQUILIBRATIONS):
        sizes = (matrix * rows * columns).abs()
        rows = rows / _root(sizes.amax(-1, keepdim=True))
        columns = columns / _root(sizes.amax(-2, keepdim=True))
    scaled = matrix * rows * columns
    accuracy = torch.finfo(z.dtype).eps ** AGREEMENT_POWER
    inverse = torch.linalg.pinv(scaled, rtol=accuracy**1.5)
    unique = ((inverse @ scaled).diagonal(dim1=-2, dim2=-1) - 1).abs() < accuracy**0.5
    return z, inverse * columns.mT * rows.mT, unique, accuracy * (matrix.abs() @ z.abs().unsqueeze(-1)).squeeze(-1)


def _root(sizes: Tensor) -> Tensor:
    return torch.where(sizes > 0, sizes.sqrt(), 1)
