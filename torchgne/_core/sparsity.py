"""Sparse matrices from autograd's products, through a guessed pattern that every use checks."""

import threading
import weakref
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from . import autodiff, detection
from .sparse import Pattern, Sparse, indices, inverse_order, on_host
from .tensors import WIDE, finite_or_zero, fixed_uniform, largest
from .tolerances import ATTAINABLE

# Maps `v`, `(m,)`, to `v'M` for a batch of matrices, `(..., W)`.
Product = Callable[[Tensor], Tensor]

# A matrix with more entries than this share of all, or than the second number, counts as dense.
_FULLEST, _MOST_ENTRIES = 1 / 6, 2**24
_MOST_COLOURS = 400
_WIDEST_BORDER = 64
# How often a pattern may grow, as it does where a term begins to act.
_REVISIONS = 12
# A product may differ from the matrix's by this many times what detection takes for rounding.
_CHECK_MARGIN = 30


class Sparsity:
    """The pattern of a matrix whose values change. `is_dense` says that none is worth having.

    A full column, as that of a price which all players pay, would need a colour for each row. So a few of them form
    a border, whose entries are the derivatives of a product in its vector.
    """

    def __init__(self) -> None:
        self._border = np.zeros(0, np.int64)
        self.pattern: Pattern | None = None
        self.is_dense, self._revisions = False, 0

    def learn(
        self, product: Product, sizes: Tensor, entries: int, chosen: Tensor | None = None, *, bordered: bool = False
    ) -> None:
        """Adds the pattern of the `chosen` instances. `sizes` are those of the rows, and `entries` a dense count.

        If `bordered`, `product` takes a vector for each instance too, and is differentiable in it.
        """
        if self.pattern is None:
            self._widest = _WIDEST_BORDER * bordered
            sizes = finite_or_zero(sizes.abs()).reshape(-1, sizes.shape[-1]).amax(0)
            # A slope that is all rounding, as at a solution, would get a weight that hides every other row's errors.
            sizes = sizes * (sizes > ATTAINABLE * sizes.max())
            typical = sizes[sizes > 0].median() if sizes.any() else 1
            self._weights = torch.where(sizes > 0, sizes, typical).reciprocal()
        weights = self._weights
        # Instances count alike, and with generic factors, so that no entry is hidden or cancelled.
        peaks = finite_or_zero(product(self._generic())).abs().amax(-1, keepdim=True)
        factors = finite_or_zero((1 + fixed_uniform(peaks.shape, peaks, seed=19)) / peaks)
        factors = factors if chosen is None else factors * chosen.unsqueeze(-1)

        def summed(vector: np.ndarray) -> np.ndarray:
            products = finite_or_zero(product(torch.as_tensor(vector).to(weights))) * factors
            return on_host(products if products.ndim == 1 else products.flatten(0, -2).sum(0))

        most = min(_FULLEST * entries, _MOST_ENTRIES)
        found = detection.detect_with_border(summed, on_host(weights), most, self._widest)
        self._revisions += 1
        if found is None or self._revisions > _REVISIONS or not self._adopt(product, *found):
            self.is_dense = True

    def _adopt(self, product: Product, found: Pattern, border: np.ndarray) -> bool:
        """Adds a pattern and its border to what is known. Tells whether the whole can be coloured."""
        border = np.union1d(self._border, border)
        positions = [(found.rows, found.columns)]
        if self.pattern is not None:
            positions.append((self.pattern.rows, self.pattern.columns))
        if len(border):
            try:
                values = self._border_values(product, border)
            except RuntimeError:
                # Some operations have no third derivative.
                return False
            rows, places = np.nonzero(on_host((values != 0).reshape(-1, *values.shape[-2:]).any(0)))
            positions.append((rows, border[places]))
        if len(positions) > 1:
            rows, columns = map(np.concatenate, zip(*positions))
            found = Pattern.of(rows, columns, found.shape)[0]
        in_border = np.isin(found.columns, border)
        inner = Pattern(found.rows[~in_border], found.columns[~in_border], found.shape)
        colours = detection.colour(inner, _MOST_COLOURS)
        if colours is None:
            return False
        # The border's entries come after those of all colours.
        groups = np.where(in_border, colours.max() + 1, colours[found.rows])
        order = np.argsort(groups, kind="stable")
        counts = np.bincount(groups, minlength=colours.max() + 2)
        self.pattern, self._colours, self._place = found, colours, inverse_order(order)
        self._columns = np.split(found.columns[order], counts.cumsum()[:-1])[:-1]
        self._border = border
        self._border_entries = found.rows[in_border] * len(border) + border.searchsorted(found.columns[in_border])
        return True

    def _border_values(self, product: Product, border: np.ndarray) -> Tensor:
        """The columns `border`, as `(..., m, count)`."""
        batch = product(self._weights).shape[:-1]
        with torch.enable_grad():
            vector = autodiff.leaf(self._weights.expand(*batch, -1).contiguous())
            products = product(vector)
            columns = [autodiff.pull_back(products[..., column], (vector,))[0] for column in border.tolist()]
        return finite_or_zero(torch.stack(columns, -1))

    def _generic(self) -> Tensor:
        return self._weights * (1 + fixed_uniform(self._weights.shape, self._weights, seed=20))

    def matrix(self, product: Product, entries: int) -> Sparse | None:
        """The matrix, from one product per colour; `None` once it has proved dense. `learn` comes first."""
        while not self.is_dense:
            matrix, vector = self.unchecked(product), self._generic()
            terms = matrix.map(torch.abs).transpose(vector)
            wrong = differ(product(vector), matrix.transpose(vector), terms)
            if not wrong.any():
                return matrix
            self.learn(product, vector, entries, wrong)
        return None

    def unchecked(self, product: Product) -> Sparse:
        assert self.pattern is not None
        device = self._weights.device
        colours = indices(self._colours, device)
        parts = [
            product((colours == number).to(WIDE)).index_select(-1, indices(columns, device))
            for number, columns in enumerate(self._columns)
        ]
        if len(self._border):
            values = self._border_values(product, self._border).flatten(-2)
            parts.append(values.index_select(-1, indices(self._border_entries, device)))
        # Non-finite entries, which x^1.8 gives at 0, belong to variables held at a bound.
        return Sparse(self.pattern, finite_or_zero(torch.cat(parts, -1).index_select(-1, indices(self._place, device))))


def differ(product: Tensor, expected: Tensor, terms: Tensor) -> Tensor:
    """`(...)`: whether a product is not the expected one, beyond the rounding of its `terms`."""
    noise = detection.COLUMN_NOISE * terms + detection.MATRIX_NOISE * largest(terms).unsqueeze(-1)
    return (((product - expected).abs() > _CHECK_MARGIN * noise) & product.isfinite()).any(-1)


class Guesses:
    """What has been guessed of one user function. It outlasts changes of data, since every use is checked.

    Attributes:
        patterns: by the name of the derivative.
        groups: a colour for each player, such that players of one colour cannot affect each other.
            `deviations.settle_groups` proves it anew before each verdict.
    """

    def __init__(self) -> None:
        self.patterns: defaultdict[str, Sparsity] = defaultdict(Sparsity)
        self.groups: Tensor | None = None
        self.groups_sought = False


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.guesses = Guesses()


_GUESSES: dict[tuple[int, tuple[int, ...], torch.device], _PerThread] = {}


def guesses_of(owner: object, sizes: tuple[int, ...], device: torch.device) -> Guesses:
    """Kept beside `owner` for as long as it lives, so that copies and pickles hold data only.

    `sizes` tell apart its uses in different games. Each thread has its own, since a solve revises them as it goes.
    """
    key = id(owner), sizes, device
    if key not in _GUESSES:
        _GUESSES.setdefault(key, _PerThread())
        weakref.finalize(owner, _GUESSES.pop, key, None)
    return _GUESSES[key].guesses
