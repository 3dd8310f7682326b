"""One step of a bundle method with second derivatives (Lukšan and Vlček 1998), within a trust region.

The leader's value is smooth in pieces, one for each active set of the followers, and a peak often lies where pieces
meet. So the model is the least of the tangents of the trials nearby, each carried to the centre along its own Hessian.
"""

from dataclasses import dataclass

import daqp
import numpy as np

from .._core.arrays import Array
from .decisions import Decisions
from .trials import Trials

# The trials within this many radii give tangents, and at most so many of them for each decision.
_REACH, _CUTS = 4, 12
# The least curvature of the model, in units in which the radius, and the change of the gentlest piece over it, are 1.
_FLAT = 1e-6
_FAR, _EQUALITY = 1e30, 5


@dataclass
class Step:
    """`gain` is what the model promises for the `move`."""

    move: Array
    gain: float


def _nearest(trials: Trials, centre: int, radius: float) -> Array:
    distances = np.where(np.isfinite(trials.values), np.abs(trials.points[centre] - trials.points).max(-1), np.inf)
    near = np.argsort(distances, kind="stable")[: _CUTS * (1 + trials.points.shape[1])]
    return near[distances[near] <= _REACH * radius]


def change(trials: Trials, centre: int, radius: float, length: float) -> float:
    """By how much the gentlest piece nearby changes over that length; 0 if none does. A penalty's is no measure."""
    near = _nearest(trials, centre, radius)
    changes = np.abs(trials.slopes[near]).max(-1) * length + np.abs(trials.hessians[near]).max((1, 2)) * length**2
    return changes[changes > 0].min() if changes.any() else 0.0


def step(trials: Trials, decisions: Decisions, centre: int, radius: float) -> Step:
    moves, near = trials.points[centre] - trials.points, _nearest(trials, centre, radius)
    turns = np.einsum("kij,kj->ki", trials.hessians[near], moves[near])
    slopes = trials.slopes[near] + turns
    values = trials.values[near] + ((trials.slopes[near] + turns / 2) * moves[near]).sum(-1)
    # A tangent below the centre's value comes from beyond a valley or a jump. Mirrored, it cannot cut the centre off.
    gaps = np.abs(values - trials.values[centre])

    unit = change(trials, centre, radius, radius) or 1.0
    model = _Model(decisions, trials.points[centre], radius, unit, slopes, gaps)
    found, weights, prices = model.maximum(trials.hessians[centre])
    # On a ridge, the curvature that counts is that of its pieces together.
    hessian = np.einsum("k,kij->ij", weights, trials.hessians[near]) + decisions.curvature(
        trials.points[centre], prices
    )
    if not weights.any():
        return found
    found = model.maximum(hessian)[0]
    # A straight step leaves a curved ridge, and may lose more than it gains. So each tangent is bent to meet it.
    bends = np.einsum("kij,i,j->k", trials.hessians[near] - hessian, found.move, found.move) / 2
    corrected = _Model(decisions, trials.points[centre], radius, unit, slopes, gaps + bends).maximum(hessian)[0]
    return Step(corrected.move if corrected.gain < np.inf else found.move, found.gain)


class _Model:
    """Maximises `t + d'Hd / 2` subject to `t <= gap + slope . d` for each tangent, and to the leader's constraints."""

    def __init__(
        self, decisions: Decisions, point: Array, radius: float, unit: float, slopes: Array, gaps: Array
    ) -> None:
        self._radius = radius
        self._unit = unit
        values, rows, equality = decisions.rows(point)
        self._norms = np.abs(rows).max(-1, initial=0) * radius
        self._norms[self._norms == 0] = 1
        cuts = np.column_stack([-slopes * radius / self._unit, np.ones(len(gaps))])
        self._sizes = np.abs(cuts).max(-1)
        self._rows = np.vstack(
            [cuts / self._sizes[:, None], np.column_stack([-rows * radius / self._norms[:, None], 0 * values])]
        )
        room = np.where(equality, 0, np.maximum(values, 0) / self._norms)
        self._upper = np.r_[
            np.clip((1 - point) / radius, 0, 1) * decisions.free, _FAR, gaps / self._unit / self._sizes, room
        ]
        self._lower = np.r_[-np.clip(point / radius, 0, 1), np.full(1 + len(gaps), -_FAR), np.where(equality, 0, -_FAR)]
        self._sense = np.r_[np.zeros(len(point) + 1 + len(gaps)), _EQUALITY * equality].astype(np.intc)

    def maximum(self, hessian: Array) -> tuple[Step, Array, Array]:
        """The step, the tangents' weights and the rows' prices."""
        size = len(hessian)
        bends, axes = np.linalg.eigh(-hessian * self._radius**2 / self._unit)
        matrix = _FLAT * np.eye(size + 1)
        matrix[:size, :size] = axes * np.maximum(bends, _FLAT) @ axes.T
        linear = np.r_[np.zeros(size), -1.0]
        found, cost, flag, info = daqp.solve(
            matrix, linear, self._rows, self._upper, self._lower, self._sense, primal_tol=_FLAT**2
        )
        if flag <= 0:
            return Step(np.zeros(size), np.inf), np.zeros(len(self._sizes)), np.zeros(len(self._norms))
        weights, prices = np.split(info["lam"][size + 1 :], [len(self._sizes)])
        return (
            Step(found[:size] * self._radius, -cost * self._unit),
            weights / self._sizes,
            prices * self._unit / self._norms,
        )
