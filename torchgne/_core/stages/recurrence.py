"""Linear recurrences along the time axis, which is the third from the right."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..caching import cached_property
from ..tensors import broadcast

Move = Callable[[Tensor, Tensor], Tensor]

# Doubling does log T times the work in log T steps. That pays while one stage takes fewer multiplications than this.
_DOUBLING_WORK = 2**13


def _congruence(matrix: Tensor, value: Tensor) -> Tensor:
    return matrix @ value @ matrix.mT


class Recurrence:
    """`v[t] = links[t - 1] v[t - 1] + b[t]`, from `v[0] = b[0]`. If `backwards`, time runs from the last stage."""

    def __init__(self, links: Tensor, *, backwards: bool = False) -> None:
        self._links, self._backwards = links.flip(-3) if backwards else links, backwards

    def vectors(self, b: Tensor) -> Tensor:
        """For `b` of shape `(..., T, size, columns)`."""
        return self._run(b, torch.matmul)

    def matrices(self, b: Tensor) -> Tensor:
        """The same with `link v link'` in place of `link v`, for `b` of shape `(..., T, size, size)`."""
        return self._run(b, _congruence)

    @cached_property
    def _products(self) -> list[Tensor]:
        """Entry k links each stage to the one that is 2^k later."""
        products, span = [self._links], 1
        while 2 * span <= self._links.shape[-3]:
            products.append(products[-1][..., span:, :, :] @ products[-1][..., :-span, :, :])
            span *= 2
        return products

    def _run(self, b: Tensor, move: Move) -> Tensor:
        lead = broadcast(b.shape[:-3], self._links.shape[:-3])
        b = b.expand(*lead, *b.shape[-3:])
        if b.shape[-3] == 1:
            return b
        b = b.flip(-3) if self._backwards else b
        if math.prod(lead) * b.shape[-2] ** 2 * b.shape[-1] <= _DOUBLING_WORK:
            for level, product in enumerate(self._products):
                span = 2**level
                b = torch.cat([b[..., :span, :, :], b[..., span:, :, :] + move(product, b[..., :-span, :, :])], -3)
        else:
            values = list(b.unbind(-3))
            for t, link in enumerate(self._links.unbind(-3)):
                values[t + 1] = move(link, values[t]) + values[t + 1]
            b = torch.stack(values, -3)
        return b.flip(-3) if self._backwards else b


def earlier(values: Tensor) -> Tensor:
    """`values[t - 1]` at each t, and 0 at the first."""
    return torch.nn.functional.pad(values[..., :-1, :, :], (0, 0, 0, 0, 1, 0))


def later(values: Tensor) -> Tensor:
    """`values[t + 1]` at each t, and 0 at the last."""
    return torch.nn.functional.pad(values[..., 1:, :, :], (0, 0, 0, 0, 0, 1))
