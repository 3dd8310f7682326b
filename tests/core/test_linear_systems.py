from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from tests.support.backends import BACKENDS
from tests.support.games import close, rand
from torchgne._core.backends import System, choice, inverses, krylov
from torchgne._core.backends.ordering import ordering
from torchgne._core.backends.sparse_factors import Factors
from torchgne._core.jacobians import DenseJacobian, PlayerMatrices, SeparableJacobian, SparseJacobian
from torchgne._core.layout import layout_of
from torchgne._core.rows import AggregateRows, DenseRows, PlayerRows, SparseRows, StackedRows, SumRows
from torchgne._core.scales import Scales
from torchgne._core.sparse import Pattern, Sparse

LAYOUT = layout_of((3,) * 4, torch.device("cpu"))


def assert_solves(factor, jacobian, matrix, parts, price_parts=None):
    """Against the equations written out, and for the transposed system through autograd."""
    p = rand(2, matrix.shape[-1])
    rows = StackedRows(parts, p)
    prices = rows if price_parts is None else StackedRows(price_parts, p)
    q = 0.1 + rand(2, sum(rows.counts))
    solve = factor(System(jacobian, rows, prices, p, q, Scales(1 + 0 * p, 1 + 0 * q), exact=True))
    A, B = (stack.matrix.expand(2, -1, -1) for stack in (rows, prices))
    whole = torch.cat([torch.cat([matrix + p.diag_embed(), -B.mT], -1), torch.cat([A, q.diag_embed()], -1)], -2)
    rhs, weights = rand(2, whole.shape[-1]).requires_grad_(), rand(2, whole.shape[-1])
    step = torch.cat(solve(*rhs.split([p.shape[-1], q.shape[-1]], -1)), -1)
    close(step, torch.linalg.solve(whole, rhs), 1e-7)
    close(torch.autograd.grad((step * weights).sum(), rhs)[0], torch.linalg.solve(whole.mT, weights), 1e-7)


def thinned(*shape):
    return rand(*shape) * (rand(*shape[-2:]) < 0.3)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("size", "count"), [(4, 0), (4, 3), (5, 40), (150, 10)])
def test_dense_systems(backend, size, count):
    matrix = rand(2, size, size) + size * torch.eye(size)
    assert_solves(BACKENDS[backend], DenseJacobian(matrix), matrix, [DenseRows(rand(2, count, size))] * (count > 0))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("own_rows", ["none", "one", "many"])
@pytest.mark.parametrize("own_diagonal", [True, False])
@pytest.mark.parametrize("coupling_diagonal", [True, False])
def test_separable_systems(backend, own_rows, own_diagonal, coupling_diagonal):
    own = PlayerMatrices(2 + rand(2, 4, 3) if own_diagonal else rand(2, 4, 3, 3) + 3 * torch.eye(3), own_diagonal)
    coupling = PlayerMatrices(rand(2, 4, 3) if coupling_diagonal else rand(2, 4, 3, 3), coupling_diagonal)
    aggregate, uneven = AggregateRows(rand(4), LAYOUT), torch.block_diag(rand(1, 3), rand(2, 3), rand(0, 3), rand(3, 3))
    parts = {
        "none": [],
        "one": [SumRows(-rand(4), LAYOUT)],
        "many": [
            SumRows(rand(4), LAYOUT),
            PlayerRows(rand(2, 3), LAYOUT),
            SparseRows(Sparse.from_dense(uneven), LAYOUT),
        ],
    }[own_rows] + [DenseRows(rand(2, 12)), AggregateRows(-rand(4), LAYOUT)]
    sums = torch.kron(aggregate.coefficients[None], torch.eye(3).double())
    matrix = torch.stack([torch.block_diag(*each) for each in own.full()]) + coupling.full().flatten(1, 2) @ sums
    assert_solves(BACKENDS[backend], SeparableJacobian(own, LAYOUT, coupling, aggregate), matrix, parts)


@pytest.mark.parametrize(
    ("width", "own_rows", "fault"),
    [(1, 0, None), (1, 1, None), (2, 3, None), (1, 1, "negative"), (1, 1, "skew"), (1, 1, "corner")],
)
def test_banded_players_are_factored_whole_only_where_one_of_them_needs_it(width, own_rows, fault):
    players, dim = 128, 6 * width
    layout = layout_of((dim,) * players, torch.device("cpu"))
    blocks = (rand(2, players, dim, dim) - 0.5).tril(width).triu(-width) + 3 * torch.eye(dim)
    spoiled = blocks[1, 77]
    if fault == "negative":
        spoiled[2, 2] = -5
    elif fault == "skew":
        spoiled[0, 1], spoiled[1, 0] = 1e3, -1e3
    elif fault == "corner":
        spoiled[-1, 0] = 1
    own, coupling = PlayerMatrices(blocks, False), PlayerMatrices(rand(2, players, dim), True)
    aggregate = AggregateRows(rand(players) / players, layout)
    sums = torch.kron(aggregate.coefficients[None], torch.eye(dim).double())
    matrix = torch.stack([torch.block_diag(*each) for each in blocks]) + coupling.full().flatten(1, 2) @ sums
    parts = [PlayerRows(rand(own_rows, dim), layout)] * (own_rows > 0) + [AggregateRows(-rand(players), layout)]
    with mock.patch.object(inverses, "LU", side_effect=inverses.LU) as whole:
        assert_solves(choice.factor, SeparableJacobian(own, layout, coupling, aggregate), matrix, parts)
    assert whole.called == (fault is not None)


@pytest.mark.parametrize("backend", ["sparse", "krylov", "diagonal"])
@pytest.mark.parametrize("kind", ["symmetric", "unsymmetric", "own prices"])
def test_sparse_systems(backend, kind):
    matrix, rows = thinned(2, 30, 30), thinned(2, 9, 30)
    matrix = matrix + matrix.mT * (kind == "symmetric") + 9 * torch.eye(30)
    prices = [SparseRows(Sparse.from_dense(rows * (rand(9, 30) < 0.7)))] if kind == "own prices" else None
    factor = BACKENDS.get(backend, lambda system: krylov.factor(system, krylov.diagonal_factor))
    assert_solves(
        factor, SparseJacobian(Sparse.from_dense(matrix)), matrix, [SparseRows(Sparse.from_dense(rows))], prices
    )


def test_only_a_graph_that_fills_in_is_refused():
    size, rng = 20_000, np.random.default_rng(0)
    own = np.arange(size)
    random = Pattern.of(np.r_[own, own.repeat(8)], np.r_[own, rng.integers(0, size, 8 * size)], (size, size))[0]
    line = sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], (140, 140))
    grid = sp.kronsum(line, line).tocoo()
    assert ordering(random, choice._FLOPS, np.inf) is None
    order = ordering(Pattern.of(grid.row, grid.col, grid.shape)[0], choice._FLOPS, np.inf).order
    assert sorted(order) == list(range(140**2))


def test_an_elimination_that_blows_up_along_a_null_direction_is_redone():
    matrix, rhs = np.array([[0.1, 0.3], [0.3, 0.9]]), np.array([[1.0], [3.0]])
    positions = matrix.nonzero()
    factors = Factors(ordering(Pattern(*positions, (2, 2)), 1e9, 1e9), matrix[positions], np.ones(2), 2, 1e-14)
    # Its residual is next to nothing beside the step, as on the network of Anaheim.
    factors._solver = lambda *_: np.array([[3e30], [-1e30]])
    close(matrix @ factors.solve(rhs, False), rhs, 1e-12)
