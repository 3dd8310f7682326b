"""A seeded generator of games on which a verdict is easy to get wrong.

Each family draws a `Model` of size 1 or so. `draw` then disguises it: every variable gets a unit, and every
player a factor and an offset. The referee sees only the model.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import torch

import torchgne as tg
from tests.support.degenerate import plan_rows
from tests.support.referee import Model, fault
from torchgne import constraints as C


def data(rng, low, high, *shape):
    """Uniform draws that float32 holds exactly, so that both dtypes play the same game."""
    return np.round(rng.uniform(low, high, shape or None) * 1024) / 1024


def like(z, values):
    return z.new_tensor(np.asarray(values, dtype=float)) if isinstance(z, torch.Tensor) else values


def total(z):
    return z.sum(-1)[..., None]


def by_player(z, terms, dims):
    """Sums each player's terms. A matrix product would let one player's NaN spoil the others."""
    ends = np.cumsum(dims)
    columns = [terms[..., end - size : end].sum(-1) for end, size in zip(ends, dims)]
    return torch.stack(columns, -1) if isinstance(z, torch.Tensor) else np.stack(columns, -1)


def monotone(rng, dims):
    """A strongly monotone matrix with symmetric diagonal blocks."""
    owner, size = np.repeat(np.arange(len(dims)), dims), sum(dims)
    root, skew = rng.normal(size=(2, size, size)) / size**0.5
    skew = (skew - skew.T) * (owner[:, None] != owner) * rng.choice([0, 1])
    return np.round((root @ root.T + np.eye(size) * rng.choice([0.05, 0.5]) + skew) * 1024) / 1024


def quadratic_utilities(dims, M, q, soft):
    owner = np.repeat(np.arange(len(dims)), dims)
    halved = M * (1 - 0.5 * (owner[:, None] == owner))

    def utilities(z, xp):
        terms = z * (z @ like(z, halved.T) + like(z, q))
        return -by_player(z, terms + like(z, soft) * xp.exp(z) if soft.any() else terms, dims)

    return utilities


def planted(rng):
    """A strongly monotone game on a box with open sides, built around its equilibrium."""
    dims = rng.integers(1, 4, rng.integers(2, 5)).tolist()
    size, M = sum(dims), monotone(rng, dims)
    answer = data(rng, -2, 2, size) * (rng.random(size) < 0.85)
    below, above = (rng.choice([0, 0.5, 3, np.inf], size, p=[0.2, 0.2, 0.2, 0.4]) for _ in range(2))
    push = data(rng, 0, 1, size) * rng.choice([0, 1], size, p=[0.2, 0.8]) * (1.0 * (below == 0) - (above == 0))
    soft = data(rng, 0.1, 1, size) * (rng.random() < 0.3)
    q = (push - M @ answer - soft * np.exp(answer)).astype(np.float32).astype(float)
    return Model(dims, quadratic_utilities(dims, M, q, soft), answer - below, answer + above, answer=answer)


def shared(rng):
    """The same players under shared rows. With uneven factors, the variational equilibrium is not known."""
    dims = rng.integers(1, 3, rng.integers(2, 5)).tolist()
    size, count = sum(dims), rng.integers(1, 4)
    utilities = quadratic_utilities(dims, monotone(rng, dims), data(rng, -3, 1, size), np.zeros(size))
    rows = data(rng, -0.3, 1, count, size) * (rng.random((count, size)) < 0.8)
    return Model(dims, utilities, 0, data(rng, 1, 5, size), rows=rows, limits=data(rng, 0.2, 2, count))


def market(rng):
    """Firms with a linear or a saturating demand, on open or very wide boxes. Some plants are closed."""
    n = rng.integers(2, 6)
    cost, value = data(rng, 0.2, 1.5, n), data(rng, 0.5, 3, n)
    upper = np.where(rng.random(n) < 0.1, 0, rng.choice([np.inf, 1e6, 16]))
    forms = [
        lambda z, xp: z * (4 - total(z) - like(z, cost)),
        lambda z, xp: like(z, value) * xp.sqrt(z) - z * (like(z, cost) + total(z) / 8),
        lambda z, xp: like(z, value) * xp.log1p(z) - z * like(z, cost) * (1 + total(z) / 8),
        lambda z, xp: 8 * z / (1 + total(z)) - like(z, cost) * z,
    ]
    return Model([1] * n, forms[rng.integers(len(forms))], 0, upper)


def finite(rng):
    """Two players mix. Payoffs sit on a constant, which only the simplices absorb."""
    m, k = rng.integers(2, 5, 2).tolist()
    first, second = (np.round(data(rng, 0, 4, m, k) * 16) / 16 + rng.choice([0, 0, 1e3, 1e5]) for _ in range(2))

    def utilities(z, xp):
        x, y = z[..., :m], z[..., m:]
        # The referee leaves the constant out, as it would blur the gains.
        A, B = (payoffs - payoffs.min() * (xp is np) for payoffs in (first, second))
        return xp.stack([(x * (y @ like(z, A.T))).sum(-1), (y * (x @ like(z, B))).sum(-1)], -1)

    simplices = np.array([np.arange(m + k) < m, np.arange(m + k) >= m], dtype=float)
    return Model([m, k], utilities, 0, np.inf, equalities=simplices, totals=np.ones(2))


def degenerate(rng):
    """Linear-quadratic, with flat directions, variables that no utility feels, ties, and rows that repeat."""
    dims = rng.integers(2, 5, rng.integers(2, 4)).tolist()
    size, firsts = sum(dims), np.cumsum([0, *dims[:-1]])
    owner = np.repeat(np.arange(len(dims)), dims)
    felt = (rng.random(size) < 0.7) | np.isin(np.arange(size), firsts)
    root = rng.integers(-1, 3, (size, rng.integers(1, 3))) * felt[:, None]
    skew = rng.integers(-1, 2, (size, size)) * np.outer(felt, felt) * (owner[:, None] != owner) * rng.choice([0, 1])
    M, q = (root @ root.T + skew - skew.T) / 4, rng.choice([-2.0, -1.0, 1.0], size) * felt
    rows = rng.integers(-1, 3, (rng.integers(1, 4), size)) * (rng.random(size) < 0.7)
    rows = np.vstack([rows, rows[:1] * 2, rows.sum(0, keepdims=True)]).astype(float)
    # All rows pass through one point of the box, or miss it by 1.
    corner = rng.integers(0, 3, size)
    limits = rows @ corner + rng.choice([0, 0, 1], len(rows))
    upper = np.where(felt, 2, rng.choice([2, np.inf], size))
    upper = np.where((rows < 0).any(0) & (rows > 0).any(0), 2, upper)
    return Model(dims, quadratic_utilities(dims, M, q, np.zeros(size)), 0, upper, rows=rows, limits=limits)


def sequential(rng):
    """A zero-sum game in sequence form, with small whole payoffs. Much of each tree is never reached."""

    def tree():
        size, decisions = 1, []
        for _ in range(rng.integers(2, 6)):
            children = list(range(size, size + rng.integers(2, 4)))
            decisions.append((rng.integers(max(0, size - 3), size), children))
            size += len(children)
        return plan_rows(decisions, size)

    first, second = tree(), tree()
    m, k = first.shape[1], second.shape[1]
    A = rng.integers(-3, 4, (m, k)) * (rng.random((m, k)) < 0.25)
    A[-1, -1] = 2

    def utilities(z, xp):
        value = ((z[..., :m] @ like(z, A)) * z[..., m:]).sum(-1)
        return xp.stack([value, -value], -1)

    totals = np.r_[np.eye(1, len(first))[0], np.eye(1, len(second))[0]]
    return Model([m, k], utilities, 0, np.inf, equalities=scipy.linalg.block_diag(first, second), totals=totals)


def entropic(rng):
    """Players spread a unit over crowded options, with so little entropy that some shares are next to 0."""
    n, d = int(rng.integers(1, 4)), int(rng.integers(2, 5))
    gains, heat = data(rng, 0, 1, n * d), rng.choice([2**-6, 2**-4, 2**-2])
    crowd = np.kron(np.ones((n, n)), np.eye(d)) / 4

    def utilities(z, xp):
        entropy = z * xp.log(z.clip(1e-300)) if xp is np else z * xp.log(z)
        return by_player(z, z * (like(z, gains) - z @ like(z, crowd)) - heat * entropy, [d] * n)

    return Model([d] * n, utilities, 0, np.inf, equalities=np.kron(np.eye(n), np.ones(d)), totals=np.ones(n))


def distant(rng):
    """An equilibrium that a bound or a thin row puts many orders of magnitude away."""
    far = 2.0 ** rng.integers(10, 45)
    if rng.random() < 0.5:
        slope = data(rng, 0.5, 2, 2)
        return Model([1, 1], lambda z, xp: z * like(z, slope), 0, [far, 1], answer=np.array([far, 1]))
    thin = np.array([[1, -1 / far]])
    return Model(
        [1, 1], lambda z, xp: -((z - 1) ** 2), [1, 0], np.inf, answer=np.array([1, far]), rows=thin, limits=np.zeros(1)
    )


def runaway(rng):
    """No equilibrium: somebody always wants more."""
    n, lead, pull = rng.integers(2, 5), data(rng, 0.25, 2), data(rng, 1.25, 3)
    leads, last = lead * np.where(np.arange(n) == 0, 1, rng.random(n) < 0.5), np.arange(n) == n - 1

    def beside_ordinary(grows):
        return lambda z, xp: xp.where(like(z, last) > 0, grows(z, xp), -((z - lead) ** 2))

    forms = [
        lambda z, xp: -((z - xp.roll(z, 1, -1) - like(z, leads)) ** 2),
        lambda z, xp: z * (lead + pull * xp.roll(z, 1, -1) - z / 2),
        lambda z, xp: xp.log1p(z) - (z - xp.roll(z, 1, -1) - like(z, n * leads - leads.sum())) ** 2,
        beside_ordinary(lambda z, xp: xp.log1p(z)),
        beside_ordinary(lambda z, xp: xp.sqrt(z + 1)),
        beside_ordinary(lambda z, xp: z / (1 + z)),
        beside_ordinary(lambda z, xp: -xp.exp(-z)),
    ]
    return Model([1] * n, forms[rng.integers(len(forms))], 0, np.inf, exists=False)


def empty(rng):
    """Rows that contradict each other, while the players pull away along them."""
    size, target = 3, rng.choice([1, 2.0**20])
    row, gap = np.array([1.0, -1.0, rng.choice([0, 1])]), 2.0 ** rng.integers(-8, 2)
    return Model(
        [1] * size, lambda z, xp: -((z - target) ** 2), 0, np.inf, exists=False,
        rows=np.array([row, -row]), limits=np.array([0, -gap]),
    )  # fmt: skip


def jumpy(rng):
    """Not concave: fixed costs, bonuses at a bound, a far bump, or logit demand."""
    n = rng.integers(2, 4)
    size, cost = data(rng, 0.2, 6, n), data(rng, 0.1, 0.5, n)
    steep, peak = 2.0 ** rng.integers(4, 20), data(rng, 10, 60)

    def profit(z):
        return z * (4 - total(z) - like(z, cost))

    def logit(z, xp):
        share = xp.exp(2 - z)
        return (z - like(z, cost)) * share / (1 + total(share))

    forms = [
        (lambda z, xp: xp.where(z > 0, profit(z) - like(z, size), 0 * z), 4),
        (lambda z, xp: profit(z) - like(z, size) * (z > 0), np.inf),
        (lambda z, xp: profit(z) - like(z, size) * xp.tanh(steep * z), 4),
        (lambda z, xp: profit(z) + 3 * like(z, size) * (z >= 4 - 2**-18), 4),
        (lambda z, xp: xp.exp(-((z - peak) ** 2)) + xp.exp(-((z - 1) ** 2)) / 2, np.inf),
        (logit, 128),
    ]
    utilities, upper = forms[rng.integers(len(forms))]
    return Model([1] * n, utilities, 0, upper, concave=False, exists=None)


FAMILIES = {planted: 24, shared: 12, market: 16, finite: 10, entropic: 5, distant: 3, runaway: 9, empty: 3, jumpy: 12}
# The share of the cases that are batches whose size is that of some of their data.
_BATCH_SHARE = 0.06
# The share that are degenerate. They are drawn apart, so that the other families' seeds do not depend on them.
_DEGENERATE_SHARE = 0.1


@dataclass
class Case:
    """`models` holds, by instance, those that the referee looks at. Profiles over `unit` are in their units."""

    family: str
    game: tg.PseudoGame
    models: dict
    unit: np.ndarray | float = 1.0
    options: dict = field(default_factory=dict)


def _powers(rng, reach, count):
    """Uneven magnitudes, within a range that is itself drawn, so that mild and wild cases both occur."""
    return (10 ** (rng.uniform(-1, 1, count) * rng.choice(reach))).astype(np.float32).astype(float)


def _disguised(rng, family, dtype):
    model = family(rng)
    n, size = len(model.dims), sum(model.dims)
    factor = _powers(rng, [0, 2, 5] if len(model.rows) else [0, 3, 9], n)
    offset = factor * rng.choice([0, 1e3, -1e6, 1e9], n, p=[0.55, 0.15, 0.15, 0.15])
    unit = _powers(rng, [0, 0, 3, 6], rng.choice([1, size])) + np.zeros(size)
    if len(model.equalities):
        unit = unit[model.owner]

    def utilities(a):
        return model.utilities(a / like(a, unit), torch) * like(a, factor) + like(a, offset)

    constraints = [C.Box(model.lower * unit, model.upper * unit)]
    if len(model.rows):
        sizes = _powers(rng, [0, 3], len(model.rows))
        constraints.append(C.LinearInequality(model.rows / unit * sizes[:, None], model.limits * sizes))
    if family is sequential:
        own_unit = unit[(model.equalities != 0).argmax(1)]
        constraints.append(C.LinearEquality(model.equalities, model.totals * own_unit))
    elif len(model.equalities):
        constraints.append(C.Budget(unit[np.cumsum(model.dims) - 1], exact=True))
    game = tg.FunctionalGame(model.dims, utilities, constraints, dtype=dtype)
    return Case(family.__name__, game, {(): model}, unit)


class Scenarios(tg.PseudoGame):
    """Firms face the mean over scenarios, which are shared, and as many as there are instances."""

    def __init__(self, cost, scenarios, cap):
        batch = cost.shape[:-1]
        super().__init__([1] * 2, [C.Box(0), C.Inequality(lambda a: cap - total(a))], batch_shape=batch)
        self.register_buffer("cost", cost)
        self.register_buffer("scenarios", scenarios)

    def utilities(self, a):
        # The scenarios matter only at outputs beyond those that a first probe tries.
        excess = (a.unsqueeze(-1) - self.scenarios).relu().pow(3).mean(-1)
        return a * (40 - total(a) - self.cost) - excess


def _coinciding(rng, dtype):
    def tensor(values):
        return torch.tensor(values, dtype=dtype)

    if rng.random() < 0.7:
        dims = [1] * rng.integers(2, 5)
        count = len(dims)
        M, q = np.array([monotone(rng, dims) for _ in dims]), data(rng, -3, 1, count, count)
        # One of the two is shared, so that its first axis only looks like the batch's.
        M, q = (M, q[0]) if rng.random() < 0.5 else (M[0], q)
        game = tg.games.LinearQuadratic(dims, tensor(M), tensor(q), [C.Box(0, 1e6)])
        pairs = zip(np.broadcast_to(M, (count,) * 3), np.broadcast_to(q, (count, count)))
        models = {(i,): Model(dims, quadratic_utilities(dims, *pair, 0 * q), 0, 1e6) for i, pair in enumerate(pairs)}
        return Case("coinciding", game, models, options={"memory_budget": 5000 * count})
    count = 300
    cost, scenarios, cap = data(rng, 0, 5, count, 2), np.sort(data(rng, 4, 12, count)), data(rng, 12, 30, count, 1)

    def model(i):
        def utilities(z, xp):
            return z * (40 - total(z) - cost[i]) - ((z[..., None] - scenarios).clip(0) ** 3).mean(-1)

        return Model([1, 1], utilities, 0, np.inf, rows=np.ones((1, 2)), limits=cap[i])

    models = {(i,): model(i) for i in rng.choice(count, 3, replace=False)}
    return Case("coinciding", Scenarios(*map(tensor, (cost, scenarios, cap))), models, options={"memory_budget": 2**20})


def draw(seed):
    rng = np.random.default_rng(seed)
    dtype = torch.float32 if rng.random() < 0.5 else torch.float64
    apart = np.random.default_rng([seed, 1])
    if apart.random() < _DEGENERATE_SHARE:
        return _disguised(apart, degenerate if apart.random() < 0.5 else sequential, dtype)
    if rng.random() < _BATCH_SHARE:
        return _coinciding(rng, dtype)
    weights = np.array(list(FAMILIES.values()))
    return _disguised(rng, list(FAMILIES)[rng.choice(len(weights), p=weights / weights.sum())], dtype)


@dataclass
class Outcome:
    """`due` marks a concave game that has an equilibrium, and so should be solved."""

    seed: int
    family: str
    dtype: str
    status: str
    due: bool
    fault: str | None
    proved: bool = False


def play(seed, solve=tg.solve):
    """Solves one case, and gives the referee's word on it. Of a batch, that is its worst instance."""
    case = draw(seed)
    dtype, outcomes = str(case.game.dtype).removeprefix("torch."), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.ConvergenceWarning)
        try:
            solution = solve(case.game, **case.options)
        except Exception as error:
            # Every case is valid input, and one error must not end a long sweep.
            return Outcome(seed, case.family, dtype, "raised", False, repr(error))
    for index, model in case.models.items():
        status = str(solution.status[index] if index else solution.status)
        found = fault(model, status, solution.profile[index].double().numpy() / case.unit, dtype)
        due = model.concave and model.exists is True
        outcomes.append(Outcome(seed, case.family, dtype, status, due, found, bool(solution.proved[index])))
    return max(outcomes, key=lambda outcome: (outcome.fault is not None, outcome.status != "converged"))
