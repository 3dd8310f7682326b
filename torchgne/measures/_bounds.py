"""Assembles bounds on exploitability from multipliers, best responses and concavity probes."""

import math

import torch
from torch import Tensor

from .._core import autodiff, duality, projection
from .._core.ascent import ascend
from .._core.blocks import SmoothBlock
from .._core.region import Region
from .._core.tensors import finite_or_zero, select
from . import _concavity
from ._deviation import Deviation, Profile
from ._response import respond

_LOCAL_STEPS = 10
_LOCAL_RADIUS = 0.1


class Bounds:
    """Bounds for one profile and one kind of equilibrium, which each method tightens.

    Attributes with a leading underscore have one entry per maximisation; the others one per instance.
    `best_multipliers`, on the deviation's rows, are those that gave the best first-order bound.
    """

    def __init__(self, profile: Profile, kind: str, *, reg: float = 0.0, radius: float | None = None) -> None:
        self.profile, self.deviation = profile, Deviation(profile, kind, reg)
        deviation, length = self.deviation, duality.length(profile.x)
        self._grow = radius is None
        self._radius = deviation.from_instances(duality.RADIUS * length if radius is None else length * 0 + radius)
        self._x = deviation.origin
        self._y = self._x.new_zeros(*self._x.shape[:-1], deviation.region.count)
        self._priced = self.best_multipliers = self._y
        # Staying put gains 0, if it is allowed.
        self._lower = torch.where(deviation.from_instances(profile.feasible), 0, -math.inf).to(length)
        self._upper = self._first_order = torch.full_like(self._lower, math.inf)
        self.unbounded = torch.zeros_like(profile.feasible)
        self.concave = torch.full_like(profile.feasible, profile.game._certifiable)

    @property
    def lower(self) -> Tensor:
        return torch.where(self.profile.finite, self.deviation.total(self._lower), math.nan)

    @property
    def nominal(self) -> Tensor:
        """The upper bound, were the game concave."""
        # Where no feasible deviation is known there may be none, and a very low bound would mislead.
        upper = torch.where(self._lower > -math.inf, self._upper.maximum(self._lower), math.inf)
        return torch.where(self.profile.finite & ~self.unbounded, self.deviation.total(upper), math.inf)

    @property
    def upper(self) -> Tensor:
        return torch.where(self.concave, self.nominal, math.inf)

    @property
    def first_order(self) -> Tensor:
        """The bound from the gradient at the profile. It shrinks with the distance to a KKT point, not its square."""
        return self.deviation.total(self._first_order)

    @property
    def response(self) -> Tensor:
        return self.deviation.to_profile(self._x)

    @property
    def multipliers(self) -> Tensor:
        """Those of the best response, on the deviation's rows."""
        return self._y

    @property
    def box(self) -> tuple[Tensor, Tensor]:
        """The deviations that the upper bound covers."""
        return self.deviation.box(self._radius)

    @property
    def radius(self) -> Tensor:
        """How far the covered deviations reach on the open sides of the set; infinite if it has none."""
        (lower, upper), (low, high) = self.box, self.deviation.region.enclosure
        radius = torch.where(((lower > low) | (upper < high)).any(-1), self._radius, math.inf)
        return radius if self.deviation.joint else radius.amin(-1)

    def use_multipliers(self, y: Tensor) -> None:
        """Tries a solver's own multipliers, at the cost of one gradient."""
        self._y = self.deviation.multipliers(y)
        self._try_first_order(self._y)

    def _try_first_order(self, y: Tensor) -> None:
        bound = self.deviation.first_order_bound(y, self._radius)
        self._priced = self._priced + finite_or_zero(y).clamp_min(0)
        self.best_multipliers = select(bound <= self._first_order, y, self.best_multipliers)
        self._first_order, self._upper = self._first_order.minimum(bound), self._upper.minimum(bound)

    def use_best_response(self, active: Tensor | None = None, max_steps: int | None = None) -> None:
        deviation = self.deviation
        active = self.profile.finite if active is None else active & self.profile.finite
        if not active.any():
            return
        chosen = deviation.from_instances(active)
        found = respond(deviation, self._radius, chosen, max_steps, grow=self._grow)
        # A bound for a smaller radius does not cover a larger one.
        widened = found.radius > self._radius
        self._upper, self._first_order = (b.masked_fill(widened, math.inf) for b in (self._upper, self._first_order))
        self._radius = found.radius
        self._upper = torch.where(chosen, self._upper.minimum(found.upper), self._upper)
        self._y = select(chosen, found.y, self._y)
        self._try_first_order(self._y)
        # The response counts also where rounding hides its gain, as it is the better maximiser.
        usable = (
            chosen
            & (found.lower > -math.inf)
            & (deviation.gain(found.x) + deviation.rounding(found.lower) >= self._lower)
        )
        self._x = select(usable, found.x, self._x)
        self._lower = torch.where(usable, self._lower.maximum(found.lower), self._lower)
        self.unbounded = deviation.any(found.unbounded)

    def probe_concavity(self, active: Tensor | None = None, *, search: bool = True) -> None:
        """Withdraws the upper bound where concavity is refuted; with `search`, looks for better responses there.

        Without `search`, a probe anywhere in the box refutes. With it, only a feasible one does.
        """
        deviation, profile = self.deviation, self.profile
        active = profile.finite if active is None else active & profile.finite
        if not active.any():
            return
        box, slack = self.box, deviation.from_instances(profile.tolerance.gap)
        probe = _concavity.UtilityProbe(deviation, box)
        bent_rows = _concavity.rows_are_bent(deviation.region, deviation.origin, self._priced, box, slack, profile.eps)
        refuted = deviation.any(bent_rows | (self._lower > self._upper + slack)) | probe.curves_up().any(-1)
        if deviation.joint:
            refuted = refuted | self._prices_outsiders()
        suspect = active & (refuted if profile.game._affine else refuted | probe.bent_in_box().any(-1))
        if search and suspect.any():
            bent, starts = probe.bent_in_set()
            chosen = deviation.from_instances(suspect)
            x, y, gain = _concavity.search(deviation, starts, self._radius, chosen)
            better = chosen & (gain > self._lower)
            self._x, self._y = select(better, x, self._x), select(better, y, self._y)
            self._lower = torch.where(better, gain, self._lower)
            suspect = suspect & (refuted | bent.any(-1) | deviation.any(self._lower > self._upper + slack))
        self.concave = self.concave & ~suspect

    def _prices_outsiders(self) -> Tensor:
        """Whether a row's price falls on a player it does not bind, a dependence that earlier probes missed."""
        region, layout, x = self.profile.region, self.profile.layout, self.profile.x
        found = torch.zeros_like(self.concave)
        for block, y in zip(region.blocks, region.split(self._priced)):
            if isinstance(block, SmoothBlock) and block.players is not None:
                force = Region(region.lower, region.upper, [block]).force(x, y)
                found = found | ((force != 0) & ~layout.members(block.players)[layout.owner]).any(-1)
        return found

    def estimate_locally(self) -> None:
        """A lower bound from a few ascent steps near the profile, for games that cannot be certified."""
        deviation, region = self.deviation, self.deviation.region
        reach = _LOCAL_RADIUS * duality.length(deviation.origin).unsqueeze(-1)
        center = region.clamp(deviation.origin)
        plain = [block for block in region.blocks if not isinstance(block, SmoothBlock)]
        nearby = Region(region.lower.maximum(center - reach), region.upper.minimum(center + reach), plain)
        excused = region.shortfall(region.values(deviation.origin)) + 64 * deviation.eps

        def objective(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            gain, slope = autodiff.value_and_gradient(deviation.gain, x)
            allowed = (region.shortfall(region.values(x)) <= excused).all(-1)
            return torch.where(allowed, gain, -math.inf), deviation.rounding(gain), slope

        found = ascend(
            objective, lambda x, near: projection.project(nearby, x, deviation.eps, near).x, deviation.origin,
            deviation.origin, accuracy=1e-3, max_steps=_LOCAL_STEPS,
        )  # fmt: skip
        self._x, self._lower = select(found.value > 0, found.x, deviation.origin), found.value.clamp_min(0)


def tight_bounds(
    profile: Profile,
    kind: str,
    *,
    reg: float = 0.0,
    radius: float | None = None,
    max_steps: int | None = None,
) -> Bounds:
    bounds = Bounds(profile, kind, reg=reg, radius=radius)
    if profile.game._certifiable:
        bounds.use_best_response(max_steps=max_steps)
        bounds.probe_concavity()
    else:
        bounds.estimate_locally()
    return bounds
