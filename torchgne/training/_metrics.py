"""The numbers that describe a run at one step."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._certify.bounds import tight_bounds
from .._certify.profile import Profile
from .._certify.verdict import Verdict
from .._core import transforms
from .._lowered.game import LoweredGame
from ..games._tables import printable
from ..measures import ExploitabilityEstimate
from ..optim import GameOptimizer

# Curves for more players, groups or rows than this would drown the dashboard.
_SHOWN = 16


def _summarise(metrics: dict[str, float], tag: str, values: Tensor, worst_tag: str | None = None) -> None:
    """The mean over the instances that have a finite value. One that has none must not blank the curve."""
    finite = values[values.isfinite()]
    if len(finite):
        metrics[tag] = finite.mean().item()
        if worst_tag:
            metrics[worst_tag] = finite.max().item()


def _summarise_exploitability(metrics: dict[str, float], kind: str, values: Tensor) -> None:
    _summarise(metrics, f"exploitability/{kind}", values, f"exploitability/{kind}_worst")
    finite = values[values.isfinite()]
    if len(finite) > 1:
        for percent, value in zip((25, 50, 75), finite.quantile(finite.new_tensor([0.25, 0.5, 0.75])).tolist()):
            metrics[f"exploitability_quartiles/{kind}_{percent}"] = value


def _upper_bounds(verdict: Verdict, general: bool) -> tuple[str, Tensor]:
    return ("gne", verdict.upper) if general else ("ve", verdict.upper.masked_fill(~verdict.variational, torch.inf))


def by_candidate(candidates: Sequence[Verdict], general: bool, averages: bool) -> dict[str, float]:
    """The exploitability of the last iterate and of the others, the first of which is the average if it `averages`."""
    metrics: dict[str, float] = {}
    for number, verdict in enumerate(candidates):
        name = "last" if not number else "average" if number == 1 and averages else f"candidate_{number}"
        kind, upper = _upper_bounds(verdict, general)
        _summarise(metrics, f"exploitability/{kind}_{name}", upper)
        _summarise(metrics, f"exploitability/local_lower_bound_{name}", verdict.lower[~verdict.concave])
    return metrics


def of_optimizer(optimizer: GameOptimizer) -> dict[str, float]:
    metrics = {
        "step_size": optimizer.step_sizes.mean().item(),
        "gradient_evaluations": optimizer.gradient_evaluations.double().mean().item(),
    }
    if len(optimizer.param_groups) > 1:
        for number, group in enumerate(optimizer.param_groups[:_SHOWN]):
            metrics[f"lr/group_{number}"] = float(group["lr"])
    multipliers = optimizer._kept_multipliers()
    if multipliers is not None:
        for name, values in zip(optimizer._kept_rows(), multipliers[..., :_SHOWN].unbind(-1)):
            _summarise(metrics, f"multiplier/{printable(name)}", values)
    return metrics


def of_user(found: Any) -> dict[str, float]:
    """What the trainer's `metrics` returned, as numbers by tag."""
    if isinstance(found, ExploitabilityEstimate):
        found = found.metrics()
    if not isinstance(found, Mapping):
        raise TypeError(f"metrics must return a dict of numbers by name, or an estimate, got {type(found).__name__}")
    metrics = {}
    for name, value in found.items():
        if not isinstance(name, str) or not name or name in ("step", "seconds"):
            raise ValueError(f"metrics must name each number by a string other than step and seconds, got {name!r}")
        if not isinstance(value, numbers.Real) and not (hasattr(value, "shape") and math.prod(value.shape) == 1):
            raise TypeError(f"metrics must give one number for each name, but {name!r} has {value!r:.60}")
        metrics[name] = float(value if isinstance(value, numbers.Real) else value.item())
    return metrics


def summary(verdict: Verdict, general: bool) -> dict[str, float]:
    """What a verdict holds already."""
    metrics = {"converged_share": verdict.converged.double().mean().item()}
    _summarise_exploitability(metrics, *_upper_bounds(verdict, general))
    _summarise(metrics, "constraint_violation", verdict.violation, "constraint_violation_worst")
    _summarise(metrics, "exploitability/local_lower_bound", verdict.lower[~verdict.concave])
    return metrics


def exploitability(verdict: Verdict) -> float:
    """The mean upper bound. An instance that has none counts with its estimate."""
    values = torch.where(verdict.upper.isfinite(), verdict.upper, verdict.estimate)
    return float(values.masked_fill(~values.isfinite(), torch.nan).nanmean().nan_to_num(torch.inf))


def details(game: LoweredGame, verdict: Verdict, general: bool, regrets: Tensor | None = None) -> dict[str, float]:
    """GNE exploitability, and each player's utility and regret, unless given. They cost one more certificate."""
    metrics: dict[str, float] = {}
    profile, response = Profile(game, verdict.profile), verdict.response
    if not general and game.certifiable:
        with transforms.uncompiled():
            alone = tight_bounds(profile, "gne")
        _summarise_exploitability(metrics, "gne", alone.upper)
        response = alone.response
    regrets = profile.regrets(response) if regrets is None else regrets
    for player in range(min(len(game.dims), _SHOWN)):
        name = f"player_{player}" if game.source.names is None else printable(game.source.names.players[player])
        _summarise(metrics, f"regret/{name}", regrets[..., player])
        _summarise(metrics, f"utility/{name}", profile.utilities[..., player])
    return metrics
