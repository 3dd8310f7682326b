"""`solve`, which drives trainers, and the layer built on it."""

from ._compile import CompiledSolver, compile
from ._equilibria import equilibria
from ._layer import EquilibriumLayer
from ._receding import RecedingHorizon
from ._solve import solve
from ._uniqueness import Uniqueness, locally_unique

__all__ = [
    "CompiledSolver",
    "Uniqueness",
    "compile",
    "EquilibriumLayer",
    "RecedingHorizon",
    "equilibria",
    "locally_unique",
    "solve",
]
