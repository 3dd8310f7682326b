"""`solve(local=True)` takes local maxima of each player, and nothing else."""

import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.games import tensor
from torchgne.constraints import Box, Inequality

WIDE = torch.float64


def game_of(dims, utilities, *constraints, dtype=WIDE):
    return tg.FunctionalGame(dims, utilities, constraints, dtype=dtype)


def outside(radius, dtype=WIDE):
    return game_of(
        [1, 1], lambda a: -((a - 0.2) ** 2), Box(-2, 2), Inequality(lambda a: a[..., 0] ** 2 - radius**2), dtype=dtype
    )


@pytest.mark.parametrize("dtype", [WIDE, torch.float32])
@pytest.mark.parametrize("solver", [None, "newton"])
def test_it_stays_at_a_local_equilibrium_and_has_its_gradient(solver, dtype):
    radius = torch.ones((), dtype=dtype, requires_grad=True)
    solution = tg.solve(outside(radius, dtype), [-1, 0.2], local=True, **({"solver": solver} if solver else {}))
    assert solution.status == "local" and solution.solved and not solution.converged
    torch.testing.assert_close(solution.profile, torch.tensor([-1, 0.2], dtype=dtype))
    assert float(torch.autograd.grad(solution.profile[0], radius)[0]) == pytest.approx(-1)


def test_without_it_the_better_side_is_found_and_is_not_called_solved(unread):
    with pytest.warns(tg.ConvergenceWarning):
        solution = tg.solve(outside(1.0), [-1, 0.2])
    torch.testing.assert_close(solution.profile, tensor([1, 0.2]))
    assert solution.status == "local" and not solution.solved


TRAPS = {
    "minimum": lambda x, y: x**2 + y**2,
    "saddle": lambda x, y: x**2 - y**2,
    "saddle across the axes": lambda x, y: 3 * x * y - x**2 - y**2,
    "weak saddle": lambda x, y: 1e-4 * x**2 - y**2,
    "inflection": lambda x, y: x**3 - y**2,
    "flat minimum": lambda x, y: x**4 - y**2,
    "monkey saddle": lambda x, y: x**3 - 3 * x * y**2,
    "kink": lambda x, y: x.abs() - 0.1 * x**2 - y**2,
    "one-sided kink": lambda x, y: x.relu() - 0.1 * x**2 - y**2,
    "curved valley": lambda x, y: -(y - x**2) * (y - 3 * x**2),
}


@pytest.mark.filterwarnings("ignore::torchgne.ConvergenceWarning")
@pytest.mark.parametrize(("unit", "dtype"), [(1, WIDE), (1e-5, WIDE), (1e3, torch.float32)])
@pytest.mark.parametrize("name", TRAPS)
def test_a_stationary_point_that_is_no_maximum_is_left(name, unit, dtype):
    def utilities(a):
        x, y, z = (a / unit).unbind(-1)
        return [TRAPS[name](x, y) * unit, -((z - 0.5) ** 2)]

    game = game_of([2, 1], utilities, Box(-unit, unit), dtype=dtype)
    solution = tg.solve(game, [0, 0, 0.5 * unit], local=True)
    assert solution.solved
    found = solution.profile[:2].double() / unit
    around = (found + 0.01 * torch.cartesian_prod(*[torch.linspace(-1, 1, 41, dtype=WIDE)] * 2)).clamp(-1, 1)
    assert found.abs().max() > 0.1
    assert TRAPS[name](*around.T).max() <= TRAPS[name](*found) + 1e-6


def test_a_flat_maximum_is_taken():
    solution = tg.solve(game_of([1, 1], lambda a: -(a**4), Box(-1, 1)), [0, 0], local=True)
    assert solution.solved and solution.profile.abs().max() < 1e-3


def test_the_curvature_of_a_row_counts():
    """Right behind the obstacle the slopes balance and the utility is concave, yet going round it gains."""
    circle = Inequality(lambda a: a[..., :2].square().sum(-1) - 1)
    game = game_of([2, 1], lambda a: [-((a[..., 0] - 0.5) ** 2) - a[..., 1] ** 2, -(a[..., 2] ** 2)], circle)
    solution = tg.solve(game, [-1, 0, 0], local=True)
    assert solution.solved
    torch.testing.assert_close(solution.profile, tensor([1, 0, 0]), atol=1e-8, rtol=0)


def test_a_saddle_between_players_is_an_equilibrium():
    solution = tg.solve(game_of([1, 1], lambda a: 3 * a * a.flip(-1) - a**2, Box(-1, 1)), [0, 0], local=True)
    assert solution.solved and solution.profile.abs().max() < 1e-9


@pytest.mark.filterwarnings("ignore::torchgne.ConvergenceWarning")
def test_random_indefinite_games_end_at_local_maxima():
    random = np.random.default_rng(0)
    own = random.standard_normal((40, 2, 3, 3))
    own, pull = tensor(own + own.swapaxes(-1, -2)), tensor(random.standard_normal((40, 2, 3)))

    def utilities(a):
        x = a.unflatten(-1, (2, 3))
        return (x * ((own @ x.unsqueeze(-1))[..., 0] / 2 + pull + 0.1 * x.flip(-2))).sum(-1)

    solution = tg.solve(tg.FunctionalGame([3, 3], utilities, [Box(-1, 1)], batch_shape=(40,), dtype=WIDE), local=True)
    assert solution.solved.all()
    x = solution.profile.unflatten(-1, (2, 3))
    slopes, free = (own @ x.unsqueeze(-1))[..., 0] + pull + 0.1 * x.flip(-2), x.abs() < 1 - 1e-9
    assert ((x + slopes).clamp(-1, 1) - x).abs().max() < 1e-8
    assert torch.linalg.eigvalsh(own * free.unsqueeze(-1) * free.unsqueeze(-2)).max() < 1e-12


def test_local_must_be_a_flag():
    with pytest.raises(TypeError, match="local"):
        tg.solve(outside(1.0), local="no")
