"""One of a game's functions as its code shows it: what holds for any data, beside the data of this call."""

from dataclasses import dataclass

import numpy as np

from .._analysis.uniform import UniformConcavity
from .._core.arrays import Array
from .._core.record.template import Template
from .._core.record.trace import Trace

# A template has these as sums with 1, which lose the digits that torch keeps near 0 or in the tails.
_ROUNDED_OTHERWISE = frozenset({"expm1", "erf", "erfc", "sinh"})


@dataclass(eq=False)
class Known:
    """What is kept for all calls with the same operations.

    Attributes:
        rounds_alike: evaluating the template loses no more digits than the user's code does.
        concavity: that of the outputs, if they are utilities and have no switches.
        compared: a compiled form of it has been compared with the user's code.
    """

    template: Template
    rounds_alike: bool
    concavity: UniformConcavity | None = None
    compared: bool = False

    @staticmethod
    def of(trace: Trace, room: float, owners: Array | None) -> "Known":
        """`owners` are those of the inputs, if the outputs are utilities. Raises `Lost`."""
        template = Template.of(trace, room)
        known = Known(template, _ROUNDED_OTHERWISE.isdisjoint(trace.operations()))
        if owners is not None and not template.has_switches:
            known.concavity = UniformConcavity(template, owners)
        return known


@dataclass
class Program:
    """Its lanes are the instances, after an axis of stages or of copies.

    Attributes:
        parameters: `(stages or copies, instances, count)`.
        differentiable: some of the data requires a gradient.
    """

    known: Known
    parameters: Array
    differentiable: bool

    @staticmethod
    def of(known: Known, trace: Trace, by_stage: bool) -> "Program":
        """Of copies, only the first is kept."""
        template, first = known.template, len(trace.result)
        places = template.places.reshape(first, len(template.places) // first, template.parameters)
        return Program(known, np.take(trace.values(), places if by_stage else places[:1]), trace.differentiable)

    @property
    def template(self) -> Template:
        return self.known.template

    def is_concave(self, lower: Array, upper: Array) -> bool:
        """Whether each output is proved concave in its own player's action, in all instances, within these bounds."""
        concavity = self.known.concavity
        return concavity is not None and concavity.holds(lower, upper, self.parameters[0])
