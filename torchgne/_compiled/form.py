"""All that a game's compiled functions depend on. Games of the same form share them, whatever their data and batch."""

from dataclasses import dataclass, field

import numpy as np

from .._core.arrays import Array
from .._core.caching import cached_property
from .._core.record.template import Template


@dataclass(frozen=True)
class Rows:
    """A block of rows. `binds` has a flag for each row and player, if some row does not bind everyone."""

    count: int
    linear: bool
    equality: bool
    binds: bytes | None


@dataclass(frozen=True)
class GameForm:
    """`blocks` are the rows on the profile. Those of a path come after them, for each of `horizon` stages."""

    dims: tuple[int, ...]
    blocks: tuple[Rows, ...]
    horizon: int
    fingerprints: tuple[tuple[str, bytes], ...]
    templates: dict[str, Template] = field(compare=False)

    @cached_property
    def size(self) -> int:
        return sum(self.dims)

    @cached_property
    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.dims)), self.dims)

    @cached_property
    def players(self) -> list[slice]:
        ends = np.cumsum(self.dims).tolist()
        return [slice(end - dim, end) for end, dim in zip(ends, self.dims)]

    @cached_property
    def path_count(self) -> int:
        path = self.templates.get("path_constraints")
        return self.horizon * len(path.outputs.node) if path else 0

    @cached_property
    def linear(self) -> Array:
        """A mask over all rows, as are `curved` and `equality`."""
        return self._by_row([block.linear for block in self.blocks])

    @cached_property
    def curved(self) -> Array:
        return self._by_row([not block.linear for block in self.blocks])

    @cached_property
    def equality(self) -> Array:
        return self._by_row([block.equality for block in self.blocks])

    @cached_property
    def equalities(self) -> list[int]:
        return np.flatnonzero(self.equality).tolist()

    def _by_row(self, flags: list[bool]) -> Array:
        return np.repeat(np.array([*flags, False]), [*(block.count for block in self.blocks), self.path_count])

    @cached_property
    def binds(self) -> Array:
        """`(rows, n)`."""
        players = len(self.dims)
        parts = [
            np.ones((block.count, players), bool) if block.binds is None else np.frombuffer(block.binds, bool)
            for block in self.blocks
        ]
        return np.vstack([*(part.reshape(-1, players) for part in parts), np.ones((self.path_count, players), bool)])

    @cached_property
    def felt(self) -> Array | None:
        """`(rows, D)`: the variables on which each row's price acts, unless that is all of them."""
        return None if self.binds.all() else self.binds[:, self.owners]

    def degree(self, *names: str) -> float:
        return max((self.templates[name].degree for name in names if name in self.templates), default=0)

    @cached_property
    def has_affine_rows(self) -> bool:
        return self.degree("constraints", "path_constraints") <= 1 and (
            not self.path_count or self.degree("dynamics") <= 1
        )

    @cached_property
    def is_affine(self) -> bool:
        """Whether the field and the rows are."""
        quadratic = self.degree("utilities", "stage_utilities", "terminal_utilities") <= 2
        return quadratic and self.degree("dynamics") <= 1 and self.has_affine_rows

    @cached_property
    def has_switches(self) -> bool:
        return any(template.has_switches for template in self.templates.values())
