"""Branch and bound on each group's gain (Hansen and Walster 2004), for all groups at once."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._core import deadline
from .._core.arrays import Array
from .._core.record.intervals import Interval
from .boxes import Boxes
from .groups import MOST_CONDITIONS, Groups
from .jets import channels
from .pieces import Pieces, gains_at
from .terms import ranks

# A group with few open boxes splits them until it has about this many for each variable, as a round costs more than
# a box does.
_BREADTH = 16
# The enclosures of one round, which then stay in a CPU's cache.
_ENTRIES = 2**18
# The share of the stake on the way to another maximum that its rounding may have, if that is to count as a tie.
_TIE = 1e-12
# By default a group gets at most the first number of boxes, times the second for each further variable.
_BOXES, _BOXES_GROWTH = 2000, 6
# And no more than fill so many enclosures of its own, which take about as long as the probes, plus its share of these.
_OWN_WORK, _SHARED_WORK = 3e5, 2e8


@dataclass(frozen=True)
class Budget:
    """`boxes` for each group. Without a number, the work is limited too: to a glance, unless it is to be `thorough`."""

    boxes: int | None = None
    thorough: bool = True

    def for_each(self, groups: Groups, total: int) -> int:
        """These groups are some of a `total`."""
        if self.boxes is not None:
            return self.boxes if self.thorough else min(self.boxes, Budget(None, False).for_each(groups, total))
        work = _OWN_WORK + self.thorough * _SHARED_WORK / total
        each_box = groups.graph.size / len(groups) * channels(groups.width, 2)
        return min(_BOXES * _BOXES_GROWTH ** (groups.width - 1), max(int(work / each_box), _BREADTH**2))


@dataclass
class Question:
    """How much can each group gain over `origin`, within `lower` and `upper`? These have shape `(groups, width)`.

    Attributes:
        lengths: the size of each variable.
        negligible: a gain that need not be told from none.
        most_rounding: the most that the objective's rounding may add to that.
    """

    origin: Array
    lower: Array
    upper: Array
    lengths: Array
    negligible: Array
    most_rounding: Array

    def take(self, index: Array, width: int) -> "Question":
        parts = (getattr(self, field.name)[index] for field in fields(self))
        return Question(*(part[:, :width] if part.ndim > 1 else part for part in parts))


@dataclass
class Answer:
    """One row for each group.

    Attributes:
        upper, lower: a bound on the gain, and the gain of `point`, whose switches have `levels`.
        rounding: the part of the bound that the objective's rounding explains.
        bent: the objective was seen to curve up.
    """

    upper: Array
    lower: Array
    point: Array
    levels: Interval
    rounding: Array
    bent: Array

    def put(self, index: Any, part: "Answer") -> None:
        """A part may have fewer variables and switches."""
        for name in ("upper", "lower", "rounding", "bent"):
            getattr(self, name)[index] = getattr(part, name)
        self.point[index, : part.point.shape[1]] = part.point
        self.levels[index, : part.levels.lo.shape[1]] = part.levels


def search(groups: Groups, question: Question, budget: Budget, gap: float, total: int | None = None) -> Answer:
    """A gain that is found is bounded to within the share `gap`. The groups may be some of a `total`."""
    count, switches = len(groups), groups.switches
    # At a kink either level will do.
    open_levels = switches.at_kink | (switches.node == 0)
    taken = Interval(np.where(open_levels, -np.inf, switches.taken), np.where(open_levels, np.inf, switches.taken))
    upper, lower, rounding = np.zeros((3, count))
    answer = Answer(upper, lower, question.origin.copy(), taken, rounding, np.zeros(count, bool))
    sizes = (groups.members >= 0).sum(1)
    conditions = np.maximum((switches.node != 0).sum(1), (groups.rows.node != 0).sum(1))
    if deadline.expired() or conditions.min() > MOST_CONDITIONS:
        answer.upper[:] = np.inf
        return answer
    kinds = np.where(conditions > MOST_CONDITIONS, 0, sizes)
    entries = groups.graph.size * channels(groups.width, 2) * 2 * _BREADTH * groups.width
    if count == 1 or (entries <= _ENTRIES and (kinds == kinds[0]).all()):
        _Search(groups, question, answer, gap).run(budget.for_each(groups, total or count))
        return answer
    first = kinds == kinds[0] if (kinds != kinds[0]).any() else np.arange(count) < count // 2
    for index in (np.flatnonzero(first), np.flatnonzero(~first)):
        part = groups.take(index)
        answer.put(index, search(part, question.take(index, part.width), budget, gap, total or count))
    return answer


class _Search:
    def __init__(self, groups: Groups, question: Question, answer: Answer, gap: float) -> None:
        self._groups = groups
        self._question = question
        self._answer = answer
        self._gap = gap
        everyone = np.arange(len(groups))
        at_origin = groups.evaluate(everyone, Interval(question.origin, question.origin), answer.levels, 0)
        self._base = at_origin.values(groups.objective[:, None])[:, 0]
        # A gain is a difference of two such values.
        answer.rounding = np.minimum(2 * (self._base.hi - self._base.lo), question.most_rounding)
        self._defined = np.isfinite(self._base.hi - self._base.lo) & ~at_origin.is_undefined(groups.objective[:, None])

    def run(self, budget: int) -> None:
        groups, question, answer = self._groups, self._question, self._answer
        free = np.full(answer.levels.lo.shape, np.inf)
        ones = np.ones_like(question.origin)
        boxes = Boxes(np.arange(len(groups)), question.lower, question.upper, -free, free, np.inf * ones[:, 0], ones)
        boxes = self._without(boxes, ~self._defined)
        # Thresholds come first, or each would be sought in many boxes.
        boxes = boxes if free.size else self._split(boxes, min(budget, _BREADTH * groups.width))
        spent = np.zeros(len(groups), np.int64)
        most_lanes = max(_BREADTH * groups.width, _ENTRIES // (2 * groups.graph.size * channels(groups.width, 2)))
        while len(boxes) and not deadline.expired():
            boxes = boxes[np.argsort(-boxes.bound, kind="stable")]
            now = ranks(boxes.group) < np.minimum(most_lanes, budget - spent[boxes.group])
            spent += np.bincount(boxes.group[now], minlength=len(groups))
            boxes = Boxes.joined(self._examine(boxes[now]), boxes[~now]) if now.any() else boxes
            boxes = self._without(boxes, (boxes.bound <= self._enough[boxes.group]) | (spent[boxes.group] >= budget))
        self._without(boxes, np.ones(len(boxes), bool))
        answer.upper = np.maximum(answer.upper, answer.lower)

    @property
    def _enough(self) -> Array:
        return self._answer.lower * (1 + self._gap) + self._question.negligible + self._answer.rounding

    def _without(self, boxes: Boxes, closed: Array) -> Boxes:
        np.maximum.at(self._answer.upper, boxes.group[closed], boxes.bound[closed])
        return boxes[~closed]

    def _examine(self, boxes: Boxes) -> Boxes:
        """Bounds these boxes, and returns the parts of those that stay open."""
        group, answer = boxes.group, self._answer
        middle = boxes.middle(self._question.origin[group], self._question.lengths[group])
        # Around the best point, only an expansion from that point is sharp enough.
        best = answer.point[group]
        nearest = np.minimum(np.maximum(best, boxes.lo), boxes.hi)
        near = (np.abs(nearest - best) <= (boxes.hi - boxes.lo) / 2).all(1, keepdims=True)
        centres = np.where(near, nearest, middle)
        pieces = Pieces(self._groups, boxes, centres, self._base[group])
        answer.bent[group[pieces.bent]] = True
        if pieces.tie.any():
            most = _TIE * pieces.stake(self._question.origin[group])
            np.maximum.at(answer.rounding, group, np.minimum(2 * pieces.tie, most))
        self._keep_best(boxes, centres, pieces.found)
        (promising,) = (~pieces.empty & (pieces.bound > self._enough[group])).nonzero()
        if len(promising):
            trials, tried = pieces.trials(promising), boxes[promising]
            self._keep_best(tried, trials, gains_at(self._groups, tried, trials, self._base[tried.group]))

        boxes = replace(boxes, bound=np.where(pieces.empty, -np.inf, pieces.bound), weight=pieces.weight)
        enough = self._enough[group]
        undecided = (pieces.levels.lo < pieces.levels.hi).any(1)
        # No splitting helps where a single point cannot be resolved, as where a term overflows.
        unresolved = (pieces.floor > enough) & (boxes.bound <= 2 * pieces.floor)
        unsplittable = ~((boxes.lo < middle) & (middle < boxes.hi)).any(1)
        closed = (boxes.bound <= enough) | (~undecided & (unresolved | unsplittable))
        self._without(boxes, closed)
        branching = undecided & ~closed
        halving = self._split(boxes[~(undecided | closed)], _BREADTH * self._groups.width)
        if not branching.any():
            return halving
        return Boxes.joined(halving, boxes[branching].branched(self._groups, pieces.levels[branching]))

    def _split(self, boxes: Boxes, breadth: int) -> Boxes:
        """Halves each box once, and again while its group has at most half the `breadth`."""
        done = []
        while len(boxes):
            boxes = boxes.halved(self._question.origin, self._question.lengths)
            enough = 2 * np.bincount(boxes.group)[boxes.group] > breadth
            if enough.any():
                done.append(boxes[enough])
                boxes = boxes[~enough]
        return Boxes.joined(boxes, *done)

    def _keep_best(self, boxes: Boxes, points: Array, gains: Array) -> None:
        answer = self._answer
        (better,) = (gains > answer.lower[boxes.group]).nonzero()
        if len(better):
            better = better[np.argsort(-gains[better], kind="stable")]
            better = better[ranks(boxes.group[better]) == 0]
            group = boxes.group[better]
            answer.lower[group] = gains[better]
            answer.point[group] = points[better]
            answer.levels[group] = boxes.levels[better]
