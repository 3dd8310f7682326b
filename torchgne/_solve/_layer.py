"""Equilibria as a layer of a network."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._core import autodiff
from .._core.eager import eager
from .._driver.solution import report
from ..games import PseudoGame
from ..games._lowering import require_game
from ..training import Solution
from ._compile import check_options, solve_as_told


def _at_least_single(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor


class EquilibriumLayer(nn.Module):
    """Maps game parameters to equilibrium profiles, with implicit gradients.

    It runs outside `torch.compile` and autocast, `make_game` included. Inputs in half precision become float32.

    Args:
        make_game: builds a game from the layer's inputs. If it is a module, its parameters are the layer's.
        warm_start: start from the previous call's solution where the shapes agree. In a game with several
            equilibria, the output may then depend on earlier calls.
        compile: solve as `compile` does. Games with the same code share their compiled functions.
        options: keyword arguments of `solve`.

    Attributes:
        solution: the latest `Solution`, without its graph: the statuses, multipliers and bounds.
    """

    # For those that the first release pickled.
    _compiled = False

    def __init__(self, make_game: Callable[..., PseudoGame], *, warm_start: bool = True, compile: bool = False, **options: Any) -> None:
        super().__init__()
        if not callable(make_game) or isinstance(make_game, PseudoGame):
            raise TypeError(f"make_game must be a function that builds a game, got {type(make_game).__name__}")
        check_options(options, compile)
        self.make_game = make_game
        self.warm_start = warm_start
        self._options = options
        self._compiled = compile
        self.solution: Solution | None = None

    @eager
    def forward(self, *inputs: Any, **named_inputs: Any) -> Tensor:
        """The profiles `(*batch, D)` of the game `make_game(*inputs, **named_inputs)`.

        Args:
            inputs, named_inputs: whatever `make_game` takes.
        """
        inputs, named_inputs = autodiff.map_tensors(_at_least_single, (inputs, named_inputs))
        game = self.make_game(*inputs, **named_inputs)
        require_game(game)
        previous = self.solution if self.warm_start and "starts" not in self._options else None
        fits = previous is not None and previous.profile.shape == (*game.batch_shape, sum(game.dims))
        solution = solve_as_told(game, previous if fits else None, self._options, self._compiled)
        report(solution, self._options.get("strict", False))
        with autodiff.no_graph():
            self.solution = solution._detached()
        return solution.profile
