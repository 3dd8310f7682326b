"""What parameter groups may say, and to which players they say it."""

from collections.abc import Iterable, Sequence
from typing import Any

from ..games import ModuleGame, PseudoGame

Group = dict[str, Any]

# The options of torch's own optimizers that change where a step goes. Any other key of a group may be a mere label.
_KNOWN = (
    "weight_decay", "momentum", "dampening", "nesterov", "maximize", "betas", "eps", "amsgrad", "alpha", "centered",
    "decoupled_weight_decay", "lr_decay", "rho", "momentum_decay", "etas", "step_sizes", "lambd", "t0",
    "max_grad_norm", "multiplier_lr", "inner_lr", "geometry", "base",
)  # fmt: skip
SGD_OPTIONS = ("weight_decay", "momentum", "dampening", "nesterov")


def unused_options(groups: Sequence[Group], used: Iterable[str]) -> list[str]:
    """Those that are switched on in some group, and are not among the `used`."""
    return [name for name in _KNOWN if name not in used and any(group.get(name) for group in groups)]


def by_player(groups: Sequence[Group], game: PseudoGame) -> list[list[Group]]:
    """The groups that hold each player's variables."""
    if isinstance(game, ModuleGame):
        holder = {id(param): group for group in groups for param in group["params"]}
        found: list[list[Group]] = [[] for _ in game.dims]
        for player, weight in zip(game._weight_owners(), game._weights()):
            found[player].append(holder[id(weight)])
        return found
    holders = [[group] for group in groups for _ in group["params"]]
    return holders if len(holders) == len(game.dims) else holders * len(game.dims)


def alike(groups: Sequence[Group], names: Iterable[str]) -> bool:
    return all(group.get(name) == groups[0].get(name) for name in names for group in groups[1:])
