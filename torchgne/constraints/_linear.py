"""Linear constraints: dense, sparse, or each player's own."""

from collections.abc import Iterable
from typing import Any, ClassVar

from torch import Tensor

from .._lowered.constraints import Compiled
from ._base import Constraint
from ._frame import Frame
from ._rows import compile_rows, shaped


class _Linear(Constraint):
    A: Tensor
    b: Tensor
    _equality: ClassVar[bool]
    # For those that the first release pickled.
    _per_player = False

    def __init__(self, A: Any, b: Any, players: Iterable[int] | None = None, *, per_player: bool = False) -> None:
        super().__init__(players)
        self._per_player = per_player
        matrix = self._store("A", A, sparse=True)
        offset = self._store("b", b) if self._equality else self._store_limit("b", b)
        shaped(matrix, offset, type(self).__name__, per_player=per_player)

    def _compile(self, frame: Frame) -> Compiled:
        name = type(self).__name__
        return compile_rows(
            self.A, self.b, frame, name, self.players, equality=self._equality, per_player=self._per_player
        )


class LinearInequality(_Linear):
    """`A a <= b`. Its values are `b - A a`.

    Args:
        A: `(*batch, k, D)`, or `(D,)` for one row; or a `(k, D)` SciPy or torch sparse matrix, which stays sparse.
        b: `(*batch, k)` or a number. With a one-dimensional `A`, also `(*batch)`. `inf` switches a row off.
        players: the players it binds. `A` may then have columns for just their variables.
        per_player: each player has k rows of their own, on their own d variables. `A` is then `(k, d)` or
            `(*batch, n, k, d)`, and `b` is `(k,)` or `(*batch, n, k)`. The values are in order of players.
    """

    _equality = False


class LinearEquality(_Linear):
    """`A a = b`. Its values are `b - A a`, then `A a - b`. Its arguments are those of `LinearInequality`.

    Args:
        A: `(*batch, k, D)`, `(D,)`, or a `(k, D)` sparse matrix.
        b: `(*batch, k)` or a number.
        per_player: each player has k rows of their own, on their own variables.
    """

    _equality = True
