"""The tangent plane that given choices put on a concave function, where that is sure to lie above it.

The slope of a maximum in any direction is at least that of the chosen piece. So if the function falls with every
chosen kink, it nowhere rises faster than the plane, and concavity carries that from the point to everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import autodiff
from ..tensors import finite_or_zero, fixed_uniform, select
from .plan import Functions, Kinks

# An argument counts as 0 only within this share of its size at the anchor. Far out, rounding would hide a constant.
_OF_CONSTANT = 1e-2


@dataclass
class Tangent:
    """For the Lagrangian `gain + y . values`.

    Attributes:
        tilt: `(*batch, D)`, what the choices add to autograd's gradient.
        gap: `(*batch)`, how far the plane lies above the function at the point.
        choices: those that were used, and NaN for the others.
    """

    tilt: Tensor
    gap: Tensor
    choices: Tensor

    def where(self, mask: Tensor, other: "Tangent") -> "Tangent":
        return Tangent(*(select(mask, mine, theirs) for mine, theirs in zip(vars(self).values(), vars(other).values())))


def tangent(
    kinks: Kinks, functions: Functions, x: Tensor, y: Tensor, choices: Tensor, eps: float, at_anchor: Tensor
) -> Tangent:
    """`choices` may be any, or NaN. `at_anchor` are the kinks' arguments when every player is at the anchor."""
    region, arguments = functions.region, kinks.arguments(functions, x)
    size, constant = (kinks.totals(z.square()).sqrt() for z in (arguments, finite_or_zero(at_anchor)))
    near = kinks.touched(arguments, eps) & ((constant == 0) | (size <= _OF_CONSTANT * constant))
    on, choices = near & (kinks.totals(choices.isnan().long()) == 0), finite_or_zero(choices)
    choices = torch.where(
        kinks.in_ball, choices / kinks.totals(choices.square()).sqrt().clamp_min(1), choices.clamp(0, 1)
    )
    prices = [x.new_ones(1), *region.split(region.signed(finite_or_zero(y)))]
    terms = [(i, f, price) for i, (f, price) in enumerate(zip(functions.candidates(x), prices)) if f and kinks.calls[i]]

    def slopes(on: Tensor) -> tuple[Tensor, ...]:
        """The Lagrangian's gradient in the point, and in each kink's value."""
        with torch.enable_grad():
            point, shifts, chosen = autodiff.leaf(x), autodiff.leaf(torch.zeros_like(choices)), kinks.only(on)
            parts = [(p * chosen.run(i, f, point, choices, shifts=shifts)[0]).sum() for i, f, p in terms]
            return autodiff.pull_back(torch.stack(parts), (point, shifts))

    def gradient(term: Callable[..., Tensor]) -> Tensor:
        return autodiff.gradient(lambda b: torch.stack([term(*each, b).sum() for each in terms]), x)

    def variables(columns: Tensor) -> Tensor:
        """Those that the arguments in these columns depend on."""
        weights, middle = columns * (1 + fixed_uniform(columns.shape[-1:], x, seed=30)), torch.full_like(choices, 0.4)
        return gradient(lambda i, f, _, b: weights * kinks.run(i, f, b, middle)[1]) != 0

    slope, effects = slopes(on)
    rising = on & ~(effects <= 0)
    if rising.any():
        # The function may be concave all the same, as `relu(x) - 2 relu(x)` is, but its other kinks then overstate it.
        on = on & ~rising
        on = on & ~(variables(rising) & variables(on)).any(-1, keepdim=True)
        slope, effects = slopes(on)
        on = on & (effects <= 0).all(-1, keepdim=True)
    plain = gradient(lambda _, function, price, b: price * function(b))
    excess = (kinks.best_choices(arguments) - choices) * arguments
    return Tangent(
        torch.where(on.any(-1, keepdim=True), finite_or_zero(slope - plain), 0),
        torch.where(on, -effects * excess, 0).sum(-1).clamp_min(0),
        choices.masked_fill(~on, torch.nan),
    )
