"""Probes that can refute the concavity on which the certificate rests. None can prove it."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..._core import autodiff, duality, graphs, projection
from ..._core.caching import cached_property
from ..._core.host import surely_all
from ..._core.region import Region
from ..._core.stages import StageJacobian
from ..._core.stages.definite import stage_test
from ..._core.tensors import finite_or_zero, fixed_uniform, left_axis, select
from ..._core.tolerances import UNKNOWN_ROUNDINGS
from ..._lowered.equilibrium import equilibrium_problem
from ..deviation import Deviation
from ..profile import NEWTON_WIDTH
from ..response import attained, maximise
from ..scale import SHORTEST
from . import curvature
from .crossings import Crossings
from .lone_bends import lone_rays
from .rays import Box, Rays, axis_ends, axis_rays, long_rays, rays_in_box

Allows = Callable[[Tensor], Tensor]
# A side that is this many of a player's lengths away is too long for even stops alone.
_LONG = 30
# Players with up to this many variables have each probed on its own, once a bend is suspected.
_AXES = 64
# The hilltops among the probes from which a search starts, and the best of them that are first closed in on.
_STARTS, _ZOOMED = 10, 4
# Rounds of closing in, and the points on either side in each.
_ZOOMS, _ZOOM_POINTS = 5, 6
# The ends of each bundle of rays that are starts as well.
_END_STARTS = 4
# The roundings by which rivals are moved, to see how large their terms in a utility are.
_SHIFT = 1e5


def rows_are_bent(
    region: Region, x: Tensor, y: Tensor, box: Box, slack: Tensor, eps: float, further: Sequence[Rays] = ()
) -> Tensor:
    """Whether `y . values` is not concave. An inequality with no multiplier plays no part in a bound."""
    bent, y = torch.zeros_like(x[..., 0], dtype=torch.bool), finite_or_zero(y)
    if any(not block.equality for block in region.smooth):
        bent = _sum_is_bent(region, x, y.clamp_min(0) * ~region.equality, box, slack, eps, further)
    if any(block.equality for block in region.smooth):
        # An equality must be affine. Uneven weights keep two curved ones from cancelling.
        weights = torch.where(y == 0, 1, y.abs()) * (1 + fixed_uniform(y.shape[-1:], y, seed=43)) * region.equality
        for sign in (1, -1):
            bent = bent | _sum_is_bent(region, x, sign * weights, box, slack, eps, further)
    return bent


def _sum_is_bent(
    region: Region, x: Tensor, y: Tensor, box: Box, slack: Tensor, eps: float, further: Sequence[Rays]
) -> Tensor:
    def priced(z: Tensor) -> Tensor:
        return region.smooth_sum(z, y)

    start, slope = autodiff.value_and_gradient(priced, x)
    # A row is near 0 where it has a price, so its value says nothing of the terms that were rounded.
    terms = start.abs() + finite_or_zero(slope * x).abs().sum(-1)
    bent = torch.zeros_like(start, dtype=torch.bool)

    def value(z: Tensor, within: Box | None) -> Tensor:
        inside = z if within is None else z.clamp(*within)
        found = autodiff.or_nan(lambda z: priced(z).unsqueeze(-1), inside, 1)[..., 0]
        return found.masked_fill((inside != z).any(-1), math.nan)

    for rays in (*rays_in_box(x, box, x.shape[-1], x.shape[-1], smooth=True), *further):
        along = (slope * (rays.ends - x)).sum(-1)
        values = rays.map(partial(value, within=rays.box), 1)
        bent = bent | rays.bent(values - start, lambda: terms, along, lambda stops: slack, eps)
    if surely_all(bent):
        return bent
    if graphs.custom_functions(priced, x):
        bent = bent | curvature.slope_rises(partial(autodiff.gradient, priced), x, box, slope.abs(), slack, eps)
    return bent | curvature.curves_up(priced, x, box[1] - box[0], slack, eps)


class UtilityProbe:
    """Probes each player's utility in their own action. Results have shape `(*batch, n)`."""

    def __init__(self, deviation: Deviation, box: Box) -> None:
        self.deviation, self.box, self.profile = deviation, box, deviation.profile
        self._widths = deviation.to_profile((box[1] - box[0]).expand_as(deviation.origin))
        self.slack_in_box = sum(self._slack(self._widths), self.profile.tolerance.bends)

    def _slack(self, move: Tensor) -> tuple[Tensor, Tensor]:
        """The rounding in a gain that grows with a move, and that which grows with its square."""
        profile = self.profile
        noise = (UNKNOWN_ROUNDINGS * profile.eps) * profile.scale.terms * move.abs()
        return profile.layout.total(noise), profile.layout.total(noise * move.abs() / duality.lengths(profile.x))

    @cached_property
    def _terms(self) -> Tensor:
        """The size of each utility's terms. Those in rivals' actions may cancel, as in a total less its cap."""
        profile, x, shift = self.profile, self.profile.x, _SHIFT * self.profile.eps
        shares = shift * left_axis(2 * fixed_uniform((1, x.shape[-1]), x, seed=33) - 1, x.ndim - 1)
        shifted = profile.region.clamp(x * (1 + torch.cat([shares, -shares])))
        changes = autodiff.or_nan(profile.changes_with_rivals, shifted, profile.layout.players)
        return profile.utilities.abs() + finite_or_zero(changes).abs().amax(0) / shift

    @cached_property
    def _box_rays(self) -> list[Rays]:
        layout, smooth = self.profile.layout, self.profile.game.source.smooth
        return rays_in_box(self.deviation.origin, self.box, layout.size, layout.width, smooth=smooth)

    @cached_property
    def _lone_rays(self) -> list[Rays]:
        return lone_rays(self.deviation, self.box) if self.profile.layout.width > 1 else []

    @cached_property
    def _crossings(self) -> Crossings | None:
        return Crossings.of(self.deviation)

    @cached_property
    def kink_rays(self) -> list[Rays]:
        crossings = self._crossings
        return [crossings.rays(crossings.corners(self.box), self.box)] if crossings else []

    @cached_property
    def _long_rays(self) -> list[Rays]:
        deviation, layout, origin = self.deviation, self.profile.layout, self.deviation.origin
        lengths = layout.spread(layout.pad(self.profile.scale.lengths).amax(-1))
        far = deviation.from_profile(_LONG * lengths)
        lower, upper = enclosure = deviation.region.enclosure
        wanted = (origin - lower > far) | (self.box[0] > lower), (upper - origin > far) | (self.box[1] < upper)
        # A player whose variables are all short gets short steps. One who has no length yet gets steps of 1.
        steps = duality.lengths(origin).minimum(
            deviation.from_profile(torch.where(lengths > SHORTEST, lengths, math.inf))
        )
        return long_rays(origin, enclosure, self.box, steps, wanted, layout.size)

    def curves_up(self) -> Tensor:
        """Whether the Hessian at the profile has a positive eigenvalue."""
        profile, layout = self.profile, self.profile.layout
        widths, slack = layout.pad(self._widths), sum(self._slack(self._widths), profile.tolerance.faint_bends)
        found = self._hessian_curves_up(widths, slack)
        if not profile.game.source.custom_functions():
            return found
        origin, lower, upper = (
            layout.pad(self.deviation.to_profile(x.expand_as(self.deviation.origin)))
            for x in (self.deviation.origin, *self.box)
        )

        def slopes(x: Tensor) -> Tensor:
            return layout.pad(profile.own_slopes(layout.unpad(x)))

        terms = layout.pad(profile.scale.terms)
        return found | curvature.slope_rises(slopes, origin, (lower, upper), terms, slack, profile.eps)

    def _hessian_curves_up(self, widths: Tensor, slack: Tensor) -> Tensor:
        profile, layout = self.profile, self.profile.layout
        if self._concave_by_stages(slack):
            return torch.zeros_like(slack, dtype=torch.bool)
        payoffs = profile.game.payoffs
        if layout.width > NEWTON_WIDTH and payoffs.affine and payoffs.structured:
            # The blocks are too wide to be stored whole, so only the game's own proof can clear them.
            return torch.full_like(slack, not profile.game.source.is_concave(), dtype=torch.bool)
        if layout.width > NEWTON_WIDTH and not payoffs.affine:
            if profile.sparse_hessians and curvature.dominant(profile.sparse_hessians, profile.eps):
                return torch.zeros_like(slack, dtype=torch.bool)
            own = layout.pad(profile.x)
            return curvature.curves_up(lambda x: profile.regrets(layout.unpad(x)), own, widths, slack, profile.eps)
        hessians = profile.own_hessians(profile.x)
        if hessians.diagonal:
            return -(hessians.entries * widths.square()).amin(-1) > slack
        return curvature.indefinite(hessians.entries * widths.unsqueeze(-1) * widths.unsqueeze(-2), slack, profile.eps)

    def _concave_by_stages(self, slack: Tensor) -> bool:
        """Over a long horizon, a Riccati recursion shows in linear time that no eigenvalue is positive."""
        game, x = self.profile.game, self.profile.x
        if not (game.payoffs.dynamic and game.jacobian_size):
            return False
        jacobian = equilibrium_problem(game, game.is_general).jacobian_at(x)
        slack = finite_or_zero(self.profile.layout.spread(slack) / self._widths.square())
        return isinstance(jacobian, StageJacobian) and bool(stage_test(jacobian, None, x[..., None, :0])(slack).all())

    def _regrets_at(self, x: Tensor, box: Box | None, allows: Allows | None) -> Tensor:
        deviation, profile = self.deviation, self.profile
        inside = x if box is None else x.clamp(*box)

        def regrets(x: Tensor) -> Tensor:
            values = profile.regrets(deviation.to_profile(x))
            return select(allows(x), values, values.new_tensor(math.nan)) if allows else values

        values = autodiff.or_nan(regrets, inside, profile.layout.players)
        return values if box is None else values.masked_fill(deviation.by_player(inside != x) > 0, math.nan)

    def _regrets(self, rays: Rays, allows: Allows | None) -> Tensor:
        return rays.map(lambda x: self._regrets_at(x, rays.box, allows), self.profile.game.payoffs.deviation_cost)

    def _bent(self, rays: Rays, regrets: Tensor) -> Tensor:
        profile = self.profile
        move = self.deviation.to_profile(rays.ends) - profile.x
        along = profile.layout.total(duality.work(-profile.field, move))
        linear, square = (part.unsqueeze(1) for part in self._slack(move))

        def slack(stops: Tensor) -> Tensor:
            return torch.addcmul(profile.tolerance.bends, stops, torch.addcmul(linear, stops, square))

        return rays.bent(regrets, lambda: self._terms, along, slack, profile.eps)

    def bent_in_box(self, asked: Tensor | None = None) -> Tensor:
        """Probes the whole box, feasible or not. It is cheap, but a cost may have a pole outside the set.

        It ends as soon as it has found a bend in each of the instances that are `asked` about.
        """
        corners, *others = self._box_rays
        regrets = self._regrets(corners, None)
        bent = self._bent(corners, regrets)
        if asked is not None and surely_all(bent.any(-1) | ~asked):
            return bent
        others += self._long_rays + self.kink_rays
        # Every variable crosses its whole range on these rays, so a parabola on them leaves no bend to single out.
        if self.profile.layout.width > 1 and not surely_all(corners.parabolic(regrets, self.profile.tolerance.bends)):
            others += self._lone_rays
        for rays in others:
            bent = bent | self._bent(rays, self._regrets(rays, None))
        return bent

    def _projected(self, ends: Tensor, region: Region) -> Tensor:
        return finite_or_zero(projection.project(region, ends, self.deviation.eps).x)

    def _axis_rays(self) -> list[Rays]:
        deviation, layout, origin = self.deviation, self.profile.layout, self.deviation.origin
        if not 1 < layout.width <= _AXES:
            return []
        slots = layout.slot if deviation.joint else torch.arange(layout.width, device=origin.device)
        ends = axis_ends(origin, self.box, slots, layout.width)
        # Aimed past the side, so that the projection leaves the variable on it.
        ends = self._projected(origin.lerp(ends, 2 * layout.width), Region(*self.box, deviation.region.blocks))
        return [axis_rays(origin, ends)]

    def bent_in_set(self) -> tuple[Tensor, Tensor]:
        """Probes feasible deviations only. Also returns good points on the rays, as starts for a search."""
        deviation, origin = self.deviation, self.deviation.origin
        inner = [Rays(origin, self._projected(rays.ends, deviation.region), rays.stops) for rays in self._box_rays]
        outer = self._lone_rays + (self._box_rays if deviation.region.count else [])
        bent, peaks, starts = [], [], [rays.ends[:_END_STARTS] for rays in inner]
        if crossings := self._crossings:
            inner.append(crossings.rays(self._projected(crossings.corners(self.box), deviation.region), self.box))
            starts.append(crossings.beyond(inner[-1])[:_STARTS])
        for rays in (*inner, *outer, *self._long_rays, *self.kink_rays, *self._axis_rays()):
            regrets = self._regrets(rays, deviation.allows)
            bent.append(self._bent(rays, regrets))
            peaks.append(_peaks(rays, self._gains(regrets)))
        gains, before, best, after = (torch.cat(parts) for parts in zip(*peaks))
        index = gains.topk(min(_STARTS, len(gains)), 0).indices.unsqueeze(-1)
        before, best, after = (points.take_along_dim(index, 0) for points in (before, best, after))
        starts += [self._zoom(before[:_ZOOMED], best[:_ZOOMED], after[:_ZOOMED]), best[_ZOOMED:]]
        return torch.stack(bent).any(0), deviation.region.clamp(torch.cat(starts))

    def hilltops(self, count: int) -> Tensor:
        """The best feasible points on the rays, or other points on them. They take no projection."""
        allows = partial(self.deviation.allows, roughly=True)
        peaks = [_peaks(rays, self._gains(self._regrets(rays, allows))) for rays in self._box_rays + self.kink_rays]
        gains, _, best, _ = (torch.cat(parts) for parts in zip(*peaks))
        return best.take_along_dim(gains.topk(count, 0).indices.unsqueeze(-1), 0)

    def _gains(self, regrets: Tensor) -> Tensor:
        return self.deviation.from_players(regrets).nan_to_num(-math.inf, math.inf, -math.inf)

    def _zoom(self, before: Tensor, best: Tensor, after: Tensor) -> Tensor:
        """The best point between two stops. It needs no slope, so it also climbs a step or a narrow bump."""
        shares = left_axis(torch.linspace(0, 1, _ZOOM_POINTS)[:, None].to(best), best.ndim - 1)
        for _ in range(_ZOOMS):
            points = torch.cat([before.lerp(best, shares[:-1]), best.lerp(after, shares)])
            pieces = points.flatten(0, 1)
            parts = autodiff.chunks(len(pieces), pieces[0].numel() * self.profile.game.payoffs.deviation_cost, best)
            regrets = torch.cat(
                [
                    self._regrets_at(pieces[part], self.deviation.region.enclosure, self.deviation.allows)
                    for part in parts
                ]
            )
            index = self._gains(regrets).unflatten(0, points.shape[:2]).argmax(0)[None, ..., None]
            before, best, after = (
                points.take_along_dim((index + shift).clamp(0, len(points) - 1), 0)[0] for shift in (-1, 0, 1)
            )
        return best


def _peaks(rays: Rays, gains: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The two highest hilltops of each ray, on one axis; and the points before, at and after them.

    A low hilltop may be the foot of a narrow peak, so it counts for more than the slope of a higher one.
    """
    before = torch.cat([torch.zeros_like(gains[:, :1]), gains[:, :-1]], 1)
    after = torch.cat([gains[:, 1:], gains[:, -1:]], 1)
    gain, index = gains.masked_fill((gains <= before) | (gains < after), -math.inf).topk(min(2, gains.shape[1]), 1)
    stops = torch.cat([torch.zeros_like(rays.stops[:, :1]), rays.stops, rays.stops[:, -1:]], 1)
    shares = (stops.gather(1, (index + shift).flatten(1)).reshape(*index.shape, 1) for shift in (0, 1, 2))
    before, best, after = (rays.origin.lerp(rays.ends.unsqueeze(1), share).flatten(0, 1) for share in shares)
    return gain.flatten(0, 1), before, best, after


def search(deviation: Deviation, starts: Tensor, region: Region, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The best of local ascents from `starts` within `region`: its point, multipliers and attained gain."""
    active = active.expand(starts.shape[:-1])
    x, y = maximise(deviation, region, starts, active, None, descend=True)
    return best_of(deviation, x, y, starts)


def best_of(deviation: Deviation, x: Tensor, y: Tensor, starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of the ends of ascents and their starts, the feasible one that gains most."""
    x, y = torch.cat([x, starts]), torch.cat([y, torch.zeros_like(y)])
    gains = autodiff.or_nan(lambda x: deviation.gain(x).unsqueeze(-1), x, 1)[..., 0]
    gain, best = attained(deviation, x, gains, y).max(0)
    index = best[None, ..., None]
    return x.take_along_dim(index, 0)[0], y.take_along_dim(index, 0)[0], gain
