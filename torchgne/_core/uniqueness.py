"""The directions in which a solution can move and stay one, and the outputs that do not change along them.

An output g.z has one value on a continuum if g is orthogonal to it, and only then has it a derivative. A few generic
directions decide that for every g, so the test can wait for the backward pass, which brings g.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._errors import warn
from . import transforms

# The generic directions that are drawn for one active set.
SAMPLES = 2
# A direction has entries of up to about one unit. One below this share of its unit is rounding.
STILL = 1e-7
# The share of its terms to which an output's change must cancel. A cotangent may have been computed in float32.
_CANCELLED = 1e-5
DIFFERS = "The output differs from one equilibrium to the next"


@dataclass
class Directions:
    """`moves` is `(samples, *batch, k)`, and `units` `(*batch, k)`.

    The first `SAMPLES` keep to the active set that gives the derivatives. Later ones leave or join constraints that
    are tight at a price of 0, and may lead out of the feasible set.
    """

    moves: Tensor
    units: Tensor

    @staticmethod
    def joined(parts: Sequence["Directions"]) -> "Directions":
        return Directions(torch.cat([part.moves for part in parts], -1), torch.cat([part.units for part in parts], -1))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Directions":
        return Directions(function(self.moves), function(self.units))

    def extended(self, other: "Directions") -> "Directions":
        return replace(self, moves=torch.cat([self.moves, other.moves]))

    def only(self, instances: Tensor) -> "Directions":
        return replace(self, moves=torch.where(instances.unsqueeze(-1), self.moves, 0))

    @property
    def still(self) -> Tensor:
        """`(*batch, k)`: the entries that are locally unique."""
        return (self.moves.abs() <= STILL * self.units).all(0)

    def change(self, slopes: Tensor) -> Tensor:
        """`(samples, *batch)`: whether the output with these slopes changes along each."""
        terms = slopes * self.moves
        return terms.sum(-1).abs() > _CANCELLED * terms.abs().sum(-1) + STILL * (slopes.abs() * self.units).sum(-1)


@dataclass
class Freedom:
    """How the variables, the rows' multipliers and the slopes that the bounds balance move together."""

    x: Directions
    y: Directions
    residual: Directions

    def extended(self, other: "Freedom") -> "Freedom":
        return Freedom(self.x.extended(other.x), self.y.extended(other.y), self.residual.extended(other.residual))

    def only(self, instances: Tensor) -> "Freedom":
        return Freedom(self.x.only(instances), self.y.only(instances), self.residual.only(instances))

    @property
    def prices(self) -> Directions:
        return Directions.joined([self.residual, self.y])


def guarded(value: Tensor, directions: Directions, fault: str) -> Tensor:
    """`value`. A function of it that changes along the directions gets no gradient, and warns of `fault`."""
    moving = ~directions.still.all(-1)
    if not moving.any():
        return value
    if transforms.in_forward_mode():
        _warn(moving, f"{fault}. Forward mode follows the least move, which is right only for outputs that are unique")
    return _Guard.apply(value, directions.moves, directions.units, fault)


class _Guard(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, moves: Tensor, units: Tensor, fault: str) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Tensor, str], output: Tensor) -> None:
        _, moves, units, ctx.fault = inputs
        ctx.save_for_backward(moves, units)
        ctx.save_for_forward(moves, units)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return tangent.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        changes = Directions(*ctx.saved_tensors).change(grad)
        varies = changes[:SAMPLES].any(0)
        _warn(varies, f"{ctx.fault}. {DIFFERS}, so it gets a zero gradient")
        _warn(changes.any(0) & ~varies, f"{ctx.fault}, or lies on a kink. The output's gradient holds on one side only")
        return torch.where(varies.unsqueeze(-1), 0, grad), None, None, None


def _warn(affected: Tensor, text: str) -> None:
    # Under vmap, as in jacrev, an instance counts if any of the outputs is affected.
    flags = transforms.unwrapped(affected).reshape(-1, affected.numel()).any(0)
    if flags.any():
        warn(f"in {int(flags.sum())} of {len(flags)} instances the KKT system is singular: the equilibrium {text}.")
