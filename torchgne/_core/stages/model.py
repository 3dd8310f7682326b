"""A dynamic game's functions, and the trajectory that a profile gives."""

import collections
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import autodiff, broadcasting
from ..caching import cached_property
from ..guarded_indexing import guarded
from ..host import might_any
from ..layout import Layout, layout_of
from ..selection import Selection
from ..tensors import WIDE, broadcast, fixed_uniform
from ..tolerances import CHAINED_ROUNDINGS
from . import pointwise
from .pointwise import Compression, Function
from .recurrence import Recurrence, later

_Made = TypeVar("_Made")

# A step asks for the field, the rows and their derivatives at one point, and a line search returns to the last.
_REMEMBERED = 3
# Up to this many variables, dense matrices are always the faster.
_SHORT = 200
# A multiplication in a banded LU, with its assembly, takes as long as about this many in a dense one.
_BANDED_COST = 30


@dataclass(frozen=True)
class StageFunctions:
    """`dynamics` and `gains` take `(x, u, t)`, and the others `(x, t)`. All return `(..., count)`."""

    dynamics: Function
    gains: Function
    final: Function | None
    path: Function | None

    def map(self, change: Callable[[Function], Function]) -> "StageFunctions":
        return StageFunctions(*(function and change(function) for function in vars(self).values()))


@lru_cache(maxsize=32)
def _orders(dims: tuple[int, ...], horizon: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The place in the profile of each stage's inputs, and its inverse."""
    with autodiff.no_graph():
        own = torch.arange(horizon * sum(dims), device=device).split([horizon * dim for dim in dims])
        places = torch.cat([part.reshape(horizon, -1) for part in own], -1).flatten()
        return places, places.argsort()


@lru_cache(maxsize=32)
def input_numbers(dims: tuple[int, ...], horizon: int, device: torch.device) -> Tensor:
    """Which of its stage's inputs each entry of a profile is."""
    with autodiff.no_graph():
        return _orders(dims, horizon, device)[1] % sum(dims)


@dataclass(eq=False)
class Stages:
    """The functions of a game, whose data must not change while this is in use.

    Attributes:
        start: gives `x0`. It is asked each time, as a view that was taken without a graph would have none.
        count: the rows of `path` at each stage.
        kinked: the functions have kinks, so each evaluation must be seen by whoever follows them.
        alone: the game has no other rows than those of `path`.
    """

    functions: StageFunctions
    start: Callable[[], Tensor]
    dims: tuple[int, ...]
    horizon: int
    count: int = 0
    kinked: bool = True
    alone: bool = False
    compressions: dict[str, Compression] = field(default_factory=lambda: collections.defaultdict(Compression))
    _recent: list["Trajectory"] = field(default_factory=list, init=False)
    _derived: dict[str, tuple[tuple[Tensor, ...], Any]] = field(default_factory=dict, init=False)
    _chosen: "tuple[Selection, Stages] | None" = field(default=None, init=False)

    @cached_property
    def x0(self) -> Tensor:
        """`(*batch, nx)`, with all the game's batch axes and no graph."""
        with autodiff.no_graph():
            return self.start().detach()

    @property
    def inputs(self) -> Layout:
        """Who owns which input of a stage."""
        return layout_of(self.dims, self.x0.device)

    @property
    def layout(self) -> Layout:
        return layout_of(tuple(self.horizon * dim for dim in self.dims), self.x0.device)

    @property
    def block_size(self) -> int:
        """The unknowns of one stage in a Newton step: inputs, states, each player's costates, and multipliers."""
        return sum(self.dims) + (1 + len(self.dims)) * self.x0.shape[-1] + self.count

    @cached_property
    def banded(self) -> bool:
        """Whether Newton's steps keep the stages apart. Otherwise the states are eliminated, into dense matrices."""
        size = self.horizon * sum(self.dims)
        dense = size**2 * (size + 3 * self.horizon * self.count)
        return self.alone and size > _SHORT and dense > _BANDED_COST * self.horizon * self.block_size**3

    def by_stage(self, a: Tensor) -> Tensor:
        """`(..., D) -> (..., T, m)`."""
        return a.index_select(-1, _orders(self.dims, self.horizon, a.device)[0]).unflatten(-1, (self.horizon, -1))

    def by_player(self, values: Tensor, axis: int = -1) -> Tensor:
        """Puts an axis that runs over stages and then inputs in the order of a profile."""
        return values.index_select(axis, _orders(self.dims, self.horizon, values.device)[1])

    def add_to_own_stage(self, whole: Tensor, blocks: Tensor) -> None:
        """Adds `blocks` `(T, ..., m)` to `whole` `(T, ..., D)`, each in the columns of its stage's inputs."""
        places = _orders(self.dims, self.horizon, whole.device)[0]
        whole.scatter_add_(-1, places.view(self.horizon, *(1,) * (whole.ndim - 2), -1).expand_as(blocks), blocks)

    def own(self, values: Tensor) -> Tensor:
        """From each player's `(..., n, T, m, k)`, the rows of their own inputs: `(..., T, m, k)`."""
        parts = values.split(list(self.dims), -2)
        return torch.cat([part[..., player, :, :, :] for player, part in enumerate(parts)], -2)

    def at(self, a: Tensor) -> "Trajectory":
        """The trajectory without a graph, which is kept for the next calls."""
        for known in self._recent:
            if _same(known.profile, a):
                return known
        with autodiff.no_graph():
            found = Trajectory(self, a.detach().clone())
        self._recent = [found, *self._recent[: _REMEMBERED - 1]]
        return found

    def reused(self, name: str, given: tuple[Tensor, ...], make: Callable[[], _Made]) -> _Made:
        """What `make` derives from `given` alone. In a linear-quadratic game, every step asks for the same."""
        if not given[0].is_cpu or any(tensor.requires_grad for tensor in given):
            return make()
        if name not in self._derived or not all(map(_same, self._derived[name][0], given)):
            # Dropped first, so that two large results are never held at once.
            self._derived.pop(name, None)
            self._derived[name] = given, make()
        return self._derived[name][1]

    def followed(self, a: Tensor) -> "Trajectory":
        """The trajectory, with a graph if one is being recorded."""
        fresh = self.kinked or autodiff.tracking() or torch.compiler.is_dynamo_compiling()
        return Trajectory(self, a) if fresh else self.at(a)

    def select(self, selection: Selection) -> "Stages":
        """Those of some instances. The utilities and the rows get the same object."""
        if self.x0.ndim == 1:
            return self
        if self._chosen is None or self._chosen[0] is not selection:
            functions = self.functions
            if selection.may_guess and self._ignores_batch:
                selection.guessed = True
            else:
                functions = functions.map(lambda function: _embedded(function, selection))
            self._chosen = selection, replace(self, functions=functions, start=lambda: selection.take(self.start(), 1))
        return self._chosen[1]

    @cached_property
    def leeway(self) -> Tensor | None:
        """What to add to the rows that no input can change, where they fail by the rounding of `x0` alone.

        A closed loop that has just touched a limit starts from such a state.
        """
        with autodiff.no_graph():
            path = self.at(torch.zeros(*self.x0.shape[:-1], self.layout.size, dtype=WIDE, device=self.x0.device))
            lacking = (-path.path_values).clamp_min(0)
            if not might_any(lacking > 0):
                return None
            sizes = path.x.abs().cummax(0).values[1:].movedim(0, -2)
            rounding = CHAINED_ROUNDINGS * (torch.finfo(self.x0.dtype).eps * sizes + torch.finfo(WIDE).eps)
            slight = (lacking > 0) & (lacking <= (path.path_rows.abs() @ rounding.unsqueeze(-1)).flatten(-3))
            if not might_any(slight):
                return None
            other = self.at(path.profile + fixed_uniform(path.profile.shape[-1:], path.profile, seed=43))
            return torch.where(slight & (other.path_values == path.path_values), lacking, 0)

    @cached_property
    def _ignores_batch(self) -> bool:
        """Whether the functions give the same values on instances in another order and number."""
        x = self.x0
        size = next(size for size in range(2, 2 + x.ndim) if size not in x.shape[:-1])
        index = torch.arange(size, device=x.device) % x[..., 0].numel()
        u, t = x.new_ones(*x.shape[:-1], sum(self.dims)), index.new_zeros(())
        functions = self.functions
        calls = (functions.dynamics, (x, u)), (functions.gains, (x, u)), (functions.final, (x,)), (functions.path, (x,))
        try:
            with guarded(x.device):
                return all(
                    broadcasting.agree(
                        function(*points, t).flatten(0, -2)[index],
                        function(*(p.flatten(0, -2)[index] for p in points), t),
                    )
                    for function, points in calls
                    if function
                )
        except broadcasting.SHAPE_ERRORS:
            return False


def _same(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and torch.equal(first, second)


def _embedded(function: Function, selection: Selection) -> Function:
    """`function`, whose data is that of the whole batch, on some instances. The others repeat the first of them."""

    def embed(point: Tensor) -> Tensor:
        filler = point.detach()[..., :1, :].expand(*point.shape[:-2], selection.batch.numel(), -1)
        return filler.index_copy(-2, selection.index, point).unflatten(-2, selection.batch)

    def restricted(*arguments: Tensor) -> Tensor:
        *points, t = arguments
        t = t.reshape(*t.shape, *(1,) * (len(selection.batch) - 1)) if t.ndim else t
        return selection.pick(function(*map(embed, points), t), points[0].ndim - 2)

    return restricted


class Trajectory:
    """A profile's inputs `u` and states `x`, with time as their first axis, as the game's functions take them.

    All else has the batch axes first, then any axis of players, and then time. What is kept for stage t
    concerns its input and the state that follows, unless it has a part for the state before. Derivatives are in
    float64, even where the functions are not.
    """

    def __init__(self, stages: Stages, a: Tensor) -> None:
        self.stages, self.profile, self.size = stages, a, stages.x0.shape[-1]
        lead = broadcast(a.shape[:-1], stages.x0.shape[:-1])
        self.u = stages.by_stage(a.expand(*lead, -1)).movedim(-2, 0).contiguous()
        times = torch.arange(stages.horizon + 1, device=a.device)
        self.t = times.reshape(-1, *(1,) * len(lead))
        states = [stages.start().to(a.dtype).expand(*lead, -1)]
        for u, t in zip(self.u.unbind(0), times.unbind(0)):
            states.append(stages.functions.dynamics(states[-1], u, t))
        self.x = torch.stack(states)
        # Each player's, once `StageJacobian` has found them.
        self.cost_hessians: tuple[Tensor, Tensor] | None = None

    def utilities(self) -> Tensor:
        functions = self.stages.functions
        total = functions.gains(self.x[:-1], self.u, self.t[:-1]).sum(0)
        return total + functions.final(self.x[-1:], self.t[-1:])[0] if functions.final else total

    @cached_property
    def path_values(self) -> Tensor:
        """`(..., T * k)`."""
        assert self.stages.functions.path
        return self.stages.functions.path(self.x[1:], self.t[1:]).movedim(0, -2).flatten(-2)

    def arguments(self, name: str) -> tuple[Function, list[Tensor], Tensor]:
        """One of the functions, and the points and times at which it counts."""
        function = getattr(self.stages.functions, name)
        if name in ("dynamics", "gains"):
            return function, [self.x[:-1], self.u], self.t[:-1]
        stages = slice(-1 if name == "final" else 1, None)
        return function, [self.x[stages]], self.t[stages]

    def _jacobian(self, name: str, count: int) -> Tensor:
        with autodiff.no_graph():
            return pointwise.jacobian(*self.arguments(name), count, self.stages.compressions[name]).to(WIDE)

    def hessians(self, name: str, weights: Tensor) -> Tensor:
        """Those of one of the functions, times `weights` that broadcast to `(..., n, T, count)`."""
        function, points, t = self.arguments(name)
        weights = weights.to(self.x).expand(*self.x.shape[1:-1], weights.shape[-3], len(t), -1)
        with autodiff.no_graph():
            found = pointwise.hessians(function, points, t, weights, self.stages.compressions[f"{name} Hessians"])
        return found.to(WIDE)

    @cached_property
    def steps(self) -> Tensor:
        """`[A B]`: how the next state follows the state and the inputs."""
        return self._jacobian("dynamics", self.size).contiguous()

    @cached_property
    def drives(self) -> Tensor:
        """B, `(..., T, nx, m)`."""
        return self.steps[..., self.size :].contiguous()

    @cached_property
    def links(self) -> Tensor:
        """A, from the second stage on."""
        return self.steps[..., 1:, :, : self.size].contiguous()

    @cached_property
    def path_rows(self) -> Tensor:
        """C, `(..., T, k, nx)`."""
        return self._jacobian("path", self.stages.count).contiguous()

    @cached_property
    def forwards(self) -> Recurrence:
        return self.stages.reused("forwards", (self.links,), lambda: Recurrence(self.links))

    @cached_property
    def backwards(self) -> Recurrence:
        return self.stages.reused("backwards", (self.links,), lambda: Recurrence(self.links.mT, backwards=True))

    @cached_property
    def cost_slopes(self) -> Tensor:
        """Those of each stage's own costs, `(..., T, nx + m, n)`."""
        return -self._jacobian("gains", len(self.stages.dims)).mT

    @cached_property
    def costates(self) -> Tensor:
        """`(..., T, nx, n)`: what a change of the next state costs each player, then and later."""
        direct = later(self.cost_slopes[..., : self.size, :])
        if self.stages.functions.final:
            direct[..., -1:, :, :] = -self._jacobian("final", len(self.stages.dims)).mT
        return self.backwards.vectors(direct)

    @cached_property
    def field(self) -> Tensor:
        """Each player's own gradient of their cost."""
        slopes = self.cost_slopes[..., self.size :, :] + self.drives.mT @ self.costates
        owner = self.stages.inputs.owner.unsqueeze(-1).expand(*slopes.shape[:-1], 1)
        return self.stages.by_player(slopes.gather(-1, owner).flatten(-3)).to(self.profile.dtype)

    def moved(self, change: Tensor) -> Tensor:
        """How the next states `(..., T, nx, 1)` follow a `change` of the profile."""
        return self.forwards.vectors(self.drives @ self.stages.by_stage(change).unsqueeze(-1))

    @cached_property
    def sensitivities(self) -> Tensor:
        """`(T + 1, ..., nx, D)`: how each state follows the profile. Time comes first, so that no product copies it."""
        return self.stages.reused("sensitivities", (self.steps,), self._sensitivities)

    def _sensitivities(self) -> Tensor:
        moved = self.steps.new_zeros(*self.x.shape, self.profile.shape[-1])
        self.stages.add_to_own_stage(moved[1:], self.drives.movedim(-3, 0))
        flat = moved.view(len(moved), -1, *moved.shape[-2:]).unbind(0)
        for t, link in enumerate(self.links.reshape(len(flat[0]), *self.links.shape[-3:]).unbind(1), 1):
            flat[t + 1].baddbmm_(link, flat[t])
        return moved
