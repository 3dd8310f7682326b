"""The benchmark's rows for training: a step or a loss of ours, beside the same thing written in bare torch.

Both sides call the same `utilities`, run on one thread in float32, and must end at the same numbers.
"""

import copy
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

import torchgne as tg
from torchgne import constraints as C


@dataclass
class Pair:
    """Each side does the work once, and `results` gives what each has reached."""

    title: str
    ours: Callable[[], object]
    bare: Callable[[], object]
    results: Callable[[], tuple[Tensor, Tensor]]


def network(inputs: int, width: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, outputs)
    )


def gan(players: list[nn.Module], batch: tuple[Tensor, Tensor]) -> list[Tensor]:
    (generator, critic), (real, noise) = players, batch
    fake, log_sigmoid = critic(generator(noise)), nn.functional.logsigmoid
    return [log_sigmoid(fake).mean(), log_sigmoid(critic(real)).mean() + log_sigmoid(-fake).mean()]


def neural_step(width: int, method: type, base: type | None) -> Pair:
    players, batch = [network(8, width, 2), network(2, width, 1)], (torch.randn(256, 2), torch.randn(256, 8))
    game, twins = tg.ModuleGame(players, gan, batch=batch), copy.deepcopy(players)
    weights = list(nn.ModuleList(twins).parameters())
    ours = method(game.parameters(), game, lr=1e-4, base=base)
    theirs = (base or torch.optim.SGD)(weights, lr=1e-4)

    def gradients() -> None:
        theirs.zero_grad()
        for number, utility in enumerate(gan(twins, batch)):
            (-utility).backward(inputs=list(twins[number].parameters()), retain_graph=not number)

    def bare() -> None:
        gradients()
        if method is tg.optim.Extragradient:
            start = [weight.detach().clone() for weight in weights]
            theirs.step()
            gradients()
            for weight, old in zip(weights, start):
                weight.detach().copy_(old)
        theirs.step()

    title = f"`{method.__name__}`{' with Adam' * bool(base)}, width {width}"
    return Pair(title, ours.step, bare, lambda: (game.profile, nn.utils.parameters_to_vector(weights)))


class Bimatrix(tg.PseudoGame):
    def __init__(self, count: int) -> None:
        batch = (count,) if count > 1 else ()
        super().__init__([10, 10], [C.Simplex()], batch_shape=batch)
        self.register_buffer("A", torch.randn(*batch, 10, 10))
        self.register_buffer("B", torch.randn(*batch, 10, 10))

    def utilities(self, a: Tensor) -> Tensor:
        x, y = self.split(a)
        return torch.stack([torch.einsum("...i,...ij,...j->...", x, table, y) for table in (self.A, self.B)], -1)


def on_simplices(a: Tensor) -> Tensor:
    own = a.unflatten(-1, (2, 10))
    shifts = (own.sort(-1, descending=True).values.cumsum(-1) - 1) / torch.arange(1, 11)
    return (own - shifts.amax(-1, keepdim=True)).clamp_min(0).flatten(-2)


def simplex_step(count: int, method: type) -> Pair:
    game, lr, reg, inner_steps = Bimatrix(count), 0.01, 0.1, 5
    start = game.init_profile()
    options = {"reg": reg, "inner_steps": inner_steps} if method is tg.optim.ADA else {}
    ours, points = method([start], game, lr=lr, **options), [start.detach().clone()] * 2

    def deviating(a: Tensor, b: Tensor) -> Tensor:
        first, second = torch.cat([b[..., :10], a[..., 10:]], -1), torch.cat([a[..., :10], b[..., 10:]], -1)
        return game.utilities(first)[..., 0].sum() + game.utilities(second)[..., 1].sum()

    def extragradient() -> None:
        half = points
        for _ in range(2):
            a, b = (point.detach().requires_grad_() for point in half)
            in_a, in_b = torch.autograd.grad(deviating(a, b) - game.utilities(a).sum(), (a, b))
            half = [on_simplices(points[0] - lr * in_a), on_simplices(points[1] + lr * in_b)]
        points[:] = half

    def augmented() -> None:
        a, b = points[0].detach().requires_grad_(), points[1]
        (slope,) = torch.autograd.grad(deviating(a, b) - game.utilities(a).sum(), a)
        a = on_simplices(points[0] - lr * (slope - reg * (points[0] - b)))
        for _ in range(inner_steps):
            (slope,) = torch.autograd.grad(deviating(a, leaf := b.detach().requires_grad_()), leaf)
            b = on_simplices(b + lr * (slope + reg * (a - b)))
        points[:] = a, b

    title = f"`{method.__name__}` on simplices, {count:,} game{'s' * (count > 1)}"
    return Pair(title, ours.step, augmented if options else extragradient, lambda: (ours.profile, points[0]))


class Firms(tg.PseudoGame):
    def __init__(self, cost: Tensor) -> None:
        super().__init__([1] * cost.shape[-1], [C.Box(0, 10)], batch_shape=cost.shape[:-1])
        self.register_buffer("cost", cost)

    def utilities(self, a: Tensor) -> Tensor:
        return a * (12 - a.sum(-1, keepdim=True) - self.cost)

    def best(self, a: Tensor) -> Tensor:
        return ((12 - self.cost - (a.sum(-1, keepdim=True) - a)) / 2).clamp(0, 10)

    def closed_form(self, a: Tensor) -> Tensor:
        b, rivals = self.best(a), a.sum(-1, keepdim=True) - a
        return (b * (12 - rivals - b - self.cost) - self.utilities(a)).sum(-1)


class RespondingFirms(Firms):
    def suggested_response(self, a: Tensor, kind: str) -> Tensor:
        return self.best(a)


def loss(title: str, a: Tensor, ours: Callable[[Tensor], Tensor], bare: Callable[[Tensor], Tensor]) -> Pair:
    def both_ways(function: Callable[[Tensor], Tensor]) -> Tensor:
        values = function(leaf := a.detach().requires_grad_())
        values.sum().backward()
        return torch.cat([values.detach().unsqueeze(-1), leaf.grad], -1)

    return Pair(title, partial(both_ways, ours), partial(both_ways, bare), lambda: (both_ways(ours), both_ways(bare)))


def pairs(quick: bool) -> Iterator[Pair]:
    torch.manual_seed(0)
    for width in (8,) if quick else (64, 512):
        yield neural_step(width, tg.optim.Extragradient, None)
        yield neural_step(width, tg.optim.Extragradient, torch.optim.Adam)
        yield neural_step(width, tg.optim.Simultaneous, torch.optim.Adam)
    for count in (3,) if quick else (1, 10_000):
        yield simplex_step(count, tg.optim.EDA)
        yield simplex_step(count, tg.optim.ADA)
    count = 8 if quick else 4096
    cost, a = 2 * torch.rand(count, 5), 3 * torch.rand(count, 5)
    for game, words in ((RespondingFirms(cost), "with"), (Firms(cost), "without")):
        title = f"`exploitability` of {count:,} Cournot games, {words} `suggested_response`"
        yield loss(title, a, partial(tg.exploitability, game), game.closed_form)
    title = f"`exploitability_lower_bound` of {count:,} Cournot games"
    yield loss(title, a, partial(tg.exploitability_lower_bound, game), game.closed_form)
    count = 8 if quick else 2000
    finite = tg.games.NormalForm(torch.randn(count, 2, 10, 10), n_players=2)
    title = f"`exploitability` of {count:,} finite games"
    yield loss(title, finite.init_profile(), partial(tg.exploitability, finite), finite.nash_conv)


def measure(pair: Pair, quick: bool) -> tuple[float, float, float, float]:
    """Each side's median seconds, the median of their ratios, and how far apart they are after three calls."""
    for _ in range(3):
        pair.ours()
        pair.bare()
    ours, bare = pair.results()
    turns, end = [], time.perf_counter() + (0 if quick else 3)
    while not turns or time.perf_counter() < end:
        turns.append([_seconds(side) for side in (pair.ours, pair.bare)])
    ratio = statistics.median(own / other for own, other in turns)
    return *map(statistics.median, zip(*turns)), ratio, (ours - bare).abs().max().item()


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    for _ in range(3):
        work()
    return (time.perf_counter() - started) / 3
