"""Turns a verdict into the `Solution` that users see."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._certify.closed_form import ClosedForm
from .._certify.status import CODES, Status
from .._certify.verdict import Verdict
from .._core.arrays import Array, flat
from .._core.tensors import WIDE, cast, rounded
from .._lowered.equilibrium import prices
from .._lowered.game import LoweredGame
from .culprits import remarks
from .solution import Solution


def solution_of(verdict: Verdict, game: LoweredGame) -> Solution:
    """`verdict` has the batch axes that the solution is to have."""
    dtype = game.dtype
    general = verdict.y.ndim > verdict.profile.ndim
    if game.payoffs.operator:
        # Its gains are linear, and so have no bound at most points that are no solution. That shows nothing.
        verdict = replace(
            verdict, status=verdict.status.masked_fill(verdict.has(Status.UNBOUNDED), CODES[Status.STALLED])
        )
    return Solution(
        profile=verdict.profile.clone(),
        exploitability=rounded(verdict.upper, dtype, math.inf),
        violation=verdict.violation.to(dtype),
        converged=verdict.has(Status.CONVERGED),
        multipliers=prices(game, verdict.residual, verdict.y, general),
        steps=verdict.steps.clone(),
        tol=rounded(verdict.tol, dtype, math.inf),
        lower_bound=rounded(verdict.lower, dtype, -math.inf),
        variational=verdict.variational,
        _codes=verdict.status.clone(),
        _unresolved=verdict.unresolved & verdict.has(Status.STALLED, Status.OUT_OF_STEPS),
        _proved=verdict.proved & verdict.upper.isfinite(),
        _unattained=verdict.unattained & verdict.has(Status.STALLED, Status.OUT_OF_STEPS),
        _accepted=verdict.has(Status.LOCAL) & game.local,
        _remarks=remarks(verdict, game),
    )


def solution_of_closed_form(closed: ClosedForm, game: LoweredGame, shape: torch.Size) -> Solution:
    """The same where a closed form has accepted all instances. On small arrays NumPy is the faster."""
    batch = tuple(shape)

    def shaped(data: Array) -> Tensor:
        return torch.from_numpy(data.reshape(batch + data.shape[1:]) if batch else data[0, ...])

    converged = shaped(closed.passes & (not closed.local))
    upper = np.full_like(closed.upper, math.inf) if closed.local else closed.upper
    status = Status.LOCAL if closed.local else Status.CONVERGED
    return Solution(
        profile=cast(shaped(closed.profile), game.dtype),
        exploitability=rounded(shaped(upper), game.dtype, math.inf),
        violation=cast(shaped(closed.violation), game.dtype),
        converged=converged,
        multipliers=cast(shaped(_prices(game, closed, shape)), game.dtype),
        steps=shaped(closed.steps),
        tol=rounded(shaped(closed.tol), game.dtype, math.inf),
        lower_bound=cast(shaped(np.zeros(len(closed.upper))), game.dtype),
        variational=shaped(closed.passes.copy()),
        _codes=shaped(np.full(len(closed.steps), CODES[status], np.int64)),
        _proved=converged,
        _accepted=shaped(closed.passes.copy()) if closed.local else None,
    )


def _prices(game: LoweredGame, found: ClosedForm, batch: torch.Size) -> Array:
    """`ConstraintSet.prices` in NumPy, where it takes a fifth of the time."""
    constraints = game.constraints(WIDE)
    region, columns, first = constraints.region, [found.y[:, :0]], 0
    unpaid = [np.maximum(found.residual, 0), np.maximum(-found.residual, 0)]
    for part in constraints.parts:
        for side, (own, tightest) in enumerate(((part.lower, region.lower), (part.upper, region.upper))):
            if own is not None:
                bound = flat(own, 1, batch)
                finite = np.isfinite(bound)
                paid = unpaid[side] * (finite if own is tightest else finite & (bound == flat(tightest, 1, batch)))
                unpaid[side] -= paid
                columns.append(paid.compress(finite[0] if len(finite) == 1 else finite.any(0), 1))
        if part.block is not None:
            y, first = found.y[:, first : first + part.block.count], first + part.block.count
            y = y if part.shown is None else y[:, part.shown.numpy()]
            columns += [np.maximum(y, 0), np.maximum(-y, 0)] if part.block.equality else [y]
    return np.concatenate(columns, 1)
