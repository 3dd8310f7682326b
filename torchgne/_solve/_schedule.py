"""Which methods are tried, in which order, on which instances, and how often.

The order is the same whatever the budget, and whoever watches. A method that does not suit a game is passed over.
"""

import contextlib
import enum
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from .._methods.active_set import ActiveSet
from .._methods.base import Method
from .._methods.compiled import Compiled
from .._methods.dynamics import BestResponseDynamics
from .._methods.filling import Filling
from .._methods.first_order import FirstOrderFallback
from .._methods.first_run import FirstRun
from .._methods.given_start import GivenStart
from .._methods.linearisation import Linearisation
from .._methods.other_kinks import OtherKinks
from .._methods.pivoting import Indifference, Pivoting
from .._methods.responses import BetterResponses
from .._methods.restarts import Restarts
from .._methods.resumption import Resumption
from .._methods.sized_start import SizedStart
from .._methods.small_start import SmallStart
from .._methods.sparse_affine import SparseAffine
from .._methods.suggestion import EquivalentForm, Suggestion


class Instances(enum.Enum):
    # Those with no verdict yet. A candidate gives them one only if it passes and is accurate.
    NEW = enum.auto()
    # Those that an optimizer has worked on.
    RUN = enum.auto()
    # Those of them that are `stalled` or `out of steps`.
    STALLED = enum.auto()
    # Those, and the `non-finite` ones.
    BROKEN = enum.auto()
    # Those, and the `unbounded` ones.
    FAILED = enum.auto()


@dataclass(frozen=True)
class Stage:
    """A further round takes the instances that the last one worked on and left unsolved."""

    name: str
    method: Method
    instances: Instances
    rounds: int = 1


NEW, RUN, STALLED, BROKEN, FAILED = Instances

# fmt: off
SCHEDULE = (
    Stage("suggestion",          Suggestion(),                    NEW),
    Stage("pivoting",            Pivoting(),                      NEW),
    Stage("indifference",        Indifference(),                  NEW),
    Stage("clipped pivoting",    Pivoting(clipped=True),          NEW),
    Stage("compiled",            Compiled(),                      NEW),
    Stage("compiled interior",   Compiled(interior=True),         NEW),
    Stage("active set",          ActiveSet(),                     NEW),
    Stage("rescaled active set", ActiveSet(rescaled=True),        NEW),
    Stage("linearisation",       Linearisation(),                 NEW),
    Stage("sparse affine",       SparseAffine(),                  NEW),
    Stage("first run",           FirstRun(),                      NEW),
    Stage("given start",         GivenStart(),                    RUN),
    Stage("equivalent form",     EquivalentForm(),                FAILED),
    Stage("other kinks",         OtherKinks(),                    FAILED),
    Stage("filling",             Filling(),                       STALLED),
    Stage("dynamics",            BestResponseDynamics(),          STALLED),
    Stage("joint responses",     BetterResponses(together=True),  STALLED),
    Stage("responses in turn",   BetterResponses(together=False), STALLED, rounds=11),
    Stage("random dynamics",     BestResponseDynamics(True),      STALLED),
    Stage("resumption",          Resumption(),                    FAILED, rounds=4),
    Stage("sized start",         SizedStart(),                    FAILED),
    Stage("small start",         SmallStart(),                    BROKEN),
    Stage("restarts",            Restarts(),                      FAILED, rounds=sys.maxsize),
    Stage("first order",         FirstOrderFallback(),            STALLED),
)
# fmt: on

_CURRENT: ContextVar[tuple[Stage, ...]] = ContextVar("schedule", default=SCHEDULE)


def current() -> tuple[Stage, ...]:
    return _CURRENT.get()


@contextlib.contextmanager
def using(*stages: Stage | str) -> Iterator[None]:
    """For tests and measurements: within it, `solve` has only these stages. A name stands for a row of `SCHEDULE`."""
    rows = {stage.name: stage for stage in SCHEDULE}
    token = _CURRENT.set(tuple(rows[stage] if isinstance(stage, str) else stage for stage in stages))
    try:
        yield
    finally:
        _CURRENT.reset(token)
