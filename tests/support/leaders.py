"""Random leaders of Cournot followers with capacities, whose value a bisection gives without the library."""

from dataclasses import dataclass

import numpy as np
import torch

import torchgne as tg
from torchgne import constraints as C

TOP = 12.0


@dataclass
class Leader:
    """With one decision it sells that much. With more, it also taxes one follower for each, and keeps the tax."""

    cost: float
    costs: np.ndarray
    capacities: np.ndarray
    decisions: int = 1

    @staticmethod
    def random(seed, decisions=1):
        draws = np.random.default_rng(seed)
        count = decisions + draws.integers(1, 6)
        return Leader(draws.uniform(0, 3), draws.uniform(0.5, 7, count), draws.uniform(0.2, 3, count), decisions)

    @property
    def upper(self):
        return [TOP] + [5.0] * (self.decisions - 1)

    def _taxes(self, x):
        return torch.nn.functional.pad(x[..., 1:], (0, len(self.costs) + 1 - self.decisions))

    def followers(self, x):
        margin = TOP - x[..., :1] - torch.as_tensor(self.costs).to(x) - self._taxes(x)
        box = C.Box(0, torch.as_tensor(self.capacities).to(x))
        dims = [1] * len(self.costs)
        return tg.FunctionalGame(
            dims, lambda a: a * (margin - a.sum(-1, keepdim=True)), [box], batch_shape=x.shape[:-1], dtype=x.dtype
        )

    def utility(self, x, a):
        return x[..., 0] * (TOP - x[..., 0] - a.sum(-1) - self.cost) + (self._taxes(x) * a).sum(-1)

    def value(self, x):
        x = torch.as_tensor(x, dtype=torch.float64)
        costs = self.costs + self._taxes(x).numpy()
        low = np.full((*x.shape[:-1], 1), -TOP)
        for width in 2 * TOP * 0.5 ** np.arange(1, 56):
            sold = (low + width - costs).clip(0, self.capacities).sum(-1, keepdims=True)
            low = low + width * (low + width < TOP - x[..., :1].numpy() - sold)
        return self.utility(x, torch.as_tensor((low - costs).clip(0, self.capacities))).numpy()

    def best_on_grid(self, points):
        axes = np.meshgrid(*(np.linspace(0, top, points) for top in self.upper))
        return self.value(np.stack(axes, -1)).max()

    def solve(self, **options):
        return tg.stackelberg(self.followers, self.utility, 0, self.upper, **options)
