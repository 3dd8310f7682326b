"""A model's bounds and constraints. A function whose code shows that it is affine becomes sparse rows."""

import hashlib
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._analysis.terms import Expansion
from .._core import autodiff, broadcasting, detection, transforms, widening
from .._core.blocks import LinearBlock
from .._core.eager import eager_loop
from .._core.memory import Memory
from .._core.record.algebra import TooLarge
from .._core.record.recording import Lost, Recorder, room_for
from .._core.record.trace import Trace
from .._core.rows import SparseRows
from .._core.sparse import Pattern, Sparse, indices, inverse_order
from .._core.tensors import WIDE, cast, fixed_uniform, register
from .._lowered.constraints import Compiled
from ..constraints import Constraint, Equality, Inequality
from ..constraints._frame import Frame
from ..constraints._nonlinear import Nonlinear
from ..constraints._rows import limited
from .variables import Function, Variable, Variables, View

Values = Callable[[Tensor], Tensor]

# By the operations and the data of a function, its coefficients.
_COEFFICIENTS: Memory[Sparse | None] = Memory(32)


class Bounds(Constraint):
    def __init__(self, variables: Variables, declared: Sequence[Variable]) -> None:
        super().__init__()
        # In a tuple, it stays out of the submodules, among which the game has it already.
        self._variables = (variables,)
        for number, variable in enumerate(declared):
            register(self, f"lower_{number}", variable.lower)
            register(self, f"upper_{number}", variable.upper)

    def variable_bounds(self, dims: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        (variables,) = self._variables
        lower, upper = (
            variables.pack([cast(getattr(self, f"{side}_{number}"), WIDE) for number in range(len(variables.axes))])
            for side in ("lower", "upper")
        )
        return lower, upper


@dataclass(frozen=True)
class OfProfile:
    """A model's function, as one of the profile."""

    function: Function
    variables: Variables

    def __call__(self, a: Tensor) -> Tensor:
        return self.function.columns(View(self.variables, a))

    def of_one(self, x: Tensor) -> Tensor:
        """`(D,) -> (*batch, k)`, with the batch axes of its data."""
        shape, result = self.function.shape, self.function.result(View(self.variables, x))
        batch = result.shape[: max(0, result.ndim - len(shape))]
        if result.shape[len(batch) :] != shape:
            raise self.function.wrong_shape(result, ())
        return cast(result, x.dtype).reshape(*batch, math.prod(shape))


def constraint_of(values: OfProfile, players: Iterable[int] | None, equality: bool, like: Tensor) -> Constraint:
    """`like` is one profile."""
    rows = AffineRows(values, players, equality)
    try:
        if rows.read(like.to(WIDE), like.dtype) is not None:
            return rows
    except (*broadcasting.SHAPE_ERRORS, *autodiff.REFUSALS):
        # It needs profiles with the batch's axes, or has no value at 0.
        pass
    return (_Equality if equality else _Inequality)(values, players)


class _Named(Nonlinear):
    g: OfProfile

    @property
    def _label(self) -> str:
        return self.g.function.subject


class _Inequality(_Named, Inequality):
    pass


class _Equality(_Named, Equality):
    pass


class AffineRows(Constraint):
    """Its function runs at each use, so the rows are those of its data as it is then."""

    _runs_users_code = True

    def __init__(self, values: OfProfile, players: Iterable[int] | None, equality: bool) -> None:
        super().__init__(players)
        self._values = values
        self._equality = equality

    @eager_loop
    def read(self, like: Tensor, dtype: torch.dtype) -> tuple[Sparse, Tensor] | None:
        """`A` and `b`, with the graph of their data, if the function is `A x + b`. `dtype` is the game's."""
        one, many = (
            each if dtype is WIDE else partial(widening.widened, each) for each in (self._values.of_one, self._values)
        )
        zero = torch.zeros_like(like)
        offset = autodiff.traced(one, zero)
        if autodiff.tracking() and (transforms.active() or (offset.requires_grad and _has_trainable_slopes(one, zero))):
            found = _differentiated(one, many, zero, offset)
        else:
            with autodiff.no_graph():
                found = _remembered(one, zero)
        return None if found is None else (found, offset)

    def _compile(self, frame: Frame) -> Compiled:
        found = self.read(frame.layout.owner.to(WIDE), frame.game_dtype)
        if found is None:
            raise ValueError(
                f"{self._values.function.subject} was affine when the game was built, and no longer is. Build it anew."
            )
        matrix, offset = found[0].map(partial(cast, dtype=frame.dtype)), cast(found[1], frame.dtype)
        block = LinearBlock(SparseRows(matrix, frame.layout), offset, self._equality, self.players)
        return limited(block, cheap=False)


def _remembered(values: Values, zero: Tensor) -> Sparse | None:
    try:
        key = _key(Trace.of(values, [tuple(zero.shape)])) if zero.is_cpu else None
    except Lost:
        key = None
    return _recorded(values, zero) if key is None else _COEFFICIENTS.recall(key, partial(_recorded, values, zero))


def _key(trace: Trace) -> Hashable:
    return trace.key, hashlib.sha256(trace.values().data).digest()


def _recorded(values: Values, zero: Tensor, *, any_data: bool = False) -> Sparse | None:
    """The coefficients, with batch axes only if the instances differ. With `any_data`, only their pattern counts."""
    recorder = Recorder(zero, room_for(zero), any_data=any_data, polynomial=True)
    try:
        with np.errstate(all="ignore"):
            outputs = recorder.record(values)
            if (recorder.graph.degrees()[outputs.node] > 1).any():
                return None
            # Instances that differ in their constants alone share their nodes.
            count, each = outputs.shape[-1], outputs.map(lambda part: part.reshape(-1, outputs.shape[-1]))
            shared = any_data or bool((each.node == each.node[0]).all() and (each.scale == each.scale[0]).all())
            terms = Expansion(recorder.graph, room_for(zero)).terms(
                each[0] if shared and not any_data else each.map(np.ravel)
            )
    except (Lost, TooLarge):
        return None
    pattern, place = Pattern.of(terms.output % count, terms.node - 1, (count, len(zero)))
    table = np.zeros((1 if shared else len(each.node), len(pattern)))
    table[0 if shared else terms.output // count, place] = terms.weight
    table = table[0] if shared or (table == table[0]).all() else table.reshape(*outputs.shape[:-1], -1)
    return Sparse(pattern, indices(table, zero.device))


def _has_trainable_slopes(values: Values, zero: Tensor) -> bool:
    x = autodiff.leaf(zero)
    return autodiff.pull_back(autodiff.traced(values, x), (x,), graph=True)[0].requires_grad


def _differentiated(one: Values, many: Values, zero: Tensor, offset: Tensor) -> Sparse | None:
    """The coefficients with their graph: one pass of autograd for each set of rows that share no variable."""
    with autodiff.no_graph():
        # A coefficient that is 0 has a derivative too.
        found = _recorded(one, zero, any_data=True)
    if found is None or not len(found.pattern):
        return found
    pattern, batch = found.pattern, offset.shape[:-1]
    colours = detection.colour(pattern, pattern.shape[0])
    assert colours is not None
    values, x = many if batch else one, zero.expand(*batch, -1).contiguous()

    def entries(colour: int) -> Tensor:
        rows, columns = (indices(each, x.device) for each in (colours == colour, pattern.columns[by_entry == colour]))
        return autodiff.attached_gradient(lambda a: values(a)[..., rows], x)[..., columns]

    by_entry = colours[pattern.rows]
    stacked = torch.cat([entries(colour) for colour in range(colours.max() + 1)], -1)
    matrix = Sparse(pattern, stacked[..., indices(inverse_order(np.argsort(by_entry, kind="stable")), x.device)])
    # Code that sums over the whole batch is right for one profile alone.
    point = 1 + fixed_uniform(zero.shape, zero, seed=65)
    return matrix if broadcasting.agree(one(point), matrix.apply(point) + offset) else None
