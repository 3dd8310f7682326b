"""Best responses of neural players, by Adam on minibatches."""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.tensors import WIDE, finite_or_zero, norm
from .._lowered.projecting import gradient_mapping, region_projector
from ..games import ModuleGame
from ..games._lowering import lower

# The minibatches kept aside for validation: at most this many, and this share of the data.
_VALIDATION, _VALIDATION_SHARE = 8, 0.25
# Of a stream that ends early, the last so many minibatches are used again.
_REUSED = 64
# The steps of a rate's trial, and the number of looks at the validation data in a whole run.
_TRIAL_STEPS, _LOOKS = 25, 10
# The halvings by which a response that breaks a constraint on outputs is drawn back towards the profile.
_HALVINGS = 12


def regrets_on(game: ModuleGame, a: Tensor, b: Tensor, batches: Iterable[Any]) -> Tensor:
    """`(minibatches, n)`: each player's gain from moving alone from `a` to their part of `b`."""
    found = [a.new_zeros(0, len(game.dims), dtype=WIDE)]
    for batch in batches:
        with game._on_minibatch(batch):
            found.append((game._deviation_values(a, b).to(WIDE) - game._utility_values(a)).unsqueeze(0))
    return torch.cat(found)


class Responder:
    """Trains all players' responses to the profile `a` side by side.

    Where no constraint ties them together, each player has their own rate and keeps their own best weights.
    """

    def __init__(self, game: ModuleGame, a: Tensor, data: Iterable[Any]) -> None:
        self._game, self._a = game, a
        self._validation, self._stream = _split(data)
        with game._on_minibatch(self._validation[0]):
            game._warns_of_jumps(a)
            self._lowered = lowered = lower(game)
            constraints = lowered.constraints(a.dtype)
            plain, self._rows = constraints.smooth_split()
            self._project = region_projector(lambda dtype: lowered.constraints(dtype).smooth_split()[0], a.dtype)
        self._projects_on_rows = bool(plain.count)
        self._shared = not all(block.is_private(lowered.layout) for block in constraints.region.blocks)
        # A response may break a constraint by as much as the profile does.
        self._excused = self._shortfall(a)

    def trained(self, steps: int, lr: float | None) -> Tensor:
        rates = self._best_rates() if lr is None else [lr] * len(self._game.dims)
        best, gains = self._a, self._a.new_zeros(len(rates), dtype=WIDE)
        for response in self._ascent(rates, steps, max(1, steps // _LOOKS)):
            response, found = self._validated(response)
            best = torch.where(self._lowered.layout.spread(found > gains), response, best)
            gains = gains.maximum(found)
        return best

    def _best_rates(self) -> list[float]:
        """Adam moves each weight by about its rate, so the candidates span the weights' sizes, and 1."""
        sizes = [norm(own).item() / math.sqrt(len(own)) or 1.0 for own in self._game.split(self._a)]
        least, most = (round(math.log10(size)) for size in (min(*sizes, 1), max(*sizes, 1)))
        ladder = [10.0**power for power in range(max(least, -6) - 3, most)]
        gains = []
        for rate in ladder:
            (response,) = self._ascent([rate] * len(sizes), _TRIAL_STEPS, _TRIAL_STEPS)
            gains.append(self._validated(response)[1])
        return [ladder[number] for number in torch.stack(gains).argmax(0).tolist()]

    def _ascent(self, rates: Sequence[float], steps: int, every: int) -> Iterator[Tensor]:
        """The response after `every` so many steps, and after the last."""
        b = self._a.clone()
        parts = self._game.split(b)
        adam = torch.optim.Adam([{"params": [part]} for part in parts], maximize=True)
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
        slope = self._slope(b)
        return -gradient_mapping(b, -slope, self._project) if self._projects_on_rows else slope

    def _slope(self, b: Tensor) -> Tensor:
        if not self._rows.count:
            return finite_or_zero(self._lowered.payoffs.own_slopes(self._a, b))
        # Polyak's switching rule needs no multipliers: mend the broken rows, or else go uphill.
        values = self._rows.values(b)
        broken = self._rows.shortfall(values) > self._excused
        slope = (
            self._rows.force(b, -values.sign() * broken)
            if broken.any()
            else self._lowered.payoffs.own_slopes(self._a, b)
        )
        return finite_or_zero(slope / norm(slope))

    def _shortfall(self, b: Tensor) -> Tensor:
        values = []
        for batch in self._validation if self._rows.count else self._validation[:1]:
            with self._game._on_minibatch(batch):
                values.append(self._rows.values(b))
        return self._rows.shortfall(torch.stack(values).mean(0))

    def _validated(self, b: Tensor) -> tuple[Tensor, Tensor]:
        """A feasible response on the way to `b`, and `(n,)` gains by which to choose it for each player."""
        if self._rows.count and not (self._shortfall(b) <= self._excused).all():
            low, high = 0.0, 1.0
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                holds = (self._shortfall(self._a.lerp(b, middle)) <= self._excused).all()
                low, high = (middle, high) if holds else (low, middle)
            b = self._a.lerp(b, low)
        gains = regrets_on(self._game, self._a, b, self._validation).mean(0)
        gains = gains.sum().expand_as(gains) if self._shared else gains
        return b, gains.nan_to_num(-math.inf)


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
