"""The units in which one problem is solved."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .caching import cached_property
from .tensors import select


@dataclass
class Scales:
    """Units for one problem: `curvature` per variable, and `row_scale` A diag(1/curvature) A' per row.

    `stakes` and `row_stakes`, at most 1, are the units of utility that each variable and row is measured in.
    They keep a player with a large utility from hiding the errors of a small one.
    """

    curvature: Tensor
    row_scale: Tensor
    stakes: Tensor | None = None
    row_stakes: Tensor | None = None

    def where(self, mask: Tensor, other: "Scales") -> "Scales":
        def filled(scales: Scales) -> tuple[Tensor, ...]:
            units = scales.curvature, scales.row_scale
            stakes = zip(units, (scales.stakes, scales.row_stakes))
            return *units, *(torch.ones_like(unit) if stake is None else stake for unit, stake in stakes)

        return Scales(*(select(mask, mine, theirs) for mine, theirs in zip(filled(self), filled(other))))

    def per_stake(self, gains: Tensor) -> Tensor:
        return gains if self.stakes is None else gains / self.stakes

    @cached_property
    def slope_squares(self) -> Tensor:
        """The square of each slope's unit."""
        return self.curvature if self.stakes is None else self.curvature * self.stakes

    @cached_property
    def value_squares(self) -> Tensor:
        """The square of the unit of each row's value."""
        return self.row_scale if self.row_stakes is None else self.row_scale * self.row_stakes

    def sides(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Splits a symmetric scaling of the KKT matrix into one for its equations and one for its unknowns."""
        if self.stakes is None or self.row_stakes is None:
            return unit, unit
        roots = torch.cat([self.stakes, self.row_stakes], -1).sqrt()
        return unit / roots, unit * roots
