"""Finds jumps in the utilities of neural players, whose effect on an expected utility autograd cannot see.

A comparison such as `bid > rival` has the slope 0. Over a distribution of minibatches, moving a weight still changes
how often it holds. A search along a line finds where such an outcome flips, and looks for a jump there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._core import autodiff, transforms
from .._core.replicas import Replicas
from .._core.tensors import fixed_uniform
from .._core.tolerances import ROUNDINGS
from .._errors import warn

if TYPE_CHECKING:
    from ._module import ModuleGame

_ROUNDING = frozenset(
    {"sign", "sgn", "floor", "ceil", "round", "trunc", "fix", "heaviside", "floordiv", "floor_divide"}
)
# What these draw is noise, for which a score function has a right gradient.
_RANDOM = frozenset({"multinomial", "bernoulli", "poisson", "binomial"})
# How far the lines reach, as shares of the weights' size, and how many operations are followed: the last ones.
_REACHES, _MOST_OPERATIONS = (0.01, -0.01, 0.1, -0.1, 1.0, -1.0, 10.0, -10.0), 4
# A jump is this many times the change over an interval of the same width beside it.
_STANDS_OUT = 10


class _Outcomes(TorchFunctionMode):
    """Notes the results of the operations that turn real numbers into discrete ones."""

    def __init__(self) -> None:
        super().__init__()
        self.found: list[tuple[str, Tensor]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "").strip("_")
        last = result[-1] if isinstance(result, tuple) and result else result
        real = any(isinstance(given, Tensor) and given.is_floating_point() for given in args)
        if not (real and isinstance(last, Tensor)) or name in _RANDOM or transforms.in_func():
            return result
        if name in _ROUNDING or not (last.is_floating_point() or last.is_complex()):
            self.found.append((name, last.detach().clone()))
        return result


@dataclass
class _Sample:
    utilities: Tensor
    outcomes: list[tuple[str, Tensor]]


def hidden_jump(game: "ModuleGame", a: Tensor) -> str | None:
    """What to tell the user, if some player's utility jumps in their own weights near `a`."""
    if a.is_meta or torch.compiler.is_dynamo_compiling():
        return None
    ranks = Replicas(game.players.modules())

    def sample(x: Tensor) -> _Sample:
        with _Outcomes() as outcomes:
            utilities = game._utility_values(x.clone())
        return _Sample(utilities, outcomes.found)

    def differ(first: _Sample, second: _Sample, number: int) -> bool:
        # Where Python branched on an outcome, the later ones may be missing.
        one, other = (each.outcomes[number : number + 1] for each in (first, second))
        same = len(one) == len(other) and all(torch.equal(x[1], y[1]) for x, y in zip(one, other))
        return ranks.any(a.new_tensor(not same))

    with autodiff.no_graph(), transforms.uncompiled():
        here = sample(a)
        count = int(ranks.first(a.new_tensor(len(here.outcomes))))
        for player in range(len(game.dims)) if count else ():
            way = _direction(game, a, player)
            try:
                number = _flip_with_jump(lambda t, way=way: sample(a + t * way), differ, here, count, player)  # type: ignore[misc]
            except autodiff.REFUSALS:
                continue
            if number is not None:
                name = here.outcomes[min(number, len(here.outcomes) - 1)][0] if here.outcomes else "a comparison"
                return (
                    f"the utility of player {player} jumps where the result of `{name}` changes. Autograd sees no "
                    "slope in that, so training and every measure of exploitability ignore it, and may find nothing to "
                    "gain far from an equilibrium. Smooth it, as with torch.sigmoid((x - y) / temperature) for x > y."
                )
    return None


def warn_of_jumps(game: "ModuleGame", a: Tensor) -> bool:
    """Tells whether there is one."""
    found = hidden_jump(game, a)
    if found is not None:
        warn(found, UserWarning)
    return found is not None


def _direction(game: "ModuleGame", a: Tensor, player: int) -> Tensor:
    """Seeded, within the player's own weights, and of their size."""
    own = game.split(a)[player]
    size = own.square().mean().sqrt()
    draws = 2 * fixed_uniform(a.shape, a, seed=52) - 1
    return torch.where(game._player_layout.owner == player, draws * torch.where(size > 0, size, 1), 0)


def _flip_with_jump(
    at: Callable[[float], _Sample],
    differ: Callable[[_Sample, _Sample, int], bool],
    here: _Sample,
    count: int,
    player: int,
) -> int | None:
    """The number of an operation at whose flip the player's utility jumps, on the line `at`."""
    pending, followed = list(reversed(range(count))), 0
    for reach in _REACHES:
        far = at(reach)
        for number in [number for number in pending if differ(here, far, number)]:
            if _jumps(at, lambda other, number=number: differ(here, other, number), reach, player):  # type: ignore[misc]
                return number
            pending.remove(number)
            followed += 1
            if followed == _MOST_OPERATIONS:
                return None
    return None


def _jumps(at: Callable[[float], _Sample], flipped: Callable[[_Sample], bool], reach: float, player: int) -> bool:
    low, high, eps = 0.0, reach, torch.finfo(at(0.0).utilities.dtype).eps
    # Any nearer, and the weights would no longer differ.
    while abs(high - low) > eps ** (2 / 3):
        middle = (low + high) / 2
        low, high = (low, middle) if flipped(at(middle)) else (middle, high)
    values = torch.stack([at(t).utilities[player] for t in (2 * low - high, low, high, 2 * high - low)])
    before, across, after = values.diff().abs()
    return bool(across > _STANDS_OUT * before.minimum(after) + ROUNDINGS * eps * values.abs().max())
