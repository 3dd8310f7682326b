"""Lists of equilibria, and when they may be called exhaustive."""

import itertools
import math
from fractions import Fraction

import nashpy
import numpy as np
import pytest
import scipy.spatial
import torch

import torchgne as tg
from tests.support.affine import draw
from tests.support.games import REFERENCE, close, functional, rand, tensor, unconverged
from torchgne import constraints as C
from torchgne._algorithms import exact_rank
from torchgne.games import LinearQuadratic, NormalForm

SEXES = [[3, 0], [0, 2]], [[2, 0], [0, 3]]


def assert_same_rows(found, expected, atol=1e-8):
    found, expected = np.asarray(getattr(found, "profile", found), float), np.asarray(expected, float)
    assert found.shape == expected.shape
    distances = scipy.spatial.distance.cdist(found, expected, "chebyshev")
    assert max(distances.min(0).max(), distances.min(1).max()) <= atol


def corners(table):
    """The vertices of `z >= 0, table z <= 1` but for 0, each with its tight constraints, by trying every basis."""
    size = table.shape[1]
    rows, limits = np.vstack([-np.eye(size), table]), np.r_[np.zeros(size), np.ones(len(table))]
    found = {}
    for chosen in map(list, itertools.combinations(range(len(rows)), size)):
        if abs(np.linalg.det(rows[chosen])) > 0.5:
            z = np.linalg.solve(rows[chosen], limits[chosen])
            if (rows @ z < limits + 1e-9).all() and z.sum() > 1e-9:
                found[tuple(np.abs(rows @ z - limits) < 1e-9)] = z / z.sum()
    return found


def test_200_random_games_agree_with_nashpy():
    rng = np.random.default_rng(0)
    for _ in range(200):
        A, B = rng.normal(size=(2, *rng.integers(2, 6, 2)))
        found = tg.equilibria(NormalForm.bimatrix(A, B))
        assert found.exhaustive and found.converged.all()
        assert_same_rows(found, [np.concatenate(pair) for pair in nashpy.Game(A, B).vertex_enumeration()])


@pytest.mark.parametrize("unit", [1, Fraction(1, 7), 0.1])
def test_degenerate_games_give_their_extreme_equilibria(unit):
    rng, kinds = np.random.default_rng(1), set()
    for _ in range(60):
        A, B = rng.integers(1, 4, (2, *rng.integers(1, 5, 2)))
        m, n = A.shape
        expected = [
            (x, y) for (first, x), (second, y) in itertools.product(corners(B.T).items(), corners(A).items())
            if (np.array(first) | np.roll(second, m)).all()
        ]  # fmt: skip
        typed = (
            [[round(int(v) * unit, 9) if unit == 0.1 else int(v) * unit for v in row] for row in T] for T in (A, B)
        )
        found = tg.equilibria(NormalForm.bimatrix(*typed))
        assert_same_rows(found, [np.concatenate(pair) for pair in expected])
        middles = [(a + b) / 2 for a, b in itertools.combinations(found.profile, 2)]
        assert found.exhaustive == all(NormalForm.bimatrix(A, B).nash_conv(middle) > 1e-9 for middle in middles)
        kinds.add(found.exhaustive)
    assert kinds == {True, False}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [4, 8])
def test_a_coordination_game_has_one_for_each_subset(size, dtype):
    found = tg.equilibria(NormalForm.bimatrix(np.eye(size), np.eye(size), dtype=dtype))
    subsets = np.array(list(itertools.product([0, 1], repeat=size))[1:])
    assert_same_rows(found, np.tile(subsets / subsets.sum(1, keepdims=True), 2), 1e-7)
    assert found.exhaustive and found.profile.dtype == dtype and (found.profile[:size].amax(-1) == 1).all()


def test_a_large_game_that_dominance_shrinks_is_enumerated():
    A, B = rand(2, 40, 300)
    A[:2, :2], B[:2, :2] = tensor(SEXES)
    A[2:], B[:, 2:] = A[2:] - 5, B[:, 2:] - 5
    found = tg.equilibria(NormalForm.bimatrix(A, B))
    assert found.exhaustive and len(found.profile) == 3


def test_a_larger_one_is_searched():
    game = NormalForm(rand(2, 16, 16))
    found = tg.equilibria(game, starts=12)
    assert not found.exhaustive and len(found.profile) > 1 and (game.nash_conv(found.profile) < 1e-10).all()
    assert scipy.spatial.distance.pdist(found.profile).min() > 1e-3


@pytest.mark.parametrize("dtype, atol", [(torch.float64, 1e-6), (torch.float32, 1e-4)])
def test_the_five_equilibria_of_a_general_game(dtype, atol):
    found, problem = tg.equilibria(tg.games.load("A.3", dtype=dtype)), REFERENCE["A.3"]
    assert_same_rows(found, [problem["solution"], *problem["other_solutions"]], atol)
    assert found.exhaustive and found.multipliers.shape[:2] == (5, 3)


@unconverged
def test_no_search_finds_what_the_enumeration_of_an_affine_game_lacks():
    counts = []
    for seed in range(15):
        affine = draw(seed, monotone=False, most=3)
        found = tg.equilibria(affine.game())
        rows = found.profile.numpy()
        assert found.exhaustive and len(rows) % 2 == 1 and max(map(affine.error, rows)) < 1e-9, seed
        searched = tg.solve(affine.game(), starts=48, restarts=0).distinct()
        assert scipy.spatial.distance.cdist(searched, rows).min(1).max() < 1e-6, seed
        units = 10.0 ** np.random.default_rng(seed).integers(-6, 7, rows.shape[1])
        rescaled = tg.equilibria(affine.game(units, 1e-7))
        assert rescaled.exhaustive
        assert_same_rows(rescaled.profile.numpy() / units, rows)
        counts.append(len(rows))
    assert max(counts) >= 3


@pytest.mark.parametrize(
    "q, constraints, expected, exhaustive",
    [
        ([0, 0], [C.Box(0, 1)], [[0, 0], [1, 1]], False),
        ([0, 0], [C.Box(0)], [[0, 0]], False),
        ([-1, -1], [C.Box(0, 1)], [[1, 1]], True),
        ([-1, -1], [C.Box(0)], [], True),
        ([0, 0], [C.Box(0, 1), C.LinearInequality([1, 1], -1)], [], True),
        ([0, 0], [C.LinearEquality([[1, 1], [2, 2]], [1, 2])], [[0.5, 0.5]], True),
    ],
)
def test_players_who_follow_each_other(q, constraints, expected, exhaustive):
    found = tg.equilibria(LinearQuadratic([1, 1], [[1, -1], [-1, 1]], q, constraints))
    close(found.profile, np.reshape(expected, (-1, 2)))
    assert found.exhaustive == exhaustive and ("none exists" in repr(found)) == (not expected)


def test_a_strongly_monotone_game_of_any_size_has_one():
    found = tg.equilibria(LinearQuadratic([150, 150], np.eye(300) + 0.5, -np.ones(300), [C.Box(0)]))
    close(found.profile, np.full((1, 300), 1 / 151))
    assert found.exhaustive


def test_a_finite_game_with_a_shared_row():
    found = tg.equilibria(NormalForm.bimatrix(*SEXES, [C.LinearInequality([1, 0, 1, 0], 1.5)]))
    assert found.exhaustive and len(found.profile) == 3 and (found.profile[:, [0, 2]].sum(-1) <= 1.5 + 1e-12).all()


def test_local_equilibria_are_listed_only_on_request():
    game = LinearQuadratic([1], [[-1]], [0], [C.Box(-1, 1)])
    assert_same_rows(tg.equilibria(game), [[1], [-1]])
    with pytest.warns(tg.ConvergenceWarning, match="local=True"):
        assert not len(tg.equilibria(game, proof_budget=0).profile)
    found = tg.equilibria(game, local=True)
    assert_same_rows(found, [[1], [-1]])
    assert found.solved.all() and not found.exhaustive and "2 local equilibria" in repr(found)


@pytest.mark.parametrize("size", [3.0, 50.0])
def test_a_search_finds_the_unstable_equilibrium_and_the_distant_ones(size):
    found = tg.equilibria(functional([1, 1], lambda a: -((a - size * torch.tanh(3 * a.flip(-1) / size)) ** 2)))
    root = 1.0
    for _ in range(50):
        root = math.tanh(3 * root)
    assert_same_rows(found, size * root * np.array([[0, 0], [1, 1], [-1, -1]]))
    assert not found.exhaustive


def test_a_search_finds_the_mixed_equilibrium_of_three_players():
    unanimous = np.zeros((3, 2, 2, 2))
    unanimous[:, 0, 0, 0], unanimous[:, 1, 1, 1] = 1, 4
    rows = tg.equilibria(NormalForm(unanimous, n_players=3)).profile[:, ::2]
    assert scipy.spatial.distance.cdist([[1] * 3, [0] * 3, [2 / 3] * 3], rows).min(1).max() < 1e-8


def test_a_search_misses_no_pure_equilibrium():
    payoffs = rand(3, 7, 7, 7)
    for cell in ((0, 3, 5), (6, 1, 2), (2, 2, 0)):
        payoffs[(slice(None), *cell)] = 2
    found = tg.equilibria(NormalForm(payoffs), starts=16).profile
    assert {(0, 10, 19), (6, 8, 16), (2, 9, 14)} <= {tuple((row > 0.999).nonzero()[:, 0].tolist()) for row in found}


@pytest.mark.parametrize("solver, least", [(None, 15), ("newton", 5)])
def test_starts_are_diverse(solver, least):
    assert len(tg.solve(NormalForm.bimatrix(*SEXES), starts=32, solver=solver).distinct()) == 3
    assert len(tg.solve(NormalForm.bimatrix(np.eye(4), np.eye(4)), starts=32, solver=solver).distinct()) >= least


def test_starts_of_a_batch_are_those_of_its_instances():
    payoffs = rand(3, 2, 5, 5)
    together = tg.solve(NormalForm(payoffs, n_players=2), starts=6).profile
    for k, table in enumerate(payoffs):
        close(tg.solve(NormalForm(table), starts=6).profile, together[:, k])


def test_gradients_reach_every_row():
    A, B = tensor(SEXES)
    assert torch.autograd.gradcheck(lambda A: tg.equilibria(NormalForm.bimatrix(A, B)).profile, A.requires_grad_())


def test_a_saved_list_is_still_exhaustive(tmp_path):
    tg.equilibria(NormalForm.bimatrix(*SEXES)).save(tmp_path / "all.pt")
    loaded = tg.Solution.load(tmp_path / "all.pt")
    assert loaded.exhaustive is True and repr(loaded).startswith("Solution: 3 equilibria found; no other exists")
    assert tg.solve(NormalForm.bimatrix(*SEXES)).exhaustive is False


@unconverged
def test_a_list_that_time_cut_short_is_not_exhaustive():
    assert not tg.equilibria(NormalForm(rand(2, 14, 14)), time_limit=0.2).exhaustive
    assert not tg.equilibria(tg.games.load("A.3"), time_limit=0).exhaustive


def test_bad_arguments():
    with pytest.raises(ValueError, match="game must be one game"):
        tg.equilibria(NormalForm(rand(5, 2, 2, 2)))
    with pytest.raises(ValueError, match="starts must be an integer"):
        tg.equilibria(NormalForm.bimatrix(*SEXES), starts=0)


NEARLY_SINGULAR = {
    # Its equilibrium is near (2e8, 2e8, 0).
    "far away": ([[1, -1, 2], [0, 1e-8, -1], [1, 2e-8, 0]], [2e-8, -2, -2e-8], C.Box(0)),
    "at (0.5, 0.5)": ([[1, -1 - 1e-14], [-1 - 1e-14, 1]], [5e-15, 5e-15], C.Box(0, 1)),
    "on the threshold": ([[2.000000001, 1.000000001], [2, 1]], [-2, 1], C.Box([0, -math.inf], [math.inf, 2])),
}


@pytest.mark.filterwarnings("ignore::torchgne.ConvergenceWarning")
@pytest.mark.parametrize("name", NEARLY_SINGULAR)
def test_an_equilibrium_that_rounding_may_hide_leaves_the_list_open(name):
    M, q, box = NEARLY_SINGULAR[name]
    assert not tg.equilibria(LinearQuadratic([1] * len(q), M, q, [box]), starts=2).exhaustive


def test_exact_ranks_see_what_rounding_hides():
    generator = np.random.default_rng(0)
    for rank in range(6):
        product = generator.integers(-9, 10, (20, 5, rank)) @ generator.integers(-9, 10, (20, rank, 5))
        scaled = product * np.exp2(generator.integers(-300, 300, (20, 1, 5)))
        assert exact_rank.ranks(exact_rank.residues(scaled)).tolist() == np.linalg.matrix_rank(product).tolist()
    assert exact_rank.ranks(exact_rank.residues(np.array([[[1, 1], [1, 1 + 2.0**-52]]]))).tolist() == [2]


def test_the_points_around_a_flat_equilibrium_are_one():
    flat = functional([1, 1], lambda a: -((a - torch.tanh(a.flip(-1))) ** 2))
    assert_same_rows(tg.equilibria(flat, starts=16), [[0, 0]], 1e-5)


def test_equilibria_in_small_units_stay_apart():
    small = functional([1, 1], lambda a: -((1e6 * a - torch.tanh(3e6 * a.flip(-1))) ** 2))
    assert_same_rows(1e6 * tg.equilibria(small).profile, [[-0.9949] * 2, [0, 0], [0.9949] * 2], 1e-4)


@pytest.mark.filterwarnings("ignore::torchgne.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-4, 1e-6, 1e-8])
def test_a_point_between_equilibria_in_small_units_does_not_pass_for_the_origin(unit, dtype):
    game = tg.FunctionalGame([1, 1], lambda a: -((a / unit - torch.tanh(3 * a.flip(-1) / unit)) ** 2), dtype=dtype)
    solution = tg.solve(game, starts=[[0.38 * unit] * 2, [3 * unit, -unit], [50 * unit] * 2])
    # A best response earns 0.
    assert solution.converged.any() and game(solution.profile)[solution.converged].min() > -1e-6
