"""The KKT system behind projections, best responses and equilibria.

Find x in the box and multipliers y such that `field(x) - B'y` points into the box at x, the rows hold,
and y is complementary to them. B is the rows' Jacobian, unless `Ownership` limits whom a multiplier moves.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from . import backends
from .curvature import with_curvature
from .host import might_any
from .jacobians import DenseJacobian, Jacobian
from .layout import Layout
from .ownership import Ownership
from .region import Region
from .rows import StackedRows
from .scales import Scales
from .tensors import TINY, finite_or_zero, fixed_uniform, largest, nan_to_inf

# Players whose stakes are within this factor share a unit, as ordinary games converge best without weights.
_EVEN = 100.0
# A curved row counts as flat where its squared norm is below this share of that a share `_NEARBY` of the box away.
_FLAT_ROW, _NEARBY = 1e-2, 0.3
# A box that is this many times longer than the point does not say how far a variable has to move.
_VAST = 1e6
# The players may go this many times further than they have reason to.
_BEYOND = 10.0
# Curvature that bends a slope by less than this share over its length counts as none.
_LINEAR = 1e-8
# Below this share of the others', a variable's curvature is lost to rounding, and it borrows theirs.
_NEGLIGIBLE = 1e-24
# Smaller stakes would underflow in the products of the linear systems.
_LEAST_STAKE = 1e-100


@dataclass
class Point:
    """The problem's functions at `x`."""

    x: Tensor
    field: Tensor
    values: Tensor
    rows: StackedRows
    price_rows: StackedRows
    softness: Tensor | None = None
    _last: tuple[Tensor, Tensor] | None = None

    def slack(self, y: Tensor) -> Tensor:
        """The rows' values, as their multipliers `y` soften them."""
        return self.values if self.softness is None else self.values + self.softness * y

    def softened(self, q: Tensor) -> Tensor:
        return q if self.softness is None else q + self.softness

    def stationarity(self, y: Tensor) -> Tensor:
        """The field less the rows' force. A step asks for it several times, so the last answer is kept."""
        if self._last is None or self._last[0] is not y:
            self._last = y, self.field - self.price_rows.transpose(y) if y.shape[-1] else self.field
        return self._last[1]

    def finite(self) -> Tensor:
        # The solvers square these.
        return (self.field.sum(-1) + self.values.sum(-1)).square().isfinite()


@dataclass
class Problem:
    """`eps` is the precision of `field`. With `descend`, steps seek a minimum where curvature is negative.

    With `softness`, a row may fail by its softness times its multiplier, which makes it a quadratic penalty.
    With a `layout`, each of its players is measured in their own unit of utility. `copies` is how many
    such problems one game makes, as its players' best responses do. With `avoids_saddles`, each player's
    step is made to lower their cost also where that curves down.
    """

    region: Region
    field: Callable[[Tensor], Tensor]
    jacobian: Callable[[Tensor], Jacobian]
    eps: float
    ownership: Ownership | None = None
    descend: bool = False
    softness: Tensor | None = None
    layout: Layout | None = None
    copies: int = 1
    avoids_saddles: bool = False

    def __post_init__(self) -> None:
        rows = self.ownership.row if self.ownership else slice(None)
        self.equality, self.curved = self.region.equality[rows], self.region.curved[rows]
        self.count = len(self.equality)

    def values(self, x: Tensor, region: Region | None = None) -> Tensor:
        """One for each multiplier. `region` may be this problem's own with the graph of its data."""
        values = (region or self.region).values(x)
        return values[..., self.ownership.row] if self.ownership else values

    def at(self, x: Tensor) -> Point:
        rows = price_rows = self.region.rows(x)
        if self.ownership:
            rows, price_rows = self.ownership.split(rows, x)
        return Point(x, self.region.where_defined(self.field(x)), self.values(x), rows, price_rows, self.softness)

    def signed(self, y: Tensor) -> Tensor:
        return torch.where(self.equality, y, y.clamp_min(0))

    def jacobian_at(self, x: Tensor) -> Jacobian:
        """The field's Jacobian, in the form that suits this problem."""
        jacobian, region = self.jacobian(x), self.region
        if jacobian.is_dense:
            return jacobian
        size, constant = x.shape[-1] * self.copies, [block.rows(x) for block in region.blocks if block.is_linear]
        return DenseJacobian(jacobian.full()) if backends.prefers_dense(size, constant) else jacobian

    def linearize(self, x: Tensor, y: Tensor) -> Jacobian:
        """The Jacobian of the stationarity residual in x."""
        jacobian = self.with_curvature(self.jacobian_at(x), x, y)
        return jacobian.convexified() if self.descend else jacobian

    def with_curvature(self, jacobian: Jacobian, x: Tensor, y: Tensor, *, exact: bool = False) -> Jacobian:
        if self.region.linear:
            return jacobian
        return with_curvature(jacobian, self.region, self.ownership, x, self.signed(y), exact=exact)

    def _squared_norms(self, point: Point) -> Callable[[Tensor], Tensor]:
        """Maps weights of the variables to each row's weighted squared norm, over those that its multiplier moves."""
        squares = point.price_rows.squared()
        if self.region.linear:
            return squares.apply
        # A curved row may be flat just here, as at the centre of a ball.
        lower, upper = self.region.typical_box()
        nearby = point.x.lerp(lower.lerp(upper, fixed_uniform(lower.shape[-1:], lower, seed=11)), _NEARBY)
        rows = self.region.rows(nearby)
        rows = self.ownership.split(rows, nearby)[1] if self.ownership else rows
        others = rows.finite().squared()

        # What counts is the slope where the row becomes active. As for a quadratic, its square follows the change.
        move = nearby - point.x
        change = others.apply(move.square()).sqrt() / 2
        turn = ((rows.apply(move) - point.price_rows.apply(move)).abs() / change).nan_to_num(1.0).clamp_max(1)
        share = (turn * point.values.abs() / change).nan_to_num(1.0, 1.0)

        def norms(weights: Tensor) -> Tensor:
            here, there = squares.apply(weights), others.apply(weights) * share
            return torch.where(here < _FLAT_ROW * there, there, here)

        return norms

    def scales(self, point: Point, jacobian: Jacobian) -> Scales:
        """Units in which the steps no longer depend on those of the variables, rows or field."""
        slope, width = finite_or_zero(point.field).abs(), self.region.telling_widths(point.x)
        # A variable that enters linearly takes its unit from how far it may have to move.
        squared_norms = self._squared_norms(point)
        norms = squared_norms(torch.ones_like(point.x)).sqrt()
        distances = finite_or_zero(point.values.abs() / norms)
        # A slack row, such as a cap of 1e9, tells a length only as far as the players have reason to go: by their
        # own Newton steps, or to meet a row that fails.
        slack = (point.values > 0) & ~self.equality
        natural = largest(finite_or_zero(slope / jacobian.diagonal().abs())).maximum(largest(distances * ~slack))
        reason = torch.where(natural > 0, _BEYOND * natural.maximum(largest(point.x.abs())), torch.inf)
        distance = largest(distances.minimum(reason.unsqueeze(-1)))
        length = largest(point.x.abs()).maximum(distance).clamp_min(1).unsqueeze(-1)
        length = torch.where((width > 0) & (width < _VAST * length), width, length)
        if might_any(pinned := width == 0):
            # Such a variable has no length of its own, and one of 1 may be vast beside the others'.
            longest = largest(length * ~pinned).unsqueeze(-1).maximum(point.x.abs())
            length = torch.where(pinned & (longest > 0), length.minimum(longest), length)
        stakes = self._stakes(point, jacobian, length)
        bend = jacobian.magnitude() if stakes is None else jacobian.scaled(stakes.reciprocal()).magnitude() * stakes
        if self.ownership:
            # Utilities have no common unit here, so how a variable moves the others' slopes says nothing of its own.
            bend = bend.minimum(jacobian.terms(length.expand_as(point.x)) / length)
        curvature = torch.where(bend > _LINEAR * slope / length, bend, 0)
        curvature = curvature.maximum(slope / torch.where((curvature > 0) & (width > length), width, length))
        own = 1.0 if stakes is None else stakes
        # A variable with curvature goes as far as Newton's step, however wide its box.
        travel = length.fmin((slope / curvature).maximum(point.x.abs()))
        gain_unit = largest(curvature * travel.square() / own).unsqueeze(-1)
        fallback = own * torch.where(gain_unit > 0, gain_unit, 1) / length.square()
        felt = curvature > _NEGLIGIBLE * fallback
        curvature = torch.where(felt, curvature, fallback)
        if any(block.equality for block in self.region.blocks) and might_any(unknown := ~felt & (width > length)):
            curvature = torch.where(unknown, curvature.fmax(self._tied(point, curvature, unknown, norms)), curvature)
        row_scale = finite_or_zero(squared_norms(curvature.reciprocal()))
        flat = point.values.square() / torch.where(gain_unit > 0, gain_unit, 1)
        filled = torch.where(row_scale > TINY, row_scale, torch.where(flat > TINY, flat, 1))
        if stakes is None:
            return Scales(curvature, filled)
        row_stakes = torch.where(row_scale > TINY, squared_norms(stakes / curvature) / row_scale, 1)
        return Scales(curvature, filled, stakes, row_stakes.nan_to_num(1.0, 1.0))

    def _tied(self, point: Point, curvature: Tensor, unknown: Tensor, norms: Tensor) -> Tensor:
        """The curvature that equalities pass on to the `unknown` variables from the others; NaN where they pass none.

        A voltage angle has no slope and no bounds. It moves as far as it takes to balance the flows beside it.
        """
        squares = point.price_rows.finite().squared()
        compliance = squares.apply(~unknown / curvature)
        weights = finite_or_zero((self.equality & (compliance > 0)) / norms.square())
        return squares.transpose(weights) / squares.support().transpose(weights * compliance)

    def steepness(self, jacobian: Jacobian) -> Tensor:
        """The curvature that the units must keep up with."""
        return jacobian.diagonal().abs()

    def _stakes(self, point: Point, jacobian: Jacobian, length: Tensor) -> Tensor | None:
        """Per variable, what its player's slopes could gain, as a share of the largest; `None` if all are even."""
        layout = self.layout
        if layout is None or layout.players == 1:
            return None
        slope = finite_or_zero(point.field).abs() + jacobian.terms(point.x)
        gains = finite_or_zero(slope * (slope / jacobian.diagonal().abs()).fmin(length))
        gains = layout.pad(gains * (self.region.lower < self.region.upper)).amax(-1)
        shares = torch.where(gains > 0, _EVEN * gains / gains.amax(-1, keepdim=True), 1).clamp(_LEAST_STAKE, 1)
        return None if (shares == 1).all() else layout.spread(shares)

    def error(self, point: Point, y: Tensor, scales: Scales) -> Tensor:
        """The largest scaled residual of the KKT conditions; infinite where any is not finite."""
        moved = point.stationarity(y).div(scales.curvature)
        moved = moved.clamp_(point.x - self.region.upper, point.x - self.region.lower)
        slack = point.slack(y)
        rows = torch.where(self.equality, slack, slack.minimum(y * scales.row_scale))
        # Huge multipliers that cancel each other bring their rounding error into the certificate.
        rows = rows.abs().maximum(self.eps * y.abs() * scales.row_scale)
        squares = largest(scales.per_stake(moved.square_().mul_(scales.curvature)))
        return nan_to_inf(squares.maximum(largest(rows.square() / scales.value_squares)).sqrt())

    def size(self, point: Point, scales: Scales) -> Tensor:
        """The size of the terms in `error`, against which it counts as small."""
        terms = point.field.square().div_(scales.curvature).addcmul_(point.x.square(), scales.curvature)
        return finite_or_zero(largest(scales.per_stake(terms)).sqrt())
