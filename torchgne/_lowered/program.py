"""One of a game's functions as its code shows it: what holds for any data, beside the data of this call."""

from dataclasses import dataclass

import numpy as np

from .._analysis.coefficients import own_jacobian
from .._analysis.uniform import UniformConcavity
from .._core.arrays import Array
from .._core.caching import cached_property
from .._core.memory import Memory
from .._core.record.algebra import Algebra, concatenate
from .._core.record.graph import Form, Graph, Kind
from .._core.record.template import Template, template_of
from .._core.record.trace import Trace

# A template has these as sums with 1, which lose the digits that torch keeps near 0 or in the tails.
_ROUNDED_OTHERWISE = frozenset({"expm1", "erf", "erfc", "sinh"})
_REMEMBERED = 4


class Known:
    """What is kept for all calls with the same operations.

    Attributes:
        places: `(stages or 1, instances, count)`, where the parameters lie in a trace's data.
        rounds_alike: evaluating the template loses no more digits than the user's code does.
        concavity: that of the outputs, if they are utilities and have no switches.
        compared: a compiled form of it has been compared with the user's code.
    """

    def __init__(self, trace: Trace, room: float, owners: Array | None, by_stage: bool = False) -> None:
        """`owners` are those of the inputs, if the outputs are utilities. Raises `Lost`."""
        template, places = template_of(trace, room)
        places = places.reshape(len(trace.result), len(places) // len(trace.result), template.parameters)
        self.template = template
        self.places = places if by_stage else places[:1].copy()
        self.rounds_alike = _ROUNDED_OTHERWISE.isdisjoint(trace.operations())
        self.concavity = None if owners is None or template.has_switches else UniformConcavity(template, owners)
        self.compared = False
        self._owners = owners
        self._degrees: Memory[float] = Memory(_REMEMBERED)
        self._jacobians: Memory[Array | None] = Memory(_REMEMBERED)

    @cached_property
    def exponents(self) -> Array | None:
        """The parameters that are exponents, if some are, and no exponent is computed."""
        graph = self.template.graph
        nodes = np.concatenate([np.zeros(0, np.int64), *(layer.args[1].node for layer in graph.of_kind(Kind.RAISED))])
        if not len(nodes) or not ((nodes > 0) & (nodes < graph.inputs.stop)).all():
            return None
        numbers = graph.variables[nodes - 1] - self.template.width
        return numbers if (numbers >= 0).all() else None

    def enters_curvature(self, parameters: Array) -> bool:
        """Whether the masked parameters raise the outputs above degree 2."""
        return self._degrees.recall(parameters.tobytes(), lambda: self.template.degree_with(parameters)) > 2

    def jacobian(self, parameters: Array) -> Array | None:
        """That of the field, for utilities that are quadratic, with these parameters."""
        return self._jacobians.recall(parameters.tobytes(), lambda: self._jacobian(parameters))

    def _jacobian(self, parameters: Array) -> Array | None:
        assert self._owners is not None
        graph = Graph(np.arange(self.template.width))
        variables = concatenate([Form.of(1 + graph.variables), Form.constant(parameters).expand(parameters.shape)])
        with np.errstate(all="ignore"):
            outputs = self.template.applied(Algebra(graph, np.inf), variables[None])[0]
            found = own_jacobian(graph, outputs, self._owners, np.inf)[0].toarray()
        return found if np.isfinite(found).all() else None


@dataclass
class Program:
    """`parameters` are `(stages or 1, instances, count)`."""

    known: Known
    parameters: Array
    trace: Trace

    @staticmethod
    def of(known: Known, trace: Trace) -> "Program":
        return Program(known, np.take(trace.values(), known.places), trace)

    @property
    def template(self) -> Template:
        return self.known.template

    def is_concave(self, lower: Array, upper: Array) -> bool:
        """Whether each output is proved concave in its own player's action, in all instances, within these bounds."""
        concavity = self.known.concavity
        return concavity is not None and concavity.holds(lower, upper, self.parameters[0])

    @property
    def has_plain_exponents(self) -> bool:
        """Whether some exponents are data, and all of those are 0, 1 or 2 now, so that it may be quadratic."""
        numbers = self.known.exponents
        return numbers is not None and set(self.parameters[..., numbers].flat) <= {0, 1, 2}

    @cached_property
    def trains_curvature(self) -> bool:
        """Whether data that requires a gradient may enter the second derivatives of utilities that are quadratic."""
        trainable = self.trace.trainable_entries()[self.known.places[0]].any(0)
        return self.known.enters_curvature(trainable)

    def shared_jacobian(self) -> Array | None:
        """That of the field, for utilities that are quadratic, if it is the same in all instances."""
        parameters = self.parameters[0]
        varying = (parameters != parameters[0]).any(0)
        return None if self.known.enters_curvature(varying) else self.known.jacobian(parameters[0] * ~varying)
