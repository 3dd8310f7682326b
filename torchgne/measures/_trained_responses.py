"""Best responses of neural players, by Adam on minibatches."""

import contextlib
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._certify.rule import allowed_shortfall
from .._core import autodiff
from .._core.blocks import LinearBlock
from .._core.region import Region
from .._core.rows import DenseRows
from .._core.tensors import WIDE, finite_or_zero, fixed_uniform, norm
from .._core.tolerances import ROUNDINGS
from .._lowered.projecting import Projector, gradient_mapping, region_projector
from ..games import ModuleGame
from ..games._lowering import lower

# The minibatches kept aside for validation: at most this many, and this share of the data.
_VALIDATION, _VALIDATION_SHARE = 8, 0.25
# Of a stream that ends early, the last so many minibatches are used again.
_REUSED = 64
# The steps of a rate's trial, and the number of looks at the validation data in a whole run.
_TRIAL_STEPS, _LOOKS = 25, 10
# The most Newton steps that bring a response back within the constraints on outputs.
_RESTORATIONS = 8
# The seeded starts beside a player's weights: this many at each of these multiples of the weights' size.
_DRAWS, _SPREADS = 4, (0.3, -0.3, 1.0, -1.0, 3.0, -3.0)
# Adam's rates stay within this power of 10, either way.
_MOST_POWER = 9


def regrets_on(game: ModuleGame, a: Tensor, b: Tensor, batches: Iterable[Any]) -> Tensor:
    """`(minibatches, n)`: each player's gain from moving alone from `a` to their part of `b`."""
    found = [a.new_zeros(0, len(game.dims), dtype=WIDE)]
    for batch in batches:
        with game._on_minibatch(batch):
            found.append((game._deviation_values(a, b).to(WIDE) - game._utility_values(a)).unsqueeze(0))
    return torch.cat(found)


def mean_on(game: ModuleGame, batches: Iterable[Any], function: Callable[[], Tensor]) -> Tensor:
    found = []
    for batch in batches:
        with game._on_minibatch(batch):
            found.append(function())
    return torch.stack(found).mean(0)


class Responder:
    """Trains all players' responses to the profile `a` side by side.

    Where no constraint ties them together, each player has their own start and rate, and keeps their own best weights.
    """

    def __init__(self, game: ModuleGame, a: Tensor, data: Iterable[Any]) -> None:
        self._game, self._a = game, a
        self._validation, self._stream = _split(data)
        with game._on_minibatch(self._validation[0]):
            game._warns_of_hidden_slopes(a)
            self._lowered = lowered = lower(game)
            constraints = lowered.constraints(a.dtype)
            self._rows = constraints.smooth_split()[1]
            self._project = region_projector(lambda dtype: lowered.constraints(dtype).smooth_split()[0], a.dtype)
        self._shared = not all(block.is_private(lowered.layout) for block in constraints.region.blocks)
        self.region = constraints.region
        values = mean_on(game, self._validation, lambda: torch.cat([game._utility_values(a), self._rows.values(a)]))
        if not values.isfinite().all():
            raise ValueError("the game gives NaN or inf on one of the first minibatches of train")
        # A response may break a constraint by as much as the profile does.
        rows = values[len(game.dims) :]
        self._excused = torch.where(self._rows.equality | (rows < 0), -rows, 0)

    def trained(self, steps: int, lr: float | None) -> Tensor:
        start, rates = self._best_trial(lr)
        best, gains = self._a, self._a.new_zeros(len(rates), dtype=WIDE)
        for response in self._ascent(start, rates, steps, max(1, steps // _LOOKS)):
            best, gains = self._better(best, gains, *self._validated(response))
        return best

    def _better(self, best: Tensor, gains: Tensor, other: Tensor, found: Tensor) -> tuple[Tensor, Tensor]:
        return torch.where(self._lowered.layout.spread(found > gains), other, best), gains.maximum(found)

    def _best_trial(self, lr: float | None) -> tuple[Tensor, list[float]]:
        """Each player's start and rate. Adam moves each weight by about its rate, whatever the utility's units."""
        starts, count = self._starts(), len(self._game.dims)
        if lr is not None and len(starts) == 1:
            return self._a, [lr] * count
        powers = [round(math.log10(size)) for size in self._sizes()]
        ladder = [10.0**power for power in range(max(min(*powers, 0) - 3, -_MOST_POWER), max(*powers, 0))]
        ladder = ladder if lr is None else [lr]
        best, gains, rates = self._a, self._a.new_full((count,), -math.inf, dtype=WIDE), [ladder[0]] * count
        for rate in ladder:
            for start in starts:
                (response,) = self._ascent(start, [rate] * count, _TRIAL_STEPS, _TRIAL_STEPS)
                found = self._validated(response)[1]
                rates = [rate if wins else old for wins, old in zip((found > gains).tolist(), rates)]
                best, gains = self._better(best, gains, start, found)
            if lr is None and rate == ladder[-1] and rate in rates and rate < 10.0**_MOST_POWER:
                ladder.append(10 * rate)
        return best, rates

    def _sizes(self) -> list[float]:
        return [norm(own).item() / math.sqrt(len(own)) or 1.0 for own in self._game.split(self._a)]

    def _starts(self) -> list[Tensor]:
        """The profile; and other weights where some gain outright, since a bidder who never wins has no slope."""
        a, parts = self._a, self._game.split(self._a)
        sizes = self._lowered.layout.spread(a.new_tensor(self._sizes()))
        draws = (2 * fixed_uniform(a.shape, a, seed=(54, number)) - 1 for number in range(_DRAWS))
        beside = (a + spread * sizes * draw for draw in draws for spread in _SPREADS)
        imitation = torch.cat(
            [own if len(own) != len(rival) else rival for own, rival in zip(parts, parts[1:] + parts[:1])]
        )
        best, gains = a, a.new_zeros(len(parts), dtype=WIDE)
        for other in itertools.chain([imitation], beside) if not self._shared else ():
            other = self._project(other, None)
            with contextlib.suppress(*autodiff.REFUSALS):
                best, gains = self._better(best, gains, other, self._gains(other, self._validation[:2]))
        return [a, best] if gains.any() else [a]

    def _ascent(self, start: Tensor, rates: Sequence[float], steps: int, every: int) -> Iterator[Tensor]:
        """The response after `every` so many steps, and after the last."""
        b = start.clone()
        parts = self._game.split(b)
        adam = torch.optim.Adam([{"params": [part]} for part in parts])
        for step, batch in zip(range(1, steps + 1), self._stream):
            with self._game._on_minibatch(batch):
                slopes = self._game.split(self._direction(b))
            for group, part, slope, rate in zip(adam.param_groups, parts, slopes, rates):
                group["lr"] = rate * (1 + math.cos(math.pi * (step - 1) / steps)) / 2
                part.grad = slope
            adam.step()
            b.copy_(self._project(b, None))
            if step % every == 0 or step == steps:
                yield b.clone()

    def _direction(self, b: Tensor) -> Tensor:
        slope = finite_or_zero(-self._lowered.payoffs.own_slopes(self._a, b))
        if not self.region.count:
            return slope
        project = self._on_tangents(b, self._linearised(b)) if self._rows.count else self._project
        return finite_or_zero(gradient_mapping(b, slope, project))

    def _linearised(self, b: Tensor) -> Tensor:
        """`(k, 1 + D)`: the values of the rows that are not projected on, and their slopes."""
        values = self._rows.values(b) + self._excused
        return torch.cat([values.unsqueeze(-1), autodiff.jacobian(self._rows.values, b, self._rows.count)], -1)

    def _on_tangents(self, b: Tensor, rows: Tensor) -> Projector:
        """The projection on the set, with those rows replaced by their tangents at `b`."""

        def region(dtype: torch.dtype) -> Region:
            plain = self._lowered.constraints(dtype).smooth_split()[0]
            parts = rows.to(dtype).split([block.count for block in self._rows.blocks])
            tangents = [
                LinearBlock(DenseRows(part[:, 1:]), part[:, 0], block.equality, origin=b.to(dtype))
                for block, part in zip(self._rows.blocks, parts)
            ]
            return Region(plain.lower, plain.upper, [*plain.blocks, *tangents])

        return region_projector(region, b.dtype)

    def _validated(self, b: Tensor) -> tuple[Tensor, Tensor]:
        """A feasible response near `b`, and the `(n,)` gains by which to choose it."""
        for _ in range(_RESTORATIONS):
            if not self._rows.count:
                break
            rows = mean_on(self._game, self._validation, partial(self._linearised, b))
            terms = rows[:, 1:].abs() @ b.abs().maximum(self._a.abs())
            allowed = allowed_shortfall(terms, ROUNDINGS * torch.finfo(b.dtype).eps * terms, b.dtype)
            if (self._rows.shortfall(rows[:, 0]) <= allowed).all():
                break
            b = self._on_tangents(b, finite_or_zero(rows))(b, None)
        else:
            return self._a, self._a.new_full((len(self._game.dims),), -math.inf, dtype=WIDE)
        return b, self._gains(b, self._validation)

    def _gains(self, b: Tensor, batches: Iterable[Any]) -> Tensor:
        gains = regrets_on(self._game, self._a, b, batches).mean(0)
        return (gains.sum().expand_as(gains) if self._shared else gains).nan_to_num(-math.inf, -math.inf, -math.inf)


def _split(data: Iterable[Any]) -> tuple[list[Any], Iterator[Any]]:
    """Minibatches for validation, and an endless stream of the others. Too little data serves as both."""
    try:
        count = min(_VALIDATION, max(1, int(_VALIDATION_SHARE * len(data))))  # type: ignore[arg-type]
    except TypeError:
        count = _VALIDATION
    rest = iter(data)
    validation = list(itertools.islice(rest, count))
    if not validation:
        raise ValueError("train has no minibatches: give a list or a DataLoader, which can start over")

    def stream() -> Iterator[Any]:
        recent: deque[Any] = deque(maxlen=_REUSED if rest is data else 1)
        for batch in rest:
            recent.append(batch)
            yield batch
        while True:
            again = () if rest is data or not recent else itertools.islice(data, count, None)
            first = list(itertools.islice(again, 1))
            yield from itertools.chain(first, again) if first else recent or validation

    return validation, stream()
