"""Continua of equilibria: which outputs have gradients, and what a result says of them."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch

import torchgne as tg
from tests.support.games import close, functional, tensor
from tests.support.power import power_market
from torchgne import constraints as C
from torchgne.games._lowering import lower


def tied_plants(tax, **options):
    """The total is (21 - 2 tax) / 3."""

    def profits(a):
        margin = 12 - a.sum(-1) - tax
        return torch.stack([(margin - 1) * (a[..., 0] + a[..., 1]), (margin - 2) * a[..., 2]], -1)

    return tg.FunctionalGame([2, 1], profits, [C.Box(0)], batch_shape=tax.shape, dtype=tax.dtype, **options)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_total_of_tied_plants_has_its_slope(dtype):
    tax = torch.tensor([0.5, 1, 2], dtype=dtype, requires_grad=True)
    profile = tg.solve(tied_plants(tax)).profile
    close(torch.autograd.grad(profile.sum(), tax, retain_graph=True)[0], -2 / 3, 1e-6)
    with pytest.warns(tg.ConvergenceWarning, match="1 of 3 instances.*not locally unique.*zero gradient"):
        close(torch.autograd.grad(profile[0, 0] + profile[1:, 2].sum(), tax)[0], [0, -1 / 3, -1 / 3], 1e-6)


def test_the_end_of_a_continuum_warns_too():
    tax = tensor(1).requires_grad_()
    solution = tg.solve(tied_plants(tax), [11 / 3, 0, 8 / 3])
    assert solution.profile[1] == 0
    assert tg.locally_unique(tied_plants(tax), solution).profile.tolist() == [False, False, True]
    close(torch.autograd.grad(solution.profile.sum(), tax, retain_graph=True)[0], -2 / 3)
    with pytest.warns(tg.ConvergenceWarning, match="one side only"):
        solution.profile[0].backward()


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_second_derivatives_and_transforms():
    def square(tax):
        return tg.solve(tied_plants(tax)).profile.sum() ** 2

    close(torch.autograd.functional.hessian(square, tensor(1)), 8 / 9)
    close(torch.func.grad(square)(tensor(1)), -76 / 9)
    with pytest.warns(tg.ConvergenceWarning, match="zero gradient"):
        close(torch.func.jacrev(lambda tax: tg.solve(tied_plants(tax)).profile)(tensor(1)), [0, 0, -1 / 3])
    with pytest.warns(tg.ConvergenceWarning, match="Forward mode"):
        close(torch.func.jacfwd(square)(tensor(1)), -76 / 9)


@pytest.mark.parametrize("seed", range(8))
def test_random_null_spaces_in_any_units(seed):
    """Only `B x` is determined, and it equals the target."""
    random = np.random.default_rng(seed)
    units = 10.0 ** random.integers(-2, 3, 6)
    B = scipy.linalg.block_diag(random.normal(size=(2, 4)), random.normal(size=(2, 2))) / units
    B, target = torch.tensor(B), torch.tensor(random.normal(size=4), requires_grad=True)
    game = functional([3, 3], lambda a: -(a @ B.T - target).square().sum(-1, keepdim=True) * tensor([1, 100]))
    solution, weights = tg.solve(game), torch.tensor(random.normal(size=4))
    assert tg.locally_unique(game, solution).profile.tolist() == [False] * 4 + [True] * 2
    close(torch.autograd.grad(weights @ B @ solution.profile, target, retain_graph=True)[0], weights, 1e-6)
    with pytest.warns(tg.ConvergenceWarning, match="not locally unique"):
        solution.profile[0].backward()


@pytest.mark.parametrize("many", [False, True])
def test_no_entry_that_a_linear_program_can_move_is_called_unique(many, monkeypatch):
    """A monotone complementarity problem's solutions form a polyhedron (Adler and Gale 1975)."""
    if many:
        monkeypatch.setattr("torchgne._core.active_system._ENUMERATED", 0)
    found = 0
    for seed in range(30):
        draws, n = np.random.default_rng(seed), 4 + seed % 3
        B, S = draws.integers(-1, 2, (n, 1 + seed % 2)), np.triu(draws.integers(-1, 2, (n, n)), 1)
        M, kinds = 1.0 * (B @ B.T + S - S.T), draws.integers(0, 3, n)
        x = 1.0 * (kinds == 0)
        q = (kinds == 1) - M @ x
        fixed = np.vstack([M + M.T, q])
        ends = [[scipy.optimize.linprog(s * c, -M, q, fixed, fixed @ x) for s in (1, -1)] for c in np.eye(n)]
        unique = np.array([not high.status and -high.fun - low.fun < 1e-7 for low, high in ends])
        game = tg.VariationalInequality((M, q), n, [C.Box(0)])
        claimed = tg.locally_unique(game, tg.solve(game, x, max_steps=0)).profile.numpy()
        assert not (claimed & ~unique).any()
        found += claimed.sum()
    assert found > 50


def test_a_sparse_jacobian_that_is_first_met_at_a_solution():
    """Slopes that are all rounding there must not blind the check of its pattern."""
    costs, size = 1 + 4 * torch.rand(12, 15, dtype=torch.float64), 12 * 15

    def field(z):
        flows, prices = z[..., :size].unflatten(-1, (12, 15)), z[..., size:]
        margins = costs + 0.1 * flows.sum(-1, keepdim=True) - prices[..., None, :]
        return torch.cat([margins.flatten(-2), flows.sum(-2) - 12 + prices], -1)

    solution = tg.solve(tg.VariationalInequality(field, size + 15, [C.Box(0)]))
    game = lower(tg.VariationalInequality(field, size + 15, [C.Box(0)]))
    close(game.jacobian(solution.profile).full(), torch.func.jacrev(field)(solution.profile))


def test_prices_of_redundant_rows_have_a_gradient_together():
    target = tensor([2, 2, 5]).requires_grad_()
    rows = C.LinearInequality([[1, 1, 0], [2, 2, 0], [0, 0, 1]], [1, 2, 1])
    game = functional([1, 1, 1], lambda a: -((a - target) ** 2), rows)
    solution = tg.solve(game)
    assert tg.locally_unique(game, solution).multipliers.tolist() == [False, False, True]
    close(torch.autograd.grad(solution.multipliers @ tensor([1, 2, 1]), target)[0], [1, 1, 2], 1e-6)


def test_a_bound_and_a_row_that_share_a_price():
    game = functional([1, 1], lambda a: -((a - 3) ** 2), C.Box(0, 1), C.LinearInequality([1, 0], 1))
    found = tg.locally_unique(game, tg.solve(game))
    assert found.profile.all() and found.multipliers.tolist() == [True, True, False, True, False]


@pytest.mark.parametrize("hours", [24, 168])
def test_the_power_markets_emissions_have_their_slope(hours):
    def emissions(tax):
        market = power_market(hours, 1e9, tax)
        return market.emissions(tg.solve(market.game).profile)

    tax = tensor(20).requires_grad_()
    close(torch.autograd.grad(emissions(tax), tax)[0] / ((emissions(20.0001) - emissions(19.9999)) / 2e-4), 1, 1e-6)


CONTINUA = {
    "tied plants": lambda: tied_plants(tensor(1)),
    "a curve": lambda: functional([1, 1], lambda a: -((a.prod(-1, keepdim=True) - 1) ** 2).expand_as(a), C.Box(0.5, 2)),
    "a power market": lambda: power_market(6, 3000).game,
}


@pytest.mark.parametrize("name", CONTINUA)
def test_equilibria_says_that_there_is_a_continuum(name, tmp_path):
    found = tg.equilibria(CONTINUA[name](), starts=8)
    assert found.continuum and not found.exhaustive and "continuum" in repr(found)
    found.save(tmp_path / "found.pt")
    assert tg.Solution.load(tmp_path / "found.pt").continuum


def test_a_flat_but_isolated_equilibrium_is_no_continuum():
    game = functional([1, 1], lambda a: -((a - 1) ** 4), C.Box(0, 3))
    assert not tg.equilibria(game, starts=8).continuum
