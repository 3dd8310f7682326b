"""`solve`, which drives trainers, and the layer built on it."""

from ._layer import EquilibriumLayer
from ._receding import RecedingHorizon
from ._solve import solve

__all__ = ["EquilibriumLayer", "RecedingHorizon", "solve"]
