"""Implicit gradients for a small game whose code shows an affine field, and whose rows are linear.

The method is that of `_core/implicit.py`. Here the Jacobian is at hand, and strong monotonicity shows the solution to
be unique, so nothing is probed. Where no trainable data enters the matrices, one Newton step is exact to all orders.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._algorithms.guessing import ActiveSystems
from .._certify.verdict import Verdict
from .._core import autodiff, implicit, surrogates, transforms
from .._core.arrays import flat, times
from .._core.tensors import WIDE, matvec
from .._core.tolerances import ATTAINABLE
from .._driver.request import Request
from .._lowered.equilibrium import prices, stationarity
from .._lowered.polyhedron import linear_rows
from ..training import Solution

# In units in which each curvature and each row is 1, a larger inverse shows rows that depend on each other.
_LARGEST_INVERSE = 1e7


def attach_if_affine(solution: Solution, verdict: Verdict, request: Request) -> Solution | None:
    """`None` unless the game is of that kind, and all instances have a regular equilibrium."""
    source, program = request.game, request.game.source.programs.get("utilities")
    plain = request.options.weights is None and request.batch == source.batch_shape and not transforms.active()
    if program is None or program.template.degree > 2 or not plain or not solution.converged.all():
        return None
    with autodiff.no_graph():
        x, y, size = verdict.profile.to(WIDE), verdict.y, source.layout.size
        found = None if request.facts.field is None else _inverses(request, verdict)
    if found is None:
        return None
    inverse, kept, M, A = found
    game = source.weighted(None)
    region, low = game.constraints(WIDE).region, verdict.residual > 0
    trainable_rows = any(rows.coefficients.requires_grad for rows, _ in linear_rows(region))
    steps = implicit.provided_order() if trainable_rows or program.trains_curvature else 1

    # Both are 0 throughout: only their derivatives change.
    dx, dy = torch.zeros_like(x), torch.zeros_like(y)
    for _ in range(steps):
        if steps > 1:
            slopes = autodiff.traced(stationarity, game, x + dx, y + dy, False)
        else:
            # The rows' force has derivatives only through the rows, or through an earlier step.
            slopes = game.cost_field(x) if program.trains_curvature else source.offset + matvec(M, x)
        bounds = torch.where(low, region.lower, region.upper).nan_to_num(posinf=0.0, neginf=0.0) - (x + dx)
        wanted = torch.where(kept, torch.cat([-slopes, region.values(x + dx)], -1), torch.cat([bounds, -dy], -1))
        step_x, step_y = matvec(inverse, wanted - wanted.detach()).split([size, y.shape[-1]], -1)
        dx, dy = dx + step_x, dy + step_y
    multipliers = solution.multipliers
    if request.options.priced:
        left = slopes + matvec(M, step_x) + matvec(A.mT, step_y)
        moving = prices(game, left * ~kept[..., :size], y + dy, False)
        multipliers = multipliers + (moving - moving.detach())
    profile = (x + dx).to(game.dtype)
    if steps > 1:
        profile, multipliers = (
            surrogates.limit_order(each, steps, implicit.BEYOND_ORDER) for each in (profile, multipliers)
        )
    return replace(solution, profile=profile, multipliers=multipliers)


def _inverses(request: Request, verdict: Verdict) -> tuple[Tensor, Tensor, Tensor, Tensor] | None:
    """Those of the active systems; the free variables and tight rows; and the matrices of the field and the rows."""
    matrices, batch = request.matrices, request.batch
    game = matrices.affine
    if not matrices.monotone.all():
        return None
    x, y, residual = (flat(data, 1, batch) for data in (verdict.profile, verdict.y, verdict.residual))
    held = ((x <= game.lower) & (residual > 0)) | ((x >= game.upper) & ~(residual > 0))
    tight = y != 0
    tight[:, game.equalities] = True
    kept = np.concatenate([~held, tight], 1)
    systems = ActiveSystems.of(game, kept)
    inverses = torch.linalg.inv_ex(torch.from_numpy(systems.matrices)).inverse.numpy()

    with np.errstate(all="ignore"):
        curvature = game.M.diagonal(0, 1, 2)
        give = (np.square(game.A) / curvature[:, None]).sum(-1)
        # A row's entry on the diagonal of the inverse is how stiffly the others leave it to be held.
        stiffness = np.abs(inverses.diagonal(0, 1, 2)[:, x.shape[-1] :])
        stiffness = stiffness if systems.which is None else stiffness[systems.which]
        if not (np.isfinite(inverses).all() and (stiffness * give * tight < _LARGEST_INVERSE).all()):
            return None
        unpriced = ~tight & (game.excess(x) >= -ATTAINABLE * times(np.abs(game.A), np.abs(x)))
    if unpriced.any():
        return None

    def shaped(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array.reshape(*batch, *array.shape[1:]) if len(array) == len(x) else array[0])

    return (
        shaped(inverses if systems.which is None else inverses[systems.which]),
        shaped(kept),
        shaped(game.M),
        shaped(game.A),
    )
