"""Best responses over the whole feasible set, for the small groups of variables in which a utility may not be concave.

A row that lies within one group is kept. Any other enters by its multiplier, which keeps the bounds valid.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._analysis.groups import MOST_VARIABLES, Groups, are_small, components
from .._analysis.reading import Reading
from .._analysis.search import Answer, Budget, Question, search
from .._analysis.terms import Terms, ranks
from .._analysis.thresholds import edges_of
from .._core import autodiff
from .._core.arrays import Array
from .._core.record.algebra import TooLarge, concatenate
from .._core.record.graph import Form
from .._core.sparse import on_host
from .._core.tensors import WIDE, finite_or_zero, left_axis
from .._core.tolerances import ROUNDINGS
from .code import Code
from .scale import LONGEST

# An open side is searched this far. Solvers of linear programs, too, take a larger number for infinite.
HORIZON = 1e30
# The roundings by which a response is moved off a threshold, until the user's code agrees on its side.
_NUDGES = (0, 1, 3, 9)


@dataclass
class Responses:
    """Per player, `(*batch, n)`, unless another shape is given.

    Attributes:
        searched: `(*batch, D)`, the variables of the groups.
        doubtful: `(*batch, D)`, those in which concavity is not proved, whether searched or not.
        y: the multipliers that were used, with 0 for the rows that were kept.
        covered: outside the groups, the utility and the priced rows are concave.
        upper, lower: bounds on what the groups can gain, with their share of the rows' prices.
        rounding: the part of `upper` that the rounding of the utility explains.
        point: `(*batch, D)`, the best one, which the user's code has not yet judged.
        inward: `(*batch, D)`, the signs of a move from it that stays on the same side of its thresholds.
        bent: the utility was seen to curve up or to jump.
        unattained: its supremum lies on a threshold, on the side on which it is not reached.
    """

    searched: Tensor
    doubtful: Tensor
    y: Tensor
    covered: Tensor
    upper: Tensor
    lower: Tensor
    rounding: Tensor
    point: Tensor
    inward: Tensor
    bent: Tensor
    unattained: Tensor


def negligible_gains(code: Code) -> Tensor:
    """`(*batch, n)`: the rule's allowance, less what a length adds to it that may be a mere offset."""
    profile = code.profile
    scale = profile.scale
    near = profile.levels.bend * scale.near_slopes * scale.lengths.clamp_max(LONGEST)
    storing = ROUNDINGS * profile.stored_eps * (profile.field * profile.x).abs()
    return profile.layout.total(finite_or_zero(near + storing)).minimum(profile.tolerance.gains)


def global_responses(
    code: Code, y: Tensor, active: Tensor, negligible: Tensor, gap: float, *, everything: bool = False,
    glance: bool = False,
) -> Responses | None:  # fmt: skip
    """For the `active` instances; `None` if no player's code can be searched. Each may gain a `negligible` amount.

    With `everything`, the groups in which a utility is concave are searched too. A `glance` only looks for better
    responses. Otherwise an instance is searched only if all its doubtful variables can be, and so a bound may follow.
    """
    if code.utilities is None or code.profile.game.precise_dtype != WIDE:
        return None
    try:
        with np.errstate(all="ignore"):
            return _Responder(code, y, active, glance).respond(negligible, gap, everything)
    except TooLarge:
        return None


class _Responder:
    def __init__(self, code: Code, y: Tensor, active: Tensor, glance: bool) -> None:
        self.code = code
        self.budget = Budget(code.profile.game.proof_budget, thorough=not glance)
        deviation = code.deviation
        self.y = deviation.region.signed(finite_or_zero(y)).expand(*deviation.origin.shape[:-1], -1)
        self.row_facts = code.rows(self.y != 0)
        self.wanted = np.repeat(on_host(active).ravel(), deviation.layout.players) & code.readable

    def _own_rows(self) -> tuple[Form, Array]:
        """The rows that were read and that one player moves alone, and their places among all rows."""
        code, deviation = self.code, self.code.deviation
        rows = code.record(lambda b: deviation.region.values(deviation.from_profile(b))) if self.y.numel() else None
        if rows is None:
            return Form.constant(np.zeros(0)).expand((0,)), np.zeros(0, np.int64)
        rows = rows.expand(tuple(self.y.shape)).map(np.ravel)
        reading = code.reading(rows)
        owner = reading.graph.common_label(code.owners[reading.graph.variables])[reading.outputs.node]
        (places,) = ((owner >= 0) & self.wanted[owner] & ~reading.unread[0]).nonzero()
        return rows[places], places

    def respond(self, negligible: Tensor, gap: float, everything: bool) -> Responses | None:
        code = self.code
        assert code.utilities is not None and code.recorded is not None
        if not self.wanted.any():
            return None
        rows, places = self._own_rows()
        (owners,) = self.wanted.nonzero()
        reading = code.utilities
        if len(places) or len(owners) < code.count:
            reading = code.reading(concatenate([code.recorded[owners], rows]))
        graph, rows = reading.graph, reading.outputs[len(owners) :]
        terms = reading.expansion.terms(reading.outputs[: len(owners)])
        curved = terms[reading.degrees[terms.node] > 1]
        doubted = curved.node[~curved.are_concave(reading.shapes) & ~code.concave[owners[curved.output]]]
        bent_rows = ~on_host(self.row_facts.concave).ravel()[places]
        doubtful = graph.below(np.concatenate([doubted, rows.node[bent_rows]]))[graph.inputs]
        if not (doubtful | everything).any():
            return None

        labels = _labels(reading, curved.node, rows.node, doubtful | everything)
        if self.budget.thorough:
            players = code.profile.layout.players
            instance = code.owners[graph.variables] // players
            open_ended = ~self.wanted.reshape(-1, players).all(1)
            open_ended[instance[doubtful & (labels < 0)]] = True
            labels[open_ended[instance]] = -1
        home = graph.common_label(labels + 1)
        kept = np.zeros(self.y.numel(), bool)
        kept[places] = home[rows.node] > 0
        y = self.y.masked_fill(torch.as_tensor(kept, device=self.y.device).reshape(self.y.shape), 0)
        found = self._unsearched(y, self._spread(reading, doubtful), self._spread(reading, labels >= 0))
        if (labels >= 0).any():
            equality = on_host(code.deviation.region.equality.expand_as(y)).ravel()[places]
            groups = Groups.of(graph, labels, self._with_prices(reading, terms, y), rows, equality)
            question = self._question(groups, negligible)
            self._enter(found, groups, search(groups, question, self.budget, gap))
        return found

    def _spread(self, reading: Reading, flags: Array) -> Tensor:
        found = np.zeros(len(self.code.origin), bool)
        found[reading.graph.variables] = flags
        return self.code.by_variable(found)

    def _unsearched(self, y: Tensor, doubtful: Tensor, searched: Tensor) -> Responses:
        code, deviation = self.code, self.code.deviation
        # A concave row lies below its tangent. At a kink, the groups and the rest might each take another.
        priced = ((y == 0) | self.row_facts.smooth).all(-1, keepdim=deviation.joint)
        covered = code.by_player(self.wanted) & (deviation.layout.total(doubtful & ~searched) == 0) & priced
        x = code.profile.x
        upper, lower, rounding = x.new_zeros(3, *covered.shape)
        bent, unattained = covered.new_zeros(2, *covered.shape)
        return Responses(
            searched, doubtful, y, covered, upper, lower, rounding, x, torch.zeros_like(x), bent, unattained
        )

    def _with_prices(self, reading: Reading, terms: Terms, y: Tensor) -> Terms:
        if not y.any():
            return terms
        deviation, graph = self.code.deviation, reading.graph
        force = self.code.flat(deviation.to_profile(deviation.region.force(deviation.origin, y)))[graph.variables]
        nodes = np.concatenate([terms.node, np.arange(1, graph.inputs.stop)])
        return Terms(np.zeros_like(nodes), nodes, np.concatenate([terms.weight, force]))

    def _question(self, groups: Groups, negligible: Tensor) -> Question:
        code, members, profile = self.code, groups.members, self.code.profile
        real, owner = members >= 0, code.owners[members[:, 0]]
        origin = code.origin[members] * real
        lower = np.maximum(code.box.lo[members] * real, np.minimum(origin, -HORIZON))
        upper = np.minimum(code.box.hi[members] * real, np.maximum(origin, HORIZON))
        lower, upper = np.where(real, lower, 0), np.where(real, upper, 0)
        lengths = np.maximum(code.flat(profile.scale.lengths)[members], np.abs(origin))
        lengths = np.where(lengths > 0, lengths, 1)
        # Half is left for the gain that storing the profile costs, and for the other variables.
        share = 1 / (2 * np.bincount(owner)[owner])
        allowed, most = (on_host(values).ravel()[owner] for values in (negligible, profile.tolerance.bends))
        return Question(origin, lower, upper, lengths, allowed * share, most * share)

    def _enter(self, found: Responses, groups: Groups, answer: Answer) -> None:
        code, real = self.code, groups.members >= 0
        owner = code.owners[groups.members[:, 0]]
        edges = edges_of(groups, answer, code.profile.stored_eps)

        def totals(values: Array) -> Tensor:
            return code.by_player(np.bincount(owner, values, code.count))

        def placed(values: Array, elsewhere: Array) -> Tensor:
            elsewhere[groups.members[real]] = values[real]
            return code.by_variable(elsewhere)

        found.upper = totals(answer.upper)
        found.lower = totals(answer.lower)
        found.rounding = totals(answer.rounding)
        found.point = placed(answer.point, code.origin.copy())
        found.inward = placed(edges.inward, np.zeros(len(code.origin)))
        found.bent = totals(answer.bent) > 0
        found.unattained = totals(edges.unattained) > 0


def _labels(reading: Reading, curved: Array, rows: Array, doubtful: Array) -> Array:
    """Each variable's group, or -1. Rows tie groups together as long as these stay small."""
    labels = components(reading.graph, curved)
    if len(rows):
        tied = components(reading.graph, np.concatenate([curved, rows]))
        labels = np.where(are_small(tied), tied + labels.max() + 1, labels)
    return np.where(are_small(labels) & (np.bincount(labels, doubtful)[labels] > 0), labels, -1)


def stored_response(code: Code, found: Responses, elsewhere: Tensor) -> Tensor:
    """`found.point` in the game's dtype, on the right side of its thresholds; `elsewhere` for other variables."""
    profile, layout = code.profile, code.profile.layout
    point = torch.where(found.searched, found.point, elsewhere).to(profile.a.dtype)
    if not found.inward.any():
        return point.to(WIDE)
    unit = (profile.stored_eps * point.abs()).clamp_min(torch.finfo(torch.float32).tiny) * found.inward.to(point)
    points = profile.region.clamp(
        (point + left_axis(point.new_tensor(_NUDGES)[:, None], point.ndim - 1) * unit).to(WIDE)
    )
    gains = autodiff.or_nan(profile.regrets, points, layout.players).nan_to_num(-torch.inf)
    enough = gains >= gains.amax(0) - profile.tolerance.bends - ROUNDINGS * layout.total((profile.field * unit).abs())
    if profile.a.dtype != WIDE:
        # The user runs the code in float32, where a threshold may lie one number further.
        narrow = points.to(profile.a.dtype)
        native = profile.game.payoffs.deviations(profile.a.expand_as(narrow), narrow)
        enough &= native >= native.amax(0) - ROUNDINGS * profile.stored_eps * native.abs() - profile.tolerance.bends
    first = layout.spread(enough.to(torch.uint8).argmax(0))
    return points.gather(0, first.unsqueeze(0))[0]


def few_doubtful(code: Code, found: Responses, asked: Tensor) -> Array:
    """A mask of as many variables of each `asked` player as one search can take: first those that the groups moved."""
    moved = code.flat(found.point != code.profile.x)
    (index,) = (code.flat(found.doubtful) & on_host(asked).ravel()[code.owners]).nonzero()
    index = index[np.argsort(~moved[index], kind="stable")]
    live = np.zeros(len(code.origin), bool)
    live[index[ranks(code.owners[index]) < MOST_VARIABLES]] = True
    return live
