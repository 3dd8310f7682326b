"""A game from plain callables."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._core import autodiff, broadcasting, captured
from .._core.guarded_indexing import guarded
from .._core.tensors import declared_dtype
from .._lowered.program import Program
from ..constraints import Constraint
from ._base import PseudoGame
from ._programs import Traced, code_of

Utility = Callable[[Tensor], Any]


class FunctionalGame(PseudoGame):
    """A `PseudoGame` whose utilities are a callable `(..., D) -> (..., n)`, or one callable per player.

    A callable written for a single profile is vectorised with `torch.vmap`. Callables that are modules
    become submodules; tensors that a function captures do not, so `state_dict()` misses them, and after
    `.to(device)` each call copies them there. With no `dtype` or `device`, the game takes those its callables
    compute in.

    Args:
        utilities: one callable `(..., D) -> (..., n)`, or n callables `(..., D) -> (...)`.
    """

    def __init__(
        self,
        dims: Sequence[int],
        utilities: Utility | Sequence[Utility],
        constraints: Iterable[Constraint] = (),
        *,
        batch_shape: Sequence[int] = (),
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(dims, constraints, batch_shape=batch_shape, dtype=dtype, device=device)
        functions: list[Any] = list(utilities) if isinstance(utilities, (Sequence, nn.ModuleList)) else [utilities]
        if not all(map(callable, functions)):
            raise TypeError(f"utilities must be a callable or a list of callables, got {utilities!r}")
        if len(functions) not in (1, len(self.dims)):
            raise ValueError(f"utilities lists {len(functions)} callables, but dims has {len(self.dims)} players")
        self.utility_modules = nn.ModuleList(f for f in functions if isinstance(f, nn.Module))
        self._functions: list[Utility] = functions
        self._native_ndim: int | None = None
        self._inspected = False
        if (dtype is None or (device is None and torch.accelerator.is_available())) and self.device.type != "meta":
            results = self._trial_results()
            if dtype is None and results:
                self._dtype_marker = self._dtype_marker.to(declared_dtype(*results) or self.dtype)
            if device is None:
                self._follow_device(results)

    def _trial_results(self) -> list[Any]:
        """A profile that the callables accept, and what they return for it."""
        # Captured tensors may take the probe to a device that the game does not know of yet.
        device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
        with autodiff.no_graph(), guarded(device or self.device):
            probe = self._probe_profiles(1)[0]
            other = torch.float32 if self.dtype == torch.float64 else torch.float64
            for dtype in (self.dtype, other):
                for point in (probe, probe.reshape(-1, probe.shape[-1])[0]):
                    try:
                        results = [captured.call(function, point.to(dtype)) for function in self._functions]
                    except broadcasting.SHAPE_ERRORS:
                        continue
                    flat = [r for each in results for r in (each if isinstance(each, (list, tuple)) else [each])]
                    return [point.to(dtype), *flat]
        # The callables fail for another reason, which validation will report.
        return []

    def _raw(self, a: Tensor) -> Tensor:
        results = [captured.call(function, a) for function in self._functions]
        return self._per_player(results[0] if len(results) == 1 else results, a, "utilities")

    def _inspect(self, probes: Tensor) -> None:
        self._native_ndim = broadcasting.native_ndim(self._raw, probes, "utilities")
        self._inspected = True

    def _inspect_before_use(self) -> None:
        if not self._inspected and self.device.type != "meta":
            with autodiff.no_graph():
                self._inspect(self._probe_profiles())

    def utilities(self, a: Tensor) -> Tensor:
        self._inspect_before_use()
        return broadcasting.vectorised(self._raw, self._as_profile(a), self._native_ndim)

    def _traced_functions(self) -> dict[str, Traced]:
        if not self._is_plain():
            return super()._traced_functions()
        function = partial(broadcasting.vectorised, self._raw, native_ndim=self._native_ndim)
        return self._traced_utilities(function, (self._native_ndim, *map(code_of, self._functions)))

    def _assume_checked(self, programs: dict[str, Program]) -> None:
        super()._assume_checked(programs)
        vars(self)["_inspected"] = True

    def _is_plain(self) -> bool:
        """Whether the utilities are those of the callables."""
        return type(self).utilities is FunctionalGame.utilities and not (self._own_forward or "utilities" in vars(self))

    def _is_built_in(self) -> bool:
        return False

    def _check_utilities(self, probes: Tensor) -> None:
        plain = type(self).utilities is FunctionalGame.utilities
        if plain:
            self._inspect(probes)
        if self._own_forward or not plain:
            super()._check_utilities(probes)
