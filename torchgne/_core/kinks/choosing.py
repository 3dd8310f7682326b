"""Evaluates a function with given choices at its kinks."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import autodiff, transforms
from .rewriting import Rewriting


@dataclass
class Choice:
    """For one call of `larger` or `length`, with its entries on the first axis.

    Attributes:
        on: `(entries, 1)`, where the choice applies. Other entries are left as they are.
        slopes: `(entries, m)`, the choice, with m = 1 for `larger`.
        exact: it sets only the slope, and the value stays true. Otherwise it sets both, which is smooth.
        shift: `(entries, 1)`, zeros that are added to the result, so that a gradient in them shows its effect.
        floor: `(entries, 1)`, the least value of a result whose true value is not negative. It keeps its slope.
    """

    on: Tensor
    slopes: Tensor
    exact: bool
    shift: Tensor | None = None
    floor: Tensor | None = None


# Gets the number of a call, and its argument z as `(entries, m)`.
Choose = Callable[[int, Tensor], Choice | None]


def chosen(function: Callable[[Tensor], Tensor], x: Tensor, choose: Choose) -> tuple[Tensor, list[Tensor]]:
    """The function's result, and each call's argument."""
    mode = _Choosing(choose)

    def run(x: Tensor) -> Tensor:
        mode.arguments.clear()
        with mode:
            return function(x)

    return autodiff.traced(run, x), mode.arguments


class _Choosing(Rewriting):
    def __init__(self, choose: Choose) -> None:
        super().__init__()
        self._choose = choose
        self.arguments: list[Tensor] = []

    def larger(self, first: Tensor, second: Tensor) -> Tensor:
        true = torch.where((first < second) | second.isnan(), second, first)
        return self._chosen(true, second, (first - second).unsqueeze(-1))

    def length(self, vectors: Tensor) -> Tensor:
        # torch's own norm has a second derivative of NaN at 0, which would survive a factor of 0.
        squares = vectors.square().sum(-1)
        true = torch.where(squares == 0, 0, torch.where(squares == 0, 1, squares).sqrt())
        return self._chosen(true, torch.zeros_like(true), vectors)

    def _chosen(self, true: Tensor, base: Tensor, argument: Tensor) -> Tensor:
        whole, remap = transforms.unmapped(argument)
        self.arguments.append(whole.reshape(-1, whole.shape[-1]))
        choice = self._choose(len(self.arguments) - 1, self.arguments[-1])
        if choice is None:
            return true

        def shaped(entries: Tensor) -> Tensor:
            return remap(entries.reshape(*whole.shape[:-1], entries.shape[-1]))

        on = shaped(choice.on)
        # Masked first, as an infinite piece elsewhere would send NaN backwards.
        argument, base = torch.where(on, argument, 0), torch.where(on[..., 0], base, 0)
        if choice.exact:
            argument, base = argument - argument.detach(), true.detach() + (base - base.detach())
        value = base + (shaped(choice.slopes).to(argument) * argument).sum(-1)
        if choice.shift is not None:
            value = value + shaped(choice.shift)[..., 0].to(value)
        value = torch.where(on[..., 0], value, true)
        if choice.floor is None:
            return value
        # Also where the choice does not apply, since an infinite curvature would survive a factor of 0.
        floor = shaped(choice.floor)[..., 0].to(value).clamp_min(torch.finfo(value.dtype).tiny ** 0.25)
        return torch.where((true < floor) & (true >= 0), floor + (value - value.detach()), value)
