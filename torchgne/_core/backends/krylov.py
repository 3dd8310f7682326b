"""Preconditioned GMRES (Saad and Schultz 1986), for systems whose factors would fill in, and on any device."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from ..._errors import warn
from .. import deadline, player_patterns
from ..jacobians import PlayerMatrices, SeparableJacobian
from ..jacobians.separable import BLOCK_WIDTH
from ..tensors import TINY, finite_or_zero, matvec, norm, select
from ..tolerances import STEP_RESIDUAL
from . import opaque
from .system import DUAL_SHIFT, Factor, Solve, System

Operator = Callable[[Tensor], Tensor]

# The vectors kept between restarts, and the most restarts for an exact solve.
_BASIS, _STEP_RESTARTS, _EXACT_RESTARTS = 40, 10, 50
# The relative residual that is sought for an exact solve, and that which spoils a derivative.
_EXACT_RESIDUAL, _SPOILING_RESIDUAL = 1e-13, 1e-8
# A restart that leaves more than this share of the residual is the last.
_STAGNATION = 0.95


def factor(system: System, inner: Factor) -> Solve:
    """`inner` factors the preconditioner: the same system, less what links different players' slopes."""
    size, unit = system.p.shape[-1], system.units()[0]
    local = replace(system, jacobian=_own_part(system), exact=False)

    @cache
    def preconditioner(transposed: bool) -> Operator:
        # The own part is symmetric, so transposing only exchanges the rows' roles and the multipliers' sign.
        solve = inner(replace(local, rows=local.price_rows, price_rows=local.rows) if transposed else local)
        sign = -1 if transposed else 1

        def apply(rhs: Tensor) -> Tensor:
            dx, dy = solve(rhs[..., :size], sign * rhs[..., size:])
            return torch.cat([dx, sign * dy], -1)

        return apply

    def solver(rhs: Tensor, transposed: bool, checked: bool = False) -> Tensor:
        def operator(step: Tensor) -> Tensor:
            return unit * torch.cat(system.apply(step[..., :size], step[..., size:], transposed=transposed), -1)

        step, residual = gmres(
            operator, lambda scaled: preconditioner(transposed)(scaled / unit), unit * rhs, system.exact
        )
        if checked and (residual > _SPOILING_RESIDUAL).any():
            warn(
                f"a derivative of the solution is inexact: its iterative linear solve left a relative residual of "
                f"{residual.nan_to_num(0.0).max().item():.0e}. The equilibrium may not be locally unique."
            )
        return step

    return opaque.differentiable(solver, partial(solver, checked=True))


def _own_part(system: System) -> SeparableJacobian:
    """Each player's own block, or the diagonal, raised where it is too faint to stand for the variable's row."""
    jacobian, layout = system.jacobian, system.jacobian.layout
    diagonal = jacobian.diagonal()
    raised = diagonal.abs().maximum(system.scales.curvature)
    if layout is None or not 1 < layout.width <= BLOCK_WIDTH:
        return SeparableJacobian(PlayerMatrices(raised, True))
    blocks = player_patterns.diagonal_blocks(jacobian.sparse().matrix, layout)
    if torch.equal(*blocks.positions):
        return SeparableJacobian(PlayerMatrices(raised, True))
    return SeparableJacobian(PlayerMatrices(blocks.full(), False), layout).plus_diagonal(raised - diagonal)


def diagonal_factor(system: System) -> Solve:
    """The last resort as a preconditioner: diagonals stand for the Jacobian and for the rows' Schur complement."""
    inverse = (system.jacobian.diagonal() + system.p).reciprocal()
    pivots = system.rows.squared().apply(inverse) + system.q + DUAL_SHIFT * system.scales.row_scale

    def solve(rx: Tensor, ry: Tensor) -> tuple[Tensor, Tensor]:
        dy = (ry - system.rows.apply(inverse * rx)) / pivots
        return inverse * (rx + system.price_rows.transpose(dy)), dy

    return solve


def gmres(operator: Operator, precondition: Operator, rhs: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
    """The solution and its relative residual, for each instance. Restarts also mend the preconditioner's rounding."""
    size = norm(rhs)
    goal = (_EXACT_RESIDUAL if exact else STEP_RESIDUAL) * size
    x, residual, error, running = torch.zeros_like(rhs), rhs, size, size > 0
    for restart in range(_EXACT_RESTARTS if exact else _STEP_RESTARTS):
        if not running.any() or (restart and deadline.expired()):
            break
        trial = x + precondition(
            _cycle(lambda v: operator(precondition(v)), residual, error, torch.where(running, goal, torch.inf))
        )
        left = rhs - operator(trial)
        reached = norm(left)
        better = running & (reached < error)
        running = better & (reached > goal) & (reached < _STAGNATION * error)
        x, residual, error = select(better, trial, x), select(better, left, residual), error.where(~better, reached)
    return x, error / size.clamp_min(TINY)


def _cycle(operator: Operator, residual: Tensor, error: Tensor, goal: Tensor) -> Tensor:
    """The best correction in one Krylov space. An instance that has reached its goal adds no more vectors."""
    batch = residual.shape[:-1]
    basis = residual.new_empty(*batch, _BASIS + 1, residual.shape[-1])
    basis[..., 0, :] = finite_or_zero(residual / error.unsqueeze(-1))
    identity = torch.eye(_BASIS + 1).to(residual)
    # The product of the Givens rotations so far, and the triangle that they leave of the Hessenberg matrix.
    rotation, triangle = (identity.repeat(*batch, 1, 1) for _ in range(2))
    used, live = residual.new_zeros(*batch, _BASIS), error > goal
    for j in range(_BASIS):
        known, vector = basis[..., : j + 1, :], operator(basis[..., j, :])
        column = residual.new_zeros(*batch, j + 1)
        for _ in range(2):
            overlap = matvec(known, vector)
            vector, column = vector - matvec(known.mT, overlap), column + overlap
        length = norm(vector)
        basis[..., j + 1, :] = finite_or_zero(vector / length.unsqueeze(-1))
        column = matvec(rotation[..., : j + 1, : j + 1], column)
        radius = torch.hypot(column[..., j], length)
        live = live & (radius > TINY) & radius.isfinite()
        cosine, sine = torch.where(live, column[..., j] / radius, 1), torch.where(live, length / radius, 0)
        givens = torch.stack([cosine, sine, -sine, cosine], -1).unflatten(-1, (2, 2))
        rotation[..., j : j + 2, :] = givens @ rotation[..., j : j + 2, :]
        column[..., j], used[..., j] = radius, live
        triangle[..., : j + 1, j] = select(live, column, identity[j, : j + 1].expand_as(column))
        live = live & (error * rotation[..., j + 1, 0].abs() > goal)
        if not live.any():
            break
    target = (error.unsqueeze(-1) * rotation[..., : j + 1, 0] * used[..., : j + 1]).unsqueeze(-1)
    weights = torch.linalg.solve_triangular(triangle[..., : j + 1, : j + 1], target, upper=True).squeeze(-1)
    return matvec(basis[..., : j + 1, :].mT, weights)
