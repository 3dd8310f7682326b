"""Estimates of the working memory that one instance needs, and what to do if that is too much."""

import os
from dataclasses import dataclass

import torch

from .._core import autodiff
from .._core.backends.choice import DENSE_SIZE
from .._core.layout import Layout
from .._core.tensors import WIDE
from .game import LoweredGame

# The float64 copies that are alive at once: of a profile, of a row's value, and of what a deviation touches.
_PROFILE_COPIES, _ROW_COPIES, _DEVIATION_COPIES = 60, 24, 6
# Those of a dense matrix, of the players' blocks, and of a sparse matrix with its indices and a typical fill.
_DENSE_COPIES, _BLOCK_COPIES, _SPARSE_COPIES = 6, 4, 20
# The concavity probes of a game with at most so many variables, each of which keeps a value for every player.
_PROBES = ((64, 300), (4096, 100), (float("inf"), 24))
# In a general game, a row is taken to be priced by at most this many players.
_PRICING_PLAYERS = 4

_ADVICE = {
    "variables": "Most of it is for the variables themselves, so no other form of the game needs much less.",
    "deviations": (
        "Most of it is for the players' deviations, which take an evaluation each, as too many players affect each "
        "other. Write the game as an AggregativeGame or a NetworkGame, or override deviation_utilities."
    ),
    "dense rows": (
        "Most of it is for dense constraint rows. Give A as a sparse matrix, or give each player's own rows with "
        "per_player=True."
    ),
    "rows": "Most of it is for the constraints' entries, which are already stored compactly.",
    "dense Jacobian": (
        "Most of it is for Newton's dense matrix, as no sparsity was found in the utilities. Use Extragradient, "
        "which needs none, or write the game as an AggregativeGame or a NetworkGame."
    ),
    "Jacobian": "Most of it is for Newton's matrices. Use Extragradient, which needs none.",
}
# The bytes of a float64, and the numbers in a verdict.
_BYTES, _VERDICT = 8, 16


@dataclass
class Footprint:
    """Float64 entries, by their cause."""

    entries: dict[str, int]

    @property
    def bytes(self) -> int:
        return _BYTES * sum(self.entries.values())

    @property
    def advice(self) -> str:
        return _ADVICE[max(self.entries, key=self.entries.__getitem__)]


def describe(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:.3g} MiB"


def least_footprint(layout: Layout) -> Footprint:
    """What any game of this size needs. It is known before the user's code has run."""
    probes = next(count for size, count in _PROBES if layout.size <= size)
    return Footprint({"variables": _PROFILE_COPIES * layout.size + probes * layout.players})


class Needs:
    """What a game needs. Structure is sought in its first instance."""

    def __init__(self, game: LoweredGame) -> None:
        self.game, self._dense_rows, size = game, 0, game.layout.size
        with autodiff.no_graph():
            region = game.constraints(WIDE).region
            self.count, self._rows = region.count, {"dense rows": 0, "rows": _ROW_COPIES * region.count}
            one = game.first_instance if region.smooth and size > DENSE_SIZE else game
            point = one.probes(1)[0].to(WIDE) if one is not game or region.smooth else region.lower
            for block in one.constraints(WIDE).region.blocks:
                entries, sparse = block.stored(point)
                dense = entries >= block.count * size
                copies = _DENSE_COPIES if dense else _SPARSE_COPIES if sparse else _BLOCK_COPIES
                self._rows["dense rows" if dense else "rows"] += copies * entries
                self._dense_rows += block.count * dense

    def first_order(self) -> Footprint:
        """Vectors, the graph of one deviation, and the certificate's probes and rows."""
        layout = self.game.layout
        deviations = _DEVIATION_COPIES * layout.size * self.game.payoffs.deviation_cost
        return Footprint({**least_footprint(layout).entries, "deviations": deviations, **self._rows})

    def dense_order(self) -> int | None:
        """The order of the dense system that Newton's method has to factor; `None` if it has structure."""
        game = self.game
        if game.jacobian_size is not None:
            return None
        return game.layout.size + self.count * (min(game.layout.players, _PRICING_PLAYERS) if game.is_general else 1)

    def _factors(self) -> dict[str, int]:
        size, structure, dense_rows = self.game.layout.size, self.game.jacobian_size, self._dense_rows
        if structure is None:
            order = self.dense_order() or 0
            # More rows than variables are eliminated first.
            return {"dense Jacobian": _DENSE_COPIES * min(order, 2 * size + dense_rows) ** 2}
        entries, sparse = structure
        # Two diagonals are among the copies of the profile.
        entries -= 0 if sparse else 2 * size
        return {"Jacobian": (_SPARSE_COPIES if sparse else _BLOCK_COPIES) * entries + _DENSE_COPIES * dense_rows**2}

    def newton(self) -> Footprint:
        return Footprint(self.first_order().entries | self._factors())

    def gradient_bytes(self) -> int:
        """One factorisation, and the graphs of three deviations: two for the profile, and one for the multipliers."""
        graphs = self.game.layout.size * (
            _PROFILE_COPIES // 2 + 3 * _DEVIATION_COPIES * self.game.payoffs.deviation_cost
        )
        return _BYTES * (sum(self._factors().values()) // 2 + graphs)


def result_bytes(game: LoweredGame) -> int:
    """The profile, a best response, the multipliers and the verdict."""
    layout = game.layout
    with torch.no_grad():
        count = game.constraints(WIDE).region.count
    return _BYTES * (
        2 * layout.size + (2 * layout.size + count) * (layout.players if game.is_general else 1) + _VERDICT
    )


def require_newton_fits(game: LoweredGame, instances: int) -> None:
    """Refuses what this machine's whole memory could not hold."""
    if game.device.type != "cpu" or not hasattr(os, "sysconf"):
        return
    each, installed = Needs(game).newton(), os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if instances * each.bytes > installed:
        advice = each.advice if each.bytes > installed else "Use torchgne.solve, which works in chunks."
        raise MemoryError(
            f"Newton would need about {describe(instances * each.bytes)} for {instances:,} instances, and this "
            f"machine has {describe(installed)}. {advice}"
        )
