"""What the certificate says of each instance's best point, and what became of its run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from .._core.tensors import WIDE, cast, select
from .._lowered.game import LoweredGame
from .closed_form import ClosedForm
from .status import CODES, Status


@dataclass
class Verdict:
    """Tensors with the batch axes first.

    Attributes:
        y, residual: the rows' multipliers, and the slopes that these leave to the bounds.
        response: the best deviation found, and `lower` its gain.
        estimate: it ranks points: `upper` as if the game were concave, or `lower` where that is more.
        concave: nothing has refuted concavity.
        proved: `upper` rests on no probe.
        searched: branch and bound has decided.
        unattained: some player's supremum lies on a threshold, and is not reached there.
        each: every player is within their own tolerance.
        sharp: the slopes are balanced too, so that the profile itself is accurate. It stops a run, and vetoes nothing.
        unresolved: rounding leaves nothing to improve.
        on_kink: the bound rests on other subgradients than autograd's.
        empty: the feasible set is proved empty.
    """

    profile: Tensor
    y: Tensor
    residual: Tensor
    response: Tensor
    upper: Tensor
    lower: Tensor
    estimate: Tensor
    tol: Tensor
    violation: Tensor
    feasible: Tensor
    finite: Tensor
    concave: Tensor
    proved: Tensor
    searched: Tensor
    unattained: Tensor
    variational: Tensor
    each: Tensor
    sharp: Tensor
    unresolved: Tensor
    on_kink: Tensor
    empty: Tensor
    status: Tensor
    steps: Tensor

    @staticmethod
    def of(found: "Verdict | ClosedForm", dtype: torch.dtype) -> "Verdict":
        """That of a closed form holds for the instances that pass."""
        if isinstance(found, Verdict):
            return found
        profile = cast(torch.from_numpy(found.profile), dtype)
        upper = torch.from_numpy(found.upper)
        yes = torch.from_numpy(found.passes)
        no = torch.zeros_like(yes)
        concave = no if found.local else yes
        status = Status.LOCAL if found.local else Status.CONVERGED
        return Verdict(
            profile=profile,
            y=torch.from_numpy(found.y),
            residual=torch.from_numpy(found.residual),
            response=profile,
            upper=torch.full_like(upper, math.inf) if found.local else upper,
            lower=torch.zeros_like(upper),
            estimate=upper,
            tol=torch.from_numpy(found.tol),
            violation=torch.from_numpy(found.violation),
            feasible=yes,
            finite=yes,
            concave=concave,
            proved=concave,
            searched=no,
            unattained=no,
            variational=yes,
            each=yes,
            sharp=torch.from_numpy(found.accurate),
            unresolved=no,
            on_kink=no,
            empty=no,
            status=torch.where(yes, CODES[status], CODES[Status.STALLED]),
            steps=torch.from_numpy(found.steps),
        )

    @staticmethod
    def unjudged(game: LoweredGame, profile: Tensor, status: Status) -> "Verdict":
        """Nothing is known but the violation. It does not evaluate the utilities."""
        region = game.constraints(WIDE).region
        violation = region.violation(profile.to(WIDE))
        far = torch.full_like(violation, math.inf)
        no = torch.zeros_like(violation, dtype=torch.bool)
        steps = torch.zeros_like(violation, dtype=torch.long)
        rows = (game.layout.players, region.count) if game.is_general else (region.count,)
        return Verdict(
            profile=profile,
            y=violation.new_zeros(*violation.shape, *rows),
            residual=torch.zeros_like(profile, dtype=WIDE),
            response=profile,
            upper=far,
            lower=-far,
            estimate=far,
            tol=torch.zeros_like(far),
            violation=violation,
            feasible=no,
            finite=no,
            concave=no,
            proved=no,
            searched=no,
            unattained=no,
            variational=no | (not game.is_general),
            each=no,
            sharp=no,
            unresolved=no,
            on_kink=no,
            empty=no,
            status=steps + CODES[status],
            steps=steps,
        )

    @property
    def converged(self) -> Tensor:
        return self.feasible & self.finite & self.each & (self.upper <= self.tol)

    @property
    def local(self) -> Tensor:
        unbounded = ~self.concave & ~(self.upper <= self.tol)
        return self.feasible & self.finite & self.each & unbounded & (self.estimate <= self.tol)

    def has(self, *statuses: Status) -> Tensor:
        return torch.stack([self.status == CODES[status] for status in statuses]).any(0)

    def concluded(self, judged: Tensor) -> "Verdict":
        """With the status that the certificate alone gives: `stalled`, unless a `judged` instance passes."""
        status = torch.full_like(self.status, CODES[Status.STALLED]).masked_fill(
            judged & self.local, CODES[Status.LOCAL]
        )
        return replace(self, status=status.masked_fill(judged & self.converged, CODES[Status.CONVERGED]))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Verdict":
        return Verdict(**{f.name: function(getattr(self, f.name)) for f in fields(self)})

    def flattened(self) -> "Verdict":
        """With one batch axis."""
        axes, count = self.steps.ndim, self.steps.numel()
        return self if axes == 1 else self.map(lambda field: field.reshape(count, *field.shape[axes:]))

    @staticmethod
    def concatenate(parts: Sequence["Verdict"]) -> "Verdict":
        if len(parts) == 1:
            return parts[0]
        return Verdict(**{f.name: torch.cat([getattr(part, f.name) for part in parts]) for f in fields(Verdict)})

    def combine(self, other: "Verdict", function: Callable[[Tensor, Tensor], Tensor]) -> "Verdict":
        return Verdict(**{f.name: function(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)})

    def take(self, index: Tensor) -> "Verdict":
        return self.map(lambda field: field[index])

    def put(self, index: Tensor, part: "Verdict") -> "Verdict":
        return self.combine(part, lambda field, new: field.index_copy(0, index, new))

    def rank(self) -> tuple[Tensor, Tensor]:
        """A tier, and a score within it. Lower is better."""
        tier = (
            4
            - self.finite.long()
            - (self.finite & self.feasible).long()
            - self.local.long()
            - 2 * self.converged.long()
        )
        return tier, torch.where(self.feasible, self.estimate, self.violation).nan_to_num(math.inf, math.inf)

    def beats(self, other: "Verdict") -> Tensor:
        (tier, score), (other_tier, other_score) = self.rank(), other.rank()
        # Within tolerance the estimate is mostly rounding, and the sharper point is the more accurate.
        sharper = torch.where((tier <= 1) & (self.sharp != other.sharp), self.sharp, score <= other_score)
        return (tier < other_tier) | ((tier == other_tier) & sharper)

    def where(self, mask: Tensor, other: "Verdict") -> "Verdict":
        return self.combine(other, lambda mine, theirs: select(mask, mine, theirs))
