"""Games with quadratic costs."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import autodiff
from .._core.backends.choice import DENSE_SIZE
from .._core.jacobians import Jacobian, PlayerMatrices
from .._core.tensors import WIDE, common_batch, sparse_entries
from ..constraints import Constraint
from . import _arguments
from ._base import PseudoGame
from ._data import GameData
from ._quadratic_costs import DenseCosts, SparseCosts

# Less asymmetry than this share, as from rounding or a finite difference, is averaged away.
_ASYMMETRY = 1e-3


class LinearQuadratic(PseudoGame):
    """The game whose stacked cost gradient is `M a + q`.

    Player i pays `a_i . (M_ii a_i / 2 + sum_{j != i} M_ij a_j + q_i) + constant_i`.

    Args:
        M: `(*batch, D, D)`; or one `(D, D)` SciPy or torch sparse matrix, which stays sparse. Its diagonal blocks
            `M_ii` are Hessians, and so must be symmetric.
        q: `(*batch, D)`.
        constant: `(*batch, n)`. It moves no equilibrium.
    """

    M: Tensor
    q: Tensor
    constant: Tensor
    event_ndims = {"M": 2, "q": 1, "constant": 1}
    _affine = True

    def __init__(
        self,
        dims: Sequence[int],
        M: Any,
        q: Any,
        constraints: Iterable[Constraint] = (),
        *,
        constant: Any = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        dims = _arguments.dims(dims)
        constant = [0] * len(dims) if constant is None else constant
        data = GameData(dtype, (), ("M",), M=(M, 2), q=(q, 1), constant=(constant, 1))
        data.require("M", (sum(dims), sum(dims)))
        data.require("q", (sum(dims),))
        data.require("constant", (len(dims),))
        super().__init__(dims, constraints, **data.arguments(device))
        data.store(self)
        if not self.M.is_meta:
            with torch.no_grad():
                asymmetry, size = self._matrix().asymmetry()
            lopsided = asymmetry > _ASYMMETRY * size
            if lopsided.any():
                raise ValueError(
                    f"M: the diagonal block of player {int(lopsided.nonzero()[0, -1])} is not symmetric, "
                    "so no cost has the gradient M a + q"
                )

    def _matrix(self) -> DenseCosts | SparseCosts:
        M, layout = self.M, self._player_layout
        if M.shape[-2:] != (layout.size, layout.size):
            raise _reshaped("M", M.shape, (*self.batch_shape, layout.size, layout.size))
        if M.layout == torch.strided:
            return DenseCosts(M, layout)
        return SparseCosts(M, layout) if self._keeps_sparse() else DenseCosts(SparseCosts(M, layout).full(), layout)

    def _keeps_sparse(self) -> bool:
        return self.M.layout != torch.strided and self._player_layout.size > DENSE_SIZE

    @property
    def _structured(self) -> bool:  # type: ignore[override]
        return self._keeps_sparse()

    def utilities(self, a: Tensor) -> Tensor:
        return LinearQuadratic.deviation_utilities(self, a, a)

    def deviation_utilities(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = self._as_profile(a), self._as_profile(b, "b")
        return -self._player_layout.total(b * (self._matrix().unit_costs(a, b) + self.q)) - self.constant

    def _cost_field(self, a: Tensor) -> Tensor:
        return (self._matrix().slopes(a) + self.q).detach()

    def _affine_field(self) -> tuple[Tensor, Tensor] | None:
        M, q, batch, size = self.M, self.q, self.batch_shape, self._player_layout.size
        for name, shape, event in (("M", M.shape, (size, size)), ("q", q.shape, (size,))):
            # They may have been assigned anew.
            own = shape[: -len(event)]
            if shape[len(own) :] != event or (
                own and own != batch and common_batch({name: own, "the game": batch}) != batch
            ):
                raise _reshaped(name, shape, (*batch, *event))
        # Whoever asks has a limit on the size, as they use dense algebra.
        return M if M.layout == torch.strided else SparseCosts(M, self._player_layout).full(), q

    def _cost_jacobian(self, a: Tensor) -> Jacobian:
        return self._matrix().jacobian()

    def _jacobian_size(self) -> tuple[int, bool] | None:
        return (len(sparse_entries(self.M)[0]), True) if self._keeps_sparse() else None

    def _evaluation_overhead(self) -> int:
        entries = self._jacobian_size()
        return 1 if entries is None else 1 + entries[0] // (2 * self._player_layout.size)

    def _own_hessians(self, a: Tensor, b: Tensor) -> PlayerMatrices:
        blocks = self._matrix().blocks().detach().to(WIDE)
        return PlayerMatrices((blocks + blocks.mT) / 2, False)

    def _is_concave(self) -> bool:
        if not (self._affine and self._keeps_sparse()):
            return False
        with autodiff.no_graph():
            return SparseCosts(self.M, self._player_layout).is_convex(torch.finfo(self.dtype).eps)


def _reshaped(name: str, shape: torch.Size, wanted: tuple[int, ...]) -> ValueError:
    return ValueError(f"{name} must keep a shape that fits {wanted}, got {tuple(shape)}. Build a new game.")
