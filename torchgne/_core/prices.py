"""Newton's method on the aggregate and the shared multipliers, with exact responses of the players.

Where each player's own Jacobian is a positive diagonal, their response to the linearised game is a
projection on their box and budget, which a sort gives. The unknowns left are few, however many players
there are, so this needs far fewer passes over the profile than the interior-point method.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from . import autodiff, closed_form, deadline
from .active_set import ActiveSet
from .blocks import LinearBlock
from .interior import BACKTRACK
from .jacobians import Jacobian, SeparableJacobian
from .problem import Point, Problem
from .sampling import sample_players
from .scales import Scales
from .tensors import nan_to_inf, select

# The most Newton steps on the aggregate, and trials of each.
_ITERATIONS, _BACKTRACKS = 25, 6
_LINEARISATIONS = 8
# The power of eps: the relative error that one Newton step removes.
CLOSE_POWER = 0.4
# About how many temporaries a sort keeps for each entry.
_SORT_PASSES = 32
# The share of its first merit below which a sample's answer is as good as the sample.
_SAMPLE_MERIT = 1e-4
# A response divides by its own curvature, which must be at least this share of the variable's scale.
_CURVED = 1e-6
# The merit is squared, and at eps to this power a plain active-set step removes what is left.
_ENOUGH_POWER = 1.4


def applies(problem: Problem, jacobian: Jacobian, scales: Scales) -> Tensor | None:
    """The instances that have the structure, or `None` if none has."""
    structured = isinstance(jacobian, SeparableJacobian) and jacobian.coupling and jacobian.own.diagonal
    if not structured or not problem.region.linear or problem.ownership:
        return None
    private = [rows for rows in problem.region.rows(problem.region.lower).parts if rows.is_private]
    if len(private) > 1 or (private and private[0].disjoint() is None):
        return None
    curved = (jacobian.diagonal() > _CURVED * scales.curvature).all(-1)
    return curved if curved.any() else None


@dataclass
class _Trial:
    """The players' response `x` to a change `shift` of the aggregate and to the multipliers `y`."""

    shift: Tensor
    y: Tensor
    x: Tensor
    mismatch: Tensor
    values: Tensor
    merit: Tensor

    def where(self, mask: Tensor, other: "_Trial") -> "_Trial":
        if mask.all():
            return self
        return _Trial(*(select(mask, mine, theirs) for mine, theirs in zip(vars(self).values(), vars(other).values())))


class _Linearised:
    def __init__(self, problem: Problem, point: Point, jacobian: SeparableJacobian, scales: Scales) -> None:
        assert jacobian.coupling and jacobian.aggregate and jacobian.layout
        self.problem, self.point, self.jacobian, self.scales = problem, point, jacobian, scales
        self.coupling, self.aggregate, self.layout = jacobian.coupling, jacobian.aggregate, jacobian.layout
        self.inverse = jacobian.diagonal().reciprocal()
        self.root = self.inverse.sqrt()
        self.start = self.aggregate.apply(point.x)
        self.unit = self.aggregate.map(torch.square).apply(self.inverse).rsqrt().nan_to_num(posinf=0.0)
        blocks = problem.region.blocks
        self.own = [block.is_private(self.layout) for block in blocks]
        self.shared = torch.ones_like(problem.equality)
        for own, rows in zip(self.own, problem.region.split(self.shared)):
            rows.fill_(not own)

    def push(self, shift: Tensor) -> Tensor:
        return self.layout.unpad(self.coupling.apply(shift.unsqueeze(-2)))

    def respond(self, shift: Tensor, y: Tensor) -> _Trial:
        point, region = self.point, self.problem.region
        pieces = list(region.split(y))
        slope = point.field + self.push(shift)
        for own, rows, piece in zip(self.own, point.rows.parts, pieces):
            if not own:
                slope = slope.sub_(rows.transpose(piece))
        x = torch.addcmul(point.x, slope, self.inverse, value=-1)
        for index, block in enumerate(region.blocks):
            if self.own[index]:
                assert isinstance(block, LinearBlock)
                pieces[index] = self._budget_price(x, block)
                x = x.addcmul_(block.operator.transpose(pieces[index]), self.inverse)
        x = x.clamp_(region.lower, region.upper)
        y = torch.cat(pieces, -1) if pieces else y
        values, mismatch = region.values(x), shift + self.start - self.aggregate.apply(x)
        row_scale = self.scales.row_scale
        unmet = torch.where(region.equality, values, values.minimum(y * row_scale)) * self.shared
        merit = (mismatch * self.unit).square().sum(-1) + (unmet.square() / row_scale).sum(-1)
        return _Trial(shift, y, x, mismatch, values, nan_to_inf(merit))

    def _budget_price(self, x: Tensor, block: LinearBlock) -> Tensor:
        """In variables scaled by the root of their curvature, the response is a Euclidean projection."""
        region, rows = self.problem.region, block.operator.disjoint()
        assert rows is not None
        data = *map(self.layout.pad, (x, self.root, region.lower, region.upper)), rows.weights, block.offset[..., None]

        def price(players: slice) -> Tensor:
            at, scale, low, high, weight, total = (part[..., players, :] for part in data)
            return closed_form.multiplier(at / scale, weight * scale, total, low / scale, high / scale, block.equality)

        # Small pieces stay in the cache through the sort's many passes.
        parts = autodiff.chunks(self.layout.players, _SORT_PASSES * x.numel() // self.layout.players, x)
        return torch.cat([price(players) for players in parts], -2)[..., 0]

    def direction(self, at: _Trial, active: ActiveSet) -> tuple[Tensor, Tensor]:
        solve = active.factor(self.point, self.jacobian, self.scales)
        rx = self.push(at.mismatch).masked_fill_(active.at_lower | active.at_upper, 0)
        dx, dy = solve(rx, torch.where(active.rows, -at.values, -at.y))
        return self.aggregate.apply(dx) - at.mismatch, dy

    def active_set(self, at: _Trial) -> ActiveSet:
        region = self.problem.region
        rows = region.equality | (at.y * self.scales.row_scale > at.values)
        return ActiveSet(at.x <= region.lower, at.x >= region.upper, rows)


def follow(
    problem: Problem, point: Point, y: Tensor, jacobian: Jacobian, scales: Scales, going: Tensor
) -> tuple[Point, Tensor, Tensor, Tensor, Tensor]:
    """Solves one linearisation after another, while that pays. A quadratic game needs one.

    Returns the point, its multipliers, error and size, and how many each instance took.
    """
    error, taken = torch.full_like(point.x[..., 0], math.inf), torch.zeros_like(going, dtype=torch.long)
    for _ in range(_LINEARISATIONS):
        x, moved_y = solve_linearised(problem, point, y, jacobian, scales, going)
        point, y, taken = problem.at(select(going, x, point.x)), select(going, moved_y, y), taken + going
        error, last = problem.error(point, y, scales), error
        size = problem.size(point, scales)
        going = going & ~(error <= problem.eps**CLOSE_POWER * size) & (error < 0.5 * last)
        if not going.any() or deadline.expired():
            break
        jacobian = problem.linearize(point.x, y)
    return point, y, error, size, taken


def solve_linearised(
    problem: Problem, point: Point, y: Tensor, jacobian: Jacobian, scales: Scales, running: Tensor
) -> tuple[Tensor, Tensor]:
    """The solution of the problem linearised at `point`, or the nearest to it that was reached."""
    assert isinstance(jacobian, SeparableJacobian)
    model = _Linearised(problem, point, jacobian, scales)
    at = model.respond(torch.zeros_like(model.start), y)
    enough = problem.eps**_ENOUGH_POWER * (model.start * model.unit).square().sum(-1).maximum(at.merit)
    # The first steps are the longest and the most often cut back. From a cold start, a sample takes them.
    sample = None if y.any() else sample_players(problem, point, jacobian, scales)
    if sample is not None:
        coarse = _Linearised(sample.problem, sample.point, sample.jacobian, sample.scales)
        coarse.start = model.start
        first = coarse.respond(at.shift, torch.zeros_like(sample.point.values))
        found = _iterate(coarse, first, _SAMPLE_MERIT * first.merit, running)
        guess = model.respond(found.shift, sample.prices(found.y))
        at = guess.where(guess.merit < at.merit, at)
    at = _iterate(model, at, enough, running)
    return at.x, at.y


def _iterate(model: _Linearised, at: _Trial, enough: Tensor, running: Tensor) -> _Trial:
    share = torch.ones_like(at.merit).unsqueeze(-1)
    for _ in range(_ITERATIONS):
        running = running & (at.merit > enough) & at.merit.isfinite()
        if not running.any() or deadline.expired():
            break
        shift, dy = model.direction(at, model.active_set(at))
        pending, origin = running, at
        # Far from the answer, steps overshoot by about as much each time, so the search goes on from the last share.
        share = (share / BACKTRACK).clamp_max(1)
        for _ in range(_BACKTRACKS):
            trial = model.respond(torch.addcmul(origin.shift, share, shift), torch.addcmul(origin.y, share, dy))
            better = pending & (trial.merit < origin.merit)
            at, pending = trial.where(better, at), pending & ~better
            if not pending.any():
                break
            share = select(pending, BACKTRACK * share, share)
        running = running & ~pending
    return at
