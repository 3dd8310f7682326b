"""Newton's method on a game's compiled functions."""

from dataclasses import dataclass

import numpy as np
import torch

from .._algorithms.active_newton import Outcome, Problem, active_newton
from .._algorithms.interior_newton import interior_newton
from .._certify.certifier import Candidate
from .._compiled.model import Model
from .._core import deadline
from .._core.arrays import Array, flat
from .._core.tensors import WIDE
from .._driver.request import Request
from .._lowered.linearised import Linearised
from .._lowered.polyhedron import of
from .active_set import MANY
from .base import Method, Task, candidate_of
from .draws import diverse_starts

# The most steps on active sets, which converge in a few or not at all; and of interior points.
_ACTIVE_STEPS, _INTERIOR_STEPS = 20, 100
# The ordinary methods work on a whole batch at once. For more small games than this, they are the faster.
_FEW_INSTANCES = 16
# Work on this much memory keeps to a CPU's caches.
_MATRIX_BYTES = 2**22


@dataclass
class Compiled(Method):
    """Steps on active sets serve a small game, or a start near the answer. The others take `interior` ones."""

    interior: bool = False
    compiled = True

    def suits(self, request: Request) -> bool:
        if request.model is None or request.options.max_steps == 0 or request.followed:
            return False
        if request.batch.numel() >= MANY and request.free_to_choose and request.facts.field is not None:
            # Its matrices are constant, and LAPACK solves a batch of them sooner than CasADi does.
            return False
        return self.interior or request.x0 is not None or request.model.functions.newton is not None

    def capacity(self, request: Request, round: int) -> int:
        assert request.model is not None
        form = request.model.form
        # About eight copies of the matrices are alive at once.
        room = min(_MATRIX_BYTES, request.options.memory_budget // 8)
        return max(1, room // (WIDE.itemsize * form.size * (form.size + len(form.linear))))

    def propose(self, task: Task) -> Candidate | None:
        request, index = task.request, task.instances
        model = request.model
        assert model is not None
        small = model.functions.newton is not None
        if self.interior and small and task.batch.numel() > _FEW_INSTANCES:
            return None
        with np.errstate(all="ignore"):
            x, y = _start(task, model)
            steps = min(request.options.max_steps or np.inf, _INTERIOR_STEPS if self.interior else _ACTIVE_STEPS)
            if small and not self.interior:
                found = Candidate.of_arrays(*model.by_small_newton(x, y, index, int(steps)))
            else:
                numbers = range(len(x)) if index is None else index
                found = candidate_of([self._solved(model, *each, int(steps)) for each in zip(numbers, x, y)])
        if found.y is not None and model.form.felt is not None and request.game.is_general:
            found.y = found.y.unsqueeze(-2) * torch.from_numpy(model.form.binds.T)
        if request.batch != request.game.batch_shape and task.index is None:
            # The game's data broadcasts against side-by-side starts only in their own shape.
            return Candidate(*(part.reshape(task.batch + part.shape[1:]) for part in vars(found).values()))
        return found

    def _solved(self, model: Model, number: int, x: Array, y: Array, max_steps: int) -> Outcome:
        if deadline.expired():
            return Outcome(x, y, 0, False)
        index = np.array([number])

        def linearised(x: Array, y: Array) -> Linearised:
            return model.linearised(x[None], y[None], index).only()

        lower, upper = (of(side, index)[0] for side in (model.polyhedron.lower, model.polyhedron.upper))
        problem = Problem(linearised, lower, upper, model.form.equality, model.form.players)
        return interior_newton(problem, x, max_steps) if self.interior else active_newton(problem, x, y, max_steps)


def _largest(table: torch.Tensor) -> torch.Tensor:
    """Of the players' multipliers `(..., n, k)`, the one for each row that is furthest from 0."""
    return table.gather(-2, table.abs().argmax(-2, keepdim=True)).squeeze(-2)


def _start(task: Task, model: Model) -> tuple[Array, Array]:
    """The user's, or one that is drawn, or else the centre."""
    request, index = task.request, task.instances
    x = task.start_or(of(model.polyhedron.surroundings.center, index))
    y = np.zeros((len(x), len(model.form.linear)))
    if request.multipliers is not None:
        prices = _largest(request.multipliers) if request.game.is_general else request.multipliers
        y[...] = flat(prices, 1, request.batch, None if task.index is None else task.index.numpy())
    if request.starts is not None:
        lanes = task.lanes.reshape(task.batch)
        drawn = diverse_starts(task.game, lanes, request.options.seed, direct=True).to(torch.float64)
        x = np.where(lanes.numpy().reshape(-1, 1) > 0, drawn.numpy().reshape(x.shape), x)
    return np.minimum(np.maximum(x, of(model.polyhedron.lower, index)), of(model.polyhedron.upper, index)), y
