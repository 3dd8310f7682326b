"""A profile, with what every measure needs of it."""

from functools import partial

import torch
from torch import Tensor

from .._core import deadline, duality
from .._core.caching import cached_property
from .._core.jacobians import PlayerMatrices
from .._core.kinks import Kinks
from .._core.sparse import Sparse
from .._core.stages import StageJacobian, stage_stakes, state_lengths, state_offset
from .._core.tensors import WIDE, finite_or_zero
from .._core.tolerances import ROUNDINGS
from .._lowered.equilibrium import equilibrium_functions, lagrangian
from .._lowered.game import LoweredGame
from .rule import LEVELS, WIDE_EPS
from .scale import Scale, measure, stacked
from .tolerance import RowSizes, Tolerance, reach, row_sizes, row_tolerance, tolerance

# A player with more variables than this gets no dense Hessian, and a first-order best response unless it is sparse.
NEWTON_WIDTH = 256


class Profile:
    """`a` is in the game's dtype, of precision `stored_eps`. All else is in float64, of precision `eps`."""

    def __init__(self, game: LoweredGame, a: Tensor) -> None:
        self.game, self.layout, self.levels = game, game.layout, LEVELS[game.dtype]
        self.a, self.x = a, a.to(WIDE)
        self.region = game.constraints(WIDE).region
        self.eps, self.stored_eps = torch.finfo(game.precise_dtype).eps, torch.finfo(game.dtype).eps

    def deviating(self, b: Tensor) -> Tensor:
        return self.game.precisely(self.game.payoffs.deviations, self.x.expand_as(b), b).to(WIDE)

    def field_at(self, x: Tensor) -> Tensor:
        deadline.abandon_if_late()
        return self.game.precisely(self.game.payoffs.field, x).to(WIDE)

    def own_slopes(self, b: Tensor) -> Tensor:
        deadline.abandon_if_late()
        return self.game.precisely(self.game.payoffs.own_slopes, self.x.expand_as(b), b).to(WIDE)

    def own_hessians(self, b: Tensor) -> PlayerMatrices:
        return self.game.precisely(self.game.payoffs.own_hessians, self.x.expand_as(b), b)

    @cached_property
    def hides_curvature(self) -> bool:
        """Whether a custom autograd function keeps a part of the second derivatives from autograd."""
        if not self.game.source.custom_functions():
            return False
        return not lagrangian(self.game, self.a, torch.ones_like(self.values), self.finite).exact_order(1)

    def differenced_hessians(self, b: Tensor) -> PlayerMatrices:
        """`own_hessians`, to about half the digits, by forward differences of the slopes."""
        layout, steps = self.layout, self.eps**0.5 * self.region.lengths(b)
        steps = torch.where(b + steps <= self.region.upper, steps, -steps)
        here = self.own_slopes(b)
        changes = [layout.pad(here - self.own_slopes(b + steps * (layout.slot == k))) for k in range(layout.width)]
        hessians = finite_or_zero(torch.stack(changes, -1) / layout.pad(steps).unsqueeze(-2))
        return PlayerMatrices((hessians + hessians.mT) / 2, False)

    def sparse_own_hessians(self, b: Tensor) -> Sparse | None:
        return self.game.precisely(self.game.payoffs.sparse_own_hessians, self.x.expand_as(b), b)

    @cached_property
    def sparse_hessians(self) -> Sparse | None:
        """The own Hessians at the profile, of players too wide for dense blocks, if they are sparse."""
        return self.sparse_own_hessians(self.x) if self.layout.width > NEWTON_WIDTH else None

    def regrets(self, b: Tensor) -> Tensor:
        """Each player's gain `(..., n)` from moving alone to their part of `b`."""
        deadline.abandon_if_late()
        return self.deviating(b.to(WIDE)) - self.utilities

    def changes_with_rivals(self, a: Tensor) -> Tensor:
        """Each player's gain `(..., n)` when all others move to their parts of `a`."""
        return self.game.precisely(self.game.payoffs.deviations, a, self.x.expand_as(a)).to(WIDE) - self.utilities

    @cached_property
    def utilities(self) -> Tensor:
        # Through the deviation's own formula, so that staying put gains exactly 0.
        return self.deviating(self.x)

    @cached_property
    def field(self) -> Tensor:
        return self.region.where_defined(self.field_at(self.x))

    @cached_property
    def values(self) -> Tensor:
        return self.region.values(self.x)

    @cached_property
    def _reach(self) -> tuple[Tensor, Tensor]:
        return reach(self.region, self.x, self.field, self.stored_eps)

    @cached_property
    def scale(self) -> Scale:
        widths = self._reach[1]
        if quadratic := self.game.known_quadratic:
            # Only sizes come from the record. The slopes that they judge are those of the user's code.
            recorded = partial(quadratic.field, self.game.offset)
            field = self.region.where_defined(recorded(self.x))
            return measure(recorded, self.region, self.x, field, widths, self.eps, lambda: False)
        field_at = stacked(self.field_at, self.game.payoffs.deviation_cost)
        return measure(field_at, self.region, self.x, self.field, widths, self.eps, self._has_kinks)

    def _has_kinks(self) -> bool:
        functions = equilibrium_functions(self.game)
        found = None if functions.smooth else Kinks.find(functions, self.x)
        return found is not None and bool(found.calls[0])

    @cached_property
    def tolerance(self) -> Tolerance:
        game, scale = self.game, self.scale
        jacobian = game.jacobian(self.x) if game.payoffs.dynamic else None
        given = scale, self.layout, self.x, self._reach[0], game.dtype
        if not isinstance(jacobian, StageJacobian):
            return tolerance(*given, self.eps)
        states = state_lengths(jacobian.trajectory, scale.lengths)
        eps = self.eps * state_offset(jacobian.trajectory, states)
        return tolerance(*given, eps, partial(stage_stakes, jacobian, scale.lengths, states))

    @cached_property
    def lost(self) -> Tensor:
        """`(*batch)`: rounding swamps a slope, as it does the 1 in `x - y - 1` at 1e18. Even a 0 proves nothing."""
        return ((self.eps * self.scale.terms > self.tolerance.slopes) & (self._reach[0] > 0)).any(-1)

    @cached_property
    def blur(self) -> Tensor:
        """How far each variable may lie from where it was meant to. One that should be 0 keeps the others' rounding."""
        sizes = finite_or_zero(self.x).abs()
        others = self.layout.spread(self.layout.pad(sizes).amax(-1))
        return ROUNDINGS * (self.stored_eps * sizes + WIDE_EPS * others) + torch.finfo(torch.float32).tiny

    @cached_property
    def row_sizes(self) -> RowSizes:
        return row_sizes(self.region, self.x, self.game.dtype)

    @cached_property
    def excused(self) -> Tensor:
        """The rows that hold within tolerance."""
        allowed = row_tolerance(self.row_sizes, self.game.dtype, self.eps)
        return self.region.shortfall(self.values) <= allowed

    @cached_property
    def violation(self) -> Tensor:
        return self.region.violation(self.x)

    @cached_property
    def feasible(self) -> Tensor:
        rounding = ROUNDINGS * self.stored_eps * duality.lengths(self.x)
        return ((self.x - self.region.clamp(self.x)).abs() <= rounding).all(-1) & self.excused.all(-1)

    @cached_property
    def finite(self) -> Tensor:
        return self.utilities.isfinite().all(-1) & ~(self.field.isnan().any(-1) | self.violation.isnan())

    def forgiven(self) -> Tensor:
        """What must be added to the rows to make up for violations within tolerance."""
        return torch.where(self.excused & (self.region.equality | (self.values < 0)), -self.values, 0).detach()
