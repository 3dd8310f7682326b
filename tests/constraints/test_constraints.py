import math

import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.games import close, feasible_set, functional, tensor, unconverged
from torchgne import constraints as C


def test_values_come_in_the_order_given():
    game = feasible_set(
        [1, 2], C.Box([0, -math.inf, 1], [None, None, 5]), C.LinearInequality([1, 1, 1], 9),
        C.LinearEquality([[1, 0, -1]], [0]), C.Ball(4, center=1), C.Simplex(4, players=[1]),
        C.Inequality(lambda a: a[..., 0] * 7),
    )  # fmt: skip
    values = game.constraints([1, 2, 3])
    assert [part.tolist() for part in game.split_multipliers(values)] == [
        [1, 2, 2],
        [3],
        [2, -2],
        [11],
        [2, 3, -1, 1],
        [7],
    ]


def test_a_constraint_is_a_module_of_its_own():
    close(C.Box(0, 1)(tensor([0.25, 2])), [0.25, 2, 0.75, -1])
    close(C.Budget([1, 2])(tensor([0.25, 1, 2]), dims=[1, 2]), [0.75, -1])


def test_lists_take_no_detour_through_float32():
    game = tg.FunctionalGame([1], lambda a: a, [C.Box(0, 0.1), C.LinearInequality([0.3], 0.7)])
    assert game.dtype == torch.float32
    assert game.double().constraints([1.0]).tolist() == [1.0, 0.1 - 1, 0.7 - 0.3]


def test_batched_data_gives_the_game_its_batch_shape():
    game = feasible_set([2], C.Ball([1.0, 2.0, 3.0]), C.Box(np.zeros((4, 1, 1))))
    assert game.batch_shape == (4, 3)
    close(game.project([10, -1])[0], [[1, 0], [2, 0], [3, 0]])


def test_totals_per_instance_and_per_player():
    close(feasible_set([1, 1], C.Simplex([1, 2, 3]), batch_shape=(3,)).project([0, 0]), [[1, 1], [2, 2], [3, 3]])
    close(feasible_set([1, 1], C.Simplex([1, 2])).project([0, 0]), [1, 2])
    with pytest.raises(ValueError, match="per instance or per player"):
        feasible_set([1, 1], C.Simplex([1, 2]), batch_shape=(2,))


def test_data_may_cover_only_the_bound_players():
    game = feasible_set([1, 2], C.Box([1, 2], 9, players=[1]), C.LinearInequality([[1]], [-3], players=[0]))
    close(game.project([0, 0, 0]), [-3, 1, 2])
    assert not game.is_general


@pytest.mark.parametrize(
    ("constraint", "general"),
    [
        (C.LinearInequality([1, 1], 1), False),
        (C.LinearInequality([1, 1], 1, players=[0, 1]), False),
        (C.LinearInequality([1, 0], 1, players=[0]), False),
        (C.LinearInequality([1, 1], 1, players=[0]), True),
        (C.Inequality(lambda a: 1 - a[..., 0] ** 2, players=[0]), False),
        (C.Inequality(lambda a: a[..., 1] - a[..., 0] ** 2, players=[0]), True),
    ],
)
def test_a_game_is_general_if_a_row_depends_on_a_player_it_does_not_bind(constraint, general):
    assert feasible_set([1, 1], constraint).is_general == general


@unconverged
def test_a_distant_dependence_is_found_or_else_gives_no_false_equilibrium():
    def solve(edge):
        """Player 1 matters to player 0's row only beyond `edge`, and wants to be 10 past it."""
        row = C.Inequality(lambda a: 1 - a[..., 0] - (a[..., 1] - edge).relu() ** 2 / 100, players=[0])
        return tg.solve(functional([1, 1], lambda a: -((a - tensor([5, edge + 10])) ** 2), row), restarts=0)

    close(solve(40).profile, [0, 50])
    assert solve(1e6).status == "stalled"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: C.Box([0, 2], [1, 1]), r"lower must not be above upper.*\(1,\)"),
        (lambda: C.Box(math.inf), "no finite value"),
        (lambda: C.Box(math.nan, 1), "lower contains NaN"),
        (lambda: C.Box([0, 0], [1, 1, 1]), "lower has"),
        (lambda: C.Box("0", 1), "lower must be a real number"),
        (lambda: C.LinearInequality([[1, 2], [3]], 1), "A must be a real number or a rectangular"),
        (lambda: C.LinearInequality([[1, math.inf]], 1), "A contains an infinite"),
        (lambda: C.LinearInequality([[1, 1]], [1, 2]), r"b must have shape \(..., 1\), got \(2,\)"),
        (lambda: C.Ball(-1), "radius must not be negative, got -1"),
        (lambda: C.Simplex(-1), "total must not be negative"),
        (lambda: C.Inequality(3), "g must be callable"),
        (lambda: C.Box(0, 1, players=[]), "at least one player"),
        (lambda: C.Box(0, 1, players=[-1]), "players"),
        (lambda: feasible_set([1, 1], C.Box(0, 1, players=[2])), "numbered 0 to 1"),
        (lambda: feasible_set([1, 1], C.LinearInequality([1, 1, 1], 1)), r"A must have size 2.*\(1, 3\)"),
        (lambda: feasible_set([1, 1], C.Ball([1, 2]), batch_shape=(3,)), "batch shapes do not broadcast"),
        (lambda: feasible_set([1, 1], lambda a: a), r"Inequality\(g\)"),
        (lambda: feasible_set([1, 1], C.AggregateCap(1)), "needs an AggregativeGame"),
        (lambda: tg.solve(feasible_set([1, 1], C.Inequality(lambda a: a.detach()))), "g is detached"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
