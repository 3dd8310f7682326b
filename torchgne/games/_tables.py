"""How the shape of a finite game's table is read, and the ways in which people may have meant another."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import warn

BIMATRIX = "For one table per player, use NormalForm.bimatrix(A, B)"
_CELLS = "For a table whose cells hold each player's payoff, use NormalForm.from_cells(table)"


def count_players(shape: tuple[int, ...], given: int | None, second_table: bool) -> int:
    """`second_table` says that numbers came in the place of the constraints."""
    readings = [n for n in range(1, len(shape)) if shape[-n - 1] == n]
    if not readings or (given is not None and given not in readings):
        players = "n" if given is None else f"n = {given}"
        hint = f". {_CELLS}" if len(shape) > 2 and 1 < shape[-1] < len(shape) else ""
        if len(shape) == 2:
            hint = ". For the first player's table in a zero-sum game, use NormalForm.zero_sum(A)"
        hint = f". {BIMATRIX}" if second_table else hint
        raise ValueError(f"payoffs must have shape (*batch, n, m_1, ..., m_n) for {players} players, got {shape}{hint}")
    if second_table:
        raise TypeError(f"constraints must come from torchgne.constraints, but got numbers. {BIMATRIX}")
    if given is not None:
        return given
    # The likeliest reading has the most players among those in which all have equally many strategies.
    plausible = [n for n in readings if n > 1] or readings
    chosen = max(plausible, key=lambda n: (len(set(shape[-n:])) == 1, n))
    if len(plausible) > 1:
        warn(
            f"payoffs of shape {shape} is read as games of {chosen} players, but fits any of {plausible}. "
            "Pass n_players to choose.",
            UserWarning,
        )
    return chosen


def is_table(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return bool(value) and (isinstance(value[0], (list, tuple)) or is_table(value[0]))
    return getattr(value, "ndim", 0) > 0


def warn_of_cells(typed: Any, payoffs: Tensor) -> None:
    """Cells show by their brackets, or by a symmetry that the table has only if it is read as cells."""
    if not isinstance(typed, (list, tuple)) or not 1 < payoffs.shape[-1] < payoffs.ndim:
        return
    row = typed
    for _ in range(payoffs.ndim - 2):
        row = row[0]
    if not isinstance(row, (list, tuple)) or not isinstance(row[0], (list, tuple)):
        return
    bracketed = isinstance(row, list) and isinstance(row[0], tuple)
    if bracketed or (payoffs.ndim == 3 and _is_patterned(payoffs.movedim(-1, 0)) and not _is_patterned(payoffs)):
        warn(
            "payoffs looks like a table of cells, but is read as one table per player, (n, m_1, ..., m_n). "
            f"{_CELLS}. If the reading is right, pass n_players.",
            UserWarning,
        )


def _is_patterned(tables: Tensor) -> bool:
    """Whether it is a game of two players that is constant-sum, of common interest, or symmetric."""
    if len(tables) != 2:
        return False
    A, B = tables
    return any(torch.equal(B, same) for same in (A[0, 0] + B[0, 0] - A, A, A.T, A.T.flip(0, 1)))


def names(given: Any, count: int, argument: str) -> tuple[str, ...]:
    if isinstance(given, str) or not isinstance(given, Sequence) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"{argument} must be a list of strings, got {given!r:.80}")
    if len(given) != count:
        raise ValueError(f"{argument} must have {count} names, got {len(given)}")
    return tuple(given)


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def labels(given: Sequence[str] | None, count: int, prefix: str = "") -> list[str]:
    """Names that can be printed and told apart. Numbers count from 1, as in Gambit."""
    plain = [printable(name.strip()) for name in given or [""] * count]
    first = {name: number for number, name in reversed(list(enumerate(plain, 1)))}
    return [
        f"{prefix}{number}" if not name else name if first[name] == number else f"{name} (no. {number})"
        for number, name in enumerate(plain, 1)
    ]
