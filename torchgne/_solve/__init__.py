"""`solve`, which drives trainers, and the layer built on it."""

from ._compile import CompiledSolver, compile
from ._equilibria import equilibria
from ._layer import EquilibriumLayer
from ._receding import RecedingHorizon
from ._solve import solve

__all__ = ["CompiledSolver", "compile", "EquilibriumLayer", "RecedingHorizon", "equilibria", "solve"]
