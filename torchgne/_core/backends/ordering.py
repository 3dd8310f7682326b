"""Orders a sparse matrix for elimination, or finds cheaply that it would fill in."""

import functools
import math
import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import lazy_scipy
from ..caching import cached_property
from ..sparse import KEPT, Pattern, inverse_order

# The most entries of one triangular factor: about 1 GB for both.
MOST_ENTRIES = 4e7
# The most multiplications in a test of definiteness. A larger matrix stays unproved.
_TEST_FLOPS = 1e10
# A graph of this many nodes is analysed at once, however it fills in.
_FIRST_NODES = 1500
# As in AMD, a node with more neighbours than this times the root of the order is left to the end.
_DENSE_DEGREE = 10
# Fill has settled if it costs more than this per node, and grows by less than the second factor in a doubling.
_SETTLED_FLOPS, _SETTLED_GROWTH = 100, 3


@dataclass
class Ordering:
    """`order` lists the unknowns of `pattern`. `workspace` is QDLDL's, for the same order, and `holder` its user."""

    pattern: Pattern
    order: np.ndarray
    workspace: Any
    holder: object = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    @cached_property
    def permuted(self) -> tuple[Pattern, np.ndarray]:
        """The pattern of the reordered matrix's transpose, and the entries that fill it."""
        position, pattern = np.argsort(self.order), self.pattern
        transposed, place = Pattern.of(position[pattern.columns], position[pattern.rows], pattern.shape)
        return transposed, inverse_order(place)

    @cached_property
    def mirror(self) -> np.ndarray | None:
        """For each entry, the one across the diagonal; `None` if some entry has none."""
        flipped = self.pattern.csr(np.arange(len(self.pattern))).T.tocsr()
        same = np.array_equal(flipped.tocoo().row, self.pattern.rows)
        return flipped.data if same and np.array_equal(flipped.indices, self.pattern.columns) else None

    @cached_property
    def lower(self) -> tuple[Pattern, np.ndarray]:
        """The lower triangle, which by rows is the upper one by columns, and its entries."""
        pattern = self.pattern
        kept = np.flatnonzero(pattern.columns <= pattern.rows)
        return Pattern(pattern.rows[kept], pattern.columns[kept], pattern.shape), kept


@functools.lru_cache(maxsize=KEPT)
def ordering(pattern: Pattern, most_flops: float, most_entries: float) -> Ordering | None:
    """The approximate minimum degree order (Amestoy, Davis and Duff 1996), if its factor stays within the limits.

    QDLDL gives the order only with a whole factorisation, which for a random graph would take hours. So ever larger
    connected parts go first, and their cost is extrapolated.
    """
    size, graph = pattern.shape[0], pattern.csr(np.ones(len(pattern)))
    graph = (graph + graph.T).tocsr()
    if size > _FIRST_NODES:
        ordinary = np.flatnonzero(np.diff(graph.indptr) <= _DENSE_DEGREE * math.sqrt(size))
        if not len(ordinary):
            return None
        nodes, last = ordinary[lazy_scipy.reverse_cuthill_mckee(graph[ordinary][:, ordinary], True)[::-1]], None
        for halvings in range(math.ceil(math.log2(size / _FIRST_NODES)), 0, -1):
            part = np.sort(nodes[: max(1, len(nodes) >> halvings)])
            flops = _analyse(graph[part][:, part])[1]
            # The cost grows as it last did for one more doubling, and at least in proportion after that.
            if flops * max(2, flops / (last or flops)) * 2 ** (halvings - 1) > most_flops and flops > size:
                return None
            # Real fill that only doubles with the part has settled, as it does along a chain of time steps.
            if last and _SETTLED_FLOPS * len(part) < flops < _SETTLED_GROWTH * last:
                break
            last = flops
    workspace, flops, entries = _analyse(graph)
    if flops > most_flops or entries > most_entries:
        return None
    return Ordering(pattern, workspace.factors()[2].astype(np.int64), workspace)


def is_positive_definite(matrix: Any) -> bool:
    """Whether the LDL' factors of a symmetric SciPy matrix show that. It is false too where they would fill in."""
    matrix = matrix.tocoo()
    if not (np.isfinite(matrix.data).all() and (matrix.diagonal() > 0).all()):
        return False
    if ordering(Pattern.of(matrix.row, matrix.col, matrix.shape)[0], _TEST_FLOPS, MOST_ENTRIES) is None:
        return False
    try:
        return bool((_factored(lazy_scipy.csc_matrix(lazy_scipy.triu(matrix))).factors()[1] > 0).all())
    except RuntimeError:
        # A pivot is 0.
        return False


def _analyse(graph: Any) -> tuple[Any, float, int]:
    """QDLDL's workspace, and the multiplications and entries of one triangular factor. `graph` has a full diagonal."""
    upper = lazy_scipy.csc_matrix(lazy_scipy.triu(graph, format="csc"))
    # The identity, with the pattern's zeros stored, factors without trouble.
    upper.data = (upper.indices == np.repeat(np.arange(upper.shape[0]), np.diff(upper.indptr))).astype(float)
    workspace = _factored(upper)
    counts = np.diff(workspace.factors()[0].indptr).astype(float)
    return workspace, float(counts @ counts) + 1, int(counts.sum())


def _factored(upper: Any) -> Any:
    import qdldl

    return qdldl.Solver(upper, upper=True)
