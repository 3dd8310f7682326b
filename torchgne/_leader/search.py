"""Climbs from the best samples. Each round is one batched solve, which serves all climbers and all their trials."""

from dataclasses import dataclass

import numpy as np
import torch

from .._certify.rule import LEVELS
from .._certify.status import Status
from .._core.arrays import Array
from .._core.tensors import WIDE
from .._core.tolerances import CHAINED_ROUNDINGS
from . import bundle
from .decisions import Decisions
from .trials import Trials

# Climbs start from so many peaks among the samples. Peaks may lie closer than samples do, so also from the best ones.
_PEAKS, _BEST = 4, 8
# The trust regions of one round, as multiples of a climber's radius. After a round with no gain it falls below all.
_RADII = (4.0, 1.0, 0.25)
_SHRINK = 16
# A peak is checked at these shares of each decision's range. The last is also the radius of its model.
_CHECKS = (1e-2, 1e-3, 1e-4, 1e-5)
# A climb ends where the model promises this share of the gain that the check would excuse.
_SETTLED = 1e-3


@dataclass
class _Climber:
    centre: int
    radius: float
    resting: bool = False


class Search:
    """`proposals` gives the points of a round, and `advance` takes their rows. `status` is set once it has ended."""

    def __init__(self, trials: Trials, decisions: Decisions, samples: int, seed: int) -> None:
        self._trials = trials
        self._decisions = decisions
        self._samples = samples
        self._seed = seed
        self._random = np.random.default_rng(seed)
        self._climbers: list[_Climber] = []
        self._checked: int | None = None
        self._stake = 0.0
        self.status: Status | None = None

    @property
    def _tolerance(self) -> float:
        """The gain that counts as none: a share of the stake near the best trial, and its rounding."""
        trials = self._trials
        level = LEVELS[WIDE if trials.eps == torch.finfo(WIDE).eps else torch.float32].bend
        return level * self._stake + CHAINED_ROUNDINGS * trials.eps * abs(trials.values.max())

    def proposals(self) -> Array:
        if not len(self._trials.values):
            return self._design()
        moving = [self._around(climber) for climber in self._climbers if not climber.resting]
        self._checked = None
        if points := [each for each in moving if len(each)]:
            return np.concatenate(points)
        self._checked = int(self._trials.values.argmax())
        return np.concatenate([self._trials.points[self._checked] + share * self._ways() for share in _CHECKS])

    def _design(self) -> Array:
        size = self._decisions.size
        if size == 1:
            return np.linspace(0, 1, self._samples)[:, None]
        points = torch.quasirandom.SobolEngine(size, scramble=True, seed=self._seed).draw(self._samples, dtype=WIDE)
        # Some lie on the faces of the box, as peaks often do.
        margin = self._samples ** (-1 / size) / (2 * size)
        return ((1 + 2 * margin) * points.cpu().numpy() - margin).clip(0, 1)

    def _ways(self) -> Array:
        """Both ways along some axes, which are the decisions' own half of the time."""
        size = self._decisions.size
        axes = np.concatenate([np.eye(size), np.linalg.qr(self._random.normal(size=(size, size)))[0]])
        return np.concatenate([axes, -axes]) * self._decisions.free

    def _around(self, climber: _Climber) -> Array:
        """The model's steps, and points to either side that show its other pieces. None once it has settled."""
        trials, point = self._trials, self._trials.points[climber.centre]
        steps = [bundle.step(trials, self._decisions, climber.centre, climber.radius * factor) for factor in _RADII]
        settled = max(step.gain for step in steps) <= _SETTLED * self._tolerance and climber.radius <= _CHECKS[0]
        if settled or climber.radius < trials.eps**0.75:
            climber.resting = True
            return point[None][:0]
        moves = np.array([step.move for step in steps])
        ways = self._random.permutation(self._ways())[: 2 * len(point) + 2]
        return point + np.concatenate(
            [moves, moves[1:2] / 2, climber.radius * ways, moves[1] + np.abs(moves[1]).max() / 4 * ways]
        )

    def advance(self, rows: Array) -> None:
        values = self._trials.values
        if not np.isfinite(values).any():
            self.status = Status.STALLED
            return
        self._stake = bundle.change(self._trials, int(values.argmax()), _CHECKS[0], 1.0)
        if not self._climbers:
            self._climbers = self._starts()
        elif self._checked is None:
            self._move(rows)
        elif values.max() > values[self._checked] + self._tolerance:
            distance = np.abs(self._trials.points[values.argmax()] - self._trials.points[self._checked]).max()
            self._climbers = [_Climber(int(values.argmax()), distance)]
        else:
            self.status = Status.LOCAL if self._is_peak(self._checked, rows) else Status.STALLED

    def _starts(self) -> list[_Climber]:
        points, values = self._trials.points, self._trials.values
        peaks: list[_Climber] = []
        others: list[_Climber] = []
        for rank, row in enumerate(np.argsort(-values, kind="stable")[: np.isfinite(values).sum()]):
            distances = np.abs(points - points[row]).max(-1)
            near = np.argsort(distances, kind="stable")[1 : 1 + 2 * self._decisions.size]
            beaten = ((values[near] > values[row]) | ((values[near] == values[row]) & (near < row))).any()
            if not beaten and len(peaks) < _PEAKS:
                peaks.append(_Climber(int(row), distances[near].max(initial=_CHECKS[1])))
            elif rank < _BEST:
                others.append(_Climber(int(row), distances[near].min() / _RADII[0]))
        return peaks + others

    def _move(self, rows: Array) -> None:
        points, values = self._trials.points, self._trials.values
        for climber in (each for each in self._climbers if not each.resting):
            distances = np.abs(points[rows] - points[climber.centre]).max(-1)
            gains = np.where(distances <= 2 * _RADII[0] * climber.radius, values[rows] - values[climber.centre], 0)
            if gains.max(initial=0) > _SETTLED * self._tolerance:
                climber.centre = int(rows[gains.argmax()])
                climber.radius = min(1.0, max(distances[gains.argmax()], climber.radius / _SHRINK))
            else:
                climber.radius /= _SHRINK
        ranked = sorted(self._climbers, key=lambda each: -values[each.centre])
        # One who has come within reach of a better one is on the same peak.
        centres = points[[each.centre for each in ranked]]
        distances = np.abs(centres[:, None] - centres).max(-1)
        self._climbers = [each for k, each in enumerate(ranked) if (distances[k, :k] > each.radius).all()]

    def _is_peak(self, centre: int, rows: Array) -> bool:
        """No trial nearby is better. That shows a peak if none is unknown, and if no ridge can lead on between them."""
        trials = self._trials
        unknown = ~np.isfinite(trials.values[rows]) & ~trials.ruled_out[rows]
        if unknown.any() or not len(rows):
            return False
        return (
            self._decisions.free.sum() <= 1
            or bundle.step(trials, self._decisions, centre, _CHECKS[-1]).gain <= self._tolerance
        )
