"""Bounds on exploitability from multipliers and best responses. The upper one holds if the game is concave."""

import math

import torch
from torch import Tensor

from .._core import deadline, duality
from .._core.caching import cached_property
from .._core.host import might_any, surely_all
from .._core.kinks import Tangent
from .._core.tensors import finite_or_zero, select
from .deviation import Deviation
from .first_order import Balance, first_order
from .profile import Profile
from .response import respond

# An enclosure leaves this share of room, for its own rounding, to a variable that the rows pin.
_PINNED = 1e-13


class DualBounds:
    """Bounds for one profile and one kind of equilibrium, which each method tightens.

    Attributes with a leading underscore have one entry per maximisation, or per player if they begin with
    `_own`; the others one per instance. `best_multipliers`, on the deviation's rows, are those that gave the
    best first-order bound. Unless `judged`, only the bounds are wanted, and not whether they pass.
    `choices` are those at the kinks of the best response, if the game has any.
    """

    def __init__(
        self, profile: Profile, kind: str, *, reg: float = 0.0, radius: float | None = None, judged: bool = True
    ) -> None:
        self.profile, self.deviation, self._judged = profile, Deviation(profile, kind, reg), judged
        deviation = self.deviation
        self._x, self._grow = deviation.origin, radius is None
        self._radius = duality.RADIUS * duality.lengths(self._x) if radius is None else torch.full_like(self._x, radius)
        self._y = self._x.new_zeros(*self._x.shape[:-1], deviation.region.count)
        self._priced = self.best_multipliers = self._y
        # Staying put gains 0, if it is allowed.
        self._lower = torch.where(deviation.from_instances(profile.feasible), 0, -math.inf).to(self._x)
        self._upper = self._first_order = torch.full_like(self._lower, math.inf)
        self._slack = torch.zeros_like(self._lower)
        players = self._x.new_zeros(*profile.x.shape[:-1], profile.layout.players)
        self._own_first_order, self._own_slack = players + math.inf, players
        self._own_balanced = self._own_blurred = self._own_plain = players > 0
        # The bound that passes whatever the slopes in closed directions. None does before the open ones are balanced.
        self._negligible = players - math.inf
        self._held: Tensor | None = None
        self.choices: Tensor | None = None
        self._tilt = self._x.new_zeros(()).expand_as(self._x)
        self.cramped = torch.zeros_like(profile.feasible)
        self.concave = torch.full_like(profile.feasible, profile.game.certifiable)
        self._tangent: Tangent | None = None

    @property
    def lower(self) -> Tensor:
        return torch.where(self.profile.finite, self.deviation.total(self._lower), math.nan)

    @property
    def nominal(self) -> Tensor:
        """The upper bound, were the game concave."""
        # Where no feasible deviation is known there may be none, and a very low bound would mislead.
        upper = torch.where(self._lower > -math.inf, self._upper.maximum(self._lower), math.inf)
        known = self.profile.finite & ~self.cramped & ~self.profile.lost
        return torch.where(known, self.deviation.total(upper), math.inf)

    @property
    def first_order(self) -> Tensor:
        """The bound from the gradient at the profile. It shrinks with the distance to a KKT point, not its square."""
        return self.deviation.total(self._first_order)

    @property
    def tolerance(self) -> Tensor:
        """The default tolerance on the whole: the sum of the players' own."""
        tolerance = self.profile.tolerance
        slack = self._slack.minimum(self.deviation.from_players(tolerance.most_gains))
        return tolerance.gains.sum(-1) + self.deviation.total(slack)

    @property
    def balanced(self) -> Tensor:
        return self._own_balanced.all(-1)

    @property
    def tight(self) -> Tensor:
        """Whether the bound can be taken at its word, were the game concave.

        The tolerance allows for the rounding of every slope over its whole range, which in a wide box is much. A
        player needs none of that whose bound is small outright, or whose unbalanced slopes could gain little.
        Beyond the radius, only a balanced slope shows that there is nothing to gain.
        """
        bound = self.nominal.unsqueeze(-1) if self.deviation.joint else self._upper.maximum(self._lower)
        return (self._own_balanced | self._own_plain | (bound <= self._negligible)).all(-1)

    @property
    def each_passes(self) -> Tensor:
        """The default rule for gains. Without concavity there is no bound, and the slopes are all the evidence."""
        return self.each_within & (self.balanced | (self.concave & self.tight))

    @property
    def blurred(self) -> Tensor:
        """Whether every slope is balanced as well as rounding lets it be."""
        return self._own_blurred.all(-1)

    @property
    def each_within(self) -> Tensor:
        """Whether each player's gain is within that player's own tolerance."""
        deviation, tolerance = self.deviation, self.profile.tolerance
        slack = self._own_slack.minimum(tolerance.most_gains)
        blocked = self._blocked
        within = blocked | (self._own_first_order <= tolerance.gains + slack)
        if deviation.joint:
            # The bound on all bounds each.
            within = within | (self.nominal.unsqueeze(-1) <= tolerance.gains)
            return within.all(-1)
        # Where nothing is proved, a gain that was found counts unless rounding along its own move explains it.
        moved = deviation.by_player(deviation.from_profile(tolerance.noise) * (self._x - deviation.origin).abs())
        unbeaten = self._lower <= tolerance.bends + moved + slack
        proved = blocked | (self._upper.maximum(self._lower) <= tolerance.gains + slack)
        return select(self.concave, proved, within & unbeaten).all(-1)

    @cached_property
    def _blocked(self) -> Tensor:
        """The players who cannot follow any of their slopes. They have no scale to be judged on, and need none."""
        deviation, (lower, upper) = self.deviation, self.deviation.region.enclosure
        field, x = deviation.from_profile(self.profile.field), deviation.origin
        free = (field != 0) & ~(torch.where(field < 0, upper - x, x - lower) <= _PINNED * x.abs())
        return deviation.by_player(free) == 0

    @property
    def passes(self) -> Tensor:
        """Whether the profile meets the default tolerances, were the game concave."""
        return (self.nominal <= self.tolerance) & self.tight & self.each_within

    @property
    def response(self) -> Tensor:
        return self.deviation.to_profile(self._x)

    @property
    def tilt(self) -> Tensor:
        """What the subgradients behind the best first-order bound add to autograd's slopes."""
        return self.deviation.to_profile(self._tilt)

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
        radius = torch.where((lower > low) | (upper < high), self._radius, math.inf).amin(-1)
        return radius if self.deviation.joint else radius.amin(-1)

    def use_multipliers(self, y: Tensor, choices: Tensor | None = None) -> None:
        """Tries a solver's own multipliers, and its choices at kinks, at the cost of a few gradients."""
        deviation = self.deviation
        self._y = deviation.multipliers(y)
        self._try_first_order(self._y)
        if choices is not None and deviation.kinks is not None and choices.shape == deviation.kinks.weights.shape:
            self._try_first_order(self._y, deviation.tangent(deviation.origin, self._y, choices))

    def drop_idle_multipliers(self) -> None:
        """Where nothing is at stake, even the rounding in a multiplier is too much. Then none may be needed."""
        idle = (self.profile.tolerance.gains.sum(-1) == 0) & (self.first_order > self.tolerance)
        if might_any(idle):
            self._try_first_order(select(self.deviation.from_instances(idle), torch.zeros_like(self._y), self._y))

    def hold(self, variables: Tensor) -> None:
        """Keeps `variables` `(*batch, D)` still in the first-order bound, as their slopes mislead."""
        self._held = self.deviation.from_profile(variables)

    def _try_first_order(self, y: Tensor, tangent: Tangent | None = None) -> None:
        deviation, box = self.deviation, self.box
        if self._held is not None:
            box = torch.where(self._held, deviation.origin, box[0]), torch.where(self._held, deviation.origin, box[1])
        if self._judged:
            found = first_order(deviation, y, box, tangent)
            bound, better = found.total, found.own <= self._own_first_order
            self._slack = torch.where(bound <= self._first_order, found.slack, self._slack)
            self._own_slack = torch.where(better, found.own_slack, self._own_slack)
            self._own_first_order = self._own_first_order.minimum(found.own)
            self._note(found.balance)
        else:
            slope = deviation.from_profile(-self.profile.field)
            tilt, gap = (0.0, 0.0) if tangent is None else (tangent.tilt, tangent.gap)
            bound = duality.remaining_gain(deviation.region, deviation.origin, slope + tilt, y, box) + gap
        if tangent is not None:
            self._tilt = select(bound <= self._first_order, tangent.tilt, self._tilt)
            self._tangent = tangent.where(bound <= self._first_order, self._tangent or tangent)
        self._priced = self._priced + deviation.region.signed(finite_or_zero(y)).abs()
        self.best_multipliers = select(bound <= self._first_order, y, self.best_multipliers)
        self._first_order, self._upper = self._first_order.minimum(bound), self._upper.minimum(bound)

    def _note(self, balance: Balance) -> None:
        def together(flags: Tensor) -> Tensor:
            # In a VE, the same multipliers must serve all players.
            return flags.all(-1, keepdim=True) if self.deviation.joint else flags

        # What a blocked player's multipliers leave is a gain of the others, and so is judged on their scale.
        negligible = balance.negligible
        if not surely_all(balance.everywhere):
            negligible = torch.where(self._blocked, negligible.sum(-1, keepdim=True), negligible)
        plain = balance.where_open & (balance.gain <= negligible)
        self._own_balanced = self._own_balanced | together(balance.everywhere)
        self._own_plain = self._own_plain | together(plain)
        self._negligible = self._negligible.maximum(negligible.masked_fill(~together(balance.where_open), -math.inf))
        self._own_blurred = self._own_blurred | balance.to_rounding

    def use_best_response(
        self, active: Tensor | None = None, max_steps: int | None = None, start: Tensor | None = None
    ) -> None:
        deviation = self.deviation
        active = self.profile.finite if active is None else active & self.profile.finite
        if not active.any() or deadline.expired():
            return
        chosen = deviation.from_instances(active)
        found = respond(deviation, self._radius, chosen, max_steps, grow=self._grow, start=start)
        # A bound for a smaller radius does not cover a larger one.
        widened = (found.radius > self._radius).any(-1)
        self._upper, self._first_order = (b.masked_fill(widened, math.inf) for b in (self._upper, self._first_order))
        self._own_first_order = select(widened, self._upper.new_tensor(math.inf), self._own_first_order)
        self._radius = found.radius
        self._upper = torch.where(chosen, self._upper.minimum(found.upper), self._upper)
        self._y = select(chosen, found.y, self._y)
        if found.choices.shape[-1]:
            self.choices = found.choices if self.choices is None else select(chosen, found.choices, self.choices)
        self._try_first_order(
            self._y, None if self.choices is None else deviation.tangent(deviation.origin, self._y, self.choices)
        )
        # The response counts also where rounding hides its gain, as it is the better maximiser.
        usable = (
            chosen
            & (found.lower > -math.inf)
            & (deviation.gain(found.x) + deviation.rounding(found.lower) >= self._lower)
        )
        self._x = select(usable, found.x, self._x)
        self._lower = torch.where(usable, self._lower.maximum(found.lower), self._lower)
        self.cramped = deviation.any(found.cramped)
