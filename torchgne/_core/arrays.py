"""NumPy helpers for small games, on whose arrays torch's overhead would be most of the time."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray


def flat(data: Tensor, event: int, batch: Sequence[int], index: Array | None = None) -> Array:
    """The instances `index`, or all, on one batch axis. Its length is 1 if they share the data."""
    array = data.numpy(force=True)
    shape = array.shape[array.ndim - event :]
    if array.ndim == event:
        array = array[None]
    elif index is None or not batch:
        array = np.broadcast_to(array, (*batch, *shape)).reshape(math.prod(batch), *shape).copy()
    else:
        array = np.broadcast_to(array, (*batch, *shape))[np.unravel_index(index, batch)]
    return array if data.dtype is torch.float64 else array.astype(np.float64)


def generic(count: int) -> Array:
    """Fixed positive numbers with no pattern that a game's data could share."""
    return 2 + np.sin(np.square(np.arange(1, count + 1)))


def stored(x: Array, dtype: torch.dtype) -> Array:
    """`x`, as a profile of this dtype holds it."""
    return x if dtype == torch.float64 else x.astype(np.float32).astype(np.float64)


# SciPy's LAPACK is called sooner, but has threads of its own. Taking turns with NumPy's, they are many times slower.
def solved(matrix: Array, target: Array) -> Array:
    """NaN if the matrix is singular."""
    try:
        return np.linalg.solve(matrix, target)
    except np.linalg.LinAlgError:
        return target * np.nan


def is_definite(matrix: Array) -> bool:
    try:
        return bool(np.linalg.cholesky(matrix)[-1, -1] > 0)
    except np.linalg.LinAlgError:
        return False


# `matrix @ x` and `y @ matrix`, instance by instance. Older NumPy has no such functions.
times = getattr(np, "matvec", lambda matrix, x: (matrix @ x[..., None])[..., 0])
weighted_rows = getattr(np, "vecmat", lambda y, matrix: (y[..., None, :] @ matrix)[..., 0, :])
