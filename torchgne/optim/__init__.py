"""Solvers, as `torch.optim` optimizers: `Solver(params, game, ...)`."""

from ._ada import ADA
from ._base import GameOptimizer
from ._eda import EDA
from ._extragradient import Extragradient
from ._gradient_play import Alternating, Optimistic, Simultaneous
from ._mirror_prox import AMPAL, AMPQP
from ._newton import Newton

__all__ = [
    "ADA",
    "AMPAL",
    "AMPQP",
    "EDA",
    "Alternating",
    "Extragradient",
    "GameOptimizer",
    "Newton",
    "Optimistic",
    "Simultaneous",
]
