"""Monotone games whose equilibria or multipliers are not unique, or lie on more constraints than they need."""

import numpy as np
import scipy.sparse as sp
import torch

import torchgne as tg
from torchgne import constraints as C


def stop_or_go(stops=(0, 0, 2, 3, -3, -2), end=2):
    """The first player's payoffs `A`, and each player's equalities `E x = e`, in sequence form.

    Two players take turns to stop the game or go on. A sequence is the empty one, or a stop or a go at some turn.
    """
    size = len(stops) + 1
    A, E = np.zeros((size, size)), np.eye(len(stops) // 2 + 1, size) * (np.arange(size) == 0)
    for turn in range(len(stops) // 2):
        before, stop, go = 2 * turn, 2 * turn + 1, 2 * turn + 2
        E[turn + 1, [before, stop, go]] = -1, 1, 1
        A[stop, before] = stops[2 * turn]
        A[go, stop] = stops[2 * turn + 1]
    A[-1, -1] = end
    return A, E, E


def sequence_form(A, first, second, dtype=torch.float64):
    """A zero-sum game in which each player's plan x has `rows @ x = (1, 0, ..., 0)`."""
    count = A.shape[0]
    payoffs = torch.tensor(A.toarray() if sp.issparse(A) else A, dtype=dtype)

    def utilities(a):
        value = ((a[..., :count] @ payoffs) * a[..., count:]).sum(-1)
        return torch.stack([value, -value], -1)

    totals = np.concatenate([np.eye(1, rows.shape[0])[0] for rows in (first, second)])
    rows = sp.block_diag([first, second], "csr")
    return tg.FunctionalGame(A.shape, utilities, [C.Box(0), C.LinearEquality(rows, totals)], dtype=dtype)


def poker(ranks=3, suits=2, bets=(2, 4), raises=2):
    """Leduc poker in sequence form. With one suit, bet and raise, it is Kuhn's."""
    deck = [rank for rank in range(ranks) for _ in range(suits)]
    sequences, decisions, payoffs = [{(): 0}, {(): 0}], [{}, {}], {}

    def finish(last, chance, value):
        payoffs[last] = payoffs.get(last, 0) + chance * value

    def next_round(cards, board, history, paid, last, chance):
        if len(board) + 1 < len(bets):
            left = [card for card in range(len(deck)) if card not in cards]
            for card in left:
                act(cards, (deck[card],), history + "/", paid, last, chance / len(left))
            return
        hands = [deck[card] + ranks * (deck[card] in board) for card in cards]
        finish(last, chance, paid[0] * np.sign(hands[0] - hands[1]))

    def act(cards, board, history, paid, last, chance):
        moves = history.rsplit("/")[-1]
        player = len(moves) % 2
        seen = deck[cards[player]], board, history
        actions = "c" + "r" * (moves.count("r") < raises) + "f" * (paid[0] != paid[1])
        own = [sequences[player].setdefault((seen, action), len(sequences[player])) for action in actions]
        decisions[player][seen] = last[player], own
        for action, sequence in zip(actions, own):
            reached = (sequence, last[1]) if player == 0 else (last[0], sequence)
            stake = max(paid) + bets[len(board)] * (action == "r")
            raised = (stake, paid[1]) if player == 0 else (paid[0], stake)
            if action == "f":
                finish(reached, chance, paid[1] if player else -paid[0])
            elif action == "c" and moves:
                next_round(cards, board, history + action, raised, reached, chance)
            else:
                act(cards, board, history + action, raised, reached, chance)

    deals = [(one, two) for one in range(len(deck)) for two in range(len(deck)) if one != two]
    for cards in deals:
        act(cards, (), "", (1, 1), (0, 0), 1 / len(deals))
    A = np.zeros([len(each) for each in sequences])
    for cell, value in payoffs.items():
        A[cell] = value
    return A, *(plan_rows(list(each.values()), size) for each, size in zip(decisions, A.shape))


def plan_rows(decisions, size):
    """The empty sequence has weight 1, and each decision shares out the weight of the sequence that leads to it."""
    rows = np.zeros((len(decisions) + 1, size))
    rows[0, 0] = 1
    for row, (parent, children) in zip(rows[1:], decisions):
        row[parent] = -1
        row[children] = 1
    return rows


def stopping_problem(points):
    """`B` and `q` of `z >= 0`, complementary to `B z + q >= 0`: when to stop a process on a grid, by upwinding."""
    x, step = np.linspace(0.1, 1, points, retstep=True)
    up = (0.01 * x / step) ** 2 / 2
    down = up + 0.01 / step
    up[-1] = down[0] = 0
    return sp.diags([-down[1:], 0.05 + up + down, -up[:-1]], [-1, 0, 1], format="csr"), 0.5 - np.sqrt(x)


class Stopping(tg.NetworkGame):
    """Each point of the grid is a player, whose cost has the slope `(B z + q)[i]`."""

    def __init__(self, points):
        B, q = stopping_problem(points)
        super().__init__(B - sp.diags(B.diagonal()), 1, [C.Box(0)], dtype=torch.float64)
        self.register_buffer("diagonal", torch.tensor(B.diagonal()))
        self.register_buffer("q", torch.tensor(q))

    def player_utilities(self, x, neighbours):
        z = x[..., 0]
        return -z * (self.diagonal * z / 2 + neighbours[..., 0] + self.q)
