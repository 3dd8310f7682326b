"""Reads a game of OpenSpiel's (Lanctot et al. 2019), by walking its whole tree."""

import importlib
import random
from typing import Any

from .builder import MOST_NODES, TOO_LARGE, Builder, Tree, TreeError

# The paths behind an estimate of the tree's size. It is unbiased (Knuth 1975), so by Markov's inequality it is over
# this many times too high with a chance of at most one in that many.
_PATHS, _MARGIN = 32, 100


def read(name: Any) -> Tree:
    try:
        pyspiel = importlib.import_module("pyspiel")
    except ImportError:
        raise ImportError(
            "from_openspiel needs OpenSpiel. Install it with: pip install 'torchgne[openspiel]'"
        ) from None
    if not isinstance(name, (str, pyspiel.Game)):
        raise TypeError(f"name must be a string or a game of OpenSpiel's, got {type(name).__name__}")
    if isinstance(name, str) and name.partition("(")[0] not in pyspiel.registered_names():
        raise ValueError(f"name {name!r} is no game of OpenSpiel's. pyspiel.registered_names() lists them.")
    try:
        game = pyspiel.load_game(name) if isinstance(name, str) else name
        return _walked(_turn_based(game, pyspiel))
    except (TreeError, pyspiel.SpielError) as error:
        raise ValueError(f"name {str(name)!r} cannot be used: {str(error).strip():.400}") from None


def _turn_based(game: Any, pyspiel: Any) -> Any:
    kind, kinds = game.get_type(), pyspiel.GameType
    if kind.chance_mode == kinds.ChanceMode.SAMPLED_STOCHASTIC or kind.dynamics == kinds.Dynamics.MEAN_FIELD:
        raise TreeError("it does not list all moves of chance, or is a mean-field game")
    game = pyspiel.convert_to_turn_based(game) if kind.dynamics == kinds.Dynamics.SIMULTANEOUS else game
    if not kind.provides_information_state_string and kind.information != kinds.Information.PERFECT_INFORMATION:
        raise TreeError("it does not name its information states")
    if _seems_too_large(game):
        raise TreeError(f"by a sample of its paths, it has far {TOO_LARGE}")
    return game


def _seems_too_large(game: Any) -> bool:
    draws, total = random.Random(0), 0
    for _ in range(_PATHS):
        state, width = game.new_initial_state(), 1
        while not state.is_terminal():
            actions = state.legal_actions()
            width *= len(actions)
            total += width
            if total > _PATHS * _MARGIN * MOST_NODES:
                return True
            state.apply_action(draws.choice(actions))
    return False


def _walked(game: Any) -> Tree:
    builder, stack = Builder(game.num_players()), [game.new_initial_state()]
    named = game.get_type().provides_information_state_string
    actions_of: dict[tuple[int, str], tuple[str, ...]] = {}
    while stack:
        state = stack.pop()
        if state.is_terminal():
            builder.leaf(state.returns())
            continue
        if state.is_chance_node():
            moves, probabilities = zip(*state.chance_outcomes())
            builder.chance(probabilities)
        else:
            player, moves = state.current_player(), state.legal_actions()
            name = state.information_state_string() if named else state.history_str()
            if (player, name) not in actions_of:
                actions_of[player, name] = tuple(state.action_to_string(player, move) for move in moves)
            builder.decision(player, name, name, actions_of[player, name])
        stack += [state.child(move) for move in reversed(moves)]
    return builder.finished()
