"""Variational inequalities and complementarity problems."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._core import broadcasting, captured
from .._core.sparse import Sparse
from .._core.tensors import as_data, as_matrix, check_count, common_batch, converted, declared_dtype, matvec, register
from ..constraints import Constraint
from . import _arguments, _subclasses
from ._functional import FunctionalGame


class VariationalInequality(FunctionalGame):
    """Find a feasible `a` with `field(a) . (b - a) >= 0` for every feasible `b`.

    With `Box(0)` that is the complementarity problem `0 <= a`, `field(a) >= 0`, `a . field(a) = 0`. With any `Box`
    it is a mixed one. The field need not be a gradient, nor monotone. Its exploitability is the gap function
    `max_b field(a) . (a - b)`, which is linear in `b`, and so its bound is proved whatever the field's code.

    Args:
        field: a differentiable callable `(..., D) -> (..., D)`, or a pair `(M, q)` for `M a + q`. `M` is
            `(*batch, D, D)`, or one SciPy or torch sparse matrix. A sparse Jacobian is found in either form.
        size: D; or the sizes of blocks, which are the players that constraints such as `Simplex` refer to.
    """

    def __init__(
        self,
        field: Callable[[Tensor], Any] | tuple[Any, Any],
        size: int | Sequence[int],
        constraints: Iterable[Constraint] = (),
        *,
        batch_shape: Sequence[int] = (),
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        dims = _arguments.dims(size, "size") if isinstance(size, (list, tuple)) else (check_count(size, "size"),)
        if isinstance(field, (tuple, list)) and len(field) == 2 and not callable(field[0]):
            dtype = dtype or declared_dtype(*field) or torch.float64
            field = _AffineField(field[0], field[1], sum(dims))
            batch_shape = common_batch({"batch_shape": batch_shape, "M": field.M.shape[:-2], "q": field.q.shape[:-1]})
        if not callable(field):
            raise TypeError(f"field must be a callable or a pair (M, q), got {field!r:.60}")
        super().__init__(dims, field, constraints, batch_shape=batch_shape, dtype=dtype, device=device)

    def field(self, a: Tensor) -> Tensor:
        """The operator at `a`, `(..., D)`."""
        self._inspect_before_use()
        return broadcasting.vectorised(self._raw, self._as_profile(a), self._native_ndim)

    def utilities(self, a: Tensor) -> Tensor:
        """`-field(a) . a`, for each block."""
        return VariationalInequality.deviation_utilities(self, a, a)

    def deviation_utilities(self, a: Tensor, b: Tensor) -> Tensor:
        """`-field(a) . b`, for each block: one who deviates takes the field as given."""
        return -self._player_layout.total(self.field(a) * self._as_profile(b, "b"))

    def _raw(self, a: Tensor) -> Tensor:
        values = broadcasting.as_columns(captured.call(self._functions[0], a), a, "field")
        if values.shape != a.shape:
            raise ValueError(
                f"field must return the shape of its argument, {tuple(a.shape)}, got {tuple(values.shape)}"
            )
        return values

    def _inspect(self, probes: Tensor) -> None:
        self._native_ndim = broadcasting.native_ndim(self._raw, probes, "field")
        self._inspected = True
        broadcasting.require_graph(self.field, probes[:2], "field")

    def _check_utilities(self, probes: Tensor) -> None:
        self._inspect(probes)

    def _require_unmixed(self, points: Callable[[], Tensor]) -> None:
        # The utilities may hide it, or be all rounding: by Walras's law, an economy's are 0.
        if fault := broadcasting.mixing_fault(self.field, points()):
            raise ValueError(f"field cannot be used at the profile in question: {fault}")

    def _is_operator(self) -> bool:
        return _subclasses.keeps(self, VariationalInequality, "utilities", "deviation_utilities")


class _AffineField(nn.Module):
    M: Tensor
    q: Tensor

    def __init__(self, M: Any, q: Any, size: int) -> None:
        super().__init__()
        register(self, "M", as_matrix(M, "field: M"))
        register(self, "q", as_data(q, "field: q"))
        if self.M.shape[-2:] != (size, size) or self.q.shape[-1:] not in ((), (size,)):
            raise ValueError(
                f"field: M must have shape (..., {size}, {size}) and q (..., {size}), got {tuple(self.M.shape)} and "
                f"{tuple(self.q.shape)}"
            )

    def forward(self, a: Tensor) -> Tensor:
        M = converted(self.M, a)
        return (matvec(M, a) if M.layout == torch.strided else Sparse.from_torch(M).apply(a)) + self.q.to(a)
