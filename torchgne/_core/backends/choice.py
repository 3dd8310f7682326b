"""The one place that decides which algebra serves a problem."""

from collections.abc import Sequence

from ..rows import Rows
from . import banded, blocks, dense, krylov, sparse_lu
from .system import Solve, System

# Up to this many variables, dense algebra is the faster, and it can pivot.
DENSE_SIZE = 96
# A dense LU beats a sparse one up to this order, and beats iterating up to the second.
_SMALL_ORDER, _DENSE_ORDER = 256, 3000
# Beside a dense Jacobian, rows are widened to at most this many entries, or as many as it has.
_WIDENED = 2**20
# Sparse LU may take this many multiplications per entry, and at least the second number, before iterating wins.
_FLOPS_PER_ENTRY, _FLOPS = 2000, 1e9
# Rows have no good preconditioner but their own factors, so those may take this many.
_ROW_FLOPS = 1e11


def prefers_dense(size: int, rows: Sequence[Rows]) -> bool:
    """Whether a structured Jacobian is better stored whole."""
    return size <= max(DENSE_SIZE, sum(part.count for part in rows if part.is_dense))


def factor(system: System) -> Solve:
    size, count = system.p.shape[-1], system.q.shape[-1]
    if banded.applies(system):
        return banded.factor(system)
    if system.jacobian.is_dense:
        widened = size * sum(part.count for part in system.rows.parts if not part.is_dense)
        if widened <= max(_WIDENED, size * size):
            return dense.factor(system)
    if blocks.applies(system):
        return blocks.factor(system)
    if size + count <= _SMALL_ORDER:
        return dense.factor(system)
    # Iterating gains nothing if the preconditioner would be the system itself.
    alone = system.jacobian.separable() is not None
    solve = _sparse(system, _ROW_FLOPS if alone and size + count > _DENSE_ORDER else None)
    if solve is None and size + count <= _DENSE_ORDER:
        return dense.factor(system)
    if solve is None and system.exact and (reduced := _sparse(system, _ROW_FLOPS, without_held=True)):
        # One round of refinement passes on the moves of the held variables.
        return system.refined(reduced, 1)
    return solve or krylov.factor(system, precondition)


def precondition(system: System) -> Solve:
    if blocks.applies(system):
        return blocks.factor(system)
    return _sparse(system, _ROW_FLOPS) or krylov.diagonal_factor(system)


def _sparse(system: System, most_flops: float | None, *, without_held: bool = False) -> Solve | None:
    if not system.p.is_cpu:
        return None
    assembled = sparse_lu.Assembled(system)
    if without_held and not assembled.drop_held():
        return None
    order = assembled.ordering(most_flops or max(_FLOPS, _FLOPS_PER_ENTRY * len(assembled.matrix.pattern)))
    return None if order is None else assembled.factor(order)
