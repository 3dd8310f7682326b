"""Markets, against cvxpy's solution of Eisenberg and Gale's program and against demand in closed form."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.economies import KINDS, error, valuations
from tests.support.games import close, functional, tensor, unconverged
from tests.support.planted import optimum
from torchgne import constraints as C
from torchgne.games import ExchangeEconomy, FisherMarket

EACH_KIND = pytest.mark.parametrize("kind, rho", KINDS)
# The prices of two Cobb-Douglas households: the stationary distribution of their spending, per unit.
WEIGHTS, OWNED = np.array([[0.3, 0.5, 0.2], [0.6, 0.1, 0.3]]), np.array([[6.0, 0, 1], [0, 10, 3]])
PRICES = np.linalg.svd(WEIGHTS.T @ OWNED - np.diag(OWNED.sum(0)))[2][-1]
PRICES = PRICES / PRICES.sum()


def outcome(game, **options):
    solution = tg.solve(game, strict=True, **options)
    return game.prices(solution), game.allocation(solution)


def eisenberg_gale(kind, rho, values, budgets):
    x = cp.Variable(values.shape, nonneg=True)
    logs = {
        "linear": lambda v, x: cp.log(v @ x),
        "cobb-douglas": lambda v, x: v / v.sum() @ cp.log(x),
        "ces": lambda v, x: cp.log(cp.pnorm(cp.multiply(v ** (1 / rho), x), rho)),
        "leontief": lambda v, x: cp.log(cp.min(x / v)),
    }[kind]
    supply = cp.sum(x, 0) <= 1
    optimum(cp.Problem(cp.Maximize(sum(b * logs(v, x[i]) for i, (b, v) in enumerate(zip(budgets, values)))), [supply]))
    return supply.dual_value


@EACH_KIND
def test_fisher_prices_are_those_of_eisenberg_and_gale(kind, rho):
    rng = np.random.default_rng(0)
    values, budgets = valuations(rng, (3, 5, 8)), rng.uniform(0.5, 2, (3, 5))
    prices = outcome(FisherMarket(values, budgets, kind, rho=rho))[0]
    close(prices, np.stack([eisenberg_gale(kind, rho, *instance) for instance in zip(values, budgets)]), 1e-4)


@EACH_KIND
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_fisher_markets_with_zeros_and_any_units(kind, rho, dtype):
    rng = np.random.default_rng(1)
    values = valuations(rng, (12, 6, 5), zeros=0.4) * 10.0 ** rng.integers(-6, 7, (12, 6, 1))
    values[..., -1], values[..., 0] = 0, values.max(-1)
    budgets = rng.uniform(0.1, 2, (12, 6)) * 10.0 ** rng.integers(-6, 7, (12, 1)) * (np.arange(6) > 0)
    supplies = rng.uniform(0.5, 2, (12, 5)) * 10.0 ** rng.integers(-6, 7, (12, 1))
    prices, allocation = outcome(FisherMarket(values, budgets, kind, rho=rho, supplies=supplies, dtype=dtype))
    assert prices.dtype == dtype and not prices[:, -1].any() and not allocation[:, 0].any()
    for instance in zip(values, budgets, supplies, prices.double().numpy(), allocation.double().numpy()):
        assert error(kind, rho, *instance) < (1e-9 if dtype == torch.float64 else 1e-5)


@EACH_KIND
def test_a_fisher_market_is_solved_from_any_start_too(kind, rho):
    rng = np.random.default_rng(2)
    game = FisherMarket(valuations(rng, (4, 3), zeros=0.2), rng.uniform(0.5, 2, 4), kind, rho=rho)
    close(outcome(game, x0=game.init_profile())[0], outcome(game)[0], 1e-7)


@EACH_KIND
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_exchange_economies_clear_in_any_units(kind, rho, dtype):
    rng = np.random.default_rng(3)
    values = valuations(rng, (10, 4, 5), zeros=0.2)
    values[..., -1], values[..., 0] = 0, values.max(-1)
    owned = rng.uniform(0.1, 2, (10, 4, 5)) * 10.0 ** rng.integers(-6, 7, (10, 1, 1))
    prices, allocation = outcome(ExchangeEconomy(values, owned, kind, rho=rho, dtype=dtype))
    close(prices.sum(-1), 1, 1e-6)
    for v, e, p, x in zip(values, owned, prices.double().numpy(), allocation.double().numpy()):
        assert error(kind, rho, v, e @ p, e.sum(0), p, x) < (1e-9 if dtype == torch.float64 else 1e-5)


@pytest.mark.parametrize("owned", [np.eye(3), np.diag([1, 1.3, 0.8])])
def test_scarfs_economy(owned):
    # Each household owns one good, and needs it and the next in equal amounts (Scarf 1960).
    needs = np.eye(3) + np.roll(np.eye(3), 1, 1)
    prices, allocation = (part.numpy() for part in outcome(ExchangeEconomy(needs, owned, "leontief")))
    assert error("leontief", None, needs, owned @ prices, owned.sum(0), prices, allocation) < 1e-9
    if (owned == np.eye(3)).all():
        close(prices, 1 / 3)


@pytest.mark.parametrize("unit", [1e-6, 10, 1e3, 1e5, 1e8])
@pytest.mark.parametrize("logarithms", [True, False])
def test_an_economy_written_by_hand_takes_as_few_steps_in_any_unit(unit, logarithms):
    weights, owned = tensor(WEIGHTS), unit * tensor(OWNED)

    def utilities(a):
        x, prices = a[..., :6].unflatten(-1, (2, 3)), a[..., 6:]
        households = (weights * x.log()).sum(-1) if logarithms else (x**weights).prod(-1)
        return torch.cat([households, (prices * (x - owned).sum(-2)).sum(-1, keepdim=True)], -1)

    def budget(i):
        return C.Inequality(lambda a: (a[..., 6:] * (owned[i] - a[..., 3 * i : 3 * i + 3])).sum(-1), players=[i])

    game = functional([3, 3, 3], utilities, C.Box(0), C.Simplex(players=[2]), budget(0), budget(1))
    solution = tg.solve(game, strict=True)
    close(solution.profile[6:], PRICES)
    close(PRICES, [0.4458, 0.1817, 0.3725], 5e-5)
    assert solution.steps <= 15
    close(outcome(ExchangeEconomy(weights, owned, "cobb-douglas"))[0], PRICES)


@EACH_KIND
@pytest.mark.parametrize("market", [FisherMarket, ExchangeEconomy])
def test_gradients_agree_with_finite_differences(market, kind, rho):
    rng = np.random.default_rng(4)
    values = tensor(valuations(rng, (2, 4, 3), zeros=0.15))
    wealth = tensor(rng.uniform(0.5, 2, (2, 4) if market is FisherMarket else (2, 4, 3)))
    pulls, moves = torch.randn(2, 15).double(), (values * torch.randn_like(values), torch.randn_like(wealth))

    def score(values, wealth):
        prices, allocation = outcome(market(values, wealth, kind, rho=rho))
        return (pulls * torch.cat([prices, allocation.flatten(-2)], -1)).sum()

    leaves, steps = [data.clone().requires_grad_() for data in (values, wealth)], (1e-6, -1e-6)
    for which, (slopes, move) in enumerate(zip(torch.autograd.grad(score(*leaves), leaves), moves)):
        ends = [score(*(data + h * moves[k] * (k == which) for k, data in enumerate((values, wealth)))) for h in steps]
        close((slopes * move).sum(), (ends[0] - ends[1]) / 2e-6, 1e-6)


@unconverged
@pytest.mark.parametrize("kind", ["linear", "cobb-douglas", "ces"])
def test_gales_economy_has_no_equilibrium(kind):
    # At any price, half of the second good stays unsold. If it is free, its owner takes without limit.
    assert not tg.solve(ExchangeEconomy([[1, 0], [0, 1]], [[1, 1], [0, 1]], kind), max_steps=20, restarts=0).converged


def test_prices_refuse_the_solution_of_another_market():
    with pytest.raises(ValueError, match="solution"):
        FisherMarket([[1, 2], [2, 1]], 1).prices(tg.solve(FisherMarket([[1, 2, 3]], 1)))


def test_ties_that_leave_the_allocation_open_give_prices_with_gradients():
    # Like buyers spend in proportion to the values.
    budgets = tensor([1, 2]).requires_grad_()
    prices = outcome(FisherMarket([[1, 3], [1, 3]], budgets))[0]
    close(prices, [0.75, 2.25])
    close(torch.autograd.grad(prices[0], budgets)[0], [0.25, 0.25], 1e-7)


@pytest.mark.parametrize("kind", ["linear", "leontief"])
@pytest.mark.parametrize("market", [FisherMarket, ExchangeEconomy])
def test_a_copy_follows_its_own_data(market, kind):
    wealth = [1, 2] if market is FisherMarket else OWNED
    game, other = market(WEIGHTS, wealth, kind), market(WEIGHTS[::-1] ** 2, wealth, kind)
    before = outcome(game)[0]
    for twin in (copy.deepcopy(game), pickle.loads(pickle.dumps(game))):
        twin.load_state_dict(other.state_dict())
        close(outcome(twin)[0], outcome(other)[0])
        close(outcome(twin.float())[0], outcome(other)[0], 1e-5)
    close(outcome(game)[0], before)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: FisherMarket([[1, -1]], 1), "valuations"),
        (lambda: FisherMarket([[1, 1], [0, 0]], 1), "buyer 1 has none"),
        (lambda: FisherMarket([1, 1], 1), "valuations"),
        (lambda: FisherMarket(WEIGHTS, [1, 2, 3]), "budgets"),
        (lambda: FisherMarket(WEIGHTS, [1, np.nan]), "budgets"),
        (lambda: FisherMarket(WEIGHTS, 1, supplies=[1, 0, 1]), "supplies"),
        (lambda: FisherMarket(WEIGHTS, 1, "quadratic"), "utility must be one of"),
        (lambda: FisherMarket(WEIGHTS, 1, "ces", rho=1), "rho must be"),
        (lambda: FisherMarket(WEIGHTS, 1, rho=0.5), "rho belongs"),
        (lambda: ExchangeEconomy(WEIGHTS, OWNED.T), "endowments"),
        (lambda: ExchangeEconomy(WEIGHTS, OWNED * [1, 0, 1]), "nobody owns good 1"),
    ],
)
def test_bad_data_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
