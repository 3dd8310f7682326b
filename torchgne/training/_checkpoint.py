"""What ties a checkpoint to its game."""

from typing import Any

import torch
from torch import Tensor

from .._core.tensors import AGREEMENT_POWER, WIDE, finite_or_zero
from .._errors import CheckpointError
from .._lowered.game import LoweredGame
from ..optim._stored import run_lengths

# How many numbers a fingerprint keeps of a game's values.
_SAMPLES = 4096


def _sample(values: Tensor) -> Tensor:
    """Sums over groups of entries, so that a change in any instance shows."""
    flat = finite_or_zero(values.to(WIDE)).abs().flatten()
    count = min(_SAMPLES, len(flat))
    return flat.new_zeros(count).index_add(0, torch.arange(len(flat), device=flat.device) % max(count, 1), flat)


def _values(game: LoweredGame, probe: Tensor) -> dict[str, Tensor]:
    return {
        "utilities": _sample(game.payoffs.values(probe)),
        "constraints": _sample(game.constraints(game.dtype).values(probe)),
    }


def _shape(game: LoweredGame) -> dict[str, Any]:
    return {"dims": run_lengths(game.dims), "batch_shape": list(game.batch_shape), "dtype": str(game.dtype)}


def fingerprint(game: LoweredGame) -> dict[str, Any]:
    """The game's shape, and its values at a stored probe. Values also see the data that functions capture."""
    if not game.certifiable:
        return {"shape": _shape(game)}
    probe = game.probes(1)[0].clone()
    return {"shape": _shape(game), "probe": probe, "values": _values(game, probe)}


def require_same_game(saved: dict[str, Any], game: LoweredGame) -> None:
    for name, own in _shape(game).items():
        if saved["shape"][name] != own:
            raise CheckpointError(
                f"the checkpoint is from another game: its {name} is {saved['shape'][name]}, this one's is {own}"
            )
    if "values" not in saved or not game.certifiable:
        return
    rtol = torch.finfo(game.dtype).eps ** AGREEMENT_POWER
    for name, own in _values(game, saved["probe"]).items():
        theirs = saved["values"][name]
        if theirs.shape != own.shape or not torch.allclose(
            theirs, own, rtol=rtol, atol=rtol * float(own.mean().nan_to_num())
        ):
            raise CheckpointError(
                f"the checkpoint is from another game: its {name} differ. If the game's data was learned, "
                "load the game's own state_dict first."
            )
