"""What training neural players depends on, besides the profile and the optimizer."""

import itertools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._certify.verdict import Verdict
from .._core import randomness
from .._core.autodiff import map_tensors
from .._core.replicas import Replicas
from .._errors import CheckpointError
from ..games import ModuleGame
from ..measures._estimate import standard_error
from ..measures._trained_responses import regrets_on
from ._minibatches import Minibatches

_STANDARD_ERRORS = 2


class NeuralState:
    """Frozen weights, buffers and extra state, and each rank's generators and position in the data."""

    def __init__(self, game: ModuleGame, data: Iterable[Any] | None) -> None:
        self._game, self.ranks = game, Replicas(game.players.modules())
        self.data = None if data is None else Minibatches(game, data)
        # The other ranks' are kept up to date, so that saving needs no word from them.
        self._by_rank: list[Any] = [None] * self.ranks.count

    def _own(self) -> dict[str, Any]:
        position = None if self.data is None else self.data.position()
        return {"random": randomness.of_all(self._game.device), "position": position}

    def exchange(self, stop: bool = False) -> bool:
        """Tells every rank the others' states, and whether any of them wishes to stop."""
        if self.ranks.count > 1:
            wishes, states = zip(*self.ranks.gather((stop, self._own())))
            stop, self._by_rank = any(wishes), list(states)
        return stop

    def held_out(self, verdict: Verdict) -> tuple[Tensor, Tensor] | None:
        """What the verdict's response gains on other minibatches than the one that it was fitted to.

        That is a lower confidence bound on the total, and each player's mean. `None` if the minibatch is all the data.
        """
        others = None if self.data is None else self.data.others()
        counts = self.ranks.gather(None if others is None else len(others))
        if others is None or None in counts:
            return None
        # The ranks evaluate together.
        others = others[: min(counts)]
        if not others:
            return verdict.lower.clamp_max(0), verdict.lower.new_full((len(self._game.dims),), torch.nan)
        with randomness.restored(self._game.device):
            regrets = regrets_on(self._game, verdict.profile, verdict.response, others)
        total = regrets.sum(-1)
        if len(total) > 1:
            bound = total.mean() - _STANDARD_ERRORS * standard_error(total)
        else:
            bound = total[0].minimum(verdict.lower)
        return bound.clamp_min(0), regrets.mean(0)

    def content(self) -> dict[str, Any]:
        state, trained = _entries(self._game)
        rest = map_tensors(Tensor.detach, [value for name, value in state.items() if name not in trained])
        self._by_rank[self.ranks.rank] = self._own()
        return {"players": {"outline": _outline(state, trained), "rest": rest}, "ranks": self._by_rank}

    def require_same_players(self, saved: dict[str, Any]) -> None:
        outline = _outline(*_entries(self._game))
        stored = saved["players"]["outline"] if "players" in saved else outline
        for theirs, own in itertools.zip_longest(stored, outline, fillvalue="nothing more"):
            if theirs != own:
                raise CheckpointError(f"the checkpoint is from other players: it has {theirs} where these have {own}")

    def restore(self, saved: dict[str, Any]) -> str | None:
        """Returns what could not be restored, if anything."""
        state, trained = _entries(self._game)
        rest = [name for name in state if name not in trained]
        if "players" not in saved:
            matters = rest or self.data is not None
            return "a checkpoint of format 1 has no frozen weights, buffers or position in data" if matters else None
        state.update(zip(rest, saved["players"]["rest"]))
        self._game.players.load_state_dict(state)
        if len(saved["ranks"]) != self.ranks.count:
            return f"{len(saved['ranks'])} ranks saved it, and {self.ranks.count} load it, so data starts over"
        self._by_rank, own = saved["ranks"], saved["ranks"][self.ranks.rank]
        if own is None:
            return None
        found = self.data is None or own["position"] is None or self.data.seek(own["position"])
        randomness.set_all(own["random"], self._game.device)
        return None if found else "data does not give the checkpoint's minibatch again, so it starts over"


def _entries(game: ModuleGame) -> tuple[dict[str, Any], set[str]]:
    """The players' state, and the names in it that the profile holds."""
    state, weights = game.players.state_dict(keep_vars=True), set(map(id, game._weights()))
    return state, {name for name, value in state.items() if id(value) in weights}


def _outline(state: dict[str, Any], trained: set[str]) -> list[str]:
    """It is the same with or without the wrappers of `DistributedDataParallel` and `torch.compile`."""
    return [
        ".".join(part for part in name.split(".") if part not in ("module", "_orig_mod"))
        + (f" of shape {tuple(value.shape)}" if isinstance(value, Tensor) else "")
        + (" (trained)" if name in trained else "")
        for name, value in state.items()
    ]
