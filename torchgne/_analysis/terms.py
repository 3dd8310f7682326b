"""Functions as weighted sums of terms, and the test of those that are quadratic."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._core import deadline, lazy_scipy
from .._core.arrays import Array
from .._core.caching import cached_property
from .._core.record.algebra import TooLarge
from .._core.record.elementary import POWER
from .._core.record.graph import Form, Graph, Kind
from .._core.record.intervals import EPS
from .._core.tolerances import CHAINED_ROUNDINGS
from .composition import Shapes

# A Hessian that is not diagonally dominant is factored in blocks of at most this many variables.
_LARGEST_BLOCK = 3000


@dataclass
class Terms:
    """Function number `output` has the term `weight * node`. No node is a sum."""

    output: Array
    node: Array
    weight: Array

    def __getitem__(self, index: Any) -> "Terms":
        return Terms(self.output[index], self.node[index], self.weight[index])

    def are_concave(self, shapes: Shapes) -> Array:
        return np.where(self.weight > 0, shapes.concave[self.node], shapes.convex[self.node] & (self.weight < 0))


@dataclass
class Expansion:
    """Multiplies sums out. No result may have more than `room` entries."""

    graph: Graph
    room: float

    @cached_property
    def _sums(self) -> Any:
        layers = list(self.graph.of_kind(Kind.SUM))
        lengths = np.zeros(self.graph.size + 1, np.int64)
        for layer in layers:
            lengths[1:][layer.nodes] = layer.parameter
        scales = np.concatenate([np.zeros(0), *(layer.args[0].scale for layer in layers)])
        nodes = np.concatenate([lengths[:0], *(layer.args[0].node for layer in layers)])
        return lazy_scipy.csr_matrix((scales, nodes, lengths.cumsum()), (self.graph.size,) * 2)

    def terms(self, outputs: Form, wanted: Array | None = None) -> Terms:
        """Those of the flat `outputs`, without their constants, and without the nodes that are not `wanted`."""
        lengths, shape = np.diff(self._sums.indptr), (len(outputs.node), self.graph.size)
        left = Terms(np.arange(shape[0]), outputs.node, outputs.scale)
        done = []
        while True:
            deadline.abandon_if_late()
            left = left[(left.node != 0) & (True if wanted is None else wanted[left.node])]
            done.append(left[lengths[left.node] == 0])
            left = left[lengths[left.node] > 0]
            if not len(left.node):
                break
            if lengths[left.node].sum() + sum(len(part.node) for part in done) > self.room:
                raise TooLarge
            left = _listed(_matrix(left, shape) @ self._sums)
        done = [part for part in done if len(part.node)] or done
        if len(done) == 1:
            return done[0] if done[0].weight.all() else done[0][done[0].weight != 0]
        parts = (np.concatenate([getattr(part, name) for part in done]) for name in ("output", "node", "weight"))
        merged = _listed(_matrix(Terms(*parts), shape))
        return merged[merged.weight != 0]

    def factors(self, terms: Terms) -> tuple[Terms, Terms]:
        """For each of these terms of degree 2, two sums of variables whose product is minus its quadratic part."""
        left, right = (Form.of(np.zeros(self.graph.size, np.int64)) for _ in range(2))
        for layer in self.graph.layers:
            if layer.kind is Kind.PRODUCT or layer.function is POWER:
                left[layer.nodes] = layer.args[0]
                right[layer.nodes] = layer.args[-1]
        return self.terms(left[terms.node].scaled(-terms.weight)), self.terms(right[terms.node])

    def are_concave_quadratics(self, terms: Terms, count: int) -> Array:
        """For each of `count` outputs, whether its `terms`, all of degree 2, have a negative semidefinite Hessian."""
        first, second = self.factors(terms)
        if (
            np.bincount(first.output, minlength=len(terms.node)) @ np.bincount(second.output, minlength=len(terms.node))
            > self.room
        ):
            raise TooLarge
        # Outputs may share variables, so each gets copies of its own.
        outputs = terms.output[np.concatenate([first.output, second.output])]
        nodes = np.concatenate([first.node, second.node])
        owners = np.zeros(self.graph.inputs.stop, np.int64)
        owners[nodes] = outputs
        if (owners[nodes] != outputs).any():
            pairs, nodes = np.unique(outputs * self.graph.size + nodes, return_inverse=True)
            first.node, second.node = np.split(nodes, [len(first.node)])
            owners = pairs // self.graph.size
        A, B = (_matrix(part, (len(terms.node), len(owners))) for part in (first, second))
        half, diagonal_terms = A.T @ B, np.asarray(abs(A.multiply(B)).sum(0))[0]
        failing = indefinite((half + half.T).tocsr(), 2 * diagonal_terms)
        return np.bincount(owners[failing], minlength=count) == 0


def _matrix(terms: Terms, shape: tuple[int, int]) -> Any:
    return lazy_scipy.csr_matrix((terms.weight, (terms.output, terms.node)), shape)


def _listed(matrix: Any) -> Terms:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return Terms(rows, matrix.indices.astype(np.int64), matrix.data)


def indefinite(matrix: Any, diagonal_terms: Array) -> Array:
    """The variables in whose block a symmetric matrix is not shown to be positive semidefinite, up to its rounding."""
    matrix.eliminate_zeros()
    listed, count = _listed(matrix), len(diagonal_terms)
    rows, columns = listed.output, listed.node
    roots = np.sqrt(diagonal_terms)
    entries = matrix.data / (roots[rows] * roots[columns])
    rounding = CHAINED_ROUNDINGS * EPS
    # Gershgorin's discs.
    signed = np.where(rows == columns, matrix.data, -np.abs(matrix.data))
    undominated = ~(np.bincount(rows, signed, count) >= -rounding * diagonal_terms)
    if not undominated.any():
        return undominated
    # Of a symmetric matrix, the strong components are the same, and need no transpose.
    block = lazy_scipy.connected_components(matrix, connection="strong")[1]
    sizes, slot = np.bincount(block), ranks(block)
    failing = np.bincount(block, undominated) > 0
    testable = failing & (np.bincount(block[rows], ~np.isfinite(entries), len(sizes)) == 0) & (sizes <= _LARGEST_BLOCK)
    for size in np.unique(sizes[testable]):
        chosen = testable & (sizes == size)
        own = chosen[block[rows]]
        dense = np.zeros((np.count_nonzero(chosen), size, size))
        dense[(np.cumsum(chosen) - 1)[block[rows[own]]], slot[rows[own]], slot[columns[own]]] = entries[own]
        dense[:, range(size), range(size)] += rounding * size
        failing[chosen] = torch.linalg.cholesky_ex(torch.from_numpy(dense)).info.numpy() > 0
    return failing[block]


def ranks(labels: Array) -> Array:
    """How many earlier entries have the same label."""
    order = np.argsort(labels, kind="stable")
    counts = np.bincount(labels)
    found = np.empty(len(labels), np.int64)
    found[order] = np.arange(len(labels)) - np.repeat(np.cumsum(counts) - counts, counts)
    return found
