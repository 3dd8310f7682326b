"""A seeded generator of games that are not concave, and a referee that judges them on grids, with NumPy alone.

A player's utility is a function of their own action and of what they see of their rivals, both `(..., n, d)`. The
referee is told where the features are, so that its grids miss none.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse
import torch

import torchgne as tg
from tests.support.hard import Outcome, data, like
from tests.support.referee import GAIN, VIOLATION
from torchgne import constraints as C

# The searches never go further than this, beyond which every family's utilities only fall.
REACH = 64.0


@dataclass
class Model:
    """Each variable lies in `[0, upper]`. `marks` are values at which a feature lies, and `sums` are such totals of a
    player's two variables. `budget` limits each player's total, and `cap` that of all players' first variables."""

    players: int
    dim: int
    utility: Callable
    upper: float
    marks: list = field(default_factory=list)
    sums: list = field(default_factory=list)
    budget: float = np.inf
    cap: float = np.inf
    route: str = "plain"
    weight: float = 1.0
    featured: list | None = None

    @property
    def small(self):
        return self.featured is None

    def seen(self, x):
        if self.route == "network":
            return self.weight * (np.roll(x, 1, -2) + np.roll(x, -1, -2))
        return self.weight * (x.sum(-2)[..., None, :] - x)

    def values(self, own, seen):
        """-inf where the action is not feasible."""
        with np.errstate(all="ignore"):
            values = np.nan_to_num(self.utility(own, seen + 0 * own, np), nan=-np.inf)
        slack = 1 + 1e-15
        allowed = (own.sum(-1) <= self.budget * slack) & (own[..., 0] + seen[..., 0] <= self.cap * slack)
        return np.where(allowed, values, -np.inf)

    def line(self, points):
        top = min(self.upper, REACH)
        grid = np.r_[np.linspace(0, min(top, 16), points), np.linspace(0, top, points // 8), self.marks]
        return np.unique(grid.clip(0, top))

    def best(self, x, seen, points=4001):
        """Each player's best action on a grid that closes in on its hilltops, and its utility."""
        if self.dim == 2:
            return self._best_in_plane(seen, max(81, points // 25))
        best = x.copy()
        for j in self.featured if self.dim > 1 else [0]:
            points = points if self.small else 401
            own = np.repeat(best[None], len(self.line(points)) + 2, 0)
            own[:-2, :, j] = self.line(points)[:, None]
            own[-2, :, j] = np.clip(self.cap - seen[:, j], 0, min(self.upper, REACH))
            best = self._closed_in(own, seen, np.eye(self.dim)[[j]], 16 / points)
        return best, self.values(best, seen)

    def _best_in_plane(self, seen, points):
        line = self.line(points)
        grid = np.stack(np.meshgrid(line, line), -1).reshape(-1, 1, 2) + 0 * seen
        found = [self._closed_in(grid, seen, np.eye(2), 16 / points)]
        for total in (*self.sums, *[self.budget] * bool(self.budget < np.inf)):
            # Whole multiples of a power of 2 add up exactly.
            first = np.round(np.r_[np.linspace(0, total, 20 * points), self.marks] * 2**20) / 2**20
            edge = np.stack([first, total - first], -1).clip(0, self.upper)[:, None] + 0 * seen
            found.append(self._closed_in(edge, seen, np.array([[1.0, -1.0]]), 2.0**-7))
        found = np.array(found)
        best = found[self.values(found, seen).argmax(0), np.arange(self.players)]
        return best, self.values(best, seen)

    def _closed_in(self, own, seen, directions, step):
        values = self.values(own, seen)
        # The best of each eighth of the points, so that a lower hill with a narrow top is climbed too.
        parts = np.array_split(np.arange(len(own)), 8)
        tops = np.array([own[part[values[part].argmax(0)], np.arange(self.players)] for part in parts])
        shares = np.stack(np.meshgrid(*[np.arange(-4, 5) / 4] * len(directions)), -1).reshape(-1, len(directions))
        moves = (shares[np.argsort(abs(shares).sum(1))] @ directions)[:, None, None, :]
        step = 2.0 ** np.ceil(np.log2(step))
        for _ in range(14):
            near = (tops + step * moves).clip(0, self.upper)
            tops = np.take_along_axis(near, self.values(near, seen).argmax(0)[None, ..., None], 0)[0]
            step /= 4
        return tops[self.values(tops, seen).argmax(0), np.arange(self.players)]

    def gains(self, x, points=4001):
        seen = self.seen(x)
        with np.errstate(all="ignore"):
            return self.best(x, seen, points)[1] - self.utility(x, seen, np)

    def has_equilibrium(self):
        """Whether players who respond in turn come to rest from some start, or two players' responses cross."""
        rng = np.random.default_rng(0)
        for _ in range(12):
            x = rng.uniform(
                0, min(self.upper, 8, self.budget / self.dim, self.cap / self.players), (self.players, self.dim)
            )
            for _ in range(25):
                before = x.copy()
                for player in rng.permutation(self.players):
                    x[player] = self.best(x, self.seen(x), 801)[0][player]
                if abs(x - before).max() < 1e-5:
                    if self.gains(x).max() < 1e-7:
                        return True
                    break
        return self.players == 2 and self.dim == 1 and self._responses_cross()

    def _responses_cross(self):
        def played(first):
            x = np.array([[first], [0.0]])
            x[1] = self.best(x, self.seen(x), 801)[0][1]
            return x, self.best(x, self.seen(x), 801)[0][0, 0] - first

        starts = np.linspace(0, min(self.upper, self.cap, 16), 65)
        signs = np.sign([played(first)[1] for first in starts])
        for index in np.flatnonzero(signs[1:] != signs[:-1]):
            low, high = starts[index : index + 2]
            for _ in range(30):
                middle = (low + high) / 2
                low, high = (middle, high) if np.sign(played(middle)[1]) == signs[index] else (low, middle)
            if self.gains(played(low)[0]).max() < 1e-7:
                return True
        return False


def count(x, xp):
    """A comparison's result as a number. torch would take float32, and round what multiplies it."""
    return x.double() if xp is torch else x


def bell(x, centre, width, xp):
    return xp.exp(-(((x - centre) / width) ** 2))


def sigmoid(x, xp):
    return torch.sigmoid(x) if xp is torch else 1 / (1 + np.exp(-x))


def feature(rng):
    """A term of one variable that is not concave, and the values at which something happens."""
    place, size, width = data(rng, 1, 7), data(rng, 0.1, 5), 2.0 ** rng.integers(-10, 2)
    tiers = np.sort(data(rng, 1, 8, 3))

    def tier(x, xp):
        below = torch.bucketize(x.contiguous(), like(x, tiers)) if xp is torch else np.searchsorted(tiers, x)
        return -size / 2 * like(x, np.array([0.0, 1, 3, 4]))[below]

    forms = {
        "bump": (lambda x, xp: size * bell(x, place, width, xp), [place]),
        "S-shape": (lambda x, xp: size * sigmoid((x - place) / width, xp), place + width * np.arange(16)),
        "wave": (lambda x, xp: size / 4 * xp.sin(x * place), []),
        "bonus": (lambda x, xp: size * count(x >= place, xp), [place]),
        "tax": (lambda x, xp: xp.where(x > place, -size - x / 4, 0 * x), [place]),
        "window": (lambda x, xp: size * count((x >= place) & (x <= place + width), xp), [place, place + width]),
        "fixed cost": (lambda x, xp: -3 * size * count(x > 0, xp), []),
        "trucks": (lambda x, xp: -size / 2 * xp.ceil(x), list(range(17))),
        "tiers": (tier, tiers),
        "discount": (lambda x, xp: size / 2 * xp.maximum(x - place, 0 * x), [place]),
    }
    name = list(forms)[rng.integers(len(forms))]
    return name, forms[name][0], list(forms[name][1])


def cournot(rng, n):
    demand = data(rng, 9, 13, n)
    return lambda q, others: q * (like(q, demand) - q - others)


def _upper(rng):
    return rng.choice([10, 16, 1024, np.inf])


def firms(rng):
    """Cournot firms with one or two features, of which some may concern only one firm."""
    n = rng.integers(2, 4)
    profit, (name, first, marks), (_, second, more) = cournot(rng, n), feature(rng), feature(rng)
    shares = (rng.random((2, n)) < [[0.85], [0.25]]) * 1.0

    def utility(own, seen, xp):
        q = own[..., 0]
        return profit(q, seen[..., 0]) + like(q, shares[0]) * first(q, xp) + like(q, shares[1]) * second(q, xp)

    cap = data(rng, 5, 9) if rng.random() < 0.1 else np.inf
    return name, Model(n, 1, utility, _upper(rng), marks + more, cap=cap)


def prices(rng):
    """Logit demand for one or two products a firm, perhaps with a niche of buyers who mind prices less."""
    n, d = rng.integers(2, 4), rng.integers(1, 3)
    cost, appeal, niche = data(rng, 0.5, 2, n, d), data(rng, 1, 4), rng.choice([0, 1 / 16, 1 / 8])

    def utility(own, seen, xp):
        # What a firm sees is the sum of its rivals' prices.
        def shares(slope):
            mine, theirs = (xp.exp(appeal - slope * p) for p in (own, seen / (n - 1)))
            return mine / (1 + (mine + (n - 1) * theirs).sum(-1)[..., None])

        return ((own - like(own, cost)) * ((1 - niche) * shares(1.5) + niche * shares(0.25))).sum(-1)

    return "logit", Model(n, d, utility, rng.choice([16, 32, np.inf] if d == 1 else [16, 32]))


def contest(rng):
    prize, power = data(rng, 6, 12, 2), rng.choice([1.25, 1.5, 1.75, 2.5])

    def utility(own, seen, xp):
        effort, rival = own[..., 0] ** power, seen[..., 0] ** power
        return like(effort, prize) * effort / (effort + rival + 1 / 64) - own[..., 0]

    return "contest", Model(2, 1, utility, _upper(rng))


def two_choices(rng):
    """Each firm chooses an output and an effort, on which one feature depends, perhaps under a budget."""
    profit, size, width = cournot(rng, 2), data(rng, 0.5, 6), 2.0 ** rng.integers(-6, 1)
    output, effort, total = data(rng, 2, 5), data(rng, 0.5, 3), data(rng, 4, 7)
    forms = {
        "corner": lambda q, s, xp: size * count((q <= output) & (s >= effort), xp),
        "slant": lambda q, s, xp: size * count(q + s >= total, xp),
        "spot": lambda q, s, xp: size * bell(q, output, width, xp) * bell(s, effort, width, xp),
        "synergy": lambda q, s, xp: size * xp.tanh(q * s / 4) ** 2,
    }
    name = list(forms)[rng.integers(len(forms))]

    def utility(own, seen, xp):
        q, s = own[..., 0], own[..., 1]
        return profit(q, seen[..., 0]) + s - s * s / 2 + forms[name](q, s, xp)

    budget = data(rng, 3, 8) if rng.random() < 0.3 else np.inf
    return name, Model(2, 2, utility, rng.choice([10, 16]), [output, effort], [total], budget)


def crowd(rng):
    """Many players, of whom all or only one have a feature."""
    route = rng.choice(["aggregative", "network"])
    n = rng.integers(50, 300)
    profit, (_, term, marks) = cournot(rng, n), feature(rng)
    who = np.ones(n) if rng.random() < 0.5 else np.eye(n)[rng.integers(n)]

    def utility(own, seen, xp):
        return profit(own[..., 0], seen[..., 0]) + like(own, who) * term(own[..., 0], xp)

    return route, Model(
        n, 1, utility, 16, marks, route=route, weight=2.0**-8 if route != "network" else 0.25, featured=[0]
    )


def periods(rng):
    """Two firms meet in many markets or stages, of which one has a feature. A stock of pollution ties the stages."""
    route, d = rng.choice(["markets", "stages"]), rng.integers(12, 49)
    special, (_, term, marks), harm = rng.integers(d), feature(rng), rng.choice([0, 1 / 64])
    decay = np.tril(0.5 ** (np.arange(d)[:, None] - np.arange(d) - 1.0), -1)

    def stage(q, others, stock, now, xp):
        return q * (12 - q - others) + now * term(q, xp) - harm * stock**2

    def utility(own, seen, xp):
        stock = (own + seen) @ like(own, decay.T) if route == "stages" else 0
        return stage(own, seen, stock, like(own, np.eye(d)[special]), xp).sum(-1)

    model = Model(2, d, utility, 16, marks, route=route, featured=[special, (special + 1) % d])
    model.stage = lambda q, others, stock, t: stage(q, others, stock, (t == special).unsqueeze(-1), torch)
    return route, model


FAMILIES = {firms: 50, prices: 10, contest: 5, two_choices: 20, crowd: 8, periods: 7}


def _game(model, unit, factor, offset, dtype):
    """The model in other units, by its route."""
    n, d = model.players, model.dim
    box = C.Box(0, model.upper * unit)

    def utility(own, seen):
        return (model.utility(own / unit, seen / unit, torch) * factor + offset).to(own.dtype)

    class Crowd(tg.AggregativeGame):
        def player_utilities(self, x, aggregate):
            return utility(x, model.weight * (aggregate - x))

    class Ring(tg.NetworkGame):
        def player_utilities(self, x, neighbours):
            return utility(x, neighbours)

    class Stages(tg.DynamicGame):
        def dynamics(self, x, u, t):
            return x / 2 + u.sum(-1, keepdim=True) / unit

        def stage_utilities(self, x, u, t):
            return (model.stage(u / unit, u.flip(-1) / unit, x, t) * factor).to(u.dtype)

    def utilities(a):
        x = a.unflatten(-1, (n, d))
        return utility(x, x.flip(-2) if n == 2 else x.roll(1, -2) + x.roll(2, -2))

    if model.route == "aggregative":
        return Crowd(n, 1, [box], aggregate="sum", dtype=dtype)
    if model.route == "network":
        ring = scipy.sparse.diags([model.weight] * 4, [1, -1, n - 1, 1 - n], (n, n)).tocsr()
        return Ring(ring, 1, [box], dtype=dtype)
    if model.route == "stages":
        return Stages([1, 1], d, [0.0], [box], dtype=dtype)
    rows = [C.Budget(model.budget * unit)] if model.budget < np.inf else []
    rows += [C.LinearInequality([1] * n, model.cap * unit)] if model.cap < np.inf else []
    return tg.FunctionalGame([d] * n, utilities, [box, *rows], dtype=dtype)


def draw(seed):
    """A family's name, its model, a game, and the unit of that game's variables."""
    rng = np.random.default_rng([seed, 2])
    weights = np.array(list(FAMILIES.values()))
    name, model = list(FAMILIES)[rng.choice(len(weights), p=weights / weights.sum())](rng)
    unit, factor = (float(np.float32(10 ** (rng.uniform(-1, 1) * rng.choice([0, reach])))) for reach in (3, 6))
    # Dividing by a unit moves a threshold by a rounding, and so may take it out of a budget or a cap.
    unit = 2.0 ** np.round(np.log2(unit)) if min(model.budget, model.cap) < np.inf else unit
    dtype = torch.float32 if rng.random() < 0.4 else torch.float64
    offset = factor * float(rng.choice([0, 0, 1024]))
    return name, model, _game(model, unit, factor, offset, dtype), unit


def fault(model, x, dtype):
    """What shows that the profile `x` `(n, d)` is no equilibrium, or `None`. The utilities are of size 10."""
    excess = max(x.sum(-1).max() / model.budget, x[:, 0].sum() / model.cap, x.max() / model.upper, 1 - x.min()) - 1
    if not excess <= VIOLATION[dtype]:
        return f"a constraint fails by {excess:.1e}"
    gains = model.gains(x)
    return None if gains.max() <= 10 * GAIN[dtype] else f"player {gains.argmax()} gains {gains.max():.1e}"


def play(seed, solve=tg.solve):
    """`due` marks a small game that has an equilibrium."""
    name, model, game, unit = draw(seed)
    dtype = str(game.dtype).removeprefix("torch.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.ConvergenceWarning)
        try:
            solution = solve(game)
        except Exception as error:
            return Outcome(seed, name, dtype, "raised", False, repr(error))
    status, x = str(solution.status), solution.profile.double().numpy().reshape(model.players, -1) / unit
    found = fault(model, x, dtype) if status in ("converged", "local") else None
    found = f"it is not {status}" if status in ("infeasible", "unbounded") else found
    due = model.small and ((status in ("converged", "local") and found is None) or model.has_equilibrium())
    return Outcome(seed, name, dtype, status, due, found, bool(solution.proved))
