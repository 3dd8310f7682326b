"""Where a point lies on a switch's threshold, and whether a function jumps there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array, generic
from .._core.record.graph import SWITCHES, Form, Graph, Kind
from .._core.record.intervals import Interval, outward
from .._core.tolerances import ROUNDINGS
from .composition import levels_of
from .groups import Groups
from .jets import Inputs, Jets
from .search import Answer
from .terms import ranks

# The points between which a threshold is sought, and the steps towards it.
_SAMPLES, _STEPS = 24, 10
# The switches of one output that are looked at. All further ones count as jumps.
_MOST_LOOKED_AT = 512
# A step below this share of the change along the way is what is left of the search's error.
_CONTINUOUS = 1e-7


def _at_points(graph: Graph, points: Array, levels: Interval | None = None, places: Array | None = None) -> Interval:
    """Each node's values `(nodes, lanes)`."""
    return Jets(graph, Inputs(Interval(points, points), levels=levels, places=places), 0).data[0]


def ranges_on(graph: Graph, box: Interval) -> Callable[[Form], Interval]:
    """Gives the values that a form takes on a `box` of the graph's variables, with the rounding of its offset."""
    with np.errstate(all="ignore"):
        values = Jets(graph, Inputs(box[:, None]), 0).data[0, :, 0]

    def of(form: Form) -> Interval:
        with np.errstate(all="ignore"):
            return values[form.node].scaled(form.scale) + outward(form.offset, form.offset, ROUNDINGS)

    return of


def switches_in(graph: Graph, box: Interval, *, kinks: bool) -> Array:
    """The switches that have a threshold in the box."""
    layers = [layer for layer in graph.of_kind(*SWITCHES) if kinks or not layer.at_kink]
    found = [np.zeros(0, np.int64)]
    if layers:
        ranges = ranges_on(graph, box)
        for layer in layers:
            levels = levels_of(layer, ranges(layer.args[0]))
            found.append(layer.first + np.flatnonzero(levels.lo < levels.hi))
    return np.concatenate(found)


@dataclass
class Edges:
    """For each group's best point.

    Attributes:
        inward: `(groups, width)`, the signs of a move that takes it off its thresholds, to the side that it counts on.
        unattained: it is as near as it can be to a threshold on which the objective is lower, and would go nearer.
    """

    inward: Array
    unattained: Array


def edges_of(groups: Groups, answer: Answer, eps: float) -> Edges:
    switches, everyone = groups.switches, np.arange(len(groups))
    if not (~switches.at_kink & (switches.node != 0)).any():
        return Edges(np.zeros_like(answer.point), np.zeros(len(groups), bool))
    point, objective = Interval(answer.point, answer.point), groups.objective[:, None]
    here = groups.evaluate(everyone, point, answer.levels, 1)
    level = here.levels(switches.node).hi
    normals = here.derivatives(switches.argument).middle.transpose(1, 2, 0)
    height = here.values(switches.argument).middle + switches.shift - level
    near = ROUNDINGS * eps * (np.abs(normals) * np.abs(answer.point)[:, None, :]).sum(2) + np.finfo(np.float32).tiny
    counts = ~switches.at_kink & normals.any(2)
    is_step = switches.shift == 1
    closed_side = counts & (np.abs(height) <= near) & ~(is_step & (level == 0))
    # Adding the shift would round a tiny argument away.
    room = np.where(is_step, -here.values(switches.argument).middle, 1 - height)
    open_side = counts & (np.abs(room) <= near) & ~(is_step & (level == 1))
    inward = np.sign((np.sign(normals) * (1.0 * closed_side - open_side)[:, :, None]).sum(1))

    beyond = level + open_side
    on_threshold = groups.evaluate(everyone, point, Interval(beyond, beyond), 0).values(objective)[:, 0]
    drops = on_threshold.hi < here.values(objective).lo[:, 0] - answer.rounding
    slopes = here.derivatives(objective)[:, :, 0].scaled(inward.T)
    return Edges(inward, open_side.any(1) & drops & (slopes.lo.sum(0) < 0))


def may_jump(graph: Graph, outputs: Form, owners: Array, switches: Array, box: Interval, point: Array) -> Array:
    """For each output, whether it was not seen to be continuous across each of its `switches`.

    A `where` often joins two pieces without a step, as in a Huber loss. This is a probe, at one point of each
    threshold within the finite `box`. `owners` tells the output of each switch.
    """
    lane = ranks(owners)
    found = np.bincount(owners, minlength=len(outputs.node)) > _MOST_LOOKED_AT
    looked_at = ~found[owners]
    switches, owners, lane = switches[looked_at], owners[looked_at], lane[looked_at]
    if not len(switches):
        return found
    samples = _samples(box, point)
    sampled = _at_points(graph, samples)
    levels = sampled.hi[switches]
    # The first samples are the nearest, so that the segments are short.
    other = (levels != levels[:, :1]).argmax(1)
    found[owners[other == 0]] = True

    # Each output has variables of its own, and so one lane serves one switch of each.
    variable_owner = np.zeros(graph.size, np.int64)
    variable_owner[outputs.node] = np.arange(len(outputs.node))
    for layer in reversed(graph.layers):
        for argument in layer.args:
            variable_owner[argument.node] = layer.per_entry(variable_owner[layer.nodes])
    variable_owner = variable_owner[graph.inputs]
    chosen = np.zeros((len(outputs.node), lane.max() + 1), np.int64)
    chosen[owners, lane] = other
    ends = np.take_along_axis(samples, chosen[variable_owner], 1)

    argument = Form.of(np.zeros(graph.size, np.int64))
    for layer in graph.of_kind(*SWITCHES):
        argument[layer.nodes] = layer.args[0].shifted(layer.kind is Kind.STEP)
    first, last = levels[:, 0], levels[np.arange(len(other)), other]
    level = np.where(last > first, first + 1, first)
    argument = argument[switches].shifted(-level)

    def points(shares: Array) -> Array:
        table = np.zeros(chosen.shape)
        table[owners, lane] = shares
        return point[:, None] + table[variable_owner] * (ends - point[:, None])

    def misses(values: Interval, lanes: Array | int) -> Array:
        return values.middle[argument.node, lanes] * argument.scale + argument.offset

    # The Illinois method, which is exact at once on a plane.
    shares, values = [np.zeros(len(lane)), np.ones(len(lane))], [misses(sampled, 0), misses(sampled, other)]
    for _ in range(_STEPS):
        share = np.clip(np.nan_to_num(shares[1] - values[1] * (shares[1] - shares[0]) / (values[1] - values[0])), 0, 1)
        share = np.where(values[1] == 0, shares[1], share)
        value = misses(_at_points(graph, points(share)), lane)
        crossed = (value > 0) != (values[1] > 0)
        shares = [np.where(crossed, shares[1], shares[0]), share]
        values = [np.where(crossed, values[1], values[0] / 2), value]

    places = np.full(graph.size, len(switches))
    places[switches] = np.arange(len(switches))
    sides = []
    for forced in (level - 1, level):
        free = np.full((len(switches) + 1, chosen.shape[1]), np.inf)
        held = Interval(-free, free)
        held[np.arange(len(switches)), lane] = Interval(forced, forced)
        sides.append(_at_points(graph, points(shares[1]), held, places)[outputs.node[owners], lane])
    step = np.maximum(sides[0].lo - sides[1].hi, sides[1].lo - sides[0].hi)
    change = np.abs(sampled.middle[outputs.node[owners], other] - sampled.middle[outputs.node[owners], 0])
    found[owners[~(step <= _CONTINUOUS * change)]] = True
    return found


def _samples(box: Interval, point: Array) -> Array:
    """`(variables, samples)`: `point`, then points ever further towards corners, then the box's middle and ends."""
    signs = generic(len(point) * _SAMPLES // 2).reshape(len(point), -1) > 2
    corners = np.where(np.stack([signs, ~signs], 2).reshape(len(point), -1), box.hi[:, None], box.lo[:, None])
    shares = np.minimum(1, 2.0 ** (np.arange(_SAMPLES) // 2 - _SAMPLES // 3))
    towards = point[:, None] + shares * (corners - point[:, None])
    return np.column_stack([point, towards, np.clip(0, box.lo, box.hi), box.middle, box.lo, box.hi])
