"""Which inputs can reach which outputs of a function, whatever the values of its inputs and of its data.

Slopes cannot show that, as a term may be flat wherever one looks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..arrays import Array
from .graph import Graph
from .recording import Lost, Recorder, room_for

# Without a record, n players take n evaluations. So this one may be larger than a proof's.
_ROOMS = 4


@dataclass
class Dependence:
    graph: Graph
    outputs: Array

    @staticmethod
    def of(function: Callable[[Tensor], Tensor], x: Tensor) -> "Dependence | None":
        """`None` if the function does what cannot be followed."""
        recorder = Recorder(x, _ROOMS * room_for(x), any_data=True)
        try:
            nodes = recorder.record(function).node
        except Lost:
            return None
        graph, number = recorder.graph.pruned(nodes.ravel())
        return Dependence(graph, number[nodes])

    def combined(self, operation: np.ufunc, values: Array, neutral: float) -> Array:
        """For each output, `operation` over the flat `values` of the inputs, once for each path from them."""
        found = np.full(self.graph.size, neutral, values.dtype)
        found[self.graph.inputs] = values[self.graph.variables]
        return self.graph.spread(operation, found)[self.outputs]
