"""The benchmark's layer: a user's quadratic market inside a training step, beside a KKT layer written by hand."""

import functools

import numpy as np
import torch
from workloads import Small

import torchgne as tg
from torchgne import constraints as C

FIRMS, MARKETS, CAPACITY = 4, 3, 5.0
ROWS = torch.eye(MARKETS, dtype=torch.float64).repeat(1, FIRMS)


def market(demand: torch.Tensor, cost: torch.Tensor) -> tg.PseudoGame:
    """Each firm sells in each market, and each market takes a limited amount."""

    def profits(a):
        sales = a.unflatten(-1, (FIRMS, MARKETS))
        price = demand.unsqueeze(-2) - sales.sum(-2, keepdim=True)
        return (sales * (price - cost.unsqueeze(-1) - sales / 2)).sum(-1)

    rows = [C.Box(0), C.LinearInequality(ROWS, CAPACITY)]
    return tg.FunctionalGame([MARKETS] * FIRMS, profits, rows, batch_shape=demand.shape[:-1], dtype=torch.float64)


def by_hand(demand: torch.Tensor, cost: torch.Tensor) -> torch.Tensor:
    """Guesses of the active set until none changes, and then one solve that autograd follows. It proves nothing."""
    size = FIRMS * MARKETS
    M = ROWS.T @ ROWS + 2 * torch.eye(size)
    matrix = torch.cat([torch.cat([M, ROWS.T], 1), torch.cat([-ROWS, 0 * ROWS[:, :MARKETS]], 1)])
    offset = torch.cat([(cost.unsqueeze(-1) - demand.unsqueeze(-2)).flatten(-2), CAPACITY + 0 * demand], -1)

    def solved(free):
        system = torch.where(free.unsqueeze(-1), matrix, torch.eye(len(matrix)))
        return torch.linalg.solve(system, -offset * free)

    with torch.no_grad():
        free, last = (torch.arange(len(matrix)) < size).expand_as(offset), None
        while last is None or not torch.equal(free, last):
            z = solved(free)
            free, last = z > z @ matrix.T + offset, free
    return solved(free)[..., :size]


class Layer(Small):
    """Forwards and backwards, on a fresh minibatch each time. The error is the distance from the peer's gradients."""

    peer_name, peer_module, calls, turns = "a KKT layer by hand", "torch", 4, 9
    peer_loads_torch = True

    def __init__(self, count: int, compiled: bool) -> None:
        self.compiled = compiled
        self.title = f"A layer of {count:,} markets" + ", `compile=True`" * compiled
        self.layer = tg.EquilibriumLayer(market, compile=compiled, strict=True)
        rng = np.random.default_rng(0)
        self.batches = [
            (rng.uniform(6, 12, (count, MARKETS)), rng.uniform(0, 5, (count, FIRMS))) for _ in range(self.calls)
        ]

    def _gradients(self, layer, device: torch.device) -> np.ndarray:
        found = []
        for batch in self.batches:
            data = [torch.tensor(part).to(device).requires_grad_() for part in batch]
            found.append(torch.cat(torch.autograd.grad(layer(*data).square().sum(), data), -1).cpu().numpy())
        return np.array(found)

    def ours(self) -> np.ndarray:
        return self._gradients(self.layer, torch.device("cpu") if self.compiled else self.device)

    @functools.cached_property
    def peer(self):
        return lambda: self._gradients(by_hand, torch.device("cpu"))

    def error(self, answer: np.ndarray) -> float:
        return float(np.abs(answer - self.peer()).max())


def _layer(count: int, compiled: bool, quick: bool) -> Layer | None:
    return None if quick and count > 256 else Layer(4 if quick else count, compiled)


LAYERS = {
    f"{'compiled-' * compiled}layer-{count}": functools.partial(_layer, count, compiled)
    for compiled in (False, True)
    for count in (256, 4096)
}
