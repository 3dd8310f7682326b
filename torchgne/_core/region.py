"""A feasible set as the solvers see it: a box and blocks of rows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import autodiff
from .blocks import Block
from .caching import cached_property
from .host import any_of_each, might_any, surely_all
from .rows import StackedRows
from .tensors import finite_or_zero, join, largest, select

# A box wider than this says nothing about the scale of its variables.
_TELLING_WIDTH = 1e6
# Nor does one that is narrower than this share of its variable. A variable counts as at least the second share
# of the largest.
_PINNED_WIDTH, _LEAST_SIZE = 1e-4, 1e-2
# It borrows no more size than this, so that a price stays free beside quantities of any size.
_MOST_BORROWED = 100.0
# A point that is all but 0 tells no length: it may be the rounding of far longer steps.
_LEAST_BORROWED = 1e-4
# The points tried for a centre, each this many times nearer to the anchor than the last.
_CENTER_TRIALS, _CENTER_SHRINK = 6, 3
# The longest chain of equalities along which a bound is passed on.
_NARROWINGS = 32


class Region:
    """`lower <= x <= upper`, and every block's rows. All data broadcasts against `(..., D)`."""

    def __init__(self, lower: Tensor, upper: Tensor, blocks: Sequence[Block] = ()) -> None:
        self.lower, self.upper, self.blocks = lower, upper, list(blocks)
        self.count = sum(block.count for block in blocks)
        self.linear = all(block.is_linear for block in blocks)
        self.smooth = [block for block in blocks if block.is_smooth]

    @cached_property
    def equality(self) -> Tensor:
        """A `(count,)` mask of the rows that must be zero."""
        return self._mark([block.equality for block in self.blocks])

    @cached_property
    def curved(self) -> Tensor:
        """A `(count,)` mask of the rows that are not linear."""
        return self._mark([not block.is_linear for block in self.blocks])

    def _mark(self, flags: Sequence[bool]) -> Tensor:
        masks = [self.lower.new_full((b.count,), flag, dtype=torch.bool) for b, flag in zip(self.blocks, flags)]
        return torch.cat(masks) if masks else self.lower.new_zeros(0, dtype=torch.bool)

    def split(self, y: Tensor) -> Sequence[Tensor]:
        return y.split([block.count for block in self.blocks], -1) if self.blocks else []

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def inward(self, x: Tensor, eps: float) -> Tensor:
        """Next to the least move that takes each variable off its bound, at precision `eps`; 0 for the others."""
        sign = torch.where(x <= self.lower, 1, torch.where(x >= self.upper, -1, 0))
        return sign * (2 * eps * x.abs()).clamp_min(eps**4)

    def fixing(self, values: Tensor) -> "Region":
        """The region with its variables fixed at those of `values` that are not NaN."""
        free = values.isnan()
        return Region(torch.where(free, self.lower, values), torch.where(free, self.upper, values), self.blocks)

    def shifted(self, amount: Tensor) -> "Region":
        """The region with `amount`, which is no more than rounding, added to its rows."""
        region = Region(self.lower, self.upper, [b.shifted(part) for b, part in zip(self.blocks, self.split(amount))])
        region.enclosure = self.enclosure
        return region

    @cached_property
    def anchor(self) -> Tensor:
        """The point within the bounds that is nearest 0."""
        return self.clamp(torch.zeros_like(self.lower))

    def where_defined(self, field: Tensor) -> Tensor:
        """`field`, with 0 for a slope that is not finite where the variable cannot move, as for sqrt(x) in [0, 0]."""
        return field if self._pinned is None else torch.where(self._pinned, finite_or_zero(field), field)

    @cached_property
    def _pinned(self) -> Tensor | None:
        lower, upper = self.enclosure
        return lower >= upper if might_any(lower >= upper) else None

    def signed(self, y: Tensor) -> Tensor:
        """The nearest valid multipliers: non-negative on inequalities."""
        return torch.where(self.equality, y, y.clamp_min(0))

    def values(self, x: Tensor) -> Tensor:
        return join([block.values(x) for block in self.blocks], x)

    def hidden_terms(self, x: Tensor) -> Tensor | float:
        return join([block.hidden_terms(x) for block in self.blocks], x) if self.smooth else 0.0

    def rows(self, x: Tensor) -> StackedRows:
        return self._constant_rows if self.linear else self._rows_at(x)

    @cached_property
    def _constant_rows(self) -> StackedRows:
        return self._rows_at(self.lower)

    def _rows_at(self, x: Tensor) -> StackedRows:
        return StackedRows([block.rows(x) for block in self.blocks], self.lower)

    def force(self, x: Tensor, y: Tensor) -> Tensor:
        """The gradient of `y . values(x)`, with no Jacobian formed."""
        return sum((block.force(x, part) for block, part in zip(self.blocks, self.split(y))), torch.zeros_like(x))

    def attached_force(self, x: Tensor, y: Tensor) -> Tensor:
        """`force`, differentiable in `x`, `y` and the region's data."""
        if not self.blocks:
            return torch.zeros_like(x)
        return autodiff.attached_gradient(lambda z: y * self.values(z), x)

    def requires_grad(self, x: Tensor) -> bool:
        """Whether any of the region's data takes part in autograd."""
        values = autodiff.traced(self.values, x.detach())
        return autodiff.carries_derivatives(self.lower, self.upper, values)

    def shortfall(self, values: Tensor) -> Tensor:
        """By how much each row fails."""
        return torch.where(self.equality, values.abs(), (-values).clamp_min(0))

    def violation(self, x: Tensor) -> Tensor:
        return largest((x - self.clamp(x)).abs()).maximum(largest(self.shortfall(self.values(x))))

    def diagonal_curvature(self, weights: Tensor) -> Tensor:
        """Minus the Hessian of `weights . values`, over the blocks that know it to be a diagonal."""
        parts = [block.diagonal_curvature(part) for block, part in zip(self.blocks, self.split(weights))]
        return sum((part for part in parts if part is not None), torch.zeros_like(self.lower))

    def has_closed_form(self) -> bool:
        """True where a sort projects on each block, and no variable enters two of them."""
        if not all(block.has_closed_form for block in self.blocks):
            return False
        if len(self.blocks) < 2:
            return True
        players = [player for block in self.blocks for player in block.players or ()]
        return all(block.is_confined and block.players for block in self.blocks) and len(set(players)) == len(players)

    def project_in_closed_form(self, x: Tensor) -> Tensor:
        """The exact projection, differentiable in `x` and in the region's data. It reads no value on the host."""
        for block in self.blocks:
            # Each block moves only its own variables, and leaves the clamping to the end.
            x = block.project(x, self.lower, self.upper)
        return self.clamp(x)

    def smooth_sum(self, x: Tensor, weights: Tensor) -> Tensor:
        """`weights . values(x)` over the smooth blocks only."""
        pairs = zip(self.blocks, self.split(weights))
        terms = [(part * b.values(x)).sum(-1) for b, part in pairs if b.is_smooth]
        return sum(terms[1:], terms[0])

    @cached_property
    def enclosure(self) -> tuple[Tensor, Tensor]:
        """A box around the region: the bounds, narrowed by what the rows imply."""
        lower, upper = self.lower, self.upper
        chained = [block for block in self.blocks if block.is_linear and block.equality and block.count > 1]
        with torch.no_grad():
            for block in sorted(self.blocks, key=lambda block: block.is_linear):
                lower, upper = block.narrow(lower, upper)
            # One closed side may close another, as a sequence's weight does those of its children.
            is_open = (self.upper - self.lower).isinf()
            for _ in range(_NARROWINGS if chained and not lower.is_meta else 0):
                was_open, is_open = is_open, (upper - lower).isinf()
                if not all(any_of_each(is_open, was_open & ~is_open)):
                    break
                for block in chained:
                    lower, upper = block.narrow(lower, upper)
            return self.clamp(lower), self.clamp(upper.maximum(lower))

    def telling_widths(self, x: Tensor) -> Tensor:
        """The enclosure's widths; 0 for a variable that is all but pinned down, whose width tells no scale."""
        lower, upper = self.enclosure
        size = x.abs().maximum((_LEAST_SIZE * largest(x.abs()).unsqueeze(-1)).clamp_max(_MOST_BORROWED))
        return torch.where(upper - lower > _PINNED_WIDTH * size, upper - lower, 0)

    def lengths(self, x: Tensor) -> Tensor:
        """A variable is at least as long as its range, up to 1. One with no range borrows from all that is known."""
        lower, upper = self.enclosure
        known = finite_or_zero(torch.stack(torch.broadcast_tensors(x, lower, upper))).abs().amax((0, -1)).unsqueeze(-1)
        borrowed = torch.where(known > 0, known.clamp_min(_LEAST_BORROWED), 1)
        widths = torch.where((upper > lower) & (upper - lower).isfinite(), upper - lower, borrowed)
        return x.abs().maximum(widths.clamp_max(1))

    def typical_box(self) -> tuple[Tensor, Tensor]:
        """A finite box to start in: the enclosure, or its part nearest 0 where it is open or vast."""
        lower, upper = self.enclosure
        nearest = torch.zeros_like(lower).clamp(lower, upper)
        reach = 2 * nearest.abs().clamp_min(1)
        telling = upper - lower < _TELLING_WIDTH * reach
        return (
            torch.where(telling, lower, lower.maximum(nearest - reach)),
            torch.where(telling, upper, upper.minimum(nearest + reach)),
        )

    def center(self, batch: Sequence[int]) -> Tensor:
        """A deterministic point inside the box, and inside the inequalities if a short search finds one."""
        lower, upper = self.typical_box()
        middle = ((lower + upper) / 2).expand(*batch, -1)
        if not self.count:
            return middle
        nearest = torch.zeros_like(lower).clamp(lower, upper)
        point, least = middle, torch.full_like(middle[..., 0], torch.inf)
        for shrink in range(_CENTER_TRIALS):
            trial = nearest + (middle - nearest) / _CENTER_SHRINK**shrink
            values = self.values(trial)
            inside = ((values > 0) | self.equality).all(-1)
            miss = torch.where(inside, -1, largest(self.shortfall(values)))
            point, least = select(miss < least, trial, point), least.fmin(miss)
            if surely_all(least < 0):
                break
        return point
