"""Conversion of user data, and small helpers for per-instance tensor code."""

import math
import numbers
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .transforms import outside_func_unless_tracked, refuse_mapped

# The KKT solvers and certificates work in this dtype, whatever the game's.
WIDE = torch.float64
TINY = 1e-300
# Two computations of one value agree if they differ by eps to this power, relatively.
AGREEMENT_POWER = 0.6


def as_data(value: Any, name: str, *, infinite: bool = False) -> Tensor:
    """User data as a floating tensor. Tensors keep their graph; lists and integers become float64."""
    try:
        data = _to_tensor(value)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise TypeError(f"{name} must be a real number or a rectangular array of them: {error}") from None
    refuse_mapped(data, name)
    # For a plain number, each of torch's tests takes as long as all the rest.
    finite = math.isfinite(value) if type(value) in (int, float) else data.is_meta or data.isfinite().all()
    if not finite:
        if data.isnan().any():
            raise ValueError(f"{name} contains NaN")
        if not infinite:
            raise ValueError(f"{name} contains an infinite value")
    return data


def as_matrix(value: Any, name: str) -> Tensor:
    """`as_data`, except that a SciPy or torch sparse matrix stays sparse."""
    in_scipy = hasattr(value, "tocoo")
    if not in_scipy and (not isinstance(value, Tensor) or value.layout == torch.strided):
        return as_data(value, name)
    with outside_func_unless_tracked(value):
        return _from_scipy(value.tocoo(), name) if in_scipy else _checked_sparse(value, name)


def _from_scipy(found: Any, name: str) -> Tensor:
    found = found.reshape(1, -1) if len(found.shape) == 1 else found
    if len(found.shape) != 2:
        raise ValueError(f"{name} is sparse, and so must be one matrix, got shape {found.shape}")
    positions = torch.from_numpy(np.stack([found.row, found.col]).astype(np.int64))
    return torch.sparse_coo_tensor(positions, as_data(found.data, name), found.shape, check_invariants=True).coalesce()


def _checked_sparse(value: Tensor, name: str) -> Tensor:
    matrix = (value if value.is_sparse else value.to_sparse_coo()).coalesce()
    if matrix.dense_dim():
        raise ValueError(f"{name} is sparse on some axes only: make it with to_sparse() and no sparse_dim")
    if matrix.ndim != 2:
        raise ValueError(
            f"{name} is sparse, and so must be one matrix, with no batch axes, got shape {tuple(value.shape)}"
        )
    dtype = as_data(matrix.values(), name).dtype
    return value if isinstance(value, nn.Parameter) else matrix.to(dtype)


def sparse_entries(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and values of a torch matrix in any layout, by row and then column. Values keep their graph."""
    with outside_func_unless_tracked(matrix):
        matrix = (matrix if matrix.is_sparse else matrix.to_sparse_coo()).coalesce()
        rows, columns = matrix.indices()
        return rows, columns, matrix.values()


def converted(data: Tensor, to: Tensor | torch.device | torch.dtype) -> Tensor:
    """`data.to(to)`, for data that may be a sparse matrix."""
    if data.layout == torch.strided:
        return data.to(to)
    with outside_func_unless_tracked(data):
        return data.to(to.device, to.dtype) if isinstance(to, Tensor) else data.to(to)


def _to_tensor(value: Any) -> Tensor:
    if isinstance(value, (list, tuple)) and _holds_tensor(value):
        return torch.stack([_to_tensor(item) for item in value])
    if hasattr(value, "tocoo") or (isinstance(value, Tensor) and value.layout != torch.strided):
        raise TypeError("got a sparse matrix, which only a constraint's A, an adjacency and LinearQuadratic's M may be")
    if not isinstance(value, Tensor):
        if isinstance(getattr(value, "profile", None), Tensor):
            raise TypeError(f"got a {type(value).__name__}; pass its .profile")
        array = np.array(value, order="C")
        if array.dtype == object and all(isinstance(entry, (numbers.Real, Decimal)) for entry in array.flat):
            array = array.astype(np.float64)
        if array.dtype.kind not in "fiub":
            raise TypeError(f"got {type(value).__name__} with entries of type {array.dtype}")
        value = torch.from_numpy(array)
    if value.is_complex():
        raise TypeError("got complex values")
    return value if value.is_floating_point() else value.to(WIDE)


def _holds_tensor(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_holds_tensor(item) for item in value)
    return isinstance(value, Tensor)


def as_point(value: Any, name: str, size: int, like: Tensor) -> Tensor:
    """A `(..., size)` argument in the dtype of `like`. NaN passes: it fails only its own instance."""
    try:
        point = _to_tensor(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be an array of shape (..., {size}): {error}") from None
    if point.shape[-1:] != (size,):
        raise ValueError(f"{name} must have shape (..., {size}), got {tuple(point.shape)}")
    return point if point.dtype == like.dtype and point.device == like.device else point.to(like)


def as_profile(value: Any, name: str, size: int, batch: torch.Size, like: Tensor) -> Tensor:
    """`as_point`, with at least the axes `batch`."""
    a = as_point(value, name, size, like)
    if not batch or a.shape[-1 - len(batch) : -1] == batch:
        return a
    return a.expand(*common_batch({name: a.shape[:-1], "the game": batch}), -1)


def declared_dtype(*values: Any) -> torch.dtype | None:
    """The widest floating dtype that the values carry themselves; lists and integers carry none."""
    names = {str(getattr(value, "dtype", "")).removeprefix("torch.") for value in values}
    return torch.float64 if "float64" in names else torch.float32 if "float32" in names else None


def cast(data: Tensor, dtype: torch.dtype) -> Tensor:
    """`data.to(dtype)`, at a tenth of the cost where nothing changes."""
    return data if data.dtype == dtype else data.to(dtype)


def register(module: nn.Module, name: str, data: Tensor) -> None:
    if isinstance(data, nn.Parameter):
        module.register_parameter(name, data)
    else:
        module.register_buffer(name, data)


def broadcast(*shapes: Sequence[int]) -> torch.Size:
    """Like `torch.broadcast_shapes`, without its slow symbolic-shape import. Raises `ValueError`."""
    distinct = {tuple(shape) for shape in shapes if shape}
    return torch.Size(np.broadcast_shapes(*distinct) if len(distinct) > 1 else next(iter(distinct), ()))


def common_batch(shapes: dict[str, Sequence[int]]) -> torch.Size:
    try:
        return broadcast(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"batch shapes do not broadcast: {listed}") from None


def check_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def check_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or value < 0 or (value == 0 and not or_zero):
        sign = "non-negative" if or_zero else "positive"
        raise ValueError(f"{name} must be a finite {sign} number, got {value!r}")
    return float(value)


def select(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with one mask entry per instance."""
    extra = max(chosen.ndim, other.ndim) - mask.ndim
    return torch.where(mask.reshape(mask.shape + (1,) * extra), chosen, other)


def largest(values: Tensor) -> Tensor:
    """The maximum over the last axis, or 0 where that axis is empty."""
    return values.amax(-1) if values.shape[-1] else values.new_zeros(values.shape[:-1])


def norm(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=-1)


def finite_or_zero(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0)


def nan_to_inf(values: Tensor) -> Tensor:
    return values.nan_to_num(math.inf, math.inf, -math.inf)


def join(parts: Sequence[Tensor], like: Tensor) -> Tensor:
    """Concatenates on the last axis, after giving each part the batch axes of `like`."""
    batch = like.shape[:-1]
    if len(parts) == 1:
        return parts[0].expand(*batch, -1)
    if not parts:
        return like.new_zeros(*batch, 0)
    return torch.cat([part.expand(*batch, -1) for part in parts], -1)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    if matrix.ndim == 2:
        return vector @ matrix.mT
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def fixed_uniform(shape: Sequence[int], like: Tensor, seed: int | tuple[int, int]) -> Tensor:
    """Seeded U(0, 1) draws that leave the global generator alone and agree on every device."""
    return torch.from_numpy(np.random.default_rng(seed).random(tuple(shape))).to(like)


def left_axis(values: Tensor, batch_ndim: int) -> Tensor:
    """Reshapes `(m, e)` to `(m, 1, ..., 1, e)`, to broadcast over `batch_ndim` batch axes."""
    return values.reshape(values.shape[0], *(1,) * batch_ndim, values.shape[-1])


def rounded(bound: Tensor, dtype: torch.dtype, towards: float) -> Tensor:
    """A bound in `dtype`, rounded in the direction that keeps it true."""
    if bound.dtype == dtype:
        return bound
    near = bound.to(dtype)
    wrong_side = near < bound if towards > 0 else near > bound
    return torch.where(wrong_side, near.nextafter(torch.full_like(near, towards)), near)
