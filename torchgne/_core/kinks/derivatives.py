"""Derivatives of a solution that lies on kinks: those of the lifted problem, in which the choices hold it there."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .. import autodiff, implicit
from ..problem import Problem
from ..tensors import largest
from ..uniqueness import Freedom
from .lifted import lift
from .plan import Functions, Kinks

# The lifted solution is the given one if they differ by eps to this power, relatively.
_SAME_POWER = 1 / 3


@dataclass
class OnKinks(implicit.Attached):
    """`residual()` is what the bounds must balance."""

    residual: Callable[[], Tensor]


def attach(
    problem: Problem, plain: Functions, tracked: Functions, x: Tensor, y: Tensor, keep: Tensor, eps: float
) -> OnKinks | None:
    """As `implicit.attach`, or `None` if `x`, stored with precision `eps`, lies on no kink.

    `tracked` are the same functions as `plain`, with the graph of their data.
    """
    with autodiff.no_graph():
        kinks = Kinks.find(plain, x)
        if kinks is None:
            return None
        kinks = kinks.only(kinks.touched(kinks.arguments(plain, x), eps) & keep.unsqueeze(-1))
        lifted = lift(problem, plain, x, kinks) if kinks.used.any() else None
        if lifted is None:
            return None
        solver = lifted.solve(x, keep, y, eps)
        state = solver.state
        moved = largest((lifted.split(state.x)[0] - x).abs())
        keep = keep & solver.solved & (moved <= eps**_SAME_POWER * largest(x.abs()).clamp_min(eps))
    region = lifted.widened(tracked)

    def stationarity(v: Tensor, y: Tensor) -> Tensor:
        return lifted.stationarity(tracked, region, v, y)

    # Several choices may give the same subgradient.
    found = implicit.attach(
        lifted, state.x, state.y, region, stationarity, keep, search=implicit.Search.NONE, smooth=True
    )
    assert found.freedom is not None
    moves, slopes = (part.map(lambda v: lifted.split(v)[0]) for part in (found.freedom.x, found.freedom.residual))
    point, inside = lifted.split(found.x)[0], lifted.split(found.inside)[0]
    return OnKinks(
        x + (point - point.detach()), lifted.inner(found.y), inside, found.regular, found.priced,
        lifted.split(found.rounding)[0], Freedom(moves, found.freedom.y.map(lifted.inner), slopes),
        lambda: lifted.split(stationarity(found.inside, found.y))[0],
    )  # fmt: skip
