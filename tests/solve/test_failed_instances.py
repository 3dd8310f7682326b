"""An instance with NaN in its data leaves the others, and the gradient of what all share, untouched."""

import pytest
import torch

import torchgne as tg
from tests.support.games import close, functional, rand, tensor, unconverged
from tests.support.neighbours import Pulled, random_graph
from torchgne import constraints as C


def network(gain):
    game = Pulled(random_graph(12), gain.unsqueeze(-1), [C.Box(0)])
    return game, game.pull


def network_with_learned_weights(gain):
    edges, factor = random_graph(12), tensor(1.0).requires_grad_()
    weights = torch.sparse_coo_tensor(edges.indices(), factor * edges.values(), edges.shape, check_invariants=True)
    return Pulled(weights, gain.unsqueeze(-1), [C.Box(0)]), factor


def sparse_rows(gain):
    limit = tensor(2.0).requires_grad_()
    rows = C.LinearInequality(torch.ones(1, 12, dtype=torch.float64).to_sparse(), limit)
    return functional([1] * 12, lambda a: a * (gain * limit - a), rows, batch_shape=gain.shape[:-1]), limit


def sparse_product(gain):
    edges, pull = random_graph(12), tensor(0.7).requires_grad_()

    def utilities(a):
        seen = torch.sparse.mm(edges.coalesce(), a.reshape(-1, 12).T).T.reshape(a.shape)
        return a * (gain * (1 + pull * seen) - a)

    return functional([1] * 12, utilities, C.Box(0), batch_shape=gain.shape[:-1]), pull


def one_batch_at_a_time(gain):
    pull = tensor(0.7).requires_grad_()

    def utilities(a):
        return a * (gain * (1 - pull * a.sum(1, keepdim=True) / 24) - a)

    return functional([1] * 12, utilities, C.Box(0), batch_shape=gain.shape[:-1]), pull


@unconverged
@pytest.mark.parametrize(
    "make", [network, network_with_learned_weights, sparse_rows, sparse_product, one_batch_at_a_time]
)
def test_a_shared_gradient_is_that_of_the_other_instances(make):
    gain = 1 + rand(3, 12)
    gain[1, 0] = torch.nan

    def slopes(gain):
        torch.manual_seed(1)
        game, shared = make(gain)
        solution, finite = tg.solve(game), gain.isfinite().all(-1)
        assert torch.equal(solution.converged, finite)
        losses = solution.profile, solution.multipliers, tg.exploitability(game, solution.profile.detach() / 2)
        return torch.stack([torch.autograd.grad(x[finite].sum(), shared, retain_graph=True)[0] for x in losses])

    expected = slopes(gain[[0, 2]])
    assert expected[0] != 0
    close(slopes(gain), expected, 1e-7)
