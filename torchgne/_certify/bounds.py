"""Settles what a bound on exploitability rests on: proved concavity, branch and bound, or probes."""

import contextlib
import math

import torch
from torch import Tensor

from .._analysis.groups import MOST_VARIABLES
from .._core import autodiff, deadline, duality, projection
from .._core.ascent import ascend
from .._core.caching import cached_property
from .._core.host import surely_all
from .._core.region import Region
from .._core.sparse import on_host
from .._core.tensors import select
from .._core.tolerances import CHAINED_ROUNDINGS
from .code import Code
from .dual_bounds import DualBounds
from .global_bound import ROUGH, SHARP, GlobalBound, Local, glance, global_bound
from .global_responses import Responses
from .probes import brief_search, concavity
from .probes.brief_search import SEARCHED_IN_FULL
from .profile import NEWTON_WIDTH, Profile
from .response import attained, maximise
from .stage_code import concave_by_stages

# The steps, the radius and the accuracy of the ascent behind a local estimate.
_LOCAL_STEPS, _LOCAL_RADIUS, _LOCAL_ACCURACY = 10, 0.1, 1e-3


class Bounds(DualBounds):
    """The duality bounds, and the evidence for them.

    Attributes:
        proved: the instances whose upper bound rests on no probe.
        searched: those whose upper bound is that of `everywhere`, and does not rest on concavity.
        unsearched: those whose search for a better response the time limit may have cut short.
    """

    def __init__(
        self, profile: Profile, kind: str, *, reg: float = 0.0, radius: float | None = None, judged: bool = True
    ) -> None:
        super().__init__(profile, kind, reg=reg, radius=radius, judged=judged)
        self.proved = self.searched = self.unsearched = torch.zeros_like(profile.feasible)
        self.everywhere: GlobalBound | None = None

    @property
    def upper(self) -> Tensor:
        upper = torch.where(self.concave, self.nominal, math.inf)
        if self.everywhere is None:
            return upper
        return torch.where(self.searched, self.everywhere.upper.maximum(self.lower), upper)

    @property
    def is_exact(self) -> Tensor:
        """Where branch and bound has brought the two bounds together."""
        return self.searched if self.everywhere is None else self.searched & self.everywhere.is_tight(self.lower)

    def use_best_response(
        self, active: Tensor | None = None, max_steps: int | None = None, start: Tensor | None = None
    ) -> None:
        super().use_best_response(active, max_steps, start)
        if self.deviation.region.smooth and self.proved.any() and not self._concave_by_stages:
            # It may have put a price on a row that had none.
            lost = self.proved & ~self.searched & self._has_bent_rows()
            self.proved, self.concave = self.proved & ~lost, self.concave & ~lost

    def use_suggestion(self, response: Tensor, max_steps: int | None) -> None:
        """The search starts from it where it is feasible and no worse than staying, and its own gain counts."""
        deviation = self.deviation
        x = deviation.region.clamp(deviation.from_profile(response))
        x = select(x.isfinite().all(-1), x, deviation.origin)
        gain = attained(deviation, x, deviation.gain(x))
        usable = gain > self._lower
        if self._grow:
            self._radius = select(usable, self._radius.maximum(2 * (x - deviation.origin).abs()), self._radius)
        usable = usable & (x == x.clamp(*self.box)).all(-1)
        self.use_best_response(None, max_steps, select(usable, x, deviation.origin))
        self._take_response(x, gain.masked_fill(~usable, -math.inf), self.profile.finite)

    @cached_property
    def _concave_by_stages(self) -> bool:
        return self.profile.game.payoffs.dynamic and concave_by_stages(self.profile)

    def _has_bent_rows(self) -> Tensor:
        """Whether a row that has had a price is not proved concave."""
        return self.deviation.any(~self.code.rows(self._priced != 0).concave.all(-1))

    @cached_property
    def code(self) -> Code:
        return Code(self.deviation)

    def examine(
        self, active: Tensor | None = None, *, tol: float | None = None, search: bool = True,
        spent: Tensor | None = None,
    ) -> None:  # fmt: skip
        """Settles what the upper bound rests on: proved concavity, else branch and bound, else probes.

        `search` and `spent` are for the probes.
        """
        profile, game = self.profile, self.profile.game
        active = profile.finite if active is None else active & profile.finite
        if not active.any():
            return
        smooth_rows = bool(self.deviation.region.smooth)
        if (game.source.is_concave() or game.is_concave_quadratic) and not smooth_rows:
            self.proved = active
            return
        if self.deviation.joint and smooth_rows:
            self.concave = self.concave & ~(active & self._prices_outsiders())
        if self._concave_by_stages:
            self.proved = active & self.concave
        left = active & ~self.proved
        bent_rows = torch.zeros_like(active)
        if smooth_rows and left.any():
            bent_rows = left & self._has_bent_rows()
        # Such rows tie too many variables together for any bound. Where a probe refutes them, nothing is left to read.
        probed = bent_rows & (profile.layout.width > MOST_VARIABLES)
        if probed.any():
            self._probe_concavity(probed, search, spent)
        left = left & (self.concave | ~probed)
        if (wanted := left & self.concave & ~bent_rows).any():
            self.proved = self.proved | (wanted & self._has_concave_utilities())
            left = left & ~self.proved
        if (left & self.concave).any() and not self.deviation.reg:
            left = left & ~self._search_everywhere(left & self.concave, tol)
        if (left & ~probed).any():
            self._probe_concavity(left & ~probed, search, spent)
        if self.everywhere is not None and not deadline.expired():
            # Where probes have refuted concavity they have searched too, but they are blind to thresholds.
            self._glance(self.everywhere.responses, left & (self.concave | game.source.compares()))
        self.concave = self.concave & ~(left & game.require_proof)

    def _has_concave_utilities(self) -> Tensor | bool:
        game = self.profile.game
        if game.source.is_concave():
            return True
        if game.payoffs.affine or self._has_dense_quadratics():
            # The Hessians are constant, so those at the profile decide.
            return ~concavity.UtilityProbe(self.deviation, self.box).curves_up().any(-1)
        return self.code.by_player(self.code.concave).all(-1)

    def _has_dense_quadratics(self) -> bool:
        """Then autograd gives the Hessians faster than the graph does. Their test is exact only on a bounded box."""
        if not MOST_VARIABLES < self.profile.layout.width <= NEWTON_WIDTH or self.profile.game.payoffs.dynamic:
            return False
        return self.code.is_quadratic and bool(self.radius.isinf().all())

    def _search_everywhere(self, active: Tensor, tol: float | None) -> Tensor:
        """Tells for which instances that decides."""
        code = self.code
        y = self.best_multipliers if self._judged else self._y
        local = Local(y, self._tangent, self.response, self.box)
        found = global_bound(code, local, active, tol, ROUGH if self._judged else SHARP)
        bent = torch.zeros_like(active)
        if found is not None:
            self.everywhere = found
            bent = found.bent | self._take_response(found.response, found.gain, active)
            if self._judged:
                self.searched = active & (found.passes(tol) | found.beaten | found.unattained)
            else:
                self.searched = active & found.upper.isfinite() & (bent | found.is_tight(self.lower))
            self.proved = self.proved | (self.searched & found.upper.isfinite())
        unsettled = (active & ~bent).unsqueeze(-1) & ~code.by_player(code.concave)
        jumps = code.by_player(code.may_jump(on_host(unsettled).ravel(), self.box)).any(-1)
        self.concave = self.concave & ~(active & (bent | jumps))
        return self.searched if self._judged else self.is_exact

    def _glance(self, found: Responses, active: Tensor) -> None:
        seen = glance(self.code, found, active) if active.any() else None
        if seen is not None:
            response, gain, bent = seen
            self.concave = self.concave & ~(active & (bent | self._take_response(response, gain, active)))

    def _take_response(self, x: Tensor, gain: Tensor, active: Tensor) -> Tensor:
        """Keeps it where it is better. Tells where it gains more than the duality bound, which refutes concavity."""
        deviation, y, better = self.deviation, self._y, gain > self._lower
        if not self._judged and deviation.region.count and better.any():
            # The gradient of exploitability needs its multipliers.
            region = deviation.within(self._radius.maximum(2 * (x - deviation.origin).abs()))
            y = maximise(deviation, region, x, better, None, descend=True)[1]
        self._keep_if_better(x, y, gain, active)
        return deviation.any(gain > self._upper + deviation.from_players(self.profile.tolerance.bends))

    def _probe_concavity(self, active: Tensor, search: bool, spent: Tensor | None) -> None:
        """Withdraws the upper bound where concavity is refuted; with `search`, looks for better responses there.

        Without `search`, a probe anywhere in the box refutes. With it, only a feasible one does, unless
        players deviate jointly under shared rows. Where the steps `spent` on the profile are given, and the game is
        not small, the search is kept in proportion to them.
        """
        deviation, profile = self.deviation, self.profile
        probe = concavity.UtilityProbe(deviation, self.box)
        slack = deviation.from_players(probe.slack_in_box)
        least = probe.slack_in_box.amin(-1) if deviation.joint else slack
        bent_rows = concavity.rows_are_bent(
            deviation.region, deviation.origin, self._priced, self.box, least, profile.eps, probe.kink_rays
        )
        refuted = ~self.concave | deviation.any(bent_rows | (self._lower > self._upper + slack))
        refuted = refuted if surely_all(refuted) else refuted | probe.curves_up().any(-1)
        decided = profile.game.payoffs.affine or surely_all(refuted)
        suspect = active & (refuted if decided else refuted | probe.bent_in_box(active & ~refuted).any(-1))
        if deviation.shares_rows:
            # Others may make way for one player, so feasible probes that move them all cannot clear anyone.
            refuted = suspect
        if search and suspect.any():
            with contextlib.suppress(deadline.Abandoned), deadline.abandoning():
                brief = suspect & refuted & (spent is not None and profile.layout.size > SEARCHED_IN_FULL)
                if spent is not None and brief.any():
                    self._keep_if_better(*brief_search.search(probe, self._radius, brief, spent), brief)
                bent = self._search(probe, suspect & ~brief, spent) if (suspect & ~brief).any() else brief
                beaten = deviation.any(self._lower > self._upper + slack)
                suspect = suspect if deadline.expired() else suspect & (refuted | bent | beaten)
            self.unsearched = self.unsearched | (suspect & deadline.expired())
        self.concave = self.concave & ~suspect

    def _search(self, probe: concavity.UtilityProbe, active: Tensor, spent: Tensor | None) -> Tensor:
        """Looks for better responses, and tells whether a feasible probe refutes concavity."""
        deadline.abandon_if_late()
        bent, starts = probe.bent_in_set()
        layout = self.profile.layout
        if spent is not None and layout.size > SEARCHED_IN_FULL and layout.width > 1:
            x, y, gain = brief_search.from_best(self.deviation, starts, self._radius, active, spent)
        else:
            region = self.deviation.within(self._radius.maximum(2 * (starts - self.deviation.origin).abs()))
            x, y, gain = concavity.search(self.deviation, starts, region, self.deviation.from_instances(active))
        self._keep_if_better(x, y, gain, active)
        return bent.any(-1)

    def _keep_if_better(self, x: Tensor, y: Tensor, gain: Tensor, active: Tensor) -> None:
        better = self.deviation.from_instances(active) & (gain > self._lower)
        self._x, self._y = select(better, x, self._x), select(better, y, self._y)
        self._lower = torch.where(better, gain, self._lower)

    def _prices_outsiders(self) -> Tensor:
        """Whether a row's price falls on a player it does not bind, a dependence that earlier probes missed."""
        region, layout, x = self.profile.region, self.profile.layout, self.profile.x
        found = torch.zeros_like(self.concave)
        for block, y in zip(region.blocks, region.split(self._priced)):
            if block.is_smooth and block.may_involve_outsiders(layout):
                found = found | block.prices_outsiders(layout, x, y)
        return found

    @property
    def radius(self) -> Tensor:
        if self.profile.game.certifiable:
            return super().radius
        return self._radius.flatten(-1 if self.deviation.joint else -2).amin(-1)

    def estimate_locally(self, max_steps: int | None = None) -> None:
        """A lower bound from a few ascent steps near the profile, for games that cannot be certified."""
        deviation, region = self.deviation, self.deviation.region
        if self._grow:
            self._radius = _LOCAL_RADIUS * duality.length(deviation.origin).unsqueeze(-1).expand_as(deviation.origin)
        reach = self._radius
        center = region.clamp(deviation.origin)
        plain = [block for block in region.blocks if not block.is_smooth]
        nearby = Region(region.lower.maximum(center - reach), region.upper.minimum(center + reach), plain)
        excused = region.shortfall(region.values(deviation.origin)) + CHAINED_ROUNDINGS * deviation.eps

        def objective(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            gain, slope = autodiff.value_and_gradient(deviation.gain, x)
            allowed = (region.shortfall(region.values(x)) <= excused).all(-1)
            return torch.where(allowed, gain, -math.inf), deviation.rounding(gain), slope

        found = ascend(
            objective, lambda x, near: projection.project(nearby, x, deviation.eps, near).x, deviation.origin,
            deviation.origin, accuracy=_LOCAL_ACCURACY, max_steps=_LOCAL_STEPS if max_steps is None else max_steps,
        )  # fmt: skip
        self._x, self._lower = select(found.value > 0, found.x, deviation.origin), found.value.clamp_min(0)


def tight_bounds(
    profile: Profile,
    kind: str,
    *,
    reg: float = 0.0,
    radius: float | None = None,
    max_steps: int | None = None,
    suggested: Tensor | None = None,
) -> Bounds:
    bounds = Bounds(profile, kind, reg=reg, radius=radius, judged=False)
    if profile.game.certifiable:
        if suggested is None:
            bounds.use_best_response(max_steps=max_steps)
        else:
            bounds.use_suggestion(suggested, max_steps)
        bounds.examine()
    else:
        profile.game.source.warns_of_hidden_slopes(profile.a)
        bounds.estimate_locally(max_steps)
    return bounds
