"""Newton's method on guessed active sets, for games so small that a whole step is one compiled function.

It is the step of `_algorithms/active_newton.py`, where the method is described. Here one call of it takes about a
microsecond, and that one's array operations would take fifty.
"""

from typing import Any

import numpy as np

from .._core import deadline
from .._core.arrays import Array
from .._core.tolerances import LAST_STEP, RETREAT, SHORTEST_STEP
from .form import GameForm
from .library import Kernel, casadi
from .profile_terms import ProfileTerms

# The most variables and rows together. Building the step takes the cube of this.
MOST_UNKNOWNS = 32
# It takes a variable off a bound of 0 on which a slope is not defined, as that of `x * x**0.8` is not.
SPECK = 1e-100
# A step that ended on a bound has met a pole there if the next would undo less than this share of it.
_POLE = 1e-12
_RUNNING, _SETTLED, _FAILED = 0, 1, -1
# Instances that have ended are dropped from a batch of at least this many.
_LEAST_DROPPED = 64


class SmallNewton:
    def __init__(self, form: GameForm, terms: ProfileTerms) -> None:
        self._size = form.size
        self._step = _step(casadi(), form, terms)

    def solve(self, x: Array, y: Array, given: list[Array], max_steps: int) -> tuple[Array, Array, Array, Array]:
        """The points, their multipliers, the steps, and which settled.

        `given` are the terms' data, the bounds, and the linear rows with their values at 0.
        """
        size = self._size
        # The state is the point, the point before, the multipliers, the steps, and the outcome.
        found = np.concatenate([x, x, y, np.zeros((len(x), 2))], 1)
        index = np.arange(len(x))
        call = self._step.prepared(len(x))
        for held, argument in zip(call.inputs, (found, *given)):
            held[...] = argument
        for _ in range(max_steps):
            call.run()
            state = call.inputs[0][...] = call.outputs[0]
            ended = np.count_nonzero(state[:, -1])
            if ended == len(state) or deadline.expired():
                break
            if 2 * ended > len(state) >= _LEAST_DROPPED:
                found[index] = state
                # Halving keeps to a few sizes, whose buffers are used again.
                kept = np.argsort(state[:, -1] != _RUNNING, kind="stable")[: len(state) // 2]
                index, arguments = index[kept], [held[kept] for held in call.inputs]
                call = self._step.prepared(len(index))
                for held, argument in zip(call.inputs, arguments):
                    held[...] = argument
        found[index] = call.inputs[0]
        return found[:, :size], found[:, 2 * size : -2], found[:, -2].astype(np.int64), found[:, -1] == _SETTLED


def _step(ca: Any, form: GameForm, terms: ProfileTerms) -> Kernel:
    size, count = form.size, len(form.linear)
    linear, curved = (np.flatnonzero(mask).tolist() for mask in (form.linear, form.curved))
    x, before, steps, outcome = terms.x, ca.SX.sym("before", size), ca.SX.sym("steps"), ca.SX.sym("outcome")
    lower, upper = ca.SX.sym("lower", size), ca.SX.sym("upper", size)
    entries, constants = ca.SX.sym("A", len(linear) * size), ca.SX.sym("b", len(linear))
    y, values, A = ca.SX.sym("y", count), ca.SX(count, 1), ca.SX(count, size)
    if linear:
        A[linear, :] = ca.reshape(entries, size, -1).T
        values[linear] = constants + ca.mtimes(A[linear, :], x)
    if curved:
        y[curved], values[curved], A[curved, :] = terms.y, terms.values, terms.A
    P, equality = A if form.felt is None else A * ca.DM(1.0 * form.felt), ca.DM(1.0 * form.equality[:, None])
    M, slopes = terms.M, terms.slopes - (ca.mtimes(P[linear, :].T, y[linear]) if linear else 0)

    curvature = ca.fabs(ca.densify(ca.diag(M)))
    give = ca.densify(ca.mtimes(A * P, 1 / curvature))
    target = x - slopes / curvature
    low, high = target <= lower, target >= upper
    held, bound = ca.logic_or(low, high), ca.if_else(low, lower, upper)
    bound = ca.if_else(ca.logic_and(low, x - lower <= SPECK), x, bound)
    tight = ca.logic_and(ca.logic_or(equality, y * give > values), give > 0)

    kept = ca.vertcat(1 - held, tight)
    whole = ca.blockcat(M, -P.T, A, ca.SX(count, count)) if count else M
    system = ca.mtimes(ca.diag(kept), whole) + ca.diag(1 - kept)
    move = _eliminated(ca, system, ca.if_else(kept, -ca.vertcat(slopes, values), ca.vertcat(bound - x, -y)))
    moved = ca.if_else(held, bound, ca.fmin(ca.fmax(x + move[:size], lower), upper))
    priced = ca.if_else(tight, y + move[size:, 0], 0)
    priced = ca.if_else(equality, priced, ca.fmax(priced, 0))

    sizes = ca.fabs(slopes) + ca.mtimes(ca.fabs(M), ca.fabs(x)) + ca.mtimes(ca.fabs(P).T, ca.fabs(y))
    change = curvature * ca.fabs(move[:size]) + ca.mtimes(ca.fabs(P).T, ca.fabs(move[size:, 0]))
    settled = ca.logic_all(change <= LAST_STEP * sizes + SHORTEST_STEP * curvature)
    if not form.is_affine:
        # Many a slope is wild on a bound. So a variable stops short of it once, before it may land there.
        again = ca.fabs(x - moved) <= ca.fabs(before - moved) / 2
        lands = ca.logic_and(ca.logic_or(moved <= lower, moved >= upper), 1 - ca.logic_or(again, settled))
        moved = ca.if_else(lands, x + RETREAT * (moved - x), moved)
    on_bound = ca.logic_or(x - lower <= SPECK, x >= upper)
    stuck = ca.logic_and(ca.logic_and(on_bound, 1 - held), ca.fabs(target - x) < _POLE * ca.fabs(before - x))
    stuck = ca.logic_and(stuck, slopes != 0)
    defined = ca.sum1(ca.fabs(move)) + ca.sum1(sizes) < np.inf
    taken = ca.logic_and(defined, 1 - ca.logic_any(stuck))
    on_zero = ca.logic_and(x == 0, ca.logic_and(lower == 0, upper > 0))
    instead = ca.if_else(ca.logic_any(on_zero), x + SPECK * on_zero, before + RETREAT * (x - before))

    ending = ca.if_else(taken, _SETTLED * settled, _FAILED * ca.logic_all(instead == x))
    state = ca.vertcat(x, before, y, steps, outcome)
    after = ca.if_else(taken, ca.vertcat(moved, x, priced), ca.vertcat(instead, before, y))
    after = ca.if_else(outcome == _RUNNING, ca.vertcat(after, steps + 1, ending), state)
    return Kernel("step", [state, terms.data, lower, upper, entries, constants], [after])


def _eliminated(ca: Any, matrix: Any, target: Any) -> Any:
    """Without pivoting, which a monotone game does not need. CasADi's own `solve` takes three times the operations."""
    rows = ca.horzcat(matrix, target)
    order = rows.size1()
    for k in range(order - 1):
        rows[k + 1 :, k + 1 :] -= ca.mtimes(rows[k + 1 :, k] / rows[k, k], rows[k, k + 1 :])
    return ca.solve(ca.triu(rows[:, :order]), rows[:, order])
