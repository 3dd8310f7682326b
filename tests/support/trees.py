"""Game trees written in Python, and a referee that walks them by recursion."""

import functools
import itertools

import numpy as np

from torchgne.games import Chance, Decision


def kuhn():
    def deal(first, second):
        sign = 1 if first > second else -1
        mine, yours = "JQK"[first], "JQK"[second]
        called = Decision(0, f"{mine} check bet", {"fold": [-1, 1], "call": [2 * sign, -2 * sign]})
        checked = Decision(1, f"{yours} check", {"check": [sign, -sign], "bet": called})
        bet = Decision(1, f"{yours} bet", {"fold": [1, -1], "call": [2 * sign, -2 * sign]})
        return Decision(0, mine, {"check": checked, "bet": bet})

    return Chance([(1 / 6, deal(*cards)) for cards in itertools.permutations(range(3), 2)])


def random_tree(seed, players=2, depth=4, zero_sum=False):
    """Each player remembers their own moves, and sees each other move or not, by a toss for its level."""
    draws = np.random.default_rng(seed)
    movers, widths = draws.integers(-1, players, depth), draws.integers(2, 4, depth)
    seen = draws.random((players, depth)) < 0.5

    def node(history):
        level = len(history)
        if level == depth or (level > 1 and draws.random() < 0.1):
            payoffs = draws.integers(-5, 6, players) if seed % 2 else draws.normal(size=players)
            return (payoffs - zero_sum * payoffs.mean()).tolist()
        children, mover = [node((*history, k)) for k in range(widths[level])], int(movers[level])
        if mover < 0:
            return Chance(list(zip(draws.dirichlet(np.ones(len(children))).tolist(), children)))
        known = [str(k) if seen[mover, at] or movers[at] == mover else "?" for at, k in enumerate(history)]
        return Decision(mover, f"{mover}/{''.join(known)}", dict(zip("abc", children)))

    return node(())


def expected(node, policy):
    if isinstance(node, Chance):
        return sum(p * expected(child, policy) for p, child in node.branches)
    if isinstance(node, Decision):
        own = policy[node.information_set]
        return sum(float(own[action]) * expected(child, policy) for action, child in node.actions.items())
    return np.array(node, float)


def best_value(root, policy, player):
    members = {}

    def branches(node):
        if isinstance(node, Chance):
            return node.branches
        own = policy[node.information_set]
        return [(1 if node.player == player else float(own[action]), child) for action, child in node.actions.items()]

    def collect(node, reach):
        if isinstance(node, Decision) and node.player == player:
            members.setdefault(node.information_set, []).append((reach, node))
        for p, child in branches(node) if isinstance(node, (Chance, Decision)) else ():
            collect(child, reach * p)

    @functools.cache
    def choice(name):
        actions = members[name][0][1].actions
        return max(
            actions, key=lambda action: sum(reach * value(node.actions[action]) for reach, node in members[name])
        )

    def value(node):
        if isinstance(node, Decision) and node.player == player:
            return value(node.actions[choice(node.information_set)])
        return (
            sum(p * value(child) for p, child in branches(node))
            if isinstance(node, (Chance, Decision))
            else node[player]
        )

    collect(root, 1.0)
    return value(root)


def nash_conv(root, policy):
    values = expected(root, policy)
    return sum(best_value(root, policy, player) - own for player, own in enumerate(values))
