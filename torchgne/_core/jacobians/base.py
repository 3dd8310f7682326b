"""What every kind of Jacobian can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..layout import Layout
from ..sparse import Sparse


class SparseForm(NamedTuple):
    """`matrix + left' right`, where the last two have few rows."""

    matrix: Sparse
    left: Sparse | None = None
    right: Sparse | None = None


class Jacobian(ABC):
    """A `(..., D, D)` matrix in float64.

    Attributes:
        is_dense: every entry is stored.
        exact: no term has been approximated.
    """

    is_dense = False
    exact = True
    layout: Layout | None = None

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """The product with `x`, `(..., D)`."""

    @abstractmethod
    def transpose(self, x: Tensor) -> Tensor:
        """The product of its transpose with `x`."""

    @abstractmethod
    def full(self) -> Tensor:
        """Every entry. Only for small problems."""

    @abstractmethod
    def sparse(self) -> SparseForm: ...

    def separable(self) -> Any:
        """Itself, if it is a `SeparableJacobian`; else `None`."""
        return None

    def priced(self, source: object, y: Tensor) -> "Jacobian | None":
        """With the curvature of `y` times a block's rows, if it can get that from their `source` at little cost."""
        return None

    @abstractmethod
    def diagonal(self) -> Tensor:
        """That of each player's own part, without what passes through an aggregate."""

    @abstractmethod
    def magnitude(self) -> Tensor:
        """Per variable, the curvature that equilibrates the matrix; 0 if the variable enters linearly."""

    @abstractmethod
    def absolute(self) -> "Jacobian":
        """The sizes of its terms."""

    @abstractmethod
    def plus_diagonal(self, diagonal: Tensor) -> "Jacobian": ...

    @abstractmethod
    def scaled(self, row_weights: Tensor) -> "Jacobian":
        """Each row times its weight."""

    @abstractmethod
    def convexified(self) -> "Jacobian":
        """With negative curvature turned positive, so that Newton's direction descends."""

    @abstractmethod
    def pick(self, function: Callable[[Tensor], Tensor]) -> "Jacobian":
        """The Jacobian of the instances that `function` picks from data with all batch axes."""

    def terms(self, x: Tensor) -> Tensor:
        """The size of the terms in the product with `x`."""
        return self.absolute().apply(x.abs())
