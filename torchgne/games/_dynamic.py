"""Open-loop games over a finite horizon."""

import copy
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import autodiff, broadcasting, kinks, transforms, widening
from .._core.sparsity import Guesses
from .._core.stages import StageBlock, StageFunctions, Stages
from .._core.stages.model import Trajectory, input_numbers
from .._core.tensors import WIDE, as_data, check_count, common_batch, declared_dtype, register
from .._lowered.constraints import Compiled, ConstraintSet
from .._lowered.payoffs import Payoffs
from .._lowered.program import Program
from .._lowered.stages import StagePayoffs
from ..constraints import Box, Constraint
from ..constraints._frame import Frame
from . import _arguments
from ._base import PseudoGame
from ._programs import Traced

_NAMES = "dynamics", "stage_utilities", "terminal_utilities", "path_constraints"
_TIMES = "t runs from 0 to T - 1, and in path_constraints from 1 to T."
_ADVICE = (
    "x, u and t may have any leading axes, with time on the left of the batch. Index the last axis, as in x[..., 0], "
    "and choose by time with torch.where or data[t], for data of shape (T, k). Batched data needs the same batch "
    "axes in x0, or in batch_shape."
)
# The entries of a profile, past which one rollout by Python takes minutes.
_LONGEST_HORIZON = 100_000


class DynamicGame(PseudoGame):
    """Players steer one state with their inputs. Subclass it, and write `dynamics` and `stage_utilities`.

    Each player chooses all their inputs at the start (open loop), and accounts for their effect on the state.
    The profile holds inputs only, ordered by player, time and input.

    The methods get a state `x` `(..., nx)`, all players' inputs side by side in `u` `(..., m)`, and an integer
    tensor `t` that broadcasts against `x.shape[:-1]`. One call may cover all stages. The batch axes come last
    among the leading ones, so data of shape `(*batch, ...)` broadcasts.

    Args:
        control_dims: the number of inputs of each player at one stage.
        horizon: the number of stages, T.
        x0: the first state, `(*batch, nx)`. It becomes a buffer, which may be assigned anew.
        constraints: on the profile, as for any game.
        control_bounds: a pair `(lower, upper)` that broadcasts against `u`. Either may be `None`.
        batch_shape: the batch axes of the subclass's data, where `x0` does not have them.
    """

    x0: Tensor
    event_ndims = {"x0": 1}
    # What validation found: the rows of `path_constraints`, and whether any method has kinks.
    _path_count: int | None = None
    _kinked = True
    # Only the copy that serves one lowering has this.
    _held_stages: Stages | None = None

    def __init__(
        self,
        control_dims: Sequence[int],
        horizon: int,
        x0: Any,
        constraints: Iterable[Constraint] = (),
        *,
        control_bounds: tuple[Any, Any] | None = None,
        batch_shape: Sequence[int] = (),
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        inputs, horizon = _arguments.dims(control_dims, "control_dims"), check_count(horizon, "horizon")
        if horizon > _LONGEST_HORIZON:
            raise ValueError(f"horizon must be at most {_LONGEST_HORIZON:,}, got {horizon:,}")
        state, listed = _as_state(x0), _arguments.constraint_list(constraints, len(inputs))
        if control_bounds is not None:
            listed = [*listed, _StageBounds(control_bounds, inputs, horizon)]
        super().__init__([horizon * dim for dim in inputs], listed, batch_shape=batch_shape, dtype=dtype, device=device)
        self.control_dims, self.horizon, self._data_batch = inputs, horizon, self.batch_shape
        # Numbers keep their precision, and have no say in the game's dtype.
        source = self._dtype_source
        self._dtype_source = source if declared_dtype(x0) else "given"
        register(self, "x0", state if isinstance(x0, Tensor) else state.to(self.device))
        self._dtype_source = self._dtype_source if declared_dtype(x0) else source
        self._adopt_start(state)

    def _adopt_start(self, state: Tensor) -> None:
        self.batch_shape = common_batch({"x0": state.shape[:-1], "the game's other data": self._data_batch})

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "x0":
            value = self._checked_state(value, "x0")
            self._adopt_start(value)
        super().__setattr__(name, value)

    def _checked_state(self, value: Any, name: str) -> Tensor:
        state = _as_state(value, name)
        if state.shape[-1] != self.x0.shape[-1]:
            raise ValueError(f"{name} must have shape (*batch, {self.x0.shape[-1]}), got {tuple(state.shape)}")
        return state if isinstance(value, Tensor) else state.to(self.device)

    def dynamics(self, x: Tensor, u: Tensor, t: Tensor) -> Tensor:
        """The next state `(..., nx)`, from the state `x` and all players' inputs `u` at stage `t`."""
        raise NotImplementedError(f"{type(self).__name__} must define dynamics(self, x, u, t)")

    def stage_utilities(self, x: Tensor, u: Tensor, t: Tensor) -> Tensor:
        """Every player's utility `(..., n)` at the stages t = 0, ..., T - 1."""
        raise NotImplementedError(f"{type(self).__name__} must define stage_utilities(self, x, u, t)")

    def terminal_utilities(self, x: Tensor) -> Tensor:
        """Optional: every player's utility `(..., n)` of the last state."""
        return x.new_zeros(*x.shape[:-1], len(self.dims))

    def path_constraints(self, x: Tensor, t: Tensor) -> Tensor:
        """Optional: values `(..., k)` that all players must keep `>= 0`, for t = 1, ..., T."""
        return x[..., :0]

    def utilities(self, a: Tensor) -> Tensor:
        return Trajectory(self._stages(), self._as_profile(a)).utilities()

    def states(self, a: Any) -> Tensor:
        """The states `(..., T + 1, nx)` that a profile leads to, beginning with `x0`."""
        with transforms.without_autocast():
            return Trajectory(self._stages(), self._as_profile(a)).x.movedim(0, -2)

    def controls(self, a: Any) -> Tensor:
        """A profile as inputs by stage, `(..., T, m)`."""
        return self._stages().by_stage(self._as_profile(a))

    def profile(self, controls: Any) -> Tensor:
        """The profile `(..., D)` of inputs by stage. It undoes `controls`.

        Args:
            controls: they broadcast to `(..., T, m)`.
        """
        inputs, shape = as_data(controls, "controls").to(self._dtype_marker), (self.horizon, sum(self.control_dims))
        if any(size not in (1, full) for size, full in zip(inputs.shape[::-1], shape[::-1])):
            raise ValueError(f"controls must have shape (..., {shape[0]}, {shape[1]}), got {tuple(inputs.shape)}")
        return self._stages().by_player(inputs.expand(*inputs.shape[:-2], *shape).flatten(-2))

    def starting_at(self, state: Any) -> "DynamicGame":
        """A copy with `state` `(*batch, nx)` as its `x0`, which shares all other data with this game."""
        state, game = self._checked_state(state, "state"), copy.copy(self)
        game._parameters = {name: value for name, value in self._parameters.items() if name != "x0"}
        game._buffers = {**self._buffers, "x0": state}
        game._adopt_start(state)
        return game

    def extra_repr(self) -> str:
        return f"control_dims={list(self.control_dims)}, horizon={self.horizon}, {super().extra_repr()}"

    def _has_own(self, name: str) -> bool:
        return name in vars(self) or getattr(type(self), name) is not getattr(DynamicGame, name)

    def _stage_functions(self) -> StageFunctions:
        """The user's methods, with their results' shapes checked."""
        states, players = self.x0.shape[-1], len(self.dims)
        final, path = self._has_own("terminal_utilities"), self._has_own("path_constraints") and self._path_count != 0
        return StageFunctions(
            _shaped(self.dynamics, "dynamics", states),
            _shaped(self.stage_utilities, "stage_utilities", players),
            _shaped(lambda x, t: self.terminal_utilities(x), "terminal_utilities", players) if final else None,
            _shaped(self.path_constraints, "path_constraints", None) if path else None,
        )

    def _stages(self) -> Stages:
        if self._held_stages is not None:
            return self._held_stages
        functions, dtype, widens = self._stage_functions(), self.dtype, self._widens
        if dtype != WIDE:
            functions = functions.map(lambda function: _in_either_dtype(function, dtype, widens))
        x0, shape = self.x0, (*self.batch_shape, -1)
        return Stages(
            functions, lambda: x0.to(dtype).expand(shape), self.control_dims, self.horizon, kinked=self._kinked
        )

    def _frozen(self) -> "DynamicGame":
        stages = self._counted(self._stages())
        plain = self._sums_stages() and type(self).constraints is PseudoGame.constraints
        stages.alone = plain and all(isinstance(constraint, Box) for constraint in self._declared_constraints())
        frozen = copy.copy(self)
        vars(frozen)["_held_stages"] = stages
        return frozen

    def _counted(self, stages: Stages) -> Stages:
        if stages.functions.path and self._path_count is None:
            with autodiff.no_graph():
                self._path_count = stages.functions.path(
                    stages.x0, torch.ones((), dtype=torch.long, device=self.device)
                ).shape[-1]
        stages.count = self._path_count or 0 if stages.functions.path else 0
        return stages

    def _sums_stages(self) -> bool:
        """Whether the utilities are those of the stages, and no subclass has replaced them."""
        return not (self._own_forward or self._has_own("utilities") or self._deviates_at_once())

    def _closed_payoffs(self, guesses: Guesses) -> Payoffs | None:
        return StagePayoffs(self._stages(), guesses) if self._sums_stages() else None

    def _constraint_set(self, dtype: torch.dtype, *, declared_only: bool = False) -> ConstraintSet:
        given, stages = super()._constraint_set(dtype, declared_only=declared_only), self._counted(self._stages())
        if not stages.count:
            return given
        return ConstraintSet(
            [*given.parts, Compiled(block=StageBlock(stages))],
            given.layout,
            self._dtype_marker.to(dtype),
        )

    def _jacobian_size(self) -> tuple[int, bool] | None:
        stages = self._stages()
        return (self.horizon * stages.block_size**2, False) if stages.banded else None

    def _is_smooth(self) -> bool:
        return self._sums_stages() and not self._kinked

    def _inspect_functions(self, probes: Callable[[], Tensor]) -> bool:
        # What was learned earlier may be out of date, but another thread may be using it.
        blank = copy.copy(self)
        blank._path_count, blank._widens = None, False
        functions = blank._require_pointwise(probes()[:2], "")
        for name, function, points in functions:
            broadcasting.require_graph(function, points, name)
        self._kinked = any(kinks.occur(function, points[0]) for _, function, points in functions)
        widens = self.dtype == WIDE or all(widening.can_widen(function, points) for _, function, points in functions)
        blank._counted(blank._stages())
        self._path_count = blank._path_count
        return (self._sums_stages() or PseudoGame._inspect_functions(blank, probes)) and widens

    def _traced_functions(self) -> dict[str, Traced]:
        if not self._sums_stages():
            return super()._traced_functions()
        blank = copy.copy(self)
        vars(blank)["_path_count"] = None
        functions = blank._stage_functions()
        t = torch.arange(self.horizon + 1, device=self.device).reshape(-1, *(1,) * len(self.batch_shape))
        x, u = ((self.horizon, *self.batch_shape, size) for size in (self.x0.shape[-1], sum(self.control_dims)))
        calls = (t[:-1], [x, u]), (t[:-1], [x, u]), (t[-1:], [(1, *x[1:])]), (t[1:], [x])
        return {
            name: Traced(_at_times(function, times), shapes, (type(self), name), by_stage=True)
            for name, function, (times, shapes) in zip(_NAMES, vars(functions).values(), calls)
            if function
        }

    def _assume_checked(self, programs: dict[str, Program]) -> None:
        super()._assume_checked(programs)
        if "dynamics" in programs:
            path = programs.get("path_constraints")
            vars(self)["_path_count"] = path and len(path.template.outputs.node)
            vars(self)["_kinked"] = not all(program.template.is_smooth for program in programs.values())

    def _require_unmixed(self, points: Callable[[], Tensor]) -> None:
        self._require_pointwise(points(), " at the profile in question")
        if not self._sums_stages():
            super()._require_unmixed(points)

    def _require_pointwise(self, profiles: Tensor, where: str) -> list[tuple[str, Callable[[Tensor], Tensor], Tensor]]:
        """Refuses methods that mix stages or instances. Returns each as a function of one tensor, with its points."""
        path, size = Trajectory(self._stages(), profiles), self.x0.shape[-1]
        found: list[tuple[str, Callable[[Tensor], Tensor], Tensor]] = []
        for name, kind in zip(_NAMES, vars(path.stages.functions)):
            if getattr(path.stages.functions, kind) is None:
                continue
            method, parts, times = path.arguments(kind)

            def joined(z: Tensor, t: Tensor = times[:, 0], method: Callable[..., Tensor] = method) -> Tensor:
                return method(z, t) if z.shape[-1] == size else method(z[..., :size], z[..., size:], t)

            points = torch.cat(parts, -1).transpose(0, 1)
            if kind == "path":
                # Data that is a stage too short should raise its own error, and not pass for a fault of broadcasting.
                joined(points[0])
            fault = broadcasting.mixing_fault(joined, points, _ADVICE)
            if not fault and not broadcasting.agree(joined(points[0])[-1], joined(points[0, -1], times.flatten()[-1])):
                fault = f"its value at one stage differs from that in a call for all stages. {_ADVICE}"
            if fault:
                raise ValueError(f"{name} cannot be used{where}: {fault}")
            found.append((name, joined, points))
        return found


def _as_state(value: Any, name: str = "x0") -> Tensor:
    state = as_data(value, name)
    if not state.ndim or not state.shape[-1]:
        raise ValueError(f"{name} must have shape (*batch, nx), with at least one entry, got {tuple(state.shape)}")
    return state


class _StageBounds(Box):
    """Bounds on one stage's inputs, which hold at every stage."""

    def __init__(self, pair: Any, dims: tuple[int, ...], horizon: int) -> None:
        if not (isinstance(pair, (tuple, list)) and len(pair) == 2):
            raise TypeError(f"control_bounds must be a pair (lower, upper), got {pair!r}")
        try:
            super().__init__(*pair)
        except (TypeError, ValueError) as error:
            raise type(error)(re.sub("^(Box|_StageBounds)", "control_bounds", str(error))) from None
        self.control_dims, self.horizon = dims, horizon
        for side in (self.lower, self.upper):
            if side.shape[-1:] not in ((), (1,), (sum(dims),)):
                raise ValueError(
                    f"control_bounds must broadcast against u, (*batch, {sum(dims)}), got {tuple(side.shape)}"
                )

    def _over_variables(self, data: Tensor, name: str, frame: Frame) -> Tensor:
        if data.shape[-1:] not in ((), (1,)):
            data = data.index_select(-1, input_numbers(self.control_dims, self.horizon, data.device))
        return super()._over_variables(data, name, frame)


def _at_times(function: Callable[..., Tensor], t: Tensor) -> Callable[..., Tensor]:
    return lambda *points: function(*points, t)


def _shaped(method: Callable[..., Any], name: str, count: int | None) -> Callable[..., Tensor]:
    def checked(x: Tensor, *others: Tensor) -> Tensor:
        try:
            result = method(x, *others)
        except IndexError as error:
            raise IndexError(f"in {name}: {error}. {_TIMES}") from error
        except RuntimeError as error:
            if not re.search("in-place|written-to", str(error)):
                raise
            raise RuntimeError(f"{name} must not change x or u in place. Return a new tensor.") from error
        if isinstance(result, Tensor) and result.shape == (*x.shape[:-1], count) and result.dtype == x.dtype:
            return result
        try:
            values = broadcasting.as_columns(result, x, name)
        except ValueError:
            values = None
        if values is None or count not in (None, values.shape[-1]):
            got = tuple(result.shape) if isinstance(result, Tensor) else f"a list of {len(result)}"
            raise ValueError(
                f"{name} must return shape {(*x.shape[:-1], count or 'k')} for x of shape {tuple(x.shape)}, got {got}. "
                + _ADVICE
            )
        return values

    return checked


def _in_either_dtype(function: Callable[..., Tensor], dtype: torch.dtype, widens: bool) -> Callable[..., Tensor]:
    """A function of float32 code that also takes float64 points, with as little rounding as it allows."""

    def either(*arguments: Tensor) -> Tensor:
        *points, t = arguments
        if points[0].dtype == dtype:
            return function(*arguments)
        if widens:
            return widening.widened(function, *arguments)
        return function(*(point.to(dtype) for point in points), t).to(points[0].dtype)

    return either
