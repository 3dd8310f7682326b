"""What every kind of rows can do."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..layout import Layout
from ..sparse import Sparse
from ..tensors import finite_or_zero

Map = Callable[[Tensor], Tensor]

# The roundings that a row's largest value may have gathered.
_ROUNDINGS = 8


@dataclass
class Disjoint:
    """Rows that share no variable. `group` turns `(..., D)` into `(..., count, m)`, each row's variables."""

    weights: Tensor
    group: Map
    ungroup: Map


class Rows(ABC):
    """A `(..., count, D)` matrix. Its data is `coefficients`, of which the last `event` axes are no batch axes.

    Attributes:
        layout: that of the variables, if these rows know it.
        is_dense: every entry is stored.
        is_sparse: entries are stored with their positions.
        is_private: no row has variables of two players.
        has_player_blocks: they are private, and `by_player` gives dense blocks of about their own size.
    """

    event: ClassVar[int]
    coefficients: Tensor
    count: int
    layout: Layout | None = None
    is_dense = is_sparse = False

    @property
    def is_private(self) -> bool:
        return False

    @property
    def has_player_blocks(self) -> bool:
        return False

    @property
    def batch_shape(self) -> torch.Size:
        return self.coefficients.shape[: -self.event]

    @property
    def stored(self) -> int:
        """The entries that one instance takes in a linear system."""
        return math.prod(self.coefficients.shape[-self.event :])

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """`(..., D) -> (..., count)`."""

    @abstractmethod
    def transpose(self, y: Tensor) -> Tensor:
        """`(..., count) -> (..., D)`."""

    @abstractmethod
    def matrix(self) -> Tensor:
        """Every entry. Only for small problems."""

    @abstractmethod
    def sparse(self) -> Sparse:
        """The entries that are not always 0."""

    @abstractmethod
    def map(self, function: Map) -> "Rows":
        """The rows with `function`, which keeps 0 at 0, applied to their coefficients."""

    def only(self, kept: Tensor) -> "Rows":
        """With 0 in the rows that the `(..., count)` mask leaves out. The rows of a constraint need it."""
        raise NotImplementedError

    def finite(self) -> "Rows":
        """With 0 for the entries that are not finite."""
        return self.map(finite_or_zero)

    def squared(self) -> "Rows":
        return self.map(torch.square)

    def absolute(self) -> "Rows":
        """The sizes of the entries. Rows that do not store them may give less in a product, but never more."""
        return self.map(torch.abs)

    def support(self) -> "Rows":
        """1 for each entry that may be other than 0."""
        return self.map(lambda entries: entries.abs().sign())

    @abstractmethod
    def by_player(self, layout: Layout) -> tuple["Rows", Tensor]:
        """Each player's part: k rows over `(..., n, width)`, and their `(n, k)` numbers here, or -1 for none."""

    def narrow(self, offset: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The box, narrowed by what `offset + apply(x) >= 0` implies. Not narrowing it is always right."""
        return lower, upper

    def largest_values(self, offset: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """The most that `offset + apply(x)` can be in the box, and at least 0."""
        rising, falling = self.map(lambda data: data.clamp_min(0)), self.map(lambda data: (-data).clamp_min(0))
        high, low = finite_or_zero(upper), finite_or_zero(lower)
        slack = most_slack(
            rising.apply(high) - falling.apply(low), rising.apply(high.abs()) + falling.apply(low.abs()), offset
        )
        unbounded = rising.apply(upper.isinf().to(upper)) + falling.apply(lower.isinf().to(lower)) > 0
        return torch.where(unbounded, math.inf, slack)

    def disjoint(self) -> Disjoint | None:
        """Given if no variable enters two rows, so that a sort projects on them."""
        return None

    def slot_weights(self) -> Tensor | None:
        """The weights `(..., n)`, if row t is a weighted sum of every player's variable t."""
        return None


def implied_bounds(weights: Tensor, offset: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Per entry of a row: its variable can leave its most helpful bound only until the row's slack is used up."""
    best = torch.where(weights > 0, upper, lower)
    terms = torch.where(weights == 0, 0, weights * best)
    slack = most_slack(terms.sum(-1), terms.abs().sum(-1), offset).unsqueeze(-1)
    limit, known = best - slack / weights, slack.isfinite()
    return torch.where(known & (weights > 0), limit, -math.inf), torch.where(known & (weights < 0), limit, math.inf)


def narrowed(rising: Tensor, falling: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """`implied_bounds`, from the largest share of a row's slack that a unit of each variable adds or uses up."""
    return lower.fmax(upper - 1 / rising), upper.fmin(lower + 1 / falling)


def most_slack(total: Tensor, size: Tensor, offset: Tensor) -> Tensor:
    """`total` and `size` are the sum of a row's terms at their best bounds, and of their absolute values."""
    return (total + offset + _ROUNDINGS * torch.finfo(total.dtype).eps * (size + offset.abs())).clamp_min(0)
