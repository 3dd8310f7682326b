"""The numbers that describe a run at one step."""

import torch
from torch import Tensor

from .._certify.bounds import tight_bounds
from .._certify.profile import Profile
from .._certify.verdict import Verdict
from .._core import transforms
from .._lowered.game import LoweredGame

# Per-player curves beyond this many would drown the dashboard.
_PLAYERS_SHOWN = 16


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


def summary(verdict: Verdict, general: bool) -> dict[str, float]:
    """What a verdict holds already."""
    metrics = {"converged_share": verdict.converged.double().mean().item()}
    kind = "gne" if general else "ve"
    own = verdict.upper if general else verdict.upper.masked_fill(~verdict.variational, torch.inf)
    _summarise_exploitability(metrics, kind, own)
    _summarise(metrics, "constraint_violation", verdict.violation, "constraint_violation_worst")
    _summarise(metrics, "exploitability/local_lower_bound", verdict.lower[~verdict.concave])
    return metrics


def exploitability(verdict: Verdict) -> float:
    """The mean upper bound. An instance that has none counts with its estimate."""
    values = torch.where(verdict.upper.isfinite(), verdict.upper, verdict.estimate)
    return float(values.masked_fill(~values.isfinite(), torch.nan).nanmean().nan_to_num(torch.inf))


def details(game: LoweredGame, verdict: Verdict, general: bool) -> dict[str, float]:
    """GNE exploitability, and each player's regret and utility. They cost one more certificate."""
    metrics: dict[str, float] = {}
    profile, response = Profile(game, verdict.profile), verdict.response
    if not general and game.certifiable:
        with transforms.uncompiled():
            alone = tight_bounds(profile, "gne")
        _summarise_exploitability(metrics, "gne", alone.upper)
        response = alone.response
    regrets = profile.regrets(response)
    for player in range(min(len(game.dims), _PLAYERS_SHOWN)):
        _summarise(metrics, f"regret/player_{player}", regrets[..., player])
        _summarise(metrics, f"utility/player_{player}", profile.utilities[..., player])
    return metrics
