import nashpy
import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.games import close, rand, tensor, unconverged


@pytest.mark.parametrize("shape", [(2, 2), (3, 4), (4, 4)])
def test_two_player_games_agree_with_nashpy(shape):
    payoffs = rand(8, 2, *shape)
    for tables, found in zip(payoffs.numpy(), tg.solve(tg.games.NormalForm(payoffs)).profile.numpy()):
        known = [np.concatenate(pair) for pair in nashpy.Game(*tables).vertex_enumeration()]
        assert min(np.abs(found - one).max() for one in known) < 1e-6


def test_exploitability_is_nash_conv():
    payoffs = rand(3, 2, 3, 4)
    game = tg.games.NormalForm(payoffs, n_players=3)
    a = game.init_profile().detach()
    x, y, z = game.split(a)
    pure = [
        torch.einsum("ijk,j,k->i", payoffs[0], y, z),
        torch.einsum("ijk,i,k->j", payoffs[1], x, z),
        torch.einsum("ijk,i,j->k", payoffs[2], x, y),
    ]
    expected = sum(values.max() - values @ mix for values, mix in zip(pure, (x, y, z)))
    close(game.nash_conv(a), expected, 1e-14)
    close(tg.exploitability(game, a), expected, 1e-12)
    assert torch.autograd.gradcheck(game.nash_conv, a.requires_grad_())
    with torch.inference_mode():
        close(game.nash_conv(a), expected, 1e-14)


@unconverged
@pytest.mark.parametrize("shape", [(2, 10, 10), (3, 5, 5, 5)])
def test_solve_finds_equilibria_of_random_games(shape):
    game = tg.games.NormalForm(rand(100, *shape))
    solution = tg.solve(game)
    assert solution.converged.sum() >= 95
    assert (game.nash_conv(solution.profile)[solution.converged] <= 1e-6).all()


def test_a_shape_with_two_readings_warns_unless_told():
    with pytest.warns(UserWarning, match="read as games of 3 players"):
        assert tg.games.NormalForm(rand(3, 2, 2, 2)).dims == (2, 2, 2)
    with pytest.warns(UserWarning, match="read as games of 2 players"):
        assert tg.games.NormalForm(rand(3, 2, 5, 5)).dims == (5, 5)
    assert tg.games.NormalForm(rand(3, 2, 2, 2), n_players=2).batch_shape == (3,)
    with pytest.raises(ValueError, match="payoffs must have shape"):
        tg.games.NormalForm(tensor([[1, 2], [3, 4]]))
