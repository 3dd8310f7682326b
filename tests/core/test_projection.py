import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgne as tg
from tests.support.games import close, feasible_set, rand, tensor
from tests.support.planted import Planted, plant
from torchgne import constraints as C


def assert_is_projection(planted, target, found):
    expected = planted.projection(target)
    assert planted.violation(found) < 1e-9
    # The KKT residual bounds the distance to the true projection.
    assert scipy.optimize.nnls(planted.active_normals(found).T, target - found, maxiter=10_000)[1] < 1e-7
    close(np.linalg.norm(found - target), np.linalg.norm(expected - target), 1e-6)
    # On a curved set, cvxpy's own point is accurate only to the root of its duality gap.
    if not planted.curved:
        close(found, expected, 1e-6)


@pytest.mark.parametrize("seed", range(60))
def test_random_intersections_match_cvxpy(seed):
    planted = plant(seed)
    targets = planted.point + 3 * np.random.default_rng(seed).normal(size=(2, len(planted.point)))
    for target, found in zip(targets, planted.game().project(targets).numpy()):
        assert_is_projection(planted, target, found)


@pytest.mark.parametrize("kind", ["rows", "equal", "ball", "simplex"])
@pytest.mark.parametrize("seed", range(8))
def test_closed_forms_match_cvxpy(kind, seed):
    rng = np.random.default_rng(seed)
    point, row = (
        rng.random(6),
        rng.normal(size=(1, 6)) * (rng.random(6) < 0.8) * 10.0 ** rng.uniform(-2, 2, 6),
    )
    below, above = np.where(rng.random((2, 6)) < 0.3, np.inf, rng.random((2, 6)))
    center = 2 * rng.normal(size=6)
    data = {
        "rows": (row, row @ point),
        "equal": (row, row @ point),
        "ball": (np.linalg.norm(point - center), center),
        "simplex": (np.array([point[:1].sum(), point[1:4].sum(), point[4:].sum()]),),
    }[kind]
    parts = [("box", point - below, point + above), (kind, *data)]
    planted = Planted([1, 3, 2], np.eye(6), np.zeros(6), np.zeros(6), point, parts)
    target = 4 * rng.normal(size=6)
    assert_is_projection(planted, target, planted.game().project(target).numpy())


@given(seed=st.integers(0, 10**6), spread=st.sampled_from([1e-3, 1.0, 1e3]))
def test_projection_is_idempotent_and_meets_the_angle_condition(seed, spread):
    planted = plant(seed)
    game = planted.game()
    target = tensor(planted.point + spread * np.random.default_rng(seed).normal(size=len(planted.point)))
    found = game.project(target)
    close(game.project(found), found, 1e-7)
    assert (target - found) @ (tensor(planted.point) - found) <= 1e-7 * max(1, spread)


def test_it_is_not_one_set_after_another():
    game = feasible_set([1, 1], C.Box(0, 1), C.LinearInequality([[1, 1], [1, -1]], [1, 2]))
    close(game.project([3.0, 2.5]), [0.75, 0.25], 1e-12)


def test_many_variables_need_no_dense_matrix():
    size = 20_000
    rows = torch.stack([torch.ones(size), torch.arange(size) % 2.0])
    game = feasible_set([size], C.Box(0, 1), C.LinearInequality(rows, [size / 4, size / 20]))
    close(game.project(torch.ones(size)), tensor([0.4, 0.1]).repeat(size // 2))


def test_separate_balls_and_simplices():
    game = feasible_set([2, 2, 2], C.Ball(1, players=[0]), C.Simplex(2, players=[1]))
    close(game.project([3, 4, 5, 1, 7, -7]), [0.6, 0.8, 2, 0, 7, -7], 1e-14)


@pytest.mark.parametrize(
    "make",
    [
        lambda t: [C.Box(0, t), C.LinearInequality([1, 2, 1], t)],
        lambda t: [C.Box(0, 0.5), C.Ball(0.6 * t)],
        lambda t: [C.Simplex(t)],
        lambda t: [
            C.Box(0),
            C.LinearInequality([[1, 2, 1], [1, 0, 0]], torch.stack([t, t / 3])),
            C.Ball(0.5),
        ],
    ],
)
def test_gradients_match_finite_differences(make):
    inputs = (tensor([1.5, 0.9, 0.7]).requires_grad_(), tensor(1.1).requires_grad_())
    assert torch.autograd.gradcheck(lambda a, t: feasible_set([3], *make(t)).project(a), inputs, atol=1e-6)


def test_an_empty_set_or_nan_spoils_only_its_own_instance():
    rows = C.LinearInequality([[1, 1], [-1, -1]], [[1, 0], [1, -2], [1, 0]])
    targets = 2 + rand(3, 2) * tensor([[0], [0], [np.nan]])
    with pytest.warns(tg.ConvergenceWarning, match="1 of 3"):
        found = feasible_set([1, 1], rows).project(targets)
    close(found[0], [0.5, 0.5])
    assert found[2].isnan().all()
