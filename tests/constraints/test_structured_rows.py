"""Sparse and per-player constraints mean what their dense forms do, and are never widened to them."""

import copy
import io
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchgne as tg
from tests.support.backends import Largest
from tests.support.games import close, feasible_set, rand, tensor, unconverged
from torchgne import constraints as C


class Fleet(tg.AggregativeGame):
    def __init__(self, wish, constraints, **options):
        super().__init__(*wish.shape[-2:], constraints, batch_shape=wish.shape[:-2], **options)
        self.register_buffer("wish", wish)

    def player_utilities(self, x, aggregate):
        return (x * (self.wish - aggregate - x / 2)).sum(-1)


def potential_optimum(wish, constraints_of):
    x, n = cp.Variable(wish.shape), len(wish)
    cost = (1 + 1 / n) / 2 * cp.sum_squares(x) + cp.sum_squares(cp.sum(x, 0)) / (2 * n) - cp.sum(cp.multiply(wish, x))
    cp.Problem(cp.Minimize(cost), constraints_of(x)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return x.value.ravel()


def forms(A, b, kind):
    """One set of rows `(k, d)` and `(n, k)` in each form."""
    n, whole = len(b), sp.kron(sp.eye(len(b)), A.numpy(), format="csr")
    return {
        "dense": kind(whole.toarray(), b.flatten()),
        "scipy": kind(whole, b.flatten()),
        "torch": kind(torch.tensor(whole.toarray()).to_sparse(), b.flatten()),
        "shared block": kind(A, b, per_player=True),
        "own blocks": kind(A.expand(n, -1, -1), b, per_player=True),
        "sparse block": kind(sp.coo_array(A.numpy()), b, per_player=True),
    } | (
        {"function": C.Inequality(lambda a: b - a.unflatten(-1, (n, -1)) @ A.mT, per_player=True)}
        if kind is C.LinearInequality
        else {}
    )


@pytest.mark.parametrize("players", [3, 40])
@pytest.mark.parametrize(("kind", "count"), [(C.LinearInequality, 1), (C.LinearInequality, 7), (C.LinearEquality, 2)])
def test_every_form_gives_the_same_values_equilibrium_and_certificate(players, kind, count):
    wish, A, b = 3 * rand(players, 6), 0.1 + rand(count, 6), 0.5 + rand(players, count)
    relation = (
        (lambda x: x @ A.numpy().T == b.numpy()) if kind is C.LinearEquality else lambda x: x @ A.numpy().T <= b.numpy()
    )
    expected, point, first = potential_optimum(wish.numpy(), lambda x: [x >= -2, relation(x)]), rand(players * 6), None
    for name, rows in forms(A, b, kind).items():
        game = Fleet(wish, [C.Box(-2), rows])
        solution, projected = tg.solve(game, strict=True), game.project(point)
        assert not game.is_general, name
        close(solution.profile, expected, 1e-6)
        found = [game.constraints(point), solution.multipliers, projected]
        found += [tg.exploitability(game, projected, each) for each in ("gne", "ve")]
        first = first or found
        for value, reference in zip(found, first):
            close(value, reference, 1e-7)


@pytest.mark.parametrize("form", ["scipy", "shared block", "own blocks", "sparse block", "function"])
def test_no_step_widens_rows(form):
    players, A = 600, torch.ones(4, 4).tril().double()
    wish, b = (3 * rand(players, 4)).requires_grad_(), 0.5 + rand(players, 4)
    game = Fleet(wish, [C.Box(0), forms(A, b, C.LinearInequality)[form], C.AggregateCap(0.2)])
    with Largest() as largest:
        solution = tg.solve(game, strict=True)
        solution.profile.square().sum().backward()
        assert tg.certify(game, solution.profile).upper < 1e-8
        tg.optim.EDA([game.init_profile()], game, lr=0.1).step()
    assert largest.entries < 100 * wish.numel()


@pytest.mark.parametrize("form", ["torch", "shared block", "own blocks", "function"])
def test_gradients_in_the_rows_data(form):
    wish, pattern = 3 * rand(30, 4), torch.ones(4, 4).tril().nonzero().T

    def equilibrium(scale, total):
        A, b = (
            torch.ones(4, 4).tril() * (1 + scale * torch.arange(4)),
            total * (1 + wish[:, :1].expand(30, 4) + tensor([0, 1, 3, 4])) / 8,
        )
        if form == "torch":
            positions = (pattern[:, None] + 4 * torch.arange(30)[:, None]).flatten(1)
            rows = C.LinearInequality(
                torch.sparse_coo_tensor(positions, A[tuple(pattern)].repeat(30), check_invariants=True), b.flatten()
            )
        elif form == "function":
            rows = C.Inequality(lambda a: b - a.unflatten(-1, (30, 4)).square() @ A.mT, per_player=True)
        else:
            rows = C.LinearInequality(A.expand(30, 4, 4) if form == "own blocks" else A, b, per_player=True)
        return tg.solve(Fleet(wish, [C.Box(0), rows]), strict=True).profile.square().sum()

    assert torch.autograd.gradcheck(
        equilibrium, (tensor(0.3).requires_grad_(), tensor(1.1).requires_grad_()), atol=1e-5
    )


def test_batches_chunks_and_float32():
    wish, A, b = 3 * rand(5, 30, 4), rand(5, 30, 3, 4), 0.5 + rand(5, 30, 3)
    shared, limits = sp.random(50, 120, 0.05, random_state=0), 0.3 + rand(5, 50)

    def game(part):
        return Fleet(
            wish[part],
            [C.Box(0), C.LinearInequality(A[part], b[part], per_player=True), C.LinearInequality(shared, limits[part])],
        )

    alone = torch.stack([tg.solve(game(i), strict=True).profile for i in range(5)])
    close(tg.solve(game(slice(None)), strict=True).profile, alone, 1e-9)
    close(tg.solve(game(slice(None)), memory_budget=2**20, strict=True).profile, alone, 1e-9)
    close(tg.solve(game(slice(None)).float(), strict=True).profile, alone, 1e-5)


def test_rows_for_some_players_of_uneven_sizes():
    block, target = [[1.0, 1.0], [1.0, 0.0]], [2.0] * 7
    expected = [0.25, 0.75, 2, 2, 2, 1, 1]
    for rows in (
        C.LinearInequality(block, [[1, 0.25], [2, 5]], [0, 2], per_player=True),
        C.LinearInequality(sp.csr_array(block), [[1, 0.25], [9, 9], [2, 5]], [0, 2], per_player=True),
        C.LinearInequality(sp.block_diag([block, block]), [1, 0.25, 2, 5], [0, 2]),
        C.Inequality(
            lambda a: [tensor([1, 0.25]) - a[..., :2] @ tensor(block).T, tensor([2, 5]) - a[..., 5:] @ tensor(block).T],
            [0, 2],
            per_player=True,
        ),
    ):
        game = feasible_set([2, 3, 2], rows)
        close(game.project(target), expected, 1e-10)
        close(game.constraints(target), [-3, -1.75, -2, 3], 1e-12)


@pytest.mark.parametrize("buyers", [3, 60])
def test_budgets_that_depend_on_prices_give_the_markets_equilibrium(buyers):
    shares, money = torch.softmax(2 * rand(buyers, 3), -1), (1 + rand(buyers)) / buyers

    def utilities(a):
        x, prices = a[..., :-3].unflatten(-1, (buyers, 3)), a[..., -3:]
        return torch.cat([(shares * x.log()).sum(-1), (prices * (x.sum(-2) - 1)).sum(-1, keepdim=True)], -1)

    def budgets(a):
        return money - (a[..., :-3].unflatten(-1, (buyers, 3)) * a[..., None, -3:]).sum(-1)

    limits = [C.Box(1e-6, 10), C.Inequality(budgets, range(buyers), per_player=True)]
    game = tg.FunctionalGame([3] * (buyers + 1), utilities, limits)
    assert game.is_general
    solution = tg.solve(game, strict=True)
    close(solution.profile[-3:], money @ shares, 1e-8)
    close(game.split_multipliers(solution.multipliers)[1][:-1], torch.diag(1 / money), 1e-5)


@unconverged
def test_a_dependence_on_others_that_probes_miss_gives_no_false_verdict():
    def limits(a):
        near = (0.01 - (a.roll(1, -1) - 1).abs()).relu()
        return 1 - a - 1e4 * near.square() * (torch.arange(2) == 0)

    game = tg.FunctionalGame(
        [1, 1], lambda a: -((a - tensor([3, 0.995])) ** 2), [C.Box(0, 50), C.Inequality(limits, per_player=True)]
    )
    # If the first row bound both, its price would push the second player away from 0.995, to this point.
    trap = [1, 0.99]
    close(tg.certify(game, trap).regrets, [0, 0.005**2], 1e-9)
    assert tg.solve(game, trap, max_steps=0).status == "out of steps"
    assert tg.certify(game, [0.75, 0.995]).lower < 1e-12


def test_sparse_data_is_stored_copied_and_moved():
    A = sp.random(5, 8, 0.4, random_state=0)
    game, other = (
        tg.games.LinearQuadratic([4, 4], np.eye(8), -np.ones(8), [C.LinearInequality(k * A, 0.2)]) for k in (1, 2)
    )
    file = io.BytesIO()
    torch.save(game.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    expected = tg.solve(game).profile
    for same in (other, copy.deepcopy(game), pickle.loads(pickle.dumps(game)), copy.deepcopy(game).float()):
        assert same.constraint_modules[0].A.is_sparse
        close(tg.solve(same).profile, expected, 1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: C.LinearInequality(sp.eye(3), np.ones(3)), "last axis of A must have size 6"),
        (lambda: C.LinearInequality(sp.eye(6) * np.nan, 1), "A contains NaN"),
        (lambda: C.LinearInequality(torch.ones(2, 3, 6).to_sparse(), 1), "no batch axes"),
        (lambda: C.LinearInequality(np.eye(3), 1, per_player=True), "each player's number of variables"),
        (
            lambda: C.LinearInequality(np.eye(2), np.ones((4, 2)), per_player=True),
            "b must have one block per player, 3",
        ),
        (lambda: C.Inequality(lambda a: a.unflatten(-1, (2, 3)), per_player=True), "one block per player"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        feasible_set([2, 2, 2], make()).constraints(torch.zeros(6))
