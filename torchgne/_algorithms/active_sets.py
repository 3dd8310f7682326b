"""Every solution of a small affine game's KKT conditions, by trying each set of active constraints."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch

from .._core import deadline, lazy_scipy
from .._core.arrays import Array, generic, times
from .._lowered.affine import AffineGame
from . import exact_rank
from .listed import Listed

# The most active sets, the most variables and rows together, and the most singular systems that get linear programs.
MOST_SETS, MOST_ORDER, _MOST_PROGRAMS = 200_000, 64, 300
# A system whose condition is beyond the inverse of this counts as singular, and so must be so exactly.
_REGULAR = 1e-10
# The relative error of a solution per unit of its system's condition, and that of a linear program's.
_ERROR, _PROGRAM_ERROR = 1e-14, 1e-7
# The relative distance beyond which two points are surely not meant to be one.
_SAME = 1e-6
# The entries of the systems that are solved at once.
_PIECE = 2**21
# The status by which `linprog` says so.
_INFEASIBLE = 2


@dataclass
class _Conditions:
    """With z = (x, y) and `s = K z + c`: s pushes x against its bounds, and y >= 0 is complementary to s >= 0.

    So each entry of z is on its `lower` bound with s >= 0, on its `upper` one with s <= 0, or between with s = 0.
    """

    K: Array
    c: Array
    lower: Array
    upper: Array
    size: int
    points: list[Array] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    programs: int = 0
    complete: bool = True
    isolated: bool = True

    def table(self) -> Array:
        return np.reshape(self.points, (-1, len(self.c)))

    def knows(self, z: Array, error: float) -> bool:
        """Whether a listed point is `z`. One that only a large error confuses with it leaves the list in doubt."""
        gaps = np.abs(self.table()[:, : self.size] - z[: self.size])
        same = gaps.max(-1) <= error + np.array(self.errors)
        if same.any() and not (gaps <= _SAME * np.maximum(1, np.abs(z[: self.size]))).all(-1).any():
            self.complete = False
        return bool(same.any())

    def add(self, z: Array, error: float) -> None:
        if not self.knows(z, error):
            self.points.append(z)
            self.errors.append(error)


def equilibria(game: AffineGame, rows: Array, moved: Array) -> Listed | None:
    """Multiplier j belongs to the row `rows[j]`, and acts on the variables `moved[j]`. `None` if it is too large."""
    size, anchor, exact = game.q.shape[-1], game.anchor()[0], np.isin(rows, game.equalities)
    A, count = game.A[0, rows], len(rows)
    if size + count > MOST_ORDER:
        return None
    K = np.block([[game.M[0], (A * moved).T], [-A, np.zeros((count, count))]])
    c = np.r_[game.q[0] + game.M[0] @ anchor, game.b[0, rows] - A @ anchor]
    lower = np.r_[game.lower[0] - anchor, np.where(exact, -np.inf, 0)]
    upper = np.r_[game.upper[0] - anchor, np.full(count, np.inf)]
    left, right = _equilibrated(K, c, np.where(np.isfinite(upper - lower), upper - lower, 0))
    conditions = _Conditions(left[:, None] * K * right, left * c, lower / right, upper / right, size)
    sides = _sides(conditions)
    if sides is None or not np.isfinite(K.sum() + c.sum()):
        return None
    for first in range(0, len(sides), step := _PIECE // len(c) ** 2):
        _try(conditions, sides[first : first + step])
        if deadline.expired():
            return None
    x, y = np.split(conditions.table() * right, [size], 1)
    # The anchor's rounding must not take a variable off its bound.
    x = np.where(x <= lower[:size], game.lower, np.where(x >= upper[:size], game.upper, anchor + x))
    return Listed(x, conditions.isolated, conditions.complete, y)


def _equilibrated(K: Array, c: Array, widths: Array) -> tuple[Array, Array]:
    """Factors for the rows and columns that bring the entries, `c` and the known `widths` nearest 1 in logarithm.

    Unlike scaling by the largest entries, this least-squares fit does not depend on the units (Curtis and Reid 1972).
    """
    order = len(c)
    table = np.block([[K, c[:, None]], [np.diag(np.where(widths > 0, 1 / widths, 0)), (widths > 0)[:, None]]])
    rows, columns = table.nonzero()
    design = np.hstack([np.eye(2 * order)[rows], np.eye(order + 1, order)[columns]])
    logs = np.linalg.lstsq(design.T @ design, -design.T @ np.log2(np.abs(table[rows, columns])), rcond=None)[0]
    # Powers of 2 add no rounding.
    factors = np.exp2(logs.round())
    return factors[:order], factors[2 * order :]


def _sides(conditions: _Conditions) -> Array | None:
    """Per set and entry of z: -1 on the lower bound, 1 on the upper, and 0 between.

    Multipliers can be chosen on independent rows (Carathéodory), so at most as many need one as variables are free.
    """
    size, lower, upper = conditions.size, conditions.lower, conditions.upper
    choices = [
        [0] + [-1] * (low > -np.inf) + [1] * (high < np.inf) for low, high in zip(lower[:size].tolist(), upper.tolist())
    ]
    if math.prod(map(len, choices)) > MOST_SETS:
        return None
    variables, (inequalities,) = np.array(list(itertools.product(*choices)), np.int8), (lower[size:] == 0).nonzero()
    free = (variables == 0).sum(-1)
    if sum(int((free >= tight).sum()) * math.comb(len(inequalities), tight) for tight in range(size + 1)) > MOST_SETS:
        return None

    def sets() -> Iterator[Array]:
        for tight in range(min(size, len(inequalities)) + 1):
            chosen = np.array(list(itertools.combinations(inequalities, tight)), int)
            rows, enough = np.tile(-(lower[size:] == 0).astype(np.int8), (len(chosen), 1)), variables[free >= tight]
            np.put_along_axis(rows, chosen, 0, 1)
            yield np.hstack([enough.repeat(len(rows), 0), np.tile(rows, (len(enough), 1))])

    return np.vstack(list(sets()))


def _systems(K: Array, held: Array) -> Array:
    """Per set, `K` with the identity in the rows and columns of the entries that are `held`."""
    return np.where(held[..., None] | held[:, None], np.eye(len(K), dtype=K.dtype), K)


def _try(conditions: _Conditions, sides: Array) -> None:
    K, c, held = conditions.K, conditions.c, sides != 0
    bounds = np.where(sides > 0, conditions.upper, np.where(sides < 0, conditions.lower, 0))
    systems = _systems(K, held)
    targets, sizes = np.where(held, bounds, -c - bounds @ K.T), (np.abs(c) + np.abs(bounds) @ np.abs(K).T) * ~held
    inverses = torch.linalg.inv_ex(torch.from_numpy(systems)).inverse.numpy()
    condition = np.abs(systems).sum(-1).max(-1) * np.abs(inverses).sum(-1).max(-1)
    z, regular = np.where(held, bounds, times(inverses, targets)), condition < 1 / _REGULAR
    errors = _ERROR * len(c) * times(np.abs(inverses), sizes + times(np.abs(systems), np.abs(z)) * ~held)
    errors = errors.max(-1, keepdims=True) * ~held
    slack, noise = z @ K.T + c, (errors + _ERROR * np.abs(z)) @ np.abs(K).T + _ERROR * np.abs(c)
    fits = (z >= conditions.lower - errors) & (z <= conditions.upper + errors) & (sides * slack <= noise)
    for k in np.nonzero(regular & fits.all(-1))[0]:
        conditions.add(z[k], errors[k].max())
    if not regular.all() and conditions.programs <= _MOST_PROGRAMS:
        _try_irregular(conditions, *(data[~regular] for data in (sides, systems, targets, sizes)))


def _try_irregular(conditions: _Conditions, sides: Array, systems: Array, targets: Array, sizes: Array) -> None:
    U, values, V = np.linalg.svd(systems)
    null, parts = values <= _REGULAR * values[:, :1], times(U.swapaxes(1, 2), targets)
    null[:, -1] = True
    contradiction = np.abs(parts * null).max(-1)
    # The held entries are no unknowns, and so their bounds must not excuse a contradiction.
    solvable = contradiction <= _REGULAR * sizes.max(-1) + _ERROR * np.abs(parts).max(-1)
    if conditions.complete:
        # A system that is only nearly singular has a solution that rounding hides, if need be far away.
        reach = _reach(conditions)
        doubtful = solvable | (contradiction <= reach * (values * null).max(-1)) | (not np.isfinite(reach))
        exact = _systems(exact_rank.residues(conditions.K), sides[doubtful] != 0)
        conditions.complete = bool((exact_rank.ranks(exact) == (~null[doubtful]).sum(-1)).all())
    for k in solvable.nonzero()[0]:
        if conditions.programs > _MOST_PROGRAMS or deadline.expired():
            conditions.complete = False
            return
        _try_singular(conditions, sides[k], (parts[k] / values[k])[~null[k]] @ V[k, ~null[k]], V[k, null[k]].T)


def _reach(conditions: _Conditions) -> float:
    """A generous bound on the length of a solution, and so of its multipliers: infinite where the set is open."""
    widths = (conditions.upper - conditions.lower)[: conditions.size]
    return float(np.linalg.norm(widths) + 1) / _SAME


def _try_singular(conditions: _Conditions, side: Array, z: Array, null: Array) -> None:
    """The solutions are `z + null t`. Two linear programs find the ends of those that fit, in a generic direction."""
    K, size, error = conditions.K, conditions.size, _PROGRAM_ERROR * max(1, np.abs(z).max())
    null = null * (np.abs(null) > _REGULAR)
    if not null[:size].any() and conditions.knows(z, error):
        return
    rows = np.vstack([null, -null, side[:, None] * (K @ null)])
    limits = np.r_[conditions.upper - z, z - conditions.lower, -side * (K @ z + conditions.c)]
    movable = np.abs(rows).max(-1) > _REGULAR
    if (limits[~movable] < -error).any():
        return
    conditions.programs += 1
    conditions.complete &= conditions.programs <= _MOST_PROGRAMS
    used, direction = movable & np.isfinite(limits), generic(size) @ null[:size]
    ends = []
    for sign in (0, 1, -1):
        result = lazy_scipy.linprog(sign * direction, rows[used], limits[used], bounds=(None, None))
        if result.success:
            ends.append(z + null @ result.x)
        elif sign == 0:
            conditions.complete &= result.status == _INFEASIBLE
            return
        else:
            conditions.isolated = False
    conditions.isolated &= bool(np.ptp(np.array(ends)[:, :size], 0).max() <= error)
    for end in ends[1:] or ends:
        conditions.add(end, error)
