"""Five firms price 24 products in many markets, under mixed logit demand.

Profits are not concave, and are nearly flat at high prices. The right prices are all below 0.3.
"""

import numpy as np
import torch

import torchgne as tg
from torchgne import constraints as C

PRODUCTS = [9, 9, 2, 3, 1]
OWNERS = np.eye(len(PRODUCTS))[np.repeat(np.arange(len(PRODUCTS)), PRODUCTS)]


class LogitMarkets(tg.PseudoGame):
    event_ndims = {"cost": 1, "thrift": 2, "taste": 2, "owners": 2}

    def __init__(self, markets, seed=0, consumers=20, unit=1.0):
        super().__init__(PRODUCTS, [C.Box(0)], batch_shape=(markets,))
        rng, products = np.random.default_rng(seed), sum(PRODUCTS)
        cost = 1.2 * rng.uniform(0.05, 0.12, (markets, products))
        thrift = 30 * np.exp(0.5 * rng.normal(size=(markets, consumers, 1)))
        taste = 0.7 * rng.normal(size=(markets, 1, products)) + rng.normal(size=(markets, consumers, 1)) - 0.5
        for name, data in {"cost": cost * unit, "thrift": thrift / unit, "taste": taste, "owners": OWNERS}.items():
            self.register_buffer(name, torch.tensor(data))

    def utilities(self, prices):
        appeal = (self.taste - self.thrift * prices[..., None, :]).exp()
        shares = (appeal / (1 + appeal.sum(-1, keepdim=True))).mean(-2)
        return ((prices - self.cost) * shares) @ self.owners


def markup_iteration(game):
    """The field's own fixed-point method, in NumPy alone."""
    cost, thrift, taste = game.cost.numpy(), game.thrift.numpy(), game.taste.numpy()
    prices = cost
    for _ in range(200):
        appeal = np.exp(taste - thrift * prices[:, None])
        shares = appeal / (1 + appeal.sum(-1, keepdims=True))
        earned = (shares * (prices - cost)[:, None]) @ OWNERS @ OWNERS.T
        prices = cost + (shares + thrift * shares * earned).mean(1) / (thrift * shares).mean(1)
    return prices
