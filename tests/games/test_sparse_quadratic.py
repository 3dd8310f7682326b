"""`LinearQuadratic` with a sparse M."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import spsolve

import torchgne as tg
from tests.support.backends import Largest
from tests.support.games import close, rand, start, take_steps, tensor, unconverged
from torchgne import constraints as C
from torchgne.games import LinearQuadratic


def banded(dims, diagonal=3.0):
    """Symmetric within each player, and skew between neighbours."""
    size, owner = sum(dims), np.repeat(np.arange(len(dims)), dims)
    lower = np.where(owner[1:] == owner[:-1], -1.0, 1.0)
    return sp.diags([lower, np.full(size, diagonal), -np.ones(size - 1)], [-1, 0, 1], format="csr")


def in_torch(M):
    M = M.tocoo()
    return torch.sparse_coo_tensor(np.stack([M.row, M.col]), M.data, M.shape, check_invariants=True)


def residual(M, q, profile):
    """Of the conditions on Box(0)."""
    x = profile.detach().double().numpy()
    return np.abs(np.minimum(x, (M @ x.T).T + q.numpy())).max()


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("form", [sp.csr_matrix, sp.coo_array, in_torch, lambda M: in_torch(M).to_sparse_csr()])
@pytest.mark.parametrize("dims", [[2, 1, 3], [3, 1] * 40, [130, 100]])
def test_it_is_the_dense_game(dims, form):
    M, q, a, b = banded(dims), 2 * rand(2, sum(dims)) - 1, rand(sum(dims)), rand(sum(dims))
    game, dense = (LinearQuadratic(dims, matrix, q, [C.Box(0)]) for matrix in (form(M), M.toarray()))
    assert game.M.layout != torch.strided and game.dtype == torch.float64
    close(game.deviation_utilities(a, b), dense.deviation_utilities(a, b))
    close(tg.exploitability(game, a), tg.exploitability(dense, a), 1e-6)
    close(*(take_steps(tg.optim.EDA([start(each)], each, lr=0.1), 2) for each in (game, dense)))
    assert residual(M, q, tg.solve(pickle.loads(pickle.dumps(game)), strict=True).profile) < 1e-8


@pytest.mark.parametrize(("dims", "dtype"), [([1] * 20_000, torch.float32), ([10_000] * 2, torch.float64)])
def test_a_large_one_is_never_dense(dims, dtype):
    M, q = banded(dims), 2 * rand(sum(dims)) - 1
    with Largest() as largest:
        solution = tg.solve(LinearQuadratic(dims, M, q, [C.Box(0)], dtype=dtype), strict=True)
    assert residual(M, q, solution.profile) < 1e3 * torch.finfo(dtype).eps ** 0.9 and largest.entries < 10**7


@pytest.mark.parametrize("dims", [[2, 2], [2] * 150])
def test_gradients_reach_its_entries(dims):
    M, q = banded(dims), rand(sum(dims)).requires_grad_()
    entries, factor = in_torch(M).coalesce(), tensor(1.0).requires_grad_()
    scaled = torch.sparse_coo_tensor(entries.indices(), factor * entries.values(), M.shape, check_invariants=True)
    total = tg.solve(LinearQuadratic(dims, scaled, q)).profile.sum()
    in_factor, in_q = torch.autograd.grad(total, (factor, q))
    close(in_factor, spsolve(M, q.detach().numpy()).sum())
    close(in_q, -spsolve(M.T.tocsr(), np.ones(sum(dims))))
    along_q = torch.func.jvp(lambda q: tg.solve(LinearQuadratic(dims, entries, q)).profile.sum(), (q,), (q,))[1]
    close(along_q, total)


@pytest.mark.parametrize(("shift", "concave"), [(0, True), (-1e-6, False)])
@pytest.mark.parametrize("width", [200, 2000])
def test_concavity_is_decided_exactly(width, shift, concave):
    # It is singular, and its diagonal is not dominant.
    second_differences = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], (width - 2, width))
    M = second_differences.T @ second_differences + shift * sp.eye(width)
    game = LinearQuadratic([width], M, np.zeros(width), [C.Box(-1, 1)])
    assert tg.certify(game, np.zeros(width), max_steps=0).concave == concave


@unconverged
def test_a_subclass_with_other_utilities_keeps_no_short_cut():
    class Bent(LinearQuadratic):
        def utilities(self, a):
            return super().utilities(a) + 2 * a**2

    game = Bent([1] * 100, banded([1] * 100), np.zeros(100), [C.Box(-1, 1)])
    assert tg.certify(game, np.zeros(100)).lower >= 49


@pytest.mark.parametrize("size", [4, 200])
def test_bad_matrices_are_refused(size):
    lopsided = sp.eye(size) + sp.eye(size, k=1)
    with pytest.raises(ValueError, match="block of player 1 is not symmetric"):
        LinearQuadratic([1, size - 1], lopsided, np.zeros(size))
    with pytest.raises(ValueError, match="M must have shape"):
        LinearQuadratic([1, size], lopsided, np.zeros(size + 1))
    with pytest.raises(ValueError, match="M contains NaN"):
        LinearQuadratic([size], sp.eye(size) * np.nan, np.zeros(size))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("size", [4, 120])
def test_sparse_constants_inside_a_transform(size, dtype):
    def total(t):
        identity = sp.eye(size, dtype=np.float32 if dtype == torch.float32 else float)
        rows = C.LinearInequality(identity, t.expand(size))
        return tg.solve(LinearQuadratic([1] * size, identity, -2 * t.expand(size), [rows])).profile.sum()

    for transform in (torch.func.grad, torch.func.jacfwd):
        close(transform(total)(torch.tensor(1.0, dtype=dtype)), size, 1e-4)
