"""Behaviour strategies, by information set."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from torch import Tensor

from .. import _tables
from .builder import InformationSet, Tree

_SETS_SHOWN = 60


def information_sets(tree: Tree) -> tuple[InformationSet, ...]:
    """A name that several sets have gets the set's player and number. So do actions, within a set."""
    counts, taken = Counter(name for _, name, _ in tree.sets), {name for _, name, _ in tree.sets}
    numbers, found = Counter[int](), []
    for (player, name, actions), first in zip(tree.sets, tree.treeplex.firsts.tolist()):
        numbers[player] += 1
        if counts[name] > 1:
            name = f"{name} ({player + 1}:{numbers[player]})"
            while name in taken:
                name += "'"
        distinct = (
            actions if len({*actions, ""}) > len(actions) else tuple(_tables.labels(actions, len(actions), "action "))
        )
        found.append(InformationSet(player, name, distinct, slice(first, first + len(actions))))
    return tuple(found)


class Policy(Mapping[str, dict[str, Tensor]]):
    """By the name of each information set, and then of each action, its probability `(*batch)`.

    Args:
        probabilities: `(*batch, D)`, all of them in the order of a profile. It is an attribute too.
        sets, players: the game's, which `SequenceForm.policy` gives.
    """

    def __init__(self, probabilities: Tensor, sets: Sequence[InformationSet], players: Sequence[str]) -> None:
        self.probabilities = probabilities
        self._sets = {each.name: each for each in sets}
        self._players = players

    def __getitem__(self, name: str) -> dict[str, Tensor]:
        own = self._sets[name]
        return dict(zip(own.actions, self.probabilities[..., own.places].unbind(-1)))

    def __iter__(self) -> Iterator[str]:
        return iter(self._sets)

    def __len__(self) -> int:
        return len(self._sets)

    def _lines(self, player: int, most: int) -> list[str]:
        shares, lines = self.probabilities.tolist(), []
        sets = [each for each in self._sets.values() if each.player == player]
        for each in sets[:most]:
            played = [(name, f"{share:.6g}") for name, share in zip(each.actions, shares[each.places]) if share != 0]
            mix = ", ".join(name if share == "1" else f"{name} with {share}" for name, share in played)
            lines.append(_tables.printable(f"  {each.name}: {mix}"))
        return lines + [f"  and {len(sets) - most:,} more"] * (len(sets) > most)

    def _text(self, headings: Sequence[str], most: int) -> str:
        return "\n".join(line for player, head in enumerate(headings) for line in (head, *self._lines(player, most)))

    def __repr__(self) -> str:
        if self.probabilities.ndim > 1:
            return (
                f"Policy of {len(self):,} information sets, for a batch of shape {tuple(self.probabilities.shape[:-1])}"
            )
        return self._text(self._players, _SETS_SHOWN)
