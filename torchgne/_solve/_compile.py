"""A solver for one game, whose functions are compiled."""

import inspect
from typing import Any

from .._compiled.library import casadi
from .._core.eager import eager
from .._driver.request import Options, make_request
from .._driver.solution import Solution, report
from ..games import PseudoGame
from ..games._lowering import require_game
from ._solve import solve, solve_quietly

# The arguments of `solve` that say who hears of a call, and not how to solve.
_REPORTING = "strict", "log_dir", "callbacks", "progress"


def check_options(options: dict[str, Any], compiled: Any) -> None:
    """Those of `solve`, for an object that will call it later."""
    inspect.signature(solve).bind(None, None, **options)
    if not isinstance(compiled, bool):
        raise TypeError(f"compile must be True or False, got {compiled!r}")
    if compiled:
        casadi()
        _solving(options)


def _solving(options: dict[str, Any]) -> Options:
    return Options(compiled=True, **{name: value for name, value in options.items() if name not in _REPORTING})


def solve_as_told(game: PseudoGame, x0: Any, options: dict[str, Any], compiled: bool) -> Solution:
    """`solve`, without its warning or its error for failed instances."""
    return solve_quietly(
        game, x0, compiled=compiled, **{name: value for name, value in options.items() if name != "strict"}
    )


class CompiledSolver:
    """What `compile` returns. It holds no result, so threads may share it. Its pickle holds the game and the options.

    Attributes:
        game: the game that it solves.
    """

    def __init__(self, game: PseudoGame, **options: Any) -> None:
        require_game(game)
        check_options(options, True)
        self.game = game
        self._options = options
        eager(make_request)(game, _solving(options))

    @eager
    def __call__(self, x0: Any = None) -> Solution:
        """Solves the game with its data as it is now. `x0` is a start, as in `solve`."""
        solution = solve_as_told(self.game, x0, self._options, True)
        report(solution, self._options.get("strict", False))
        return solution

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._options.items())
        return f"compile({type(self.game).__name__}({self.game.extra_repr()}){options})"


def compile(game: PseudoGame, **options: Any) -> CompiledSolver:
    """A callable `solver(x0=None)` that returns what `solve` would, far sooner if the game is small or dynamic.

    Each call runs the game's functions once, to read the tensors that they use now. If their operations or their
    Python numbers have changed, it compiles them again. An instance that the compiled method fails on goes on to the
    ordinary ones. It needs the extra `compile`, and a game on the CPU.

    Args:
        options: keyword arguments of `solve`, other than `solver`.
    """
    return CompiledSolver(game, **options)
