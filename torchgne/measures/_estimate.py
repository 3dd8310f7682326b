"""The exploitability of neural players, by best responses that are trained on some data and scored on other data."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sized
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core import autodiff
from .._core.eager import eager_loop
from .._core.region import Region
from .._core.tensors import check_count, check_positive, largest
from ..games import ModuleGame
from ..games._lowering import require_game
from ._trained_responses import Responder, mean_on, regrets_on

# Of data that has no length, and so may have no end.
_MOST_HELD_OUT = 1000


@dataclass(frozen=True, repr=False)
class ExploitabilityEstimate:
    """What trained responses gain on data that they have not seen. A better response could gain more.

    Attributes:
        mean: the players' total gain, as a mean over the held-out minibatches. Near an equilibrium it may be
            negative, since a response also fits the noise of its training data.
        stderr: its standard error, from their spread. It is infinite if there is only one.
        regrets: `(n,)`, each player's part of `mean`.
        best_response: `(D,)`, the trained weights, side by side.
        violation: by how much the profile breaks a constraint, with those on outputs averaged over the held-out
            minibatches. Responses may break them as much, so `mean` says little unless this is small.
    """

    mean: Tensor
    stderr: Tensor
    regrets: Tensor
    best_response: Tensor
    violation: Tensor

    def metrics(self) -> dict[str, float]:
        """The numbers by the tags under which a `Trainer` logs them."""
        regrets = {f"regret_estimate/player_{player}": regret for player, regret in enumerate(self.regrets.tolist())}
        return {
            "exploitability/estimate": self.mean.item(),
            "exploitability/estimate_stderr": self.stderr.item(),
            "exploitability/estimate_violation": self.violation.item(),
        } | regrets

    def __repr__(self) -> str:
        regrets = ", ".join(f"{regret:.3g}" for regret in self.regrets.tolist())
        broken = f", violation {self.violation:.2g}" if self.violation else ""
        return (
            f"ExploitabilityEstimate: {self.mean:.3g} ± {self.stderr:.2g} (standard error), regrets [{regrets}]{broken}"
        )


def standard_error(values: Tensor) -> Tensor:
    return values.std() / math.sqrt(len(values)) if len(values) > 1 else values.new_tensor(math.inf)


@eager_loop
def estimate_exploitability(
    game: ModuleGame,
    train: Iterable[Any],
    held_out: Iterable[Any],
    *,
    profile: Tensor | None = None,
    steps: int = 400,
    lr: float | None = None,
) -> ExploitabilityEstimate:
    """Trains a best response for each player with Adam, and scores it on other data. The game stays as it is.

    Each response starts from the player's own weights, or from others that gain more in a brief trial. Under shared
    constraints the responses are feasible together, so that the estimate is that of a variational equilibrium.

    Args:
        game: a `ModuleGame`.
        train: minibatches, which start over when they run out. The first few are kept aside, to choose the rate and
            the best weights on the way.
        held_out: other minibatches, which count equally. Of data without a length, the first 1,000.
        profile: the weights to judge, such as an optimizer's `average`. By default the players' own.
        steps: the steps of Adam, over which its rate falls to 0.
        lr: its first rate. By default, brief trials choose a power of 10 for each player.
    """
    require_game(game)
    if not isinstance(game, ModuleGame):
        raise TypeError(f"game must be a ModuleGame, got {type(game).__name__}, whose exploitability certify bounds")
    for name, data in (("train", train), ("held_out", held_out)):
        if not isinstance(data, Iterable):
            raise TypeError(f"{name} must be an iterable of minibatches, got {type(data).__name__}")
    if train is held_out and isinstance(train, Sized):
        raise ValueError(
            "held_out must be other data than train, or the estimate would only show how well it is fitted"
        )
    check_count(steps, "steps")
    rate = None if lr is None else check_positive(lr, "lr")
    with autodiff.no_graph():
        a = game.profile if profile is None else game._as_profile(profile, "profile").detach()
        if a.ndim != 1 or not a.isfinite().all():
            raise ValueError("profile must be one set of finite weights, of shape (D,)")
        responder = Responder(game, a, train)
        response = responder.trained(steps, rate)
        scored = held_out if isinstance(held_out, Sized) else itertools.islice(held_out, _MOST_HELD_OUT)
        return _scored(game, a, response, responder.region, scored)


def _scored(game: ModuleGame, a: Tensor, b: Tensor, region: Region, batches: Iterable[Any]) -> ExploitabilityEstimate:
    rows = []

    def noting_rows() -> Iterator[Any]:
        # The data may allow only one pass.
        for batch in batches:
            rows.append(mean_on(game, [batch], lambda: region.values(a)) if region.smooth else region.values(a))
            yield batch

    regrets = regrets_on(game, a, b, noting_rows())
    if not rows:
        raise ValueError("held_out has no minibatches: give a list or a DataLoader, which can start over")
    total = regrets.sum(-1)
    violation = largest(torch.cat([region.shortfall(torch.stack(rows).mean(0)), (a - region.clamp(a)).abs()]))
    return ExploitabilityEstimate(total.mean().to(a), standard_error(total).to(a), regrets.mean(0).to(a), b, violation)
