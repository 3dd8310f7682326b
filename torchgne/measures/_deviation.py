"""The maximisation problem behind exploitability: what deviating from a profile can gain."""

from functools import cached_property

import torch
from torch import Tensor

from .._core import autodiff, duality
from .._core.dense import DenseJacobian
from .._core.problem import Jacobian, Problem
from .._core.projection import prefers_dense
from .._core.region import Region
from .._core.separable import SeparableJacobian
from .._core.tensors import WIDE, finite_or_zero, largest
from .._core.unilateral import unilateral_multipliers, unilateral_region
from ..games import PseudoGame
from ._tolerance import Tolerance, tolerance


class Profile:
    """A profile with what every measure needs of it, in float64."""

    def __init__(self, game: PseudoGame, a: Tensor) -> None:
        self.game, self.layout, self.eps = game, game._player_layout, torch.finfo(game.dtype).eps
        self.a, self.x = a, a.to(WIDE)
        self.region = game._constraint_set(WIDE).region

    @cached_property
    def utilities(self) -> Tensor:
        # Through the deviation's own formula, so that staying put gains exactly 0.
        return self.game._deviation_values(self.a, self.a).to(WIDE)

    @cached_property
    def field(self) -> Tensor:
        return self.game._cost_field(self.a).to(WIDE)

    @cached_property
    def values(self) -> Tensor:
        return self.region.values(self.x)

    @cached_property
    def tolerance(self) -> Tolerance:
        return tolerance(self.game, self.region, self.x, self.field)

    @cached_property
    def violation(self) -> Tensor:
        return self.region.violation(self.x)

    @cached_property
    def feasible(self) -> Tensor:
        inside = (self.x - self.region.clamp(self.x)).abs() <= 16 * self.eps * duality.length(self.x).unsqueeze(-1)
        return inside.all(-1) & (self.region.shortfall(self.values) <= self.tolerance.rows).all(-1)

    @cached_property
    def finite(self) -> Tensor:
        return self.utilities.isfinite().all(-1) & ~(self.field.isnan().any(-1) | self.violation.isnan())

    def forgiven(self) -> Tensor:
        """What must be added to the rows to make up for violations within tolerance."""
        excused = self.region.shortfall(self.values) <= self.tolerance.rows
        return torch.where(excused & (self.region.equality | (self.values < 0)), -self.values, 0).detach()

    def regrets(self, b: Tensor) -> Tensor:
        """Each player's gain `(..., n)` from moving alone to their part of `b`."""
        b = b.to(self.a.dtype)
        return self.game._deviation_values(self.a.expand_as(b), b).to(WIDE) - self.utilities


class Deviation:
    """All players' deviations at once, as a batch of maximisations over `region`.

    For a VE there is one per instance, over profiles `(..., D)`. For a GNE there is one per player, over
    `(..., n, width)`. `reg` subtracts `reg / 2 |a - b|^2`.
    """

    def __init__(self, profile: Profile, kind: str, reg: float = 0.0, forgiven: Tensor | None = None) -> None:
        self.profile, self.joint, self.reg = profile, kind == "ve", reg
        self.layout, self.eps = profile.layout, profile.eps
        self.origin = self.from_profile(profile.x)
        self.region = profile.region
        if not self.joint:
            forgiven = profile.forgiven() if forgiven is None else forgiven
            self.region = unilateral_region(profile.region, self.layout, profile.x, forgiven)

    def from_profile(self, flat: Tensor) -> Tensor:
        return flat if self.joint else self.layout.pad(flat)

    def to_profile(self, x: Tensor) -> Tensor:
        return x if self.joint else self.layout.unpad(x)

    def from_players(self, per_player: Tensor) -> Tensor:
        """Sums `(..., n)` into one value per maximisation."""
        return per_player.sum(-1) if self.joint else per_player

    def from_instances(self, per_instance: Tensor) -> Tensor:
        """Repeats `(*batch)` for each maximisation."""
        return per_instance if self.joint else per_instance.unsqueeze(-1).expand(self.origin.shape[:-1])

    def total(self, values: Tensor) -> Tensor:
        return values if self.joint else values.sum(-1)

    def any(self, flags: Tensor) -> Tensor:
        return flags if self.joint else flags.any(-1)

    def multipliers(self, y: Tensor) -> Tensor:
        """A solver's multipliers, shared `(*batch, k)` or own `(*batch, n, k)`, on this region's rows."""
        if self.joint:
            return y
        if y.ndim == self.profile.x.ndim:
            y = y.unsqueeze(-2).expand(*y.shape[:-1], self.layout.players, -1)
        return unilateral_multipliers(self.profile.region, y)

    def gain(self, x: Tensor) -> Tensor:
        gain = self.from_players(self.profile.regrets(self.to_profile(x)))
        return gain - self.reg / 2 * (x - self.origin).square().sum(-1) if self.reg else gain

    def rounding(self, gain: Tensor) -> Tensor:
        """An allowance for the rounding error of a gain, which is a difference of utilities."""
        return 4 * self.eps * finite_or_zero(2 * self.from_players(self.profile.utilities.abs()) + gain.abs())

    def slope(self, x: Tensor) -> Tensor:
        return autodiff.gradient(self.gain, x)

    def _jacobian(self, x: Tensor) -> Jacobian:
        b = self.to_profile(x).to(self.profile.a.dtype)
        own = self.profile.game._own_hessians(self.profile.a.expand_as(b), b)
        jacobian: Jacobian
        if self.joint and prefers_dense(self.region, self.layout.size):
            jacobian = DenseJacobian(self.layout.block_diagonal(own.full()))
        elif self.joint:
            jacobian = SeparableJacobian(own, self.layout)
        elif own.diagonal and not prefers_dense(self.region, self.layout.size):
            jacobian = SeparableJacobian(own)
        else:
            jacobian = DenseJacobian(own.full())
        return jacobian.plus_diagonal(torch.full_like(x, self.reg)) if self.reg else jacobian

    def problem(self, region: Region, *, descend: bool = False) -> Problem:
        return Problem(region, lambda x: -self.slope(x), self._jacobian, self.eps, descend=descend)

    def box(self, radius: Tensor) -> tuple[Tensor, Tensor]:
        """The deviations that a bound covers."""
        return duality.covered_box(self.region, self.origin, radius, self.eps)

    def within(self, radius: Tensor) -> Region:
        """The region, closed at `radius` on its open sides."""
        (lower, upper), (low, high) = self.box(radius), self.region.enclosure
        region = self.region
        closed = Region(
            torch.where(lower > low, lower, region.lower),
            torch.where(upper < high, upper, region.upper),
            region.blocks,
        )
        closed.enclosure = lower, upper
        return closed

    def at_edge(self, x: Tensor, radius: Tensor) -> Tensor:
        """Whether `x` has run into the radius."""
        (lower, upper), (low, high) = self.box(radius), self.region.enclosure
        margin = 0.01 * radius.unsqueeze(-1)
        return (((lower > low) & (x < lower + margin)) | ((upper < high) & (x > upper - margin))).any(-1)

    def allows(self, x: Tensor) -> Tensor:
        """Whether `x`, which lies in the box, is a feasible deviation."""
        slopes = self.region.rows(x).map(lambda entries: finite_or_zero(entries).abs())
        length = largest(x.abs().maximum(self.origin.abs())).unsqueeze(-1).expand_as(x)
        return (self.region.shortfall(self.region.values(x)) <= self.eps**0.7 * slopes.apply(length)).all(-1)

    def first_order_bound(self, y: Tensor, radius: Tensor) -> Tensor:
        """The bound from the gradient at the profile itself. It takes no difference of utilities."""
        slope = self.from_profile(-self.profile.field)
        return duality.remaining_gain(self.region, self.origin, slope, y, self.box(radius))
