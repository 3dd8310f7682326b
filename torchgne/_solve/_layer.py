"""Equilibria as a layer of a network."""

from collections.abc import Callable, Sequence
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


def _batched(inputs: Any, batch: torch.Size) -> list[Tensor]:
    """Copies of the tensors that have the batch's axes first, with one row for each instance."""
    found = []

    def note(tensor: Tensor) -> Tensor:
        dense = tensor.layout is torch.strided and tensor.is_floating_point()
        if dense and batch.numel() > 1 and tensor.shape[: len(batch)] == batch:
            found.append(tensor.detach().clone().reshape(batch.numel(), tensor.numel() // batch.numel()))
        return tensor

    autodiff.map_tensors(note, inputs)
    return found


def _follows(now: Tensor, before: Tensor) -> bool:
    """Whether the instances lie far nearer to those in their own places than to those beside them."""
    if now.shape != before.shape or now.device != before.device:
        return False
    # What all instances have gained alike says nothing of their order.
    now, before = now - now.mean(0), before - before.mean(0)
    return bool(2 * (now - before).norm() <= (now - before.roll(1, 0)).norm())


class EquilibriumLayer(nn.Module):
    """Maps game parameters to equilibrium profiles, with implicit gradients.

    It runs outside `torch.compile` and autocast, `make_game` included. Inputs in half precision become float32.

    Args:
        make_game: builds a game from the layer's inputs. If it is a module, its parameters are the layer's.
        warm_start: start from the previous call's solution, unless the inputs show that the batch holds other games
            now. In a game with several equilibria, the output may then depend on earlier calls.
        compile: solve as `compile` does. Games with the same code share their compiled functions.
        options: keyword arguments of `solve`.

    Attributes:
        solution: the latest `Solution`, without its graph: the statuses, multipliers and bounds.
    """

    # For those that the first release pickled.
    _compiled = False
    _inputs: Sequence[Tensor] = ()

    def __init__(
        self, make_game: Callable[..., PseudoGame], *, warm_start: bool = True, compile: bool = False, **options: Any
    ) -> None:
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
        with autodiff.no_graph():
            batched = _batched((inputs, named_inputs), game.batch_shape) if self.warm_start else []
            fits = fits and all(map(_follows, batched, self._inputs))
            self._inputs = batched
        solution = solve_as_told(game, previous if fits else None, self._options | {"priced": False}, self._compiled)
        report(solution, self._options.get("strict", False))
        with autodiff.no_graph():
            self.solution = solution._detached()
        return solution.profile
