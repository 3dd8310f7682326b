"""Finds what autograd cannot see in a game of modules: a jump, or a utility that is detached.

A comparison such as `bid > rival` has the slope 0. Over a distribution of minibatches, moving a weight still changes
how often it holds. A search along a line finds where such an outcome flips, and looks for a jump there.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._core import autodiff, broadcasting, transforms
from .._core.replicas import Replicas
from .._core.tensors import fixed_uniform
from .._core.tolerances import ROUNDINGS

if TYPE_CHECKING:
    from ._module import ModuleGame

# These give whole numbers in a floating dtype.
_ROUNDING = frozenset(
    ["sign", "sgn", "floor", "ceil", "round", "trunc", "fix", "heaviside", "floordiv", "floor_divide"]
)
_DRAWING = frozenset(["bernoulli", "poisson", "binomial"])
# How far a line reaches, as shares of the weights' size, and how many operations are followed: the last ones.
_REACHES, _MOST_OPERATIONS = (0.01, -0.01, 0.1, -0.1, 1.0, -1.0, 10.0, -10.0), 4
# A jump is this many times the change over an interval of the same width beside it.
_STANDS_OUT = 10


def hidden_slope(game: "ModuleGame", a: Tensor) -> str | None:
    """What to tell the user, if a utility or a constraint changes near `a` in a way that has no gradient."""
    if a.is_meta or torch.compiler.is_dynamo_compiling():
        return None
    with autodiff.no_graph(), transforms.uncompiled():
        here = _sample(game, a)
        for player in range(len(game.dims)):
            line = _Line(game, a, here, player)
            try:
                found = line.jump() or line.detachment()
            except autodiff.REFUSALS:
                continue
            if found is not None:
                return found
    return None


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
        if not (real and isinstance(last, Tensor)) or transforms.in_func():
            return result
        if name in _ROUNDING or name in _DRAWING or not (last.is_floating_point() or last.is_complex()):
            self.found.append((name, last.detach().clone()))
        return result


@dataclass
class _Sample:
    """`values` are the utilities, followed by the constraints on outputs."""

    values: Tensor
    outcomes: list[tuple[str, Tensor]]


def _sample(game: "ModuleGame", x: Tensor) -> _Sample:
    with _Outcomes() as outcomes:
        values = [game._utility_values(x.clone())]
        values += [game._outputs(x.clone())] if game._has_output_constraints() else []
    return _Sample(torch.cat(values), outcomes.found)


class _Line:
    """Through `a`, in a seeded direction within one player's weights. All ranks take the same branches on it."""

    def __init__(self, game: "ModuleGame", a: Tensor, here: _Sample, player: int) -> None:
        self._game, self._a, self._here, self._player = game, a, here, player
        self._ranks = Replicas(game.players.modules())
        size = game.split(a)[player].square().mean().sqrt()
        draws = 2 * fixed_uniform(a.shape, a, seed=52) - 1
        self._way = torch.where(game._player_layout.owner == player, draws * torch.where(size > 0, size, 1), 0)

    def _at(self, t: float) -> _Sample:
        return _sample(self._game, self._a + t * self._way)

    def _flipped(self, there: _Sample, number: int) -> bool:
        # Where Python branched on an outcome, the later ones may be missing.
        one, other = (each.outcomes[number : number + 1] for each in (self._here, there))
        same = len(one) == len(other) and all(torch.equal(x[1], y[1]) for x, y in zip(one, other))
        return self._ranks.any(self._a.new_tensor(not same))

    def jump(self) -> str | None:
        count = int(self._ranks.first(self._a.new_tensor(len(self._here.outcomes))))
        pending, followed = list(reversed(range(count))), 0
        for reach in _REACHES:
            if not pending or followed >= _MOST_OPERATIONS:
                break
            far = self._at(reach)
            for number in [number for number in pending if self._flipped(far, number)][: _MOST_OPERATIONS - followed]:
                jumps = self._jumps(number, reach)
                if jumps[self._player] or jumps[len(self._game.dims) :].any():
                    return self._advice(number, bool(jumps[self._player]))
                pending.remove(number)
                followed += 1
        return None

    def _jumps(self, number: int, reach: float) -> Tensor:
        """Which values do, where that outcome flips."""
        low, high, eps = 0.0, reach, torch.finfo(self._a.dtype).eps
        # Any nearer, and the weights would no longer differ.
        while abs(high - low) > eps ** (2 / 3):
            middle = (low + high) / 2
            low, high = (low, middle) if self._flipped(self._at(middle), number) else (middle, high)
        values = torch.stack([self._at(t).values for t in (2 * low - high, low, high, 2 * high - low)])
        before, across, after = values.diff(dim=0).abs()
        return across > _STANDS_OUT * before.minimum(after) + ROUNDINGS * eps * values.abs().amax(0)

    def _advice(self, number: int, in_utility: bool) -> str:
        subject = f"the utility of player {self._player}" if in_utility else "output_constraints"
        name = "".join(name for name, _ in self._here.outcomes[number : number + 1])
        return (
            f"{subject} jumps where the result of `{name}` changes. Autograd sees no slope in that. Unless your code "
            "supplies one, as a straight-through estimator does, training and every measure of exploitability ignore "
            "it, and may find nothing to gain far from an equilibrium. Take its expectation, or smooth it, as with "
            "torch.sigmoid((x - y) / temperature) for x > y."
        )

    def detachment(self) -> str | None:
        def own(x: Tensor) -> Tensor:
            return self._game._utility_values(x)[self._player]

        values = []
        for t in (0.0, _REACHES[2], _REACHES[2] / 2):
            value, slope = autodiff.value_and_gradient(own, (self._a + t * self._way))
            if (slope * self._way).any():
                return None
            values.append(value)
        if values[0] == values[1] or not values[1].isfinite():
            return None
        return str(broadcasting.detached_error(f"the utility of player {self._player}"))
