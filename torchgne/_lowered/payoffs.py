"""The players' utilities as plain functions, with the derivatives that solvers and certificates need."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._core import autodiff, cost_jacobians
from .._core.backends.choice import DENSE_SIZE
from .._core.caching import cached_property
from .._core.jacobians import Jacobian, PlayerMatrices, SparseJacobian
from .._core.layout import Layout
from .._core.selection import Selection
from .._core.sparse import Sparse
from .._core.sparsity import Guesses
from .._core.tensors import WIDE


class Payoffs(ABC):
    """A subclass gives values. Autograd supplies each derivative that it has no closed form for.

    Attributes:
        evaluation_cost: about how many entries `values` touches, per entry of the profile.
        deviates_at_once: `deviations` costs no more than that.
        affine: the field is affine, so own Hessians decide concavity exactly.
        structured: `jacobian` has a closed form that is not dense.
        dynamic: they add up a rollout's stages. The library derives `deviations`, from code that it has checked.
        operator: `deviations` is linear in `b`, and it alone gives the field: that is not the slope of `values`.
    """

    affine = structured = dynamic = operator = False

    def __init__(self, layout: Layout, evaluation_cost: int, deviates_at_once: bool, guesses: Guesses) -> None:
        self.layout, self.evaluation_cost, self.deviates_at_once = layout, evaluation_cost, deviates_at_once
        self.guesses = guesses

    @property
    def deviation_copies(self) -> int:
        """How many profiles `deviations` evaluates for each that it is given."""
        groups = self.guesses.groups
        return 1 if self.deviates_at_once else self.layout.players if groups is None else int(groups.max()) + 1

    @property
    def deviation_cost(self) -> int:
        """About how many entries `deviations` touches at once, per entry of the profile."""
        return self.deviation_copies * self.evaluation_cost

    @abstractmethod
    def values(self, a: Tensor) -> Tensor:
        """Every player's utility, `(..., n)`."""

    @abstractmethod
    def deviations(self, a: Tensor, b: Tensor) -> Tensor:
        """`u_i(b_i, a_-i)` for every i, `(..., n)`. `a` and `b` must have one shape."""

    def field(self, a: Tensor) -> Tensor:
        """Each player's own gradient of their cost, stacked. Detached."""
        return -autodiff.gradient(lambda b: self.deviations(a.detach(), b), a)

    def own_slopes(self, a: Tensor, b: Tensor) -> Tensor:
        """Each player's own gradient of their utility at `(b_i, a_-i)`. Detached."""
        return autodiff.gradient(lambda z: self.deviations(a, z), b)

    def player_field(self, a: Tensor, player: int) -> Tensor:
        """`field`, of which only that player's part need be right."""
        return self.field(a)

    def regret_slope(self, a: Tensor, b: Tensor) -> Tensor:
        """The gradient of cumulative regret in `a`. Detached."""
        return autodiff.gradient(lambda x: self.regrets(x, b), a)

    def expect_start(self) -> None:
        """A promise that the next gradient is taken at the start of a step, which the parameters hold."""
        return None

    def end_step(self, start: Tensor) -> None:
        """Follows an optimizer's step from `start`."""
        return None

    def select(self, selection: Selection) -> "Payoffs | None":
        """Those of some instances, if they can be had without a copy of the game."""
        return None

    def affine_field(self) -> tuple[Tensor, Tensor] | None:
        """`M` and `q`, if `field` is known to be `M a + q` once each player's own block is made symmetric."""
        return None

    def tables(self) -> Tensor | None:
        """`(*batch, n, m_1, ..., m_n)`, if this is a finite game whose only constraints are its simplices."""
        return None

    def regret_gradients(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of cumulative regret in `a` and in `b`, from one backward pass. Detached."""
        in_a, in_b = autodiff.gradient(lambda both: self.regrets(*both), torch.stack([a, b]))
        return in_a, in_b

    def regrets(self, a: Tensor, b: Tensor) -> Tensor:
        """Each player's gain `(..., n)` from moving alone from `a` to their part of `b`."""
        return self.deviations(a, b) - self.values(a)

    def jacobian(self, a: Tensor) -> Jacobian:
        """The Jacobian of `field`, in float64."""
        if found := self.sparse_jacobian(a):
            return found
        if self.operator:
            return cost_jacobians.dense_from_deviations(self.deviations, a)
        return cost_jacobians.dense(self.values, self.layout, a, self.evaluation_cost)

    def linearization(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """`field` and every entry of `jacobian`, for a small game."""
        return self.field(a), self.jacobian(a).full()

    def sparse_jacobian(self, a: Tensor) -> SparseJacobian | None:
        """`jacobian`, if the game is large and a pattern is found for it."""
        if self.layout.size <= DENSE_SIZE:
            return None
        if self.deviates_at_once:
            return cost_jacobians.from_deviations(self.deviations, self.layout, self.guesses, a)
        return cost_jacobians.from_utilities(self.values, self.layout, self.guesses, a)

    def sparse_own_hessians(self, a: Tensor, b: Tensor) -> Sparse | None:
        """`own_hessians` as one `(D, D)` matrix, if a pattern is found for it."""
        sparsity, size = self.guesses.patterns["own Hessians"], self.layout.size
        if sparsity.is_dense or b.dtype != WIDE:
            return None
        product = autodiff.hessian_product(lambda z: -self.deviations(a, z), b)
        if sparsity.pattern is None:
            sparsity.learn(product, b.new_ones(size), size * self.layout.width)
        return sparsity.matrix(product, size * self.layout.width)

    def own_hessians(self, a: Tensor, b: Tensor) -> PlayerMatrices:
        """Each player's Hessian of their cost in their own action, at `(b_i, a_-i)`, in float64."""
        layout = self.layout
        with autodiff.variable(layout.pad(b)) as own:
            slopes = autodiff.attached_gradient(lambda x: self.deviations(a, layout.unpad(x)), own)
            (entries,) = autodiff.block_jacobians(slopes, (own,))
        return PlayerMatrices(-entries.to(WIDE), entries.ndim == own.ndim)


class _Wrapper(Payoffs):
    def __init__(self, inner: Payoffs, overhead: int = 1) -> None:
        super().__init__(inner.layout, overhead * inner.evaluation_cost, inner.deviates_at_once, inner.guesses)
        self.inner, self.affine, self.structured, self.dynamic = inner, inner.affine, inner.structured, inner.dynamic
        self.operator = inner.operator


class Weighted(_Wrapper):
    """Each utility times its entry of `weights`, `(*batch, n)`."""

    def __init__(self, inner: Payoffs, weights: Tensor) -> None:
        super().__init__(inner)
        self.weights = weights

    def values(self, a: Tensor) -> Tensor:
        return self.inner.values(a) * self.weights

    def deviations(self, a: Tensor, b: Tensor) -> Tensor:
        return self.inner.deviations(a, b) * self.weights

    def field(self, a: Tensor) -> Tensor:
        return self.inner.field(a) * self.layout.spread(self.weights)

    def own_slopes(self, a: Tensor, b: Tensor) -> Tensor:
        return self.inner.own_slopes(a, b) * self.layout.spread(self.weights)

    def jacobian(self, a: Tensor) -> Jacobian:
        return self.inner.jacobian(a).scaled(self.layout.spread(self.weights))

    def own_hessians(self, a: Tensor, b: Tensor) -> PlayerMatrices:
        return self.inner.own_hessians(a, b).scaled(self.weights.unsqueeze(-1))

    def affine_field(self) -> tuple[Tensor, Tensor] | None:
        field, weights = self.inner.affine_field(), self.layout.spread(self.weights).to(WIDE)
        return field and (field[0] * weights.unsqueeze(-1), field[1] * weights)

    def tables(self) -> Tensor | None:
        tables = self.inner.tables()
        return None if tables is None else tables.to(WIDE) * self.weights[(..., *[None] * self.layout.players)]


class Affine(_Wrapper):
    """Affine payoffs whose data will not change, so that their matrices are built once."""

    def __init__(self, inner: Payoffs, like: Tensor, batch: torch.Size) -> None:
        super().__init__(inner)
        self._like = like
        self._batch = batch

    @property
    def _zero(self) -> Tensor:
        return self._like.new_zeros(()).expand(*self._batch, self.layout.size)

    @cached_property
    def _data(self) -> tuple[Jacobian, Tensor]:
        return self.inner.jacobian(self._zero), self.inner.field(self._zero)

    @cached_property
    def _own_hessians(self) -> PlayerMatrices:
        return self.inner.own_hessians(self._zero, self._zero)

    def values(self, a: Tensor) -> Tensor:
        return self.inner.values(a)

    def deviations(self, a: Tensor, b: Tensor) -> Tensor:
        return self.inner.deviations(a, b)

    def field(self, a: Tensor) -> Tensor:
        jacobian, offset = self._data
        return (jacobian.apply(a.to(WIDE)) + offset).to(a.dtype)

    def jacobian(self, a: Tensor) -> Jacobian:
        return self._data[0]

    def own_hessians(self, a: Tensor, b: Tensor) -> PlayerMatrices:
        return self._own_hessians

    def affine_field(self) -> tuple[Tensor, Tensor] | None:
        return self.inner.affine_field()


class Embedded(_Wrapper):
    """Some instances of payoffs whose data cannot be sliced: the whole batch is evaluated each time."""

    def __init__(self, inner: Payoffs, selection: Selection) -> None:
        super().__init__(inner, selection.overhead)
        self.selection, self.affine = selection, False

    def values(self, a: Tensor) -> Tensor:
        return self.selection.embedded(self.inner.values, a)

    def deviations(self, a: Tensor, b: Tensor) -> Tensor:
        return self.selection.embedded(self.inner.deviations, a, b)

    def jacobian(self, a: Tensor) -> Jacobian:
        if not self.structured:
            return super().jacobian(a)
        return self.inner.jacobian(self.selection.embed(a)).pick(lambda data: self.selection.pick(data, a.ndim - 2))
