"""A primal-dual interior-point method for one game with dense matrices, which need not be concave.

Two things take it from afar to a local equilibrium, though a game has no objective to search along.

- Where a player's own block of the Newton matrix is not positive definite, a multiple of their curvatures is added,
  as IPOPT does (Wächter and Biegler 2006). The step then leaves a saddle, and does not seek it.
- A step is shortened until the linearisation has foretold the slopes and the rows at its end.

`active_newton` finishes, which puts the variables exactly on their bounds.
"""

from dataclasses import dataclass

import numpy as np

from .._core import deadline
from .._core.arrays import Array, is_definite, solved
from .._lowered.linearised import Linearised
from .active_newton import Outcome, Problem, active_newton

import os
_FIRST_BARRIER = float(os.environ.get("FB", 0.1))
_TRUST = float(os.environ.get("TR", 1.0))
_FINISH = float(os.environ.get("FI", 1e-2))
_SIG = float(os.environ.get("SG", 0.1))
_TO_BOUNDARY = 0.99
_INSIDE = 0.05
_FIRST_SHIFT, _SHIFT_GROWTH, _SHIFTS = 1e-2, float(os.environ.get("GR", 3)), 30
_HALVINGS = 12
_FINISHING_STEPS = 8
_STIFF = 1e8


def interior_newton(problem: Problem, x: Array, max_steps: int) -> Outcome:
    lower, upper, equality = problem.lower, problem.upper, problem.equality
    size = len(x)
    fixed = lower >= upper
    (low,) = (np.isfinite(lower) & ~fixed).nonzero()
    (high,) = (np.isfinite(upper) & ~fixed).nonzero()
    (rows,) = (~equality).nonzero()
    (exact,) = equality.nonzero()
    bounded, signs = np.concatenate([low, high]), np.repeat([1.0, -1.0], [len(low), len(high)])
    limits, sides = np.concatenate([lower[low], upper[high]]), len(bounded)
    lengths = np.minimum(upper - lower, np.maximum(np.abs(x), np.where(np.isfinite(upper - lower), upper - lower, np.abs(x).max() or 1)))
    x = np.minimum(np.maximum(x, lower + _INSIDE * lengths), upper - _INSIDE * lengths)
    lengths[fixed] = 1
    y = np.zeros(len(equality))
    point = problem.linearised(x, y)
    curvature = np.maximum(np.abs(point.M.diagonal()), np.abs(point.slopes) / lengths)
    curvature = np.where(curvature > 0, curvature, ((curvature * lengths**2).mean() or 1) / lengths**2)
    give = np.square(point.A) @ (1 / curvature)
    give = np.where(give > 0, give, np.square(point.values) / (curvature * lengths**2).mean() + 1e-300)
    lack = np.where(equality, np.abs(point.values), np.maximum(-point.values, 0))
    energy = max((np.square(point.slopes) / curvature).mean(), (np.square(lack) / give).max(initial=0), 1e-4 * (curvature * lengths**2).mean())
    barrier = first = _FIRST_BARRIER * energy
    slack = np.concatenate([signs * (x[bounded] - limits), np.maximum(np.abs(point.values), np.sqrt(barrier * give))[rows]])
    price = barrier / slack
    y[rows] = price[sides:]
    point = problem.linearised(x, y)
    shifts = np.zeros(len(problem.players))
    finish, steps = _FINISH * first, 0
    while steps < max_steps and not deadline.expired():
        steps += 1
        A, P = point.A, point.P
        idle = ~A[rows].any(-1) & (point.values[rows] >= 0)
        missing = np.concatenate([np.zeros(sides), np.where(idle, 0, point.values[rows] - slack[sides:])])
        stiffness = price / slack
        weights = np.zeros(len(y)); weights[rows] = stiffness[sides:]
        weights[exact] = _STIFF / give[exact]
        K = point.M + P.T @ (weights[:, None] * A)
        diagonal = K.reshape(-1)[:: size + 1]
        diagonal += np.bincount(bounded, stiffness[:sides], size) + 1e20 * curvature * fixed
        for i, own in enumerate(problem.players):
            block, shift = K[own, own], 0.0
            for _ in range(_SHIFTS):
                if is_definite(block + np.diag(shift * curvature[own]) if shift else block):
                    break
                shift = shift * _SHIFT_GROWTH or max(shifts[i] / _SHIFT_GROWTH, _FIRST_SHIFT)
            shifts[i] = shift
            diagonal[own] += 2 * shift * curvature[own] + 1e-10 * curvature[own]
        wanted = barrier / slack - stiffness * missing
        aim = np.zeros(len(y)); aim[rows] = wanted[sides:] - price[sides:]
        aim[exact] = -weights[exact] * point.values[exact]
        move = solved(K, -point.slopes + aim @ P + np.bincount(bounded, signs * wanted[:sides], size))
        move[fixed] = 0
        if not np.isfinite(move).all():
            break
        rise = A @ move
        widening = np.concatenate([signs * move[bounded], rise[rows]]) + missing
        repricing = barrier / slack - price - stiffness * widening
        change = aim - weights * rise
        primal = _TO_BOUNDARY / max(_TO_BOUNDARY, (-widening / slack).max(initial=0))
        dual = _TO_BOUNDARY / max(_TO_BOUNDARY, (-repricing / price).max(initial=0))
        pull = point.M @ move
        for _ in range(_HALVINGS):
            trial = problem.linearised(x + primal * move, y + dual * change)
            slope_change = primal * pull - dual * (change @ P)
            error = np.square(trial.slopes - point.slopes - slope_change) @ (1 / curvature)
            miss = np.where(equality, np.abs(trial.values - point.values - primal * rise), np.maximum(np.minimum(point.values + primal * rise, 0) - trial.values, 0))
            error += np.square(miss) @ (1 / give)
            scale = primal**2 * (np.square(move) @ curvature) + np.square(slope_change) @ (1 / curvature)
            if error <= _TRUST**2 * scale + 1e-20 * first:
                break
            primal, dual = primal / 2, dual / 2
        else:
            break
        x, y, point = x + primal * move, y + dual * change, trial
        slack, price = slack + primal * widening, price + dual * repricing
        slack[sides:] = np.maximum(slack[sides:], point.values[rows])
        gap = slack @ price / len(slack) if len(slack) else 0.0
        short = min(primal, dual)
        barrier = min(barrier if short < 0.5 else np.inf, gap * max(_SIG, (1 - short) ** 2)) if short >= 0.5 or True else barrier
        if DEBUG: print(steps, f"{primal:.2f} {dual:.2f} gap {gap/first:.1e} bar {barrier/first:.1e} move {np.square(move) @ curvature/first:.1e} miss {np.abs(missing).max():.1e}", shifts)
        if gap <= finish and np.square(move) @ curvature <= 100*finish and (not shifts.any() or gap <= 1e-6 * first):
            found = active_newton(problem, x, y, _FINISHING_STEPS)
            steps += found.steps
            if found.settled:
                return Outcome(found.x, found.y, steps, True)
            finish /= 100
            if finish < 1e-14 * first:
                break
    return Outcome(x, y, steps, False)
DEBUG = os.environ.get("DBG")
