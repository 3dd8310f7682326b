"""The sparse Jacobian of one large game whose code shows that its utilities are quadratic."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._analysis.coefficients import own_jacobian
from .._core import autodiff
from .._core.arrays import Array
from .._core.layout import Layout
from .._core.record.algebra import TooLarge
from .._core.record.recording import Lost, Recorder
from .._core.sparse import on_host

# The entries, for each variable, that the record may read and make; and that the Jacobian may have.
_RECORDED, _ENTRIES = 512, 64


@dataclass
class SparseQuadratic:
    """The field is `M x + q`, with a SciPy matrix. `concave` tells that each utility is so in its player's action."""

    M: Any
    q: Array
    concave: bool

    @staticmethod
    def of(
        utilities: Callable[[Tensor], Tensor], offset: Callable[[], Tensor], zero: Tensor, layout: Layout
    ) -> "SparseQuadratic | None":
        recorder = Recorder(zero, _RECORDED * layout.size, polynomial=True)
        try:
            outputs = recorder.record(utilities).map(np.ravel)
            if (recorder.graph.degrees()[outputs.node] > 2).any():
                return None
            with np.errstate(all="ignore"):
                M, concave = own_jacobian(recorder.graph, outputs, on_host(layout.owner), _ENTRIES * layout.size)
            return SparseQuadratic(M, on_host(offset()).ravel(), concave)
        except (Lost, TooLarge, *autodiff.REFUSALS):
            return None

    def field(self, x: Tensor) -> Tensor:
        """At float64 points `(..., D)` on the CPU."""
        points = x.numpy(force=True).reshape(-1, len(self.q))
        return torch.from_numpy((self.M @ points.T).T + self.q).reshape(x.shape)
