"""The KKT solver's state, and its form in optimizers' state dicts and checkpoints."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from .host import surely_all
from .scales import Scales
from .tensors import select

AUGMENTED, INTERIOR, LEAST_SQUARES, SOLVED, STUCK = range(-1, 4)

# The keys of format 1 that differ from the fields' names.
_STORED_AS = {"row_scale": "compliance", "first_row_scale": "first_compliance", "gain_unit": "energy"}


@dataclass(slots=True)
class KKTState:
    """Tensors with the batch axes first. They are replaced, and never changed in place."""

    # The best point, its multipliers and its KKT error.
    x: Tensor
    y: Tensor
    error: Tensor
    # The first iterate, and the current one.
    origin: Tensor
    iterate: Tensor
    slack: Tensor
    dual: Tensor
    # The units now and at the start, and that of the merit.
    curvature: Tensor
    row_scale: Tensor
    first_curvature: Tensor
    first_row_scale: Tensor
    gain_unit: Tensor
    # The line search's limit, the least merit, the steps since it fell, and the steps in this phase.
    ceiling: Tensor
    record: Tensor
    idle: Tensor
    age: Tensor
    # The last step was short, so the next skips the corrector.
    careful: Tensor
    # The relative error, and the level at which the active set is next tried.
    relative: Tensor
    refine_below: Tensor
    # Whether the instance is ready for the active set, whether it may turn to least squares, and where it stands.
    waiting: Tensor
    reserve: Tensor
    phase: Tensor
    # Linearisations so far.
    iterations: Tensor
    # The augmented Lagrangian's weight, which is 0 until it is tried, and the violation at its last update.
    penalty: Tensor
    violation: Tensor
    # Each player's unit of utility; absent while all are 1.
    stakes: Tensor | None = None
    row_stakes: Tensor | None = None

    @property
    def scales(self) -> Scales:
        return Scales(self.curvature, self.row_scale, self.stakes, self.row_stakes)

    def update(self, mask: Tensor, **values: Tensor | float) -> None:
        """Sets the named fields in the masked instances."""
        everyone = surely_all(mask)
        for name, value in values.items():
            old = getattr(self, name)
            if not isinstance(value, Tensor):
                setattr(self, name, old.masked_fill(mask, value))
            else:
                setattr(self, name, value if everyone else select(mask, value, old))

    def restart(self, mask: Tensor, fresh: "KKTState") -> None:
        """Takes the masked instances from `fresh`."""
        if (self.stakes is None) != (fresh.stakes is None):
            even = self if self.stakes is None else fresh
            even.stakes, even.row_stakes = torch.ones_like(even.curvature), torch.ones_like(even.row_scale)
        self.update(mask, **fresh._tensors())

    def take(self, index: Tensor) -> "KKTState":
        """That of the instances `index` of the flattened batch."""
        axes = self.phase.ndim
        return KKTState(**{name: value.flatten(0, axes - 1)[index] for name, value in self._tensors().items()})

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name in _NAMES if (value := getattr(self, name)) is not None}

    def stored(self) -> dict[str, Tensor]:
        return {_STORED_AS.get(name, name): value for name, value in self._tensors().items()}

    @classmethod
    def from_stored(cls, stored: dict[str, Tensor]) -> "KKTState | None":
        """`None` if no step has been taken. Keys that are not the solver's are left alone."""
        if "phase" not in stored:
            return None
        stored = {
            "penalty": torch.zeros_like(stored["error"]),
            "violation": torch.zeros_like(stored["error"]),
            **stored,
        }
        return cls(**{name: stored[key] for name in _NAMES if (key := _STORED_AS.get(name, name)) in stored})


_NAMES = [field.name for field in fields(KKTState)]
