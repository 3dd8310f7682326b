"""What is known of a game's form, and some of its instances as the matrices that this allows."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._core import autodiff, deadline
from .._core.arrays import Array, flat
from .._core.caching import cached_property
from .._core.tensors import WIDE, cast
from .affine import AffineGame, is_monotone
from .game import LoweredGame
from .quadratic import affine_field

# Beyond these, the many small updates of an active set cost more than Newton's few factorisations.
MOST_VARIABLES, _MOST_ROWS = 200, 1000
# The most variables and rows together of a game that is linearised at each step.
_LINEARISED_ORDER = 64


class Facts:
    """They hold for all instances. Matrices serve NumPy, and so are known on the CPU only."""

    def __init__(self, game: LoweredGame) -> None:
        self.game = game
        self._usable = game.like.is_cpu and not game.local
        # The payoffs of a finite game of two players.
        self.tables = two_tables(game) if self._usable else None

    @cached_property
    def polyhedral(self) -> bool:
        """Whether the game is small, and all players share one set with linear rows."""
        return self._usable and self.tables is None and _is_polyhedral(self.game)

    @cached_property
    def field(self) -> tuple[Tensor, Tensor] | None:
        """`M` and `q`, if it is polyhedral and its field is `M x + q`."""
        return affine_field(self.game) if self.polyhedral else None

    @property
    def linearisable(self) -> bool:
        """Whether it is polyhedral, and so small that its dense Jacobian costs little."""
        game = self.game
        if not self.polyhedral or game.precise_dtype != WIDE or game.payoffs.affine or game.payoffs.dynamic:
            return False
        return game.layout.size + game.constraints(WIDE).region.count <= _LINEARISED_ORDER

    @property
    def convex(self) -> bool:
        """Whether it is linearisable, with smooth costs that are known to be convex."""
        return self.linearisable and self.game.source.smooth and self.game.source.is_concave()

    @property
    def entries(self) -> int:
        """Those of one instance's matrices."""
        if self.tables is not None:
            return 2 * self.game.dims[0] * self.game.dims[1]
        size = self.game.layout.size
        return size * (size + self.game.constraints(WIDE).region.count)


def two_tables(game: LoweredGame) -> Tensor | None:
    return game.payoffs.tables() if game.layout.players == 2 else None


def _is_polyhedral(game: LoweredGame) -> bool:
    if game.layout.size > MOST_VARIABLES:
        return False
    constraints = game.constraints(WIDE)
    region = constraints.region
    return region.linear and region.count <= _MOST_ROWS and not (constraints.restricted() and game.is_general)


def tables_of(game: LoweredGame, tables: Tensor, index: Array | None = None) -> tuple[Array, Array]:
    """Each player's payoffs, with their own strategies as rows."""
    both = flat(tables, 3, game.batch_shape, index)
    count = game.batch_shape.numel() if index is None else len(index)
    both = both if len(both) == count else both.repeat(count, 0)
    return both[:, 0], np.ascontiguousarray(both[:, 1].swapaxes(1, 2))


@dataclass
class Matrices:
    """The instances `index` of the flattened batch, or all. A method and the certifier read the same arrays."""

    facts: Facts
    index: Array | None

    @cached_property
    def tables(self) -> tuple[Array, Array]:
        assert self.facts.tables is not None
        return tables_of(self.facts.game, self.facts.tables, self.index)

    @cached_property
    def affine(self) -> AffineGame:
        """With a field of 0, unless the game's own is affine."""
        game, field = self.facts.game, self.facts.field
        if field is None:
            zero = game.like.new_zeros(game.layout.size)
            field = zero.diag(), zero
        return AffineGame.of(game, field, self.index)

    @cached_property
    def monotone(self) -> Array:
        return is_monotone(self.affine.M)


def linearised(game: LoweredGame, x: Array) -> tuple[Array, Array]:
    """The Jacobians and the fields at the profiles `x`, one for each instance. NaN where the game refuses them."""
    point = torch.from_numpy(x).reshape(*game.batch_shape, -1)
    size = x.shape[-1]
    deadline.abandon_if_late()
    try:
        field, jacobian = game.precisely(game.payoffs.linearization, point)
    except autodiff.REFUSALS:
        return np.full((*x.shape, size), np.nan), np.full_like(x, np.nan)
    matrices = np.empty((*game.batch_shape, size, size))
    matrices[...] = jacobian.numpy(force=True)
    return matrices.reshape(-1, size, size), cast(field, WIDE).numpy(force=True).reshape(x.shape)
