"""The maximisation problem behind exploitability: what deviating from a profile can gain."""

import torch
from torch import Tensor

from .._core import autodiff, duality
from .._core.caching import cached_property
from .._core.jacobians import DenseJacobian, Jacobian, SeparableJacobian, SparseJacobian
from .._core.kinks import Functions, Kinks, Tangent, tangent
from .._core.player_patterns import diagonal_blocks
from .._core.problem import Problem
from .._core.region import Region
from .._core.tensors import finite_or_zero, largest
from .._core.tolerances import ATTAINABLE_POWER, FEW_ROUNDINGS, ROUNDINGS
from .._core.unilateral import Unilateral
from .profile import NEWTON_WIDTH, Profile

# A response within this share of the radius has reached it.
_EDGE = 0.01


class Deviation:
    """All players' deviations at once, as a batch of maximisations over `region`.

    For a VE there is one per instance, over profiles `(..., D)`. For a GNE there is one per player, over
    `(..., n, width)`. `reg` subtracts `reg / 2 |a - b|^2`.
    """

    def __init__(self, profile: Profile, kind: str, reg: float = 0.0, forgiven: Tensor | None = None) -> None:
        self.profile, self.joint, self.reg = profile, kind == "ve", reg
        self.layout, self.eps = profile.layout, profile.eps
        self.origin = self.from_profile(profile.x)
        forgiven = profile.forgiven() if forgiven is None else forgiven
        self.own = None if self.joint else Unilateral(profile.region, self.layout, profile.x, forgiven)
        self.region = self.own.region if self.own else profile.region.shifted(forgiven)

    @property
    def shares_rows(self) -> bool:
        """Whether players deviate together, under a row that several of them move."""
        return self.joint and not all(block.is_private(self.layout) for block in self.profile.region.blocks)

    def from_profile(self, flat: Tensor) -> Tensor:
        return flat if self.joint else self.layout.pad(flat)

    def to_profile(self, x: Tensor) -> Tensor:
        return x if self.joint else self.layout.unpad(x)

    def from_players(self, per_player: Tensor) -> Tensor:
        """Sums `(..., n)` into one value per maximisation."""
        return per_player.sum(-1) if self.joint else per_player

    def by_player(self, per_variable: Tensor) -> Tensor:
        """Sums over each player's variables, into `(..., n)`."""
        return self.layout.total(per_variable) if self.joint else per_variable.sum(-1)

    def from_instances(self, per_instance: Tensor) -> Tensor:
        """Repeats `(*batch)` for each maximisation."""
        return per_instance if self.joint else per_instance.unsqueeze(-1).expand(self.origin.shape[:-1])

    def total(self, values: Tensor) -> Tensor:
        return values if self.joint else values.sum(-1)

    def any(self, flags: Tensor) -> Tensor:
        return flags if self.joint else flags.any(-1)

    def multipliers(self, y: Tensor) -> Tensor:
        """A solver's multipliers, shared `(*batch, k)` or own `(*batch, n, k)`, on this region's rows."""
        return self.own.from_table(y) if self.own and y.ndim > self.profile.x.ndim else self.from_rows(y)

    def from_rows(self, per_row: Tensor) -> Tensor:
        """Takes one value for each of the game's rows to this region's rows."""
        return self.own.from_shared(per_row) if self.own else per_row

    def gain(self, x: Tensor) -> Tensor:
        gain = self.from_players(self.profile.regrets(self.to_profile(x)))
        return gain - self.reg / 2 * (x - self.origin).square().sum(-1) if self.reg else gain

    def rounding(self, gain: Tensor) -> Tensor:
        """An allowance for the rounding error of a gain, which is a difference of utilities."""
        return (
            FEW_ROUNDINGS * self.eps * finite_or_zero(2 * self.from_players(self.profile.utilities.abs()) + gain.abs())
        )

    def slope(self, x: Tensor) -> Tensor:
        slope = self.from_profile(self.profile.own_slopes(self.to_profile(x)))
        return slope - self.reg * (x - self.origin) if self.reg else slope

    def _jacobian(self, x: Tensor) -> Jacobian:
        jacobian = self._hessian(self.to_profile(x))
        return jacobian.plus_diagonal(torch.full_like(x, self.reg)) if self.reg else jacobian

    def _hessian(self, b: Tensor) -> Jacobian:
        profile, layout = self.profile, self.layout
        if profile.sparse_hessians:
            # Where the pattern fails, the profile's own Hessians still give a direction.
            matrix = profile.sparse_own_hessians(b) or profile.sparse_hessians
            return SparseJacobian(matrix, layout) if self.joint else SparseJacobian(diagonal_blocks(matrix, layout))
        differenced = profile.hides_curvature and layout.width <= NEWTON_WIDTH
        own = profile.differenced_hessians(b) if differenced else profile.own_hessians(b)
        if self.joint or own.diagonal:
            return SeparableJacobian(own, layout if self.joint else None)
        return DenseJacobian(own.entries)

    def problem(self, region: Region, *, descend: bool = False) -> Problem:
        layout, copies = (self.layout, 1) if self.joint else (None, self.layout.players)
        return Problem(
            region, lambda x: -self.slope(x), self._jacobian, self.eps, descend=descend, layout=layout, copies=copies
        )

    @property
    def functions(self) -> Functions:
        return Functions(lambda _, x: self.gain(x), self.region, self.profile.game.source.smooth)

    @cached_property
    def kinks(self) -> Kinks | None:
        # Evaluated first, as they must not count among the gain's own calls.
        self.profile.utilities  # noqa: B018
        return Kinks.find(self.functions, self.origin)

    @cached_property
    def _arguments_at_anchor(self) -> Tensor:
        assert self.kinks is not None
        profile = Profile(self.profile.game, self.profile.region.anchor.expand_as(self.profile.x))
        rest = Deviation(profile, "ve" if self.joint else "gne", self.reg)
        try:
            profile.utilities  # noqa: B018
            return self.kinks.arguments(rest.functions, rest.origin)
        except autodiff.REFUSALS:
            return torch.zeros_like(self.kinks.weights)

    def tangent(self, x: Tensor, y: Tensor, choices: Tensor) -> Tangent:
        assert self.kinks is not None
        return tangent(self.kinks, self.functions, x, y, choices, self.profile.stored_eps, self._arguments_at_anchor)

    def box(self, radius: Tensor) -> tuple[Tensor, Tensor]:
        """The deviations that a bound covers."""
        return duality.covered_box(self.region, self.origin, radius, self.profile.stored_eps)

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

    def at_edge(self, x: Tensor, slope: Tensor, radius: Tensor) -> Tensor:
        """The variables of `x` that `slope` presses against the radius."""
        (lower, upper), (low, high) = self.box(radius), self.region.enclosure
        margin = _EDGE * radius
        return torch.where(slope > 0, (upper < high) & (x > upper - margin), (lower > low) & (x < lower + margin))

    def allows(self, x: Tensor, *, roughly: bool = False) -> Tensor:
        """Whether `x`, which lies in the box, is a feasible deviation. `roughly` judges by the origin's slopes."""
        slopes = self.region.rows(self.origin if roughly else x).finite().absolute()
        terms = slopes.apply(x.abs().maximum(self.origin.abs()))
        noise = ROUNDINGS * self.eps * slopes.apply(largest(x.abs()).unsqueeze(-1).expand_as(x))
        return (self.region.shortfall(self.region.values(x)) <= self.eps**ATTAINABLE_POWER * terms + noise).all(-1)
