"""The Jacobian of the players' own cost gradients, for any function that gives each player's utility."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import autodiff, deviations
from .jacobians import DenseJacobian, SparseJacobian
from .layout import Layout
from .sparse import Pattern, Sparse
from .sparsity import Guesses, Product, Sparsity
from .tensors import WIDE, cast, finite_or_zero, left_axis

Utilities = Callable[[Tensor], Tensor]

# The most entries of one instance's stacked copies, all of whose graph must be held at once.
_MOST_COPIED = 2**24
# Up to this many variables, a dense Jacobian may replace a sparse guess that has failed.
LARGEST_DENSE = 5000


def dense(utilities: Utilities, layout: Layout, a: Tensor, cost: int = 1) -> DenseJacobian:
    return DenseJacobian(with_field(utilities, layout, a, cost)[1])


def dense_from_deviations(deviating: Callable[[Tensor, Tensor], Tensor], a: Tensor) -> DenseJacobian:
    def slopes(copies: Tensor) -> Tensor:
        return autodiff.attached_gradient(lambda b: deviating(copies, b), copies)

    return DenseJacobian(-finite_or_zero(autodiff.jacobian(slopes, a, a.shape[-1])).to(WIDE))


def with_field(utilities: Utilities, layout: Layout, a: Tensor, cost: int = 1) -> tuple[Tensor, Tensor]:
    """The field and its Jacobian, from one evaluation per variable, which touches `cost` entries per entry of `a`."""

    def owners_utility(copies: Tensor, rows: slice) -> Tensor:
        index = left_axis(layout.owner[rows, None], a.ndim - 1).expand(*copies.shape[:-1], 1)
        return utilities(copies).gather(-1, index)

    slopes, rows = autodiff.hessian_rows(owners_utility, a, cost)
    return -slopes, -cast(rows, WIDE)


def from_utilities(utilities: Utilities, layout: Layout, guesses: Guesses, a: Tensor) -> SparseJacobian | None:
    """Each group of players gets its own copy of the profile, so that rows of different groups never collide."""
    count = layout.players if guesses.groups is None else int(guesses.groups.max()) + 1
    sparsity = guesses.patterns[f"jacobian in {count} groups"]
    if count * layout.size > _MOST_COPIED or (sparsity.is_dense and not _keeps_guess(sparsity, layout)):
        return None
    members = deviations.members(layout, guesses.groups)
    players, variables = (left_axis(mask, a.ndim - 1) for mask in (members, layout.spread(members)))
    with torch.enable_grad():
        copies = autodiff.leaf(a.expand(count, *a.shape).contiguous())
        slopes = autodiff.attached_gradient(lambda z: torch.where(players, utilities(z), 0), copies)

    def product(vector: Tensor) -> Tensor:
        with torch.enable_grad():
            (pulled,) = autodiff.pull_back(slopes, (copies,), -vector * variables, graph=vector.requires_grad)
            return pulled.movedim(0, -2).flatten(-2)

    return _sparse(product, sparsity, layout, torch.where(variables, slopes.detach(), 0).sum(0))


def from_deviations(
    deviating: Callable[[Tensor, Tensor], Tensor], layout: Layout, guesses: Guesses, a: Tensor
) -> SparseJacobian | None:
    """For a function that gives all players' deviations in one evaluation."""
    sparsity = guesses.patterns["jacobian"]
    if sparsity.is_dense and not _keeps_guess(sparsity, layout):
        return None
    product, slopes = transposed_product(deviating, a)
    return _sparse(product, sparsity, layout, slopes)


def transposed_product(deviating: Callable[[Tensor, Tensor], Tensor], a: Tensor) -> tuple[Product, Tensor]:
    """The map `v -> J'v`, and the utilities' slopes."""
    with autodiff.variable(a) as point:
        slopes = autodiff.attached_gradient(lambda b: deviating(point, b), point)

    def product(vector: Tensor) -> Tensor:
        with torch.enable_grad():
            return autodiff.pull_back(slopes, (point,), -vector, graph=vector.requires_grad)[0]

    return product, slopes.detach()


def _keeps_guess(sparsity: Sparsity, layout: Layout) -> bool:
    """Where no dense matrix would fit, a pattern that has failed still gives steps, if inexact ones."""
    return sparsity.pattern is not None and layout.size > LARGEST_DENSE


def _sparse(product: Product, sparsity: Sparsity, layout: Layout, slopes: Tensor) -> SparseJacobian | None:
    if slopes.dtype != WIDE:
        return None
    size = layout.size
    if sparsity.pattern is None:
        sparsity.learn(product, slopes, size * size, bordered=True)
    checked = sparsity.matrix(product, size * size)
    matrix = checked or (sparsity.unchecked(product) if _keeps_guess(sparsity, layout) else None)
    if matrix is None:
        return None
    pattern = Pattern(matrix.pattern.rows, matrix.pattern.columns % size, (size, size))
    return SparseJacobian(Sparse(pattern, matrix.values), layout, exact=checked is not None)
