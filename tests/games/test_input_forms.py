"""The ways people write games. Every form must give the right answer, or say what to change."""

import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.games import F64, Market, close, functional, rand, tensor
from torchgne import constraints as C

# Two firms with utilities a_i (12 - S), under S <= 6.
ANSWER = [3, 3]
CAP = [C.Box(0), C.LinearInequality([[1, 1]], [6])]


def profits(a):
    return a * (12 - a.sum(-1, keepdim=True))


@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.array,
        lambda x: np.array(x, dtype=np.float32),
        lambda x: np.array(x, dtype=np.uint8),
        lambda x: np.array(x[::-1], dtype=float)[::-1],
        torch.tensor,
        lambda x: torch.tensor(x, dtype=torch.float32),
    ],
)
def test_data_forms_and_mixed_dtypes(convert):
    cap = C.LinearInequality(convert([[1, 1]]), convert([6]))
    game = tg.games.LinearQuadratic([1, 1], convert([[2, 1], [1, 2]]), np.array([-12.0, -12.0]), [cap])
    assert game.dtype == F64
    close(tg.solve(game, convert([1, 2])).profile, ANSWER)


@pytest.mark.parametrize(
    "cap",
    [
        C.LinearInequality([1, 1], 6),
        C.LinearInequality([1, 1], [6]),
        C.LinearInequality([[1, 1]], 6),
        C.Inequality(lambda a: 6 - a.sum(-1)),
        C.Inequality(lambda a: [6 - a[..., 0] - a[..., 1], 9 - a[..., 0]]),
        C.Inequality(lambda a: 6 - a.sum()),
        C.Inequality(lambda a: 6 - a[0] - a[1]),
    ],
)
@pytest.mark.parametrize("batch", [(), (2,)])
def test_constraint_forms(cap, batch):
    close(tg.solve(functional([1, 1], profits, cap, batch_shape=batch)).profile - tensor(ANSWER), 0)


@pytest.mark.parametrize(
    "utilities",
    [
        lambda a: [profits(a)[..., 0], profits(a)[..., 1]],
        lambda a: (profits(a)[..., :1], profits(a)[..., 1:]),
        [lambda a: profits(a)[..., 0], lambda a: profits(a)[..., 1]],
        lambda a: a * (12 - a.sum()),
        lambda a: torch.stack([a[0] * (12 - a[0] - a[1]), a[1] * (12 - a[0] - a[1])]),
        [lambda a: a[0] * (12 - a.sum()), lambda a: a[1] * (12 - a.sum())],
        lambda a: a * (12 - tensor([[1, 1], [1, 1]]) @ a),
    ],
)
@pytest.mark.parametrize("batch", [(), (2,), (3, 2)])
def test_utility_forms(utilities, batch):
    game = functional([1, 1], utilities, *CAP, batch_shape=batch)
    a = rand(2, *batch, 2)
    close(game.utilities(a), profits(a), 1e-12)
    close(tg.solve(game).profile - tensor(ANSWER), 0)


def test_a_utility_written_for_exactly_one_batch_axis():
    cost = rand(3, 3)
    game = functional(
        [1] * 3,
        lambda a: a * (12 - a.sum(1, keepdim=True) - cost),
        C.LinearInequality([1] * 3, 8),
        batch_shape=(3,),
    )
    close(tg.solve(game).profile, Market(cost).equilibrium())


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("total", [lambda a: a.sum(), lambda a: a[0] + a[1] + a[2], lambda a: a.sum(0)])
def test_a_subclass_that_mixes_profiles_is_told_what_to_change(batch, total):
    class Mixed(Market):
        def utilities(self, a):
            return a * (12 - total(a) - self.cost)

    game = Mixed(rand(*batch, 3))
    for use in (
        tg.solve,
        lambda g: tg.exploitability(g, [1, 1, 1]),
        lambda g: tg.optim.EDA([g.init_profile()], g),
    ):
        with pytest.raises(ValueError, match=r"a.sum\(-1, keepdim=True\) in place of a.sum\(\)"):
            use(game)


def test_mixing_with_batched_data_cannot_be_vectorised():
    cost = rand(3, 3)
    with pytest.raises(ValueError, match="does not broadcast"):
        tg.solve(functional([1] * 3, lambda a: a * (12 - a.sum() - cost), batch_shape=(3,)))


def test_the_dtype_is_the_one_that_the_callable_computes_in():
    matrix = tensor([[1, 1], [1, 1]])
    assert tg.FunctionalGame([1, 1], lambda a: a @ matrix).dtype == F64
    assert tg.FunctionalGame([1, 1], lambda a: a * matrix[0]).dtype == F64
    assert tg.FunctionalGame([1, 1], lambda a: a @ matrix.float(), [C.Box(np.zeros(2))]).dtype == torch.float32


def test_one_player_with_a_scalar_utility():
    close(
        tg.solve(functional([2], lambda a: -(a - tensor([1, 2])).square().sum(-1), C.Box(0, 1.5))).profile,
        [1, 1.5],
    )


def test_no_constraints():
    solution = tg.solve(functional([1, 1], profits))
    close(solution.profile, [4, 4])
    assert solution.multipliers.shape == (0,)


@pytest.mark.parametrize("idle", [lambda a: a[..., 0], lambda a: torch.ones_like(a[..., 0]), lambda a: 0.0])
def test_a_player_whose_utility_ignores_their_own_action(idle):
    solution = tg.solve(functional([1, 1], lambda a: [-((a[..., 0] - 2) ** 2), idle(a)], C.Box(0, 5)))
    assert solution.converged
    close(solution.profile[0], 2)
