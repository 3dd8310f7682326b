"""Whether each player's Hessian in their own inputs is positive definite, in O(T)."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..tensors import TINY, finite_or_zero
from ..tolerances import ROUNDING_RESIDUAL
from .jacobian import StageJacobian
from .rows import StageRows


def _is_definite(matrices: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(matrices).info == 0


def _is_semidefinite(matrices: Tensor) -> Tensor:
    return _is_definite(matrices + torch.diag_embed(ROUNDING_RESIDUAL * matrices.diagonal(0, -2, -1).abs() + TINY**0.5))


def stage_test(jacobian: StageJacobian, rows: StageRows | None, weights: Tensor) -> Callable[[Tensor], Tensor]:
    """As `inertia.own_test`. Definite stages suffice, and else a Riccati recursion decides."""
    path, stages, (both, after) = jacobian.trajectory, jacobian.stages, jacobian.hessians
    size, players = path.size, torch.arange(len(stages.dims), device=both.device)
    # A rival's inputs stay in a player's matrices, cut off from the rest, so that all have one shape.
    own = (stages.inputs.owner == players[:, None]).unsqueeze(-2)
    kept = torch.nn.functional.pad(own, (size, 0), value=True).to(both)
    both = both * kept.unsqueeze(-1) * kept.unsqueeze(-2)
    # The first state is given.
    both[..., 0, :size, :] = both[..., 0, :, :size] = 0
    convex_after = _is_semidefinite(after).all(-1)

    def test(diagonal: Tensor) -> Tensor:
        diagonal = diagonal if jacobian.shift is None else diagonal + jacobian.shift
        added = torch.where(own, stages.by_stage(diagonal).unsqueeze(-3), 1)
        matrices = both + torch.diag_embed(torch.nn.functional.pad(added, (size, 0)))
        passes = convex_after & (_is_semidefinite(matrices) & _is_definite(matrices[..., size:, size:])).all(-1)
        return passes if passes.all() else passes | riccati(matrices)

    def riccati(matrices: Tensor) -> Tensor:
        states, steps = after, path.steps.unsqueeze(-4) * kept.unsqueeze(-2)
        if rows is not None:
            slopes = finite_or_zero(rows.coefficients).unsqueeze(-4)
            states = states + slopes.mT @ (slopes * weights.unflatten(-1, (stages.horizon, -1, 1)))
        to_go, failures = torch.zeros_like(states[..., 0, :, :]), []
        for matrix, step, state in zip(*(part.unbind(-3)[::-1] for part in (matrices, steps, states))):
            matrix = matrix + step.mT @ (to_go + state) @ step
            root, info = torch.linalg.cholesky_ex(matrix[..., size:, size:])
            used = torch.linalg.solve_triangular(root, matrix[..., size:, :size], upper=False)
            to_go = matrix[..., :size, :size] - used.mT @ used
            to_go = (to_go + to_go.mT) / 2
            failures.append(info)
        return (torch.stack(failures) == 0).all(0)

    return test
