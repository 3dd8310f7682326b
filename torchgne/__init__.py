"""Certified equilibria of pseudo-games, batched and differentiable, in PyTorch."""

import importlib
from types import ModuleType

from . import constraints, games, optim
from ._check import CheckReport, check
from ._errors import CheckpointError, ConvergenceError, ConvergenceWarning
from ._leader import StackelbergSolution, stackelberg
from ._model import Model, ModelResult
from ._solve import (
    CompiledSolver,
    EquilibriumLayer,
    RecedingHorizon,
    Uniqueness,
    compile,
    equilibria,
    locally_unique,
    solve,
)
from .games import (
    AggregativeGame,
    DynamicGame,
    FunctionalGame,
    ModuleGame,
    NetworkGame,
    PseudoGame,
    VariationalInequality,
)
from .measures import (
    Certificate,
    ExploitabilityEstimate,
    best_response,
    certify,
    estimate_exploitability,
    exploitability,
    exploitability_lower_bound,
    projected_gradient_norm,
    regularized_exploitability,
)
from .optim._backward import backward
from .training import Solution, Status, Trainer

__version__ = "0.1.0"

__all__ = [
    "AggregativeGame",
    "Certificate",
    "CheckReport",
    "CheckpointError",
    "CompiledSolver",
    "ConvergenceError",
    "ConvergenceWarning",
    "DynamicGame",
    "EquilibriumLayer",
    "ExploitabilityEstimate",
    "FunctionalGame",
    "Model",
    "ModelResult",
    "ModuleGame",
    "NetworkGame",
    "PseudoGame",
    "RecedingHorizon",
    "Solution",
    "StackelbergSolution",
    "Status",
    "Trainer",
    "Uniqueness",
    "VariationalInequality",
    "backward",
    "best_response",
    "certify",
    "check",
    "compile",
    "constraints",
    "equilibria",
    "estimate_exploitability",
    "exploitability",
    "exploitability_lower_bound",
    "games",
    "locally_unique",
    "optim",
    "projected_gradient_norm",
    "regularized_exploitability",
    "solve",
    "stackelberg",
]


def __getattr__(name: str) -> ModuleType:
    # Loaded on first use, so that importing torchgne does not import Matplotlib.
    if name in ("plot", "distributed"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
