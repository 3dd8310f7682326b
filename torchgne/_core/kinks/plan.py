"""Finds the kinks of a problem's functions, and gives each a place among its instance's choices."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import autodiff
from ..caching import cached_property
from ..region import Region
from ..sparse import scattered
from ..tensors import WIDE, finite_or_zero, fixed_uniform
from ..tolerances import CHAINED_ROUNDINGS
from .choosing import Choice, chosen

# Kinks are sought this share of each variable's length away from the point, where no slope vanishes by chance.
_NUDGE = 1e-3
# An argument belongs to one instance if the number that its slopes give is this near a whole one.
_WHOLE = 1e-3
_GOLDEN = (5**0.5 - 1) / 2
# A point lies on a kink if the argument is within this share of its reach, or within rounding.
_NEAR = 1e-9
# The least value of a guarded kink, as a share of its reach. It is just above the rounding, which a root would magnify.
_FLOOR = 1e-14


@dataclass
class Functions:
    """`gain(a, b)`, whose gradient in b at `b = a` is minus a problem's field, and that problem's region."""

    gain: Callable[[Tensor, Tensor], Tensor]
    region: Region
    # The gain is known to have no kinks.
    smooth: bool = False

    def candidates(self, a: Tensor) -> list[Callable[[Tensor], Tensor] | None]:
        """The gain at `a`, then each block's values; `None` for those that have no kinks."""
        blocks = [block.values if block.may_have_kinks else None for block in self.region.blocks]
        return [None if self.smooth else lambda b: self.gain(a, b), *blocks]


@dataclass
class _Call:
    """Of a call whose argument has this `shape`, the `entries` that matter, and their `places` among all instances'.

    Each instance has `slots` places, and their choices begin at the column `first`. It is `guarded` if a poor choice
    would leave the function undefined, as a negative value for |x| would |x|^1.5. Then its value stays true.
    """

    shape: torch.Size
    entries: Tensor
    places: Tensor
    slots: int
    first: int
    guarded: bool = False

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.slots * self.shape[1])

    def take(self, columns: Tensor) -> Tensor:
        """`(*batch, K) -> (entries, m)`."""
        own = columns[..., self.columns].reshape(-1, self.shape[1])
        return own.new_zeros(self.shape).index_copy(0, self.entries, own[self.places])

    def put(self, entries: Tensor, batch: torch.Size) -> Tensor:
        """`(entries, m) -> (*batch, slots m)`."""
        own = entries[self.entries].expand(-1, self.shape[1])
        empty = own.new_zeros(math.prod(batch) * self.slots, self.shape[1])
        return empty.index_copy(0, self.places, own).reshape(*batch, -1)


@dataclass
class Kinks:
    """The kinks of some `Functions`, for points of one shape `(*batch, D)`. Their choices are `(*batch, K)`.

    It is a guess. A kink that it misses or misplaces keeps autograd's subgradient, or gets a poor choice.

    Attributes:
        calls: for each function, by the number of the call.
        used: the columns that belong to a kink, as instances may have unequally many.
        weights: how much its function falls for each unit of a kink's value.
        reach: how much its argument changes over the variables' lengths.
        nudge: `(*batch, D)`, a short move that leaves every kink.
    """

    calls: list[dict[int, _Call]]
    used: Tensor
    weights: Tensor
    reach: Tensor
    nudge: Tensor

    @staticmethod
    def find(functions: Functions, x: Tensor) -> "Kinks | None":
        if functions.smooth and not any(block.may_have_kinks for block in functions.region.blocks):
            return None
        region, x = functions.region, finite_or_zero(x.detach())
        lengths = region.lengths(x)
        move = _NUDGE * lengths * _signed(x)
        point = region.clamp(torch.where(region.clamp(x + move) == x + move, x + move, x - move))
        calls: list[dict[int, _Call]] = []
        pieces: list[list[Tensor]] = []
        for function in functions.candidates(point):
            calls.append({})
            for number, instances, weights, reach in _trace(function, point, lengths) if function else ():
                call = calls[-1][number] = _placed(instances, reach.shape, sum(piece[0].shape[-1] for piece in pieces))
                pieces.append([call.put(data, x.shape[:-1]) for data in (instances[:, None] >= 0, weights, reach)])
        if not pieces:
            return None
        used, weights, reach = (torch.cat(parts, -1) for parts in zip(*pieces))
        kinks = Kinks(calls, used, weights, reach, point - x)
        kinks._guard(functions, point)
        return kinks

    def _guard(self, functions: Functions, x: Tensor) -> None:
        best = self.best_choices(self.arguments(functions, x))
        worst = torch.where(self.in_ball, -best, 1 - best)
        for index, function in enumerate(functions.candidates(x)):
            if function is None or not self.calls[index]:
                continue

            def undefined(choices: Tensor) -> int:
                try:
                    return int((~self.run(index, function, x, choices, exact=False)[0].isfinite()).sum())  # noqa: B023
                except autodiff.REFUSALS:
                    return sys.maxsize

            if (failures := undefined(worst)) and failures > (anyway := undefined(best)):
                for call in self.calls[index].values():
                    choices = best.clone()
                    choices[..., call.columns] = worst[..., call.columns]
                    call.guarded = undefined(choices) > anyway

    @property
    def concave(self) -> bool:
        """Whether every function falls with each of its kinks, as one that is built to be concave does."""
        return bool((self.weights >= 0).all())

    def only(self, columns: Tensor) -> "Kinks":
        return replace(self, used=self.used & columns)

    @cached_property
    def dims(self) -> tuple[int, ...]:
        """The number of columns of each choice: 1 for an interval, and more for a ball."""
        return tuple(call.shape[1] for calls in self.calls for call in calls.values() for _ in range(call.slots))

    @cached_property
    def owner(self) -> Tensor:
        """`(K,)`: the choice that each column is part of."""
        return torch.repeat_interleave(torch.tensor(self.dims, device=self.used.device))

    @cached_property
    def in_ball(self) -> Tensor:
        return self.totals(torch.ones_like(self.owner)) > 1

    @cached_property
    def guarded(self) -> Tensor:
        flags = [call.guarded for calls in self.calls for call in calls.values() for _ in range(call.slots)]
        return self.used.new_tensor(flags)[self.owner]

    @cached_property
    def balls(self) -> Tensor:
        """The numbers of the choices that lie in balls."""
        return self.owner[self.in_ball].unique()

    def totals(self, columns: Tensor) -> Tensor:
        """For each column, the sum over its choice's."""
        return scattered(columns, self.owner, len(self.dims))[..., self.owner]

    def run(
        self, index: int, function: Callable[[Tensor], Tensor], x: Tensor, choices: Tensor, *, exact: bool = True,
        shifts: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:  # fmt: skip
        """Function number `index` at `x`, and the arguments of its kinks, which are 0 in the others' columns."""
        calls, batch = self.calls[index], self.used.shape[:-1]

        def choose(number: int, argument: Tensor) -> Choice | None:
            call = calls.get(number)
            # Code that branches on its values may have made other calls here.
            if call is None or call.shape != argument.shape:
                return None
            on = call.take(self.used)[:, :1] & argument.isfinite().all(-1, keepdim=True)
            found[number] = call.put(torch.where(on, argument, 0), batch).to(choices)
            shift = None if shifts is None else call.take(shifts).sum(-1, keepdim=True)
            floor = _FLOOR * call.take(self.reach)[:, :1] if call.guarded else None
            return Choice(on, call.take(choices), exact or call.guarded, shift, floor)

        found: dict[int, Tensor] = {}
        if not calls:
            return autodiff.traced(function, x), torch.zeros_like(choices)
        result = chosen(function, x, choose)[0]
        pieces = [
            found[number] if own is calls and number in found else choices.new_zeros(*batch, call.slots * call.shape[1])
            for own in self.calls
            for number, call in own.items()
        ]
        return result, torch.cat(pieces, -1)

    def arguments(self, functions: Functions, x: Tensor) -> Tensor:
        """The true arguments of all kinks at `x`."""
        listed, idle = enumerate(functions.candidates(x)), torch.zeros_like(self.weights)
        return sum((self.run(i, f, x, idle)[1] for i, f in listed if f and self.calls[i]), idle)

    def touched(self, arguments: Tensor, eps: float) -> Tensor:
        """The columns of the kinks on which a point lies that is stored with precision `eps`."""
        return self.used & (self.totals(arguments.square()).sqrt() <= max(_NEAR, CHAINED_ROUNDINGS * eps) * self.reach)

    def best_choices(self, arguments: Tensor) -> Tensor:
        """Those that give the kinks their true values, and the middle one at a tie."""
        units = finite_or_zero(arguments / self.totals(arguments.square()).sqrt())
        return torch.where(self.in_ball, units, (1 + arguments.sign()) / 2)


def _signed(like: Tensor, seed: int = 26) -> Tensor:
    draws = fixed_uniform(like.shape[-1:], like, seed) - 0.5
    return draws + draws.sign() / 2


def occur(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Whether `function` has a kink that its argument can move across."""
    with torch.enable_grad():
        try:
            _, arguments = chosen(function, autodiff.leaf(x), lambda number, argument: None)
        except (RuntimeError, TypeError, *autodiff.REFUSALS):
            return True
    return any(argument.requires_grad for argument in arguments)


def _trace(
    function: Callable[[Tensor], Tensor], x: Tensor, lengths: Tensor
) -> Sequence[tuple[int, Tensor, Tensor, Tensor]]:
    """For each call that matters: its number, and each entry's instance or -1, weight, and reach.

    User code may put the batch axes anywhere. So each instance moves at its own speed, which shows in its entries.
    """
    shifts: dict[int, Tensor] = {}

    def choose(number: int, argument: Tensor) -> Choice:
        # Choices strictly inside keep every path open, from the variables to a kink and on to the result.
        shifts[number] = autodiff.leaf(torch.zeros_like(argument[:, :1]))
        # This may run inside `torch.vmap`, which allows no random numbers.
        spread = (_GOLDEN * (1 + number + torch.arange(argument.numel(), dtype=WIDE))).frac().view(argument.shape)
        slopes = (0.3 + 0.4 * spread.to(argument)) / argument.shape[1]
        return Choice(argument.isfinite().all(-1, keepdim=True), slopes, True, shifts[number])

    with torch.enable_grad():
        point = autodiff.leaf(x)
        try:
            result, arguments = chosen(function, point, choose)
        except (RuntimeError, TypeError, *autodiff.REFUSALS):
            # Code that cannot be followed, or that refuses this point, is taken as it is.
            return []
        numbers = [number for number, argument in enumerate(arguments) if argument.requires_grad]
        if not numbers:
            return []
        generic = _signed(torch.atleast_1d(result)).abs()
        weights = autodiff.pull_back(result, tuple(shifts[number] for number in numbers), generic)
        pulls = tuple(autodiff.leaf(torch.zeros_like(arguments[number])) for number in numbers)
        total = torch.stack([(arguments[number] * pull).sum() for number, pull in zip(numbers, pulls)])
        (slopes,) = autodiff.pull_back(total, (point,), graph=True)
        speeds = torch.arange(1, x[..., 0].numel() + 1).to(x).reshape(*x.shape[:-1], 1)
        way = lengths * _signed(x, 28)
        changes = [autodiff.pull_back(slopes, pulls, move) for move in (way, way * speeds, lengths)]
    found = []
    for number, weight, plain, sped, even in zip(numbers, weights, *changes):
        speed = (plain * sped).sum(-1) / plain.square().sum(-1)
        known = ((speed - speed.round()).abs() < _WHOLE) & (speed > 0.5) & (speed < speeds.numel() + 0.5)
        instances = torch.where(known & (weight[:, 0].abs() > 0), speed.round() - 1, -1).long()
        if (instances >= 0).any():
            reach = plain.abs().fmax(even.abs()).amax(-1, keepdim=True).expand_as(plain)
            found.append((number, instances, -weight.to(x), reach.to(x)))
    return found


def _placed(instances: Tensor, shape: torch.Size, first: int) -> _Call:
    (entries,) = (instances >= 0).nonzero(as_tuple=True)
    owners, order = instances[entries].sort(stable=True)
    ranks = torch.arange(len(owners), device=owners.device) - torch.searchsorted(owners, owners)
    slots = int(ranks.max()) + 1
    return _Call(shape, entries[order], owners * slots + ranks, slots, first)
