"""A dynamic game's step by LAPACK's banded LU, in O(T).

The unknowns of a stage are its inputs, each player's costate, the multipliers and the next state. Each equation
involves neighbouring stages only. Pivoting makes this safe where a Riccati recursion would divide by 0, as it does
on an input without a cost, or on an active row.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .. import lazy_scipy
from ..sparse import on_host
from ..stages import StageJacobian, StageRows
from ..stages.model import Trajectory
from . import opaque
from .system import DUAL_SHIFT, PRIMAL_SHIFT, Solve, System

# Rounds of evening out the sizes of rows and columns (Ruiz 2001), which pivoting by rows depends on.
_EQUILIBRATIONS = 2


def _trajectory(system: System) -> Trajectory | None:
    jacobian, parts = system.jacobian, system.rows.parts
    if system.rows is not system.price_rows or len(parts) > 1 or not all(type(part) is StageRows for part in parts):
        return None
    if isinstance(jacobian, StageJacobian):
        return jacobian.trajectory
    # A projection's Jacobian is a diagonal.
    diagonal = (separable := jacobian.separable()) and separable.is_diagonal
    return parts[0].trajectory if diagonal and parts and isinstance(parts[0], StageRows) else None


def applies(system: System) -> bool:
    return not system.jacobian.is_dense and _trajectory(system) is not None


@dataclass
class _Band:
    """Where each entry of `_entries` goes. `given` are the unknowns of `dx` and `dy`, and `place` each equation's."""

    rows: np.ndarray
    columns: np.ndarray
    given: np.ndarray
    place: np.ndarray
    below: int
    above: int
    stored: np.ndarray


@lru_cache(maxsize=4)
def _band(dims: tuple[int, ...], horizon: int, size: int, count: int) -> _Band:
    players, inputs = len(dims), sum(dims)
    numbers = np.arange(horizon * (inputs + players * size + count + size)).reshape(horizon, -1)
    u, costates, y, x = np.split(numbers, np.cumsum([inputs, players * size, count]), 1)
    costates, owner = costates.reshape(horizon, players, size), np.repeat(np.arange(players), dims)
    mine = costates.transpose(1, 0, 2)
    pairs = [
        (u[1:, :, None], x[:-1, None]), (u[..., None], u[:, None]), (u[..., None], costates[:, owner]),
        (x, x), (x[1:, :, None], x[:-1, None]), (x[..., None], u[:, None]),
        (y[..., None], x[:, None]), (y, y),
        (mine, mine), (mine[..., None], x[:, None]), (mine[:, :-1, :, None], u[1:, None]),
        (mine[:, :-1, :, None], mine[:, 1:, None]), (mine[..., None], y[:, None]),
    ]  # fmt: skip
    rows, columns = (np.concatenate([np.broadcast_arrays(*pair)[side].ravel() for pair in pairs]) for side in (0, 1))
    # States look back and costates ahead, so the band is narrowest with each equation in the middle of its unknowns.
    first, last = np.full(numbers.size, numbers.size), np.zeros(numbers.size, dtype=np.int64)
    np.minimum.at(first, rows, columns)
    np.maximum.at(last, rows, columns)
    place = np.argsort(np.argsort(first + last, kind="stable"))
    rows = place[rows]
    below, above = int((rows - columns).max()), int((columns - rows).max())
    given = np.concatenate([u[:, owner == player].ravel() for player in range(players)] + [y.ravel()])
    stored = columns * (2 * below + above + 1) + below + above + rows - columns
    return _Band(rows, columns, given, place, below, above, stored)


def _entries(system: System, path: Trajectory) -> np.ndarray:
    """`(instances, entries)`, in the order of the pairs in `_band`."""
    stages, size, jacobian, lead = path.stages, path.size, system.jacobian, system.p.shape[:-1]
    players, horizon, width = len(stages.dims), stages.horizon, path.steps.shape[-1]
    p = system.p + PRIMAL_SHIFT * system.scales.curvature
    if isinstance(jacobian, StageJacobian):
        both, states, p = (
            jacobian.hessians[0],
            jacobian.state_hessians,
            p if jacobian.shift is None else p + jacobian.shift,
        )
    else:
        both, p = p.new_zeros(players, horizon, width, width), p + jacobian.diagonal()
        states = both[..., :size, :size]
    own, q = stages.own(both[..., size:, :]), system.q + DUAL_SHIFT * system.scales.row_scale
    rows = system.rows.parts[0].coefficients if system.rows.parts else p.new_zeros(horizon, 0, size)

    def for_each(matrices: Tensor) -> Tensor:
        return matrices.mT.unsqueeze(-4).expand(*matrices.shape[:-3], players, -1, -1, -1)

    pieces = [
        (own[..., 1:, :, :size], 3), (own[..., size:] + torch.diag_embed(stages.by_stage(p)), 3), (path.drives.mT, 3),
        (p.new_ones(horizon * size), 1), (-path.links, 3), (-path.drives, 3),
        (rows, 3), (q, 1),
        (p.new_ones(players * horizon * size), 1), (-states, 4), (-both[..., 1:, :size, size:], 4),
        (for_each(-path.links), 4), (for_each(rows), 4),
    ]  # fmt: skip
    flat = torch.cat([piece.flatten(-axes).to(p).expand(*lead, -1) for piece, axes in pieces], -1)
    return on_host(flat.reshape(lead.numel(), -1))


class _Factors:
    """Those of one instance. A singular one gives solutions that are not finite."""

    def __init__(self, band: _Band, entries: np.ndarray) -> None:
        order = len(band.place)
        self._band, self._left, self._right = band, np.ones(order), np.ones(order)
        for _ in range(_EQUILIBRATIONS):
            sizes = np.abs(entries)
            left, right = (np.bincount(index, sizes, order) ** -0.5 for index in (band.rows, band.columns))
            entries = entries * left[band.rows] * right[band.columns]
            self._left, self._right = self._left * left, self._right * right
        matrix = np.zeros(order * (2 * band.below + band.above + 1))
        matrix[band.stored] = entries
        self._lu, self._pivots, _ = lazy_scipy.dgbtrf(
            matrix.reshape(order, -1).T, band.below, band.above, overwrite_ab=True
        )

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        band = self._band
        sides = (band.place[band.given], self._left), (band.given, self._right)
        (into, before), (out, after) = sides[::-1] if transposed else sides
        whole = np.zeros((len(rhs), len(band.place)))
        whole[:, into] = rhs * before[into]
        found = lazy_scipy.dgbtrs(self._lu, band.below, band.above, whole.T, self._pivots, trans=int(transposed))[0]
        return found.T[:, out] * after[out]


def factor(system: System) -> Solve:
    path = _trajectory(system)
    assert path is not None
    stages = path.stages
    band = _band(stages.dims, stages.horizon, path.size, system.q.shape[-1] // stages.horizon)
    with np.errstate(all="ignore"):
        factors = [_Factors(band, entries) for entries in _entries(system, path)]

    def solver(rhs: Tensor, transposed: bool) -> Tensor:
        sides = on_host(rhs).reshape(-1, len(factors), rhs.shape[-1])
        with np.errstate(all="ignore"):
            found = [each.solve(sides[:, number], transposed) for number, each in enumerate(factors)]
        return torch.from_numpy(np.stack(found, 1)).to(rhs).reshape(rhs.shape)

    return opaque.differentiable(solver)
