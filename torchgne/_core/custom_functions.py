"""Finds out how often autograd can differentiate the `torch.autograd.Function`s in a user's code.

A backward that is `once_differentiable`, calls NumPy or uses a result of the forward pass gives right slopes.
But autograd takes them for constants, without a word. Only a comparison with finite differences shows that.
"""

import collections
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.graph import GradientEdge

from . import autodiff, graphs, implicit, surrogates, transforms
from .problem import Problem
from .region import Region
from .tensors import finite_or_zero, fixed_uniform, largest, left_axis

Function = Callable[[Tensor], Tensor]
Gradient = Callable[[Function, Tensor], Tensor]

# Steps, as shares of each variable's length, shrink by a ratio that is no whole number, so roundings do not recur.
_FIRST_STEP, _RATIO = 1 / 16, 2.7
# Powers of eps, as shares of that length: the last step, and the distances kept from kinks and from bounds.
_LAST_STEP_POWER, _KINK_POWER, _MARGIN_POWER = 0.7, 0.4, 0.25
# The share of a generic direction, as a power of eps, that is added to a given one.
_BLEND_POWER = 0.3
# A relative error below eps to this power may come from rounding in terms that cancel.
_ERROR_POWER = 0.25
# Three estimates in a row have settled if they agree to this share. An error must exceed their spread by the factor.
_SETTLED, _SAFETY = 1e-2, 10


@dataclass
class Lagrangian:
    """`gain(a, b)` and the region's rows at the prices `y`, whose slope in b balances at a solution `a = b = x`.

    Attributes:
        gain: `(*batch, m)`, of which the sum counts.
        counted: the instances that matter.
        eps: the precision of the functions.
    """

    gain: Callable[[Tensor, Tensor], Tensor]
    region: Region
    x: Tensor
    y: Tensor
    counted: Tensor
    eps: float

    def limiter(self, culprits: Sequence[str], problem: Problem, prices: Tensor) -> "Limiter":
        """For what the custom functions `culprits` make wrong, at the solution `(x, prices)` of `problem`."""
        order = self.exact_order(implicit.provided_order())
        # A stiff term hides an error in most directions, but not in that to which the solution responds most.
        if order and not self.exact_order(1, implicit.adjoint(problem, self.x, prices)):
            order = 0
        bounds = finite_or_zero(self.region.lower).sum() + finite_or_zero(self.region.upper).sum()
        data = self._at(self.x.expand(2, *self.x.shape)).sum() + bounds
        return Limiter(order, autodiff.undifferentiable(culprits), data, transforms.next_node_number())

    def meets_once_differentiable(self) -> bool:
        """Whether the graph of the slope holds such a function's error, which `backward()` runs even if unneeded."""
        first, both = transforms.next_node_number(), finite_or_zero(self.x).expand(2, *self.x.shape)
        slope = autodiff.attached_gradient(lambda b: self._at(torch.stack([both[0], b])), both[1])
        return any(map(transforms.is_delayed_error, graphs.new_nodes(slope, first)))

    def exact_order(self, most: int, direction: Tensor | None = None) -> int:
        """How many derivatives of the slope autograd gets right, up to `most`: in the profile, and in tracked data.

        The slope is that along `direction`, or else along a generic one.
        """
        with autodiff.no_graph():
            x, lower, upper = finite_or_zero(self.x), self.region.lower, self.region.upper
            lengths = self.region.lengths(x).minimum((upper - lower) / 2)
            # Off the bounds, where a curvature may be infinite, and off any kink that the solution lies on.
            x = x.clamp(lower + self.eps**_MARGIN_POWER * lengths, upper - self.eps**_MARGIN_POWER * lengths)
            shares = left_axis((1 + fixed_uniform((2, x.shape[-1]), x, seed=44)) / 2, x.ndim - 1)
            upward = upper - x >= x - lower if direction is None else direction > 0
            moves = shares * torch.where(upward, lengths, -lengths)
            point = (x + self.eps**_KINK_POWER * moves[0]).expand_as(moves).contiguous()
            in_profile: Gradient = autodiff.gradient
            if direction is None:
                direction = moves[1]
            else:
                in_profile = _joint_gradient
                room = torch.where(upward, upper - x, x - lower).minimum(lengths)
                direction = finite_or_zero(direction / largest(finite_or_zero(direction / room).abs()).unsqueeze(-1))
                # Along an active row, terms may cancel exactly, and leave only their rounding to compare.
                direction = direction + self.eps**_BLEND_POWER * moves[1]
            # The slope itself is in b alone. Its derivatives are in a as well.
            way = torch.stack([torch.zeros_like(x), direction])
        function: Function = self._at
        for order in range(most):
            if not self._is_differentiable(function, point, way, in_profile):
                return order
            function, way = partial(_along, function, way), moves
        return most

    def _at(self, both: Tensor) -> Tensor:
        def total() -> Tensor:
            return self.gain(both[0], both[1]).sum(-1) + (finite_or_zero(self.y) * self.region.values(both[1])).sum(-1)

        values = autodiff.traced(total) if self.counted.all() else surrogates.without_nan(total)
        return torch.where(self.counted, values, 0)

    def _is_differentiable(self, function: Function, point: Tensor, way: Tensor, in_profile: Gradient) -> bool:
        """Whether the gradient of the slope along `way` is the slope of the gradient, as it is for smooth code."""

        def commutes(gradient: Gradient) -> bool:
            try:
                claimed = gradient(partial(_along, function, way), point)
            except RuntimeError:
                return False
            eps = max(self.eps, torch.finfo(claimed.dtype).eps)
            return _is_slope(claimed, lambda step: gradient(function, point + step * way), eps)

        with autodiff.no_graph():
            if not commutes(in_profile):
                return False
        return all(map(commutes, _gradients_in_data(function, point)))


@dataclass
class Limiter:
    """Makes derivatives beyond `order` raise an error that gives the `cause`.

    Attributes:
        data: it depends on every tensor that the solution does.
        first: the number of the first node of the solution's graph.
    """

    order: int
    cause: str
    data: Tensor
    first: int

    def __call__(self, value: Tensor) -> Tensor:
        message = f"this derivative would be wrong: {self.cause}"
        if not self.order:
            return surrogates.refuse_derivatives(value, self.data, message)
        # The error of `once_differentiable` names no class.
        for node in filter(transforms.is_delayed_error, graphs.new_nodes(value, self.first)):
            node.register_prehook(partial(_refuse, self.cause))
        if self.order == implicit.provided_order():
            return value
        message = f"{message} This order needs the same of the functions that the backward applies."
        return surrogates.limit_order(value, self.order, message)


def _refuse(message: str, _gradients: object) -> None:
    raise NotImplementedError(message)


def _along(function: Function, way: Tensor, point: Tensor) -> Tensor:
    return (finite_or_zero(autodiff.attached_gradient(function, point)) * way).sum((0, -1))


def _joint_gradient(function: Function, both: Tensor) -> Tensor:
    """For a and b that move together, where a stiff term that ties players cancels."""
    return autodiff.gradient(function, both).sum(0)


def _gradients_in_data(function: Function, point: Tensor) -> Iterator[Gradient]:
    """For each mode of autograd that tracks data of `function`, a way to differentiate in that data."""
    if transforms.in_forward_mode():
        yield _tangent
    if torch.is_grad_enabled():
        first = transforms.next_node_number()
        total = autodiff.traced(function, point).sum()
        nodes = list(graphs.new_nodes(total, first))
        own = {None, *nodes}
        # Gradients stop where the data enters, and so spare the graph that the data came from.
        edges = list({GradientEdge(*edge) for node in nodes for edge in node.next_functions if edge[0] not in own})
        zeros = {edge: 0 * _entries(found) for edge, found in _gradients(total, edges).items()}
        if zeros:
            yield partial(_gradient_in, zeros)


def _tangent(function: Function, point: Tensor) -> Tensor:
    value, tangent = forward_ad.unpack_dual(autodiff.traced(function, point))
    return transforms.unwrapped(torch.zeros_like(value) if tangent is None else tangent)


def _gradients(total: Tensor, edges: list[GradientEdge]) -> dict[GradientEdge, Tensor]:
    if not (edges and total.requires_grad):
        return {}
    found = torch.autograd.grad(total, edges, retain_graph=True, allow_unused=True)
    return {edge: gradient for edge, gradient in zip(edges, found) if gradient is not None}


def _entries(gradient: Tensor) -> Tensor:
    return finite_or_zero(gradient if gradient.layout == torch.strided else gradient.sum()).flatten()


def _gradient_in(zeros: dict[GradientEdge, Tensor], function: Function, point: Tensor) -> Tensor:
    """In all the data, side by side in its coarsest dtype. `zeros` stand in where there is none."""
    found = _gradients(autodiff.traced(function, point).sum(), list(zeros))
    parts = [_entries(found.get(edge, zero)) for edge, zero in zeros.items()]
    coarsest = min((part.dtype for part in parts), key=lambda dtype: dtype.itemsize)
    return transforms.unwrapped(torch.cat(parts).to(coarsest))


def _is_slope(claimed: Tensor, curve: Callable[[float], Tensor], eps: float) -> bool:
    """Whether finite differences leave `claimed` standing as the slope of `curve` at 0.

    No one step suits every function. An entry is refuted if estimates settle, and no step at all comes near the claim.
    """

    def change(step: float) -> Tensor:
        try:
            return curve(step) - start
        except autodiff.REFUSALS:
            return start + math.nan

    start, step = curve(0.0), _FIRST_STEP
    longer, floor = change(_RATIO * step), eps**_ERROR_POWER * claimed.abs()
    nearest = resolution = torch.full_like(claimed, math.inf)
    improving = torch.ones_like(claimed, dtype=torch.bool)
    recent: collections.deque[Tensor] = collections.deque(maxlen=3)
    while step > eps**_LAST_STEP_POWER:
        shorter = change(step)
        # One-sided, so that it stays within the bounds, and exact for a parabola.
        estimate = (_RATIO**2 * shorter - longer) / (_RATIO * (_RATIO - 1) * step)
        error = (estimate - claimed).abs()
        if (error <= floor).all():
            return True
        # A step that rounding swallows gives 0, which confirms nothing.
        nearest = nearest.fmin(torch.where(estimate == 0, math.inf, error))
        recent.append(estimate)
        if len(recent) == recent.maxlen:
            spread = (recent[0] - estimate).abs().maximum((recent[1] - estimate).abs()) + eps * start.abs() / step
            # As in Ridders's method, rounding has taken over once the spread grows again.
            improving = improving & ~(spread > resolution)
            resolution = torch.where(improving & (spread < _SETTLED * estimate.abs()), spread, resolution)
        longer, step = shorter, step / _RATIO
    return not ((nearest > _SAFETY * resolution + floor) & claimed.isfinite()).any()
