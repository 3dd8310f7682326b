"""All of a game's constraints together, and the translation between their columns and the solvers' rows."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.blocks import Block
from .._core.caching import cached_property
from .._core.layout import Layout
from .._core.ownership import Ownership
from .._core.region import Region
from .._core.selection import Selection
from .._core.simplices import Simplices, fixes_sums
from .._core.tensors import fixed_uniform, join
from .._core.treeplex import treeplex_of


@dataclass
class Compiled:
    """A constraint's bounds, each `(..., D)`, and rows. `shown` picks the rows that users see.

    The rows that are `off` have an infinite limit. The block holds a constant in their place. `simplices` is the
    same set in a simpler form, if it has one.
    """

    lower: Tensor | None = None
    upper: Tensor | None = None
    block: Block | None = None
    shown: Tensor | None = None
    off: Tensor | None = None
    simplices: Simplices | None = None

    def bounds(self) -> list[tuple[int, Tensor, Tensor]]:
        """Per side: its sign, the bound, and a `(D,)` mask, on the CPU, of where any instance has a finite one."""
        sides = [(sign, bound) for sign, bound in ((1, self.lower), (-1, self.upper)) if bound is not None]
        masks = [bound.isfinite().reshape(-1, bound.shape[-1]).any(0) for _, bound in sides]
        return [(*side, finite) for side, finite in zip(sides, torch.stack(masks).cpu() if masks else ())]

    def visible(self, rows: Tensor) -> Tensor:
        return rows if self.shown is None else rows[..., self.shown]

    def columns(self, a: Tensor) -> list[Tensor]:
        """Finite lower bounds, finite upper bounds, rows, and for equalities the rows again, negated."""
        columns = [(sign * (a - bound))[..., finite] for sign, bound, finite in self.bounds()]
        if self.block is not None:
            values = self.block.values(a)
            rows = self.visible(values if self.off is None else torch.where(self.off, math.inf, values))
            columns += [rows, -rows] if self.block.equality else [rows]
        return columns


def batch_shapes(compiled: Compiled) -> list[torch.Size]:
    """The batch shapes of a compiled constraint's data."""
    shapes = [bound.shape[:-1] for bound in (compiled.lower, compiled.upper) if bound is not None]
    return shapes + (compiled.block.batch_shapes() if compiled.block else [])


class ConstraintSet:
    """`like` gives the dtype and device."""

    def __init__(self, parts: Sequence[Compiled], layout: Layout, like: Tensor) -> None:
        self.parts, self.layout, self._like = list(parts), layout, like

    @cached_property
    def region(self) -> Region:
        parts, layout, like = self.parts, self.layout, self._like
        lowers = [part.lower for part in parts if part.lower is not None]
        uppers = [part.upper for part in parts if part.upper is not None]
        return Region(
            functools.reduce(torch.maximum, lowers or [like.new_full((layout.size,), -math.inf)]),
            functools.reduce(torch.minimum, uppers or [like.new_full((layout.size,), math.inf)]),
            [part.block for part in parts if part.block is not None],
        )

    @property
    def simplices(self) -> Simplices | None:
        """The set, if it is one simplex for each player and nothing else."""
        return self.parts[0].simplices if len(self.parts) == 1 else None

    def has_trainable_rows(self) -> bool:
        """Whether a bound or a linear row requires a gradient."""
        region = self.region
        rows = [rows for block in region.blocks if (rows := block.affine())]
        data = [region.lower, region.upper, *(A.coefficients for A, _ in rows), *(b for _, b in rows)]
        return any(each.requires_grad for each in data)

    def select(self, selection: Selection) -> "ConstraintSet":
        def take(bound: Tensor | None) -> Tensor | None:
            return None if bound is None else selection.take(bound, 1)

        def selected(part: Compiled) -> Compiled:
            block = part.block and part.block.select(selection)
            simplices = part.simplices and part.simplices.select(selection)
            return Compiled(take(part.lower), take(part.upper), block, part.shown, take(part.off), simplices)

        return ConstraintSet([selected(part) for part in self.parts], self.layout, self._like)

    def values(self, a: Tensor) -> Tensor:
        return join([column for part in self.parts for column in part.columns(a)], a)

    def widths(self) -> list[int]:
        """How many columns of `values` each constraint has."""
        return [sum(counts) for counts in self._columns]

    @cached_property
    def _columns(self) -> list[list[int]]:
        return [self._column_counts(part) for part in self.parts]

    def _column_counts(self, part: Compiled) -> list[int]:
        counts = [int(finite.sum()) for _, _, finite in part.bounds()]
        if part.block is not None:
            rows = part.block.count if part.shown is None else int(part.shown.sum())
            counts += [rows, rows] if part.block.equality else [rows]
        return counts

    def prices(self, y: Tensor, residual: Tensor) -> Tensor:
        """Multipliers for the columns of `values`, from the rows' `y` and the `residual` left to the bounds."""
        columns, pieces = [], iter(self.region.split(y))
        unpaid = {1: residual.clamp_min(0), -1: (-residual).clamp_min(0)}
        for part in self.parts:
            for sign, bound, finite in part.bounds():
                # Of several constraints that bound a variable, the first tightest takes the price.
                tightest = (bound == (self.region.lower if sign > 0 else self.region.upper)) & bound.isfinite()
                columns.append(torch.where(tightest, unpaid[sign], 0)[..., finite])
                unpaid[sign] = torch.where(tightest, 0, unpaid[sign])
            if part.block is not None:
                rows = part.visible(next(pieces))
                columns += [rows.clamp_min(0), (-rows).clamp_min(0)] if part.block.equality else [rows.clamp_min(0)]
        return join(columns, residual)

    def row_multipliers(self, prices: Tensor) -> Tensor:
        """The inverse of `prices`, for the rows."""
        rows = []
        pieces = prices.split(self.widths(), -1) if self.parts else ()
        for part, counts, piece in zip(self.parts, self._columns, pieces):
            if part.block is not None:
                columns = piece.split(counts, -1)
                y = columns[-2] - columns[-1] if part.block.equality else columns[-1]
                if part.shown is not None:
                    y = y.new_zeros(*y.shape[:-1], part.block.count).index_copy(-1, part.shown.nonzero()[:, 0], y)
                rows.append(y)
        return join(rows, prices)

    def restricted(self) -> list[Block]:
        """The blocks that might depend on a player they do not bind."""
        return [block for block in self.region.blocks if block.may_involve_outsiders(self.layout)]

    def is_general(self, probes: Tensor) -> bool:
        """Multipliers that are generic exert a force wherever any row does."""
        for block in self.restricted():
            y = 1 + fixed_uniform((block.count,), probes, seed=16)
            if block.prices_outsiders(self.layout, probes, y).any():
                return True
        return False

    def ownership(self, probes: Tensor) -> Ownership:
        """A multiplier for each row and each bound player who can move it."""
        layout, rows, players, first = self.layout, [], [], 0
        for block in self.region.blocks:
            row, player = block.pairs(layout, probes)
            rows.append(first + row)
            players.append(player)
            first += block.count
        return Ownership(torch.cat(rows), torch.cat(players), layout)

    def private_split(self) -> tuple[Region, Region]:
        """The players' own sets, as far as a closed form projects on them; and the remaining rows."""
        region = self.region
        own: list[Block] = []
        for block in region.blocks:
            if block.is_private(self.layout) and Region(region.lower, region.upper, [*own, block]).has_closed_form():
                own.append(block)
        return self._split(own)

    def smooth_split(self) -> tuple[Region, Region]:
        """The set without its `Inequality` rows; and those rows."""
        return self._split([block for block in self.region.blocks if not block.is_smooth])

    def sum_split(self) -> tuple[Region, Region]:
        """The box with the rows that fix a player's sum, or those of a tree; and the remaining rows."""
        return self._split([block for block in self.region.blocks if fixes_sums(block) or treeplex_of(block)])

    def _split(self, first: Sequence[Block]) -> tuple[Region, Region]:
        region = self.region
        rest = [block for block in region.blocks if not any(block is taken for taken in first)]
        return Region(region.lower, region.upper, first), Region(region.lower, region.upper, rest)
