"""The sparse Jacobian of one large game whose code shows that its utilities are quadratic."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from .._analysis.coefficients import own_jacobian
from .._core import autodiff
from .._core.layout import Layout
from .._core.record.algebra import TooLarge
from .._core.record.recording import Lost, Recorder
from .._core.sparse import on_host, scipy_product

# The entries, for each variable, that the record may read and make; and that the Jacobian may have.
_RECORDED, _ENTRIES = 512, 64


@dataclass
class SparseQuadratic:
    """`M` is a SciPy matrix. `concave` tells that each utility is so in its player's action."""

    M: Any
    concave: bool

    @staticmethod
    def of(utilities: Callable[[Tensor], Tensor], x: Tensor, layout: Layout) -> "SparseQuadratic | None":
        recorder = Recorder(x, _RECORDED * layout.size, polynomial=True)
        try:
            outputs = recorder.record(utilities).map(np.ravel)
            if (recorder.graph.degrees()[outputs.node] > 2).any():
                return None
            with np.errstate(all="ignore"):
                return SparseQuadratic(
                    *own_jacobian(recorder.graph, outputs, on_host(layout.owner), _ENTRIES * layout.size)
                )
        except (Lost, TooLarge, *autodiff.REFUSALS):
            return None

    def field(self, offset: Tensor, x: Tensor) -> Tensor:
        """At float64 points `(..., D)` on the CPU, given its value at 0."""
        return scipy_product(self.M, x) + offset.detach()
