"""The coefficients of the players' slopes, where a record shows that their utilities are quadratic."""

from typing import Any

import numpy as np

from .._core import lazy_scipy
from .._core.arrays import Array
from .._core.record.algebra import TooLarge
from .._core.record.graph import Form, Graph
from .terms import Expansion, Terms, indefinite


def own_jacobian(graph: Graph, outputs: Form, owners: Array, room: float) -> tuple[Any, bool]:
    """The sparse matrix whose row j is that of minus the Hessian of output `owners[j]`; and whether each output is
    concave in the variables that it owns. The outputs have degree 2 at most. Raises `TooLarge`.
    """
    degrees, expansion = graph.degrees(), Expansion(graph, room)
    terms = expansion.terms(outputs, degrees > 1)
    first, second = expansion.factors(terms)
    shape = len(terms.node), len(owners)

    def matrix(factors: Terms) -> Any:
        return lazy_scipy.csr_matrix((factors.weight, (factors.output, graph.variables[factors.node - 1])), shape)

    def owned(factors: Terms) -> Terms:
        return factors[owners[graph.variables[factors.node - 1]] == terms.output[factors.output]]

    A, B, own_A, own_B = map(matrix, (first, second, owned(first), owned(second)))
    if (
        np.diff(own_A.indptr) @ np.diff(B.indptr).astype(float)
        + np.diff(own_B.indptr) @ np.diff(A.indptr).astype(float)
        > room
    ):
        raise TooLarge
    half = own_A.T @ own_B
    diagonal_terms = 2 * np.asarray(abs(own_A.multiply(own_B)).sum(0))[0]
    return (own_A.T @ B + own_B.T @ A).tocsr(), not indefinite((half + half.T).tocsr(), diagonal_terms).any()
