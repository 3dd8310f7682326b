"""The base class of games."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._core import autodiff, broadcasting, deviations, transforms, widening
from .._core.jacobians import Jacobian, PlayerMatrices
from .._core.layout import Layout, layout_of
from .._core.sparsity import Guesses
from .._core.tensors import WIDE, as_point, as_profile, cast, common_batch
from .._lowered import projecting
from .._lowered.constraints import ConstraintSet, batch_shapes
from .._lowered.names import Names
from .._lowered.payoffs import Payoffs
from .._lowered.program import Program
from ..constraints import Constraint, Inequality
from ..constraints._frame import Frame
from ..constraints._nonlinear import Form, Nonlinear
from . import _arguments, _probes, _subclasses
from ._programs import COPIES, Traced


class PseudoGame(nn.Module):
    """A game whose players may share constraints. Subclass it and write `utilities`.

    Players maximise. A profile is one `(*batch, D)` tensor, the players' actions side by side. The game
    holds data only, and its `forward` is `utilities`. If a subclass overrides `forward(a)`, that is what is solved.

    Args:
        dims: the number of variables of each player.
        constraints: modules from `torchgne.constraints`.
        batch_shape: the batch axes of the data. If empty, those of the constraints' data.
        dtype: by default that of the game's own buffers and parameters, else of the constraints' tensors
            and arrays, else torch's default. A ready-made game follows its data, and is float64 if that has no dtype.

    Attributes:
        constraint_modules: the `constraints`, as an `nn.ModuleList`.
        event_ndims: by the name of a tensor of the game, how many of its last axes are not batch axes. It is
            optional, and lets `solve` work on part of a batch without evaluating the rest.
    """

    event_ndims: Mapping[str, int] = {}
    _dtype_marker: Tensor
    # The pseudo-gradient is affine, so own Hessians decide concavity exactly.
    _affine: ClassVar[bool] = False
    _linear_in_own_action: ClassVar[bool] = False
    # `_cost_jacobian` has a form that is not dense.
    _structured: ClassVar[bool] = False
    # Exploitability can be bounded from above.
    _certifiable: ClassVar[bool] = True
    # The float32 code also runs in float64, as validation found.
    _widens = False
    # The buffers that keep the precision they were given in, and have no say in the game's dtype.
    _casts: ClassVar[tuple[str, ...]] = ()
    # A subclass has its own `forward(a)`, which then gives the utilities.
    _own_forward: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._own_forward = cls.forward is not PseudoGame.forward and _arguments.takes_one_argument(cls.forward)
        _subclasses.withdraw_shortcuts(cls, PseudoGame, own_forward=cls._own_forward)

    def __init__(
        self,
        dims: Sequence[int],
        constraints: Iterable[Constraint] = (),
        *,
        batch_shape: Sequence[int] = (),
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        self.dims = _arguments.dims(dims)
        self.batch_shape = _arguments.shape(batch_shape, "batch_shape")
        listed = _arguments.constraint_list(constraints, len(self.dims))
        declared = {constraint._declared_dtype for constraint in listed}
        inferred = next((d for d in (torch.float64, torch.float32) if d in declared), torch.get_default_dtype())
        if dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")
        devices = [data.device for constraint in listed for data in (*constraint.buffers(), *constraint.parameters())]
        if device is None:
            device = next((d for d in devices if d.type != "cpu"), None)
        self._dtype_source = "given"
        self.register_buffer("_dtype_marker", torch.empty(0, dtype=dtype or inferred, device=device), persistent=False)
        self._dtype_source = "given" if dtype else "default"
        self.constraint_modules = nn.ModuleList(listed)
        # Inside a transform of torch 2.6, even an idle move spoils a sparse matrix.
        if any(place != self.device for place in devices):
            self.constraint_modules.to(self.device)
        self._adopt_constraint_batch()

    def _adopt_constraint_batch(self) -> None:
        shapes: dict[str, Sequence[int]] = {"the game": self.batch_shape}
        frame = self._constraint_frame(self.dtype)
        for index, constraint in enumerate(self._declared_constraints()):
            if isinstance(constraint, Nonlinear):
                continue
            name = f"constraints[{index}] ({type(constraint).__name__})"
            with torch.no_grad():
                shapes[name] = common_batch(
                    {f"{name}, part {i}": s for i, s in enumerate(batch_shapes(constraint._compile(frame)))}
                )
        batch = common_batch(shapes)
        if self.batch_shape and batch != self.batch_shape:
            raise ValueError(
                f"constraints have batch shape {tuple(batch)}, but batch_shape is {tuple(self.batch_shape)}"
            )
        self.batch_shape = batch

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        self._follow(None if name in self._casts else tensor)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        self._follow(None if name in self._casts else param)

    def _follow(self, data: Tensor | None) -> None:
        """A game that was given no dtype takes the widest of its own data, and that data's device."""
        if data is None or data.dtype not in (torch.float32, torch.float64):
            return
        marker = self._buffers["_dtype_marker"]
        assert marker is not None
        if self._dtype_source == "default" or (self._dtype_source == "data" and data.dtype == torch.float64):
            marker, self._dtype_source = marker.to(data.dtype), "data"
        self._buffers["_dtype_marker"] = marker
        self._follow_device([data])

    def _follow_device(self, data: Iterable[Any]) -> None:
        device = next((item.device for item in data if isinstance(item, Tensor) and not item.is_cpu), None)
        if device is not None and self._dtype_marker.is_cpu:
            self.constraint_modules.to(device)
            for name, buffer in self.named_buffers(recurse=False, remove_duplicate=False):
                self._buffers[name] = buffer.to(device)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if isinstance(value, nn.Module):
            self._follow_device([*value.parameters(), *value.buffers()])

    @property
    def dtype(self) -> torch.dtype:
        return self._like.dtype

    @property
    def device(self) -> torch.device:
        return self._like.device

    @property
    def _like(self) -> Tensor:
        """`_dtype_marker`, without the slow search by which a module finds its attributes."""
        return self._buffers["_dtype_marker"]  # type: ignore[return-value]

    @property
    def is_general(self) -> bool:
        """Whether some constraint depends on a player it does not bind. Such a game has no VE."""
        listed = [constraint for constraint in self._declared_constraints() if not constraint._binds_everyone]
        if self.device.type == "meta" or not listed:
            return False
        with autodiff.no_graph():
            self._inspect_constraints(listed)
            constraints = self._compile_constraints(listed, WIDE)
            return bool(constraints.restricted()) and constraints.is_general(self._probe_profiles().to(WIDE))

    def utilities(self, a: Tensor) -> Tensor:
        """Every player's utility: `(..., D) -> (..., n)`."""
        raise NotImplementedError(f"{type(self).__name__} must define utilities(self, a)")

    def forward(self, a: Tensor) -> Tensor:
        a = self._as_profile(a)
        return self._per_player(self.utilities(a), a, "utilities")

    def constraints(self, a: Tensor) -> Tensor:
        """`(..., k)`, all `>= 0` exactly where `a` is feasible. Constraints come in the order given."""
        with transforms.without_autocast():
            return self._constraint_set(self.dtype, declared_only=True).values(self._as_profile(a))

    def deviation_utilities(self, a: Tensor, b: Tensor) -> Tensor:
        """`u_i(b_i, a_-i)` for every i, `(..., n)`. Override it where structure beats n evaluations."""
        a, b = torch.broadcast_tensors(self._as_profile(a), self._as_profile(b, "b"))
        return deviations.each_alone(lambda z: self._utility_values(z).unsqueeze(-1), self._player_layout, a, b)[..., 0]

    def cumulative_regret(self, a: Tensor, b: Tensor) -> Tensor:
        """The Nikaido-Isoda function `sum_i u_i(b_i, a_-i) - u_i(a)`, of shape `(...)`."""
        a, b = torch.broadcast_tensors(self._as_profile(a), self._as_profile(b, "b"))
        return (self._deviation_values(a, b) - self._utility_values(a)).sum(-1)

    def suggested_start(self) -> tuple[Tensor, Tensor | None] | None:
        """Hook: a profile from a method of the game's own, and its multipliers or `None`.

        `solve` asks for it when given no start. It is judged like any other point, so a wrong one costs only time.
        """
        return None

    def suggested_response(self, a: Tensor, kind: str) -> Tensor | None:
        """Hook: every player's best response to the profiles `a`, side by side `(*batch, D)`, or `None`.

        `exploitability`, `certify` and `best_response` ask for it. It is judged like any other candidate, so a wrong
        one costs only time. It is not differentiated.
        """
        return None

    def unique_outcomes(self, a: Tensor) -> Tensor | None:
        """Hook: values `(..., k)` that are the same in all equilibria, as the flows on a network's links are.

        It promises that only functions of these are differentiated, so a profile that is not unique gives no warning.
        """
        return None

    def project(self, a: Tensor) -> Tensor:
        """The Euclidean projection of `a` on the jointly feasible set. It is differentiable."""
        with transforms.without_autocast():
            return projecting.project(self._constraint_set, self._as_profile(a))

    def split(self, a: Tensor) -> tuple[Tensor, ...]:
        """One `(..., dims[i])` view of `a` per player."""
        if not isinstance(a, Tensor) or a.shape[-1:] != (self._player_layout.size,):
            a = as_point(a, "a", self._player_layout.size, self._dtype_marker)
        return a.split(list(self.dims), -1)

    def split_multipliers(self, multipliers: Tensor) -> tuple[Tensor, ...]:
        """One view of `Solution.multipliers`, or of `constraints(a)`, per constraint."""
        with autodiff.no_graph():
            widths = self._constraint_set(self.dtype).widths()
        if multipliers.shape[-1:] != (sum(widths),):
            raise ValueError(f"multipliers must have shape (..., {sum(widths)}), got {tuple(multipliers.shape)}")
        return multipliers.split(widths, -1) if widths else ()

    def init_profile(
        self, batch_shape: Sequence[int] | None = None, generator: torch.Generator | None = None
    ) -> nn.Parameter:
        """A random feasible start of shape `(*batch_shape, D)`. The batch shape broadcasts with the game's.

        Args:
            batch_shape: axes for several starts.
            generator: by default torch's global one.
        """
        wanted = _arguments.shape(() if batch_shape is None else batch_shape, "batch_shape")
        batch = common_batch({"batch_shape": wanted, "the game": self.batch_shape})
        with autodiff.no_graph():
            shape, device = (*batch, self._player_layout.size), generator.device if generator else self.device
            draws = torch.rand(shape, generator=generator, dtype=self.dtype, device=device)
            return nn.Parameter(
                projecting.feasible_start(self._constraint_set, self.batch_shape, draws.to(self.device))
            )

    def extra_repr(self) -> str:
        dims = f"{list(self.dims)}" if len(self.dims) <= 12 else f"[{self.dims[0]}, ...] ({len(self.dims)} players)"
        return f"dims={dims}, batch_shape={tuple(self.batch_shape)}, dtype={self.dtype}"

    # What follows serves subclasses and `_lowering.py`. The rest of the library sees only the lowered game.

    @property
    def _player_layout(self) -> Layout:
        layout = self.__dict__.get("_cached_layout")
        if layout is None or layout.owner.device != self.device:
            layout = self.__dict__["_cached_layout"] = layout_of(self.dims, self.device)
        return layout

    def _as_profile(self, a: Any, name: str = "a") -> Tensor:
        """`a` in the game's dtype, with at least the game's batch axes."""
        return as_profile(a, name, self._player_layout.size, self.batch_shape, self._dtype_marker)

    def _per_player(self, result: Any, a: Tensor, name: str) -> Tensor:
        values = broadcasting.as_columns(result, a, name)
        if values.shape[-1] != len(self.dims):
            got = tuple(result.shape if isinstance(result, Tensor) else values.shape)
            raise ValueError(
                f"{name} must return one value per player, shape {(*a.shape[:-1], len(self.dims))} "
                f"for a profile of shape {tuple(a.shape)}, got {got}"
            )
        return values

    def _utility_values(self, a: Tensor) -> Tensor:
        if self._own_forward:
            return self._per_player(type(self).forward(self, a), a, "forward")
        return self._per_player(self.utilities(a), a, "utilities")

    def _deviation_values(self, a: Tensor, b: Tensor) -> Tensor:
        """`a` and `b` must have one shape."""
        return self._per_player(self.deviation_utilities(a, b), b, "deviation_utilities")

    # Closed forms of the methods of `Payoffs`. `None` leaves the work to autograd.

    def _cost_field(self, a: Tensor) -> Tensor | None:
        return None

    def _regret_gradients(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor] | None:
        return None

    def _cost_jacobian(self, a: Tensor) -> Jacobian | None:
        return None

    def _own_hessians(self, a: Tensor, b: Tensor) -> PlayerMatrices | None:
        return None

    def _affine_field(self) -> tuple[Tensor, Tensor] | None:
        return None

    def _tables(self) -> Tensor | None:
        return None

    def _jacobian_size(self) -> tuple[int, bool] | None:
        """The entries of one instance's `_cost_jacobian`, and whether they are sparse; `None` if it is dense."""
        return None

    def _evaluation_overhead(self) -> int:
        """About how many entries `utilities` touches per entry of the profile."""
        return 1

    def _declared_constraints(self) -> list[Constraint]:
        return [module for module in self.constraint_modules._modules.values() if isinstance(module, Constraint)]

    def _all_constraints(self) -> list[Constraint]:
        overridden = type(self).constraints is not PseudoGame.constraints
        return self._declared_constraints() + ([self._overriding_constraint()] if overridden else [])

    def _constraint_frame(self, dtype: torch.dtype) -> Frame:
        return Frame(self._player_layout, self.batch_shape, dtype, self.dtype)

    def _constraint_set(self, dtype: torch.dtype, *, declared_only: bool = False) -> ConstraintSet:
        """The constraints as they are now, with their data in `dtype`."""
        listed = self._declared_constraints() if declared_only else self._all_constraints()
        if any(isinstance(each, Nonlinear) and self._form_of(each) is None for each in listed):
            self._inspect_constraints(listed)
        return self._compile_constraints(listed, dtype)

    def _form_of(self, constraint: Nonlinear) -> Form | None:
        return constraint._form(self._constraint_frame(self.dtype))

    def _compile_constraints(self, listed: Sequence[Constraint], dtype: torch.dtype) -> ConstraintSet:
        frame = self._constraint_frame(dtype)
        return ConstraintSet([c._compile(frame) for c in listed], frame.layout, cast(self._like, dtype))

    def _overriding_constraint(self) -> Inequality:
        """A subclass's own `constraints` method, which must bind as well."""
        held = self.__dict__.get("_override")
        if held is None or held.g.__self__ is not self:
            held = self.__dict__["_override"] = Inequality(self.constraints)
        return held

    def _inspect_constraints(self, listed: Sequence[Constraint]) -> list[Form]:
        smooth = [constraint for constraint in listed if isinstance(constraint, Nonlinear)]
        if not smooth:
            return []
        with autodiff.no_graph():
            probes = self._probe_profiles()
            frame = self._constraint_frame(self.dtype)
            return [constraint._inspect(probes, frame) for constraint in smooth]

    def _probe_profiles(self, count: int = _probes.MOST) -> Tensor:
        """Seeded points `(count, *batch, D)`, at most 10, inside the bounds, on which user code is tried."""
        plain = [c for c in self._declared_constraints() if not isinstance(c, Nonlinear)]
        return _probes.inside(self._compile_constraints(plain, self.dtype).region, self.batch_shape, count)

    def _deviates_at_once(self) -> bool:
        return type(self).deviation_utilities is not PseudoGame.deviation_utilities

    def _is_built_in(self) -> bool:
        """Whether the utilities are the library's own."""
        return _subclasses.is_unchanged(self)

    def _is_smooth(self) -> bool:
        """Whether the utilities are known to have no kinks."""
        return self._is_built_in() or self._is_operator()

    def _is_operator(self) -> bool:
        """Whether `deviation_utilities` is linear in `b`, and its slope there is not that of `utilities`."""
        return False

    def _is_concave(self) -> bool:
        """Whether each utility is proved concave in its player's action, for the data as it is now."""
        return self._is_operator()

    def _warns_of_hidden_slopes(self, a: Tensor) -> bool:
        """Whether autograd misses a change near `a`, in a game that no certificate will read."""
        return False

    def _model_names(self) -> Names | None:
        return None

    def _equivalent_solution(self) -> tuple[Tensor, Tensor] | None:
        """A profile and its multipliers from another form of the game, for when Newton's method has failed on this."""
        return None

    def _frozen(self) -> "PseudoGame":
        """What one lowering evaluates. It may keep results, as the data does not change meanwhile."""
        return self

    def _closed_payoffs(self, guesses: Guesses) -> Payoffs | None:
        """Payoffs that need none of the methods above."""
        return None

    def _inspect_functions(self, probes: Callable[[], Tensor]) -> bool:
        """Checks how the user's code treats batches, and tells whether it runs in float64.

        What it learns it writes once, and never resets: another thread may be solving the same game.
        """
        if self._is_built_in():
            return True
        points = probes()
        self._check_utilities(points)
        function = (lambda a: self._deviation_values(a, a)) if self._deviates_at_once() else self._utility_values
        return self.dtype == WIDE or widening.can_widen(function, points)

    def _traced_functions(self) -> dict[str, Traced]:
        """Those that the utilities are made of."""
        if self._is_operator():
            raise ValueError(f"game cannot be compiled, as this {type(self).__name__} is an operator. Use tg.solve.")
        self._inspect_before_use()
        return self._traced_utilities(self._utility_values, type(self))

    def _traced_utilities(self, function: Callable[[Tensor], Tensor], code: object) -> dict[str, Traced]:
        return {"utilities": Traced(function, [(COPIES, *self.batch_shape, sum(self.dims))], code, dims=self.dims)}

    def _assume_checked(self, programs: dict[str, Program]) -> None:
        """Takes what `_inspect_functions` would find from the programs of code that has passed it."""
        vars(self)["_widens"] = True

    def _inspect_before_use(self) -> None:
        """Does whatever the first evaluation alone would do."""

    def _require_unmixed(self, points: Callable[[], Tensor]) -> None:
        if not self._is_built_in() and (fault := broadcasting.mixing_fault(self._utility_values, points())):
            raise ValueError(f"utilities cannot be used at the profile in question: {fault}")

    def _check_utilities(self, probes: Tensor) -> None:
        fault = broadcasting.mixing_fault(self._utility_values, probes[:2])
        if fault:
            raise ValueError(f"{'forward' if self._own_forward else 'utilities'} cannot be used: {fault}")
