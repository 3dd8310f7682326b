"""The interface of a method: it is given a task, and proposes a candidate or an iteration."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from .._algorithms.active_newton import Outcome
from .._certify.certifier import Candidate
from .._certify.verdict import Verdict
from .._core import kinks
from .._core.arrays import Array, flat
from .._core.caching import cached_property
from .._core.tensors import WIDE
from .._driver.request import Request
from .._lowered.equilibrium import equilibrium_functions, equilibrium_problem
from .._lowered.facts import Matrices
from .._lowered.game import LoweredGame
from ..optim import GameOptimizer
from ..optim._newton import Start

# Work on this much memory keeps to a CPU's caches, and so runs faster than more: of iterations, and of matrices.
_COMFORTABLE_BYTES, _MATRIX_BYTES = 2**27, 2**20


@dataclass
class History:
    """The best verdict so far, that of the last run, and the profile of the run before that."""

    best: Verdict
    latest: Verdict
    previous: Tensor

    def take(self, index: Tensor) -> "History":
        return History(self.best.take(index), self.latest.take(index), self.previous[index])


@dataclass
class Task:
    """Some instances of a request, and what is known of them so far. The tensors have one batch axis.

    Attributes:
        index: their numbers in the flattened batch; `None` for all, in the batch's own shape.
        hint, hint_y: a point that an earlier method left to go on from, or NaN; and its multipliers.
        past: what earlier runs have reached; `None` before the first.
        round: how often this stage has run already.
    """

    request: Request
    index: Tensor | None
    hint: Tensor | None = None
    hint_y: Tensor | None = None
    past: History | None = None
    round: int = 0

    @cached_property
    def game(self) -> LoweredGame:
        return self.request.game if self.index is None else self.request.select(self.index)

    @cached_property
    def matrices(self) -> Matrices:
        request = self.request
        return request.matrices if self.index is None else Matrices(request.facts, self.index.numpy(force=True))

    @property
    def history(self) -> History:
        assert self.past is not None, "this method must come after the first run"
        return self.past

    @property
    def best(self) -> Verdict:
        return self.history.best

    @property
    def latest(self) -> Verdict:
        return self.history.latest

    @property
    def lacks_feasible_point(self) -> Tensor:
        """Where even a projection has failed on curved rows. They may not be convex, so only another start helps."""
        return self.best.finite & ~self.best.feasible & bool(self.request.game.constraints(WIDE).region.smooth)

    @property
    def batch(self) -> torch.Size:
        return self.request.batch if self.index is None else self.index.shape

    @property
    def numbers(self) -> Tensor:
        if self.index is not None:
            return self.index
        return torch.arange(self.batch.numel(), device=self.request.game.device)

    @cached_property
    def instances(self) -> Array | None:
        """Their numbers in the game's own flattened batch, which side-by-side starts repeat; `None` for all of it."""
        batch = self.request.game.batch_shape
        if self.index is None and self.request.batch == batch:
            return None
        numbers = np.broadcast_to(np.arange(batch.numel()).reshape(batch), self.request.batch).ravel()
        return numbers if self.index is None else numbers[self.index.numpy()]

    @property
    def lanes(self) -> Tensor:
        """Which of the starts that are drawn side by side each instance is."""
        request = self.request
        return self.numbers // request.batch[1:].numel() if request.starts else torch.zeros_like(self.numbers)

    def share(self, data: Tensor | None, event: int) -> Tensor | None:
        """These instances' part of the request's data, which has `event` axes of its own."""
        if data is None:
            return None
        shape = data.shape[data.ndim - event :]
        data = data.expand((*self.request.batch, *shape))
        return data if self.index is None else data.reshape(self.request.batch.numel(), *shape)[self.index]

    def start_or(self, center: Array) -> Array:
        """`(m, D)`: the user's start where it is finite, and else `center`."""
        request = self.request
        start = np.empty((self.batch.numel(), center.shape[-1]))
        start[...] = center
        if request.x0 is None:
            return start
        given = flat(request.x0, 1, request.batch, None if self.index is None else self.index.numpy())
        return np.where(np.isfinite(given).all(-1, keepdims=True), given, start)

    def narrowed(self, mask: Tensor) -> "Task | None":
        """The task of the masked instances, which have had an attempt; `None` if there are none."""
        (kept,) = mask.nonzero(as_tuple=True)
        if len(kept) == len(mask) or not len(kept):
            return self if len(kept) else None
        return Task(self.request, self.numbers[kept], past=self.history.take(kept), round=self.round)


@dataclass
class Iteration:
    """An optimizer's run, whose points are the candidates.

    Attributes:
        task: the instances that it is for, which may be fewer than the method was given.
        start: `(*batch, D)`, or `(runs, *batch, D)` for several runs, of which the best counts.
        setup: what Newton's method is to know of the start.
        steps: the most steps, if not the usual number for such an optimizer.
    """

    task: Task
    solver: type[GameOptimizer]
    start: Tensor
    setup: Start = field(default_factory=Start)
    steps: int | None = None


class Method:
    """A way to propose points."""

    # A candidate that is not accepted is still the best start for the next method.
    hands_over = False
    # A candidate that passes replaces an earlier answer.
    preferred = False
    # It works on the compiled functions, whose derivatives may then judge its candidates.
    compiled = False

    def suits(self, request: Request) -> bool:
        return True

    def capacity(self, request: Request, round: int) -> int:
        """The most instances in one task."""
        plan = request.plan
        comfortable = max(1, _COMFORTABLE_BYTES // plan.instance_bytes)
        if request.game.like.is_cpu and request.batch.numel() > 2 * comfortable:
            sliced = request.select(torch.arange(2)).is_sliced
            return min(plan.capacity, comfortable) if sliced else plan.capacity
        return plan.capacity

    def propose(self, task: Task) -> Candidate | Iteration | None:
        raise NotImplementedError


class Fallback(Method):
    """One that follows a failed run of Newton's method, unless the user chose the solver."""

    def suits(self, request: Request) -> bool:
        return request.may_fall_back and request.plan.second_order


class MatrixMethod(Method):
    """One that reads the game's matrices, in NumPy."""

    def capacity(self, request: Request, round: int) -> int:
        # About eight copies of the matrices are alive at once.
        room = min(_MATRIX_BYTES, request.options.memory_budget // 8)
        return max(1, room // (WIDE.itemsize * request.facts.entries))


def candidate_of(outcomes: list[Outcome]) -> Candidate:
    return Candidate.of_arrays(*map(np.array, zip(*((each.x, each.y, each.steps, each.settled) for each in outcomes))))


def lifted_problem(game: LoweredGame, start: Tensor, *, concave: bool = True) -> kinks.LiftedProblem | None:
    """The equilibrium conditions with the choices at kinks as variables, if the game's are that `concave` and fit."""
    functions = equilibrium_functions(game)
    x = start.to(WIDE)
    found = kinks.Kinks.find(functions, x)
    if found is None or (concave and not found.concave):
        return None
    return kinks.lift(equilibrium_problem(game, game.is_general), functions, x, found)
