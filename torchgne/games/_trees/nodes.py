"""Trees that are written in Python."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..._core.tensors import check_count
from .builder import MOST_NODES, TOO_LARGE, Builder, Tree, TreeError


@dataclass(frozen=True, eq=False, repr=False)
class Decision:
    """A node at which a player moves.

    Args:
        player: their number, counted from 0.
        information_set: any name. The player cannot tell apart their nodes that share it.
        actions: by the name of each, the node that follows: a `Decision`, a `Chance`, or the players' payoffs.
    """

    player: int
    information_set: Hashable
    actions: Mapping[Any, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Chance:
    """A node at which chance moves.

    Args:
        branches: pairs of a probability and the node that follows.
    """

    branches: Sequence[tuple[Any, Any]]


def _children(node: Any) -> list[Any]:
    if isinstance(node, Decision):
        if not isinstance(node.actions, Mapping):
            raise TypeError(f"actions of {node.information_set!r} must be a dict, got {type(node.actions).__name__}")
        return list(node.actions.values())
    if not isinstance(node, Chance):
        return []
    pairs = node.branches
    if not isinstance(pairs, Sequence) or not all(isinstance(each, Sequence) and len(each) == 2 for each in pairs):
        raise TypeError(f"branches must be a list of pairs (probability, node), got a {type(pairs).__name__} of others")
    return [child for _, child in pairs]


def _survey(root: Any) -> Any:
    """Refuses a cycle, and a tree that shared nodes make too large, without walking all of it. Returns a leaf."""
    sizes: dict[int, int | None] = {}
    stack, leaf = [(root, False)], None
    while stack:
        node, closing = stack.pop()
        if not isinstance(node, (Decision, Chance)):
            leaf = node
        elif closing:
            sizes[id(node)] = size = 1 + sum(sizes.get(id(child)) or 1 for child in _children(node))
            if size > MOST_NODES:
                raise TreeError(f"tree has {TOO_LARGE}")
        elif id(node) not in sizes:
            sizes[id(node)] = None
            stack += [(node, True), *((child, False) for child in _children(node))]
        elif sizes[id(node)] is None:
            raise TreeError("tree has a cycle: a node follows itself")
    return leaf


def _players(leaf: Any) -> int:
    shape = getattr(leaf, "shape", [len(leaf)] if isinstance(leaf, (list, tuple)) else [])
    if not len(shape):
        raise TypeError(f"a node must be a Decision, a Chance, or a list of each player's payoff, got {leaf!r:.60}")
    return shape[-1]


def read(root: Any) -> Tree:
    players = _players(_survey(root))
    builder, stack = Builder(players), [root]
    orders: dict[Hashable, list[Any]] = {}
    while stack:
        node = stack.pop()
        children = _children(node)
        if isinstance(node, Decision):
            name = node.information_set
            if check_count(node.player, f"player of {name!r}", 0) >= players:
                raise TreeError(f"player of {name!r} is {node.player}, but the payoffs are for 0 to {players - 1}")
            # Each node of a set may list the actions in its own order.
            order = orders.setdefault((node.player, name), list(node.actions))
            order = order if node.actions.keys() == set(order) else list(node.actions)
            builder.decision(int(node.player), name, str(name), tuple(map(str, order)))
            children = [node.actions[action] for action in order]
        elif isinstance(node, Chance):
            builder.chance([probability for probability, _ in node.branches])
        elif _players(node) != players:
            raise TreeError(f"every leaf must have a payoff for each of the {players} players, got {node!r:.60}")
        else:
            builder.leaf(node)
        stack += reversed(children)
    return builder.finished()
