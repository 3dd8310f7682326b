"""Pictures of games and runs. Each function draws on the given Matplotlib axes, or new ones, and returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from ._core import autodiff
from ._core.tensors import as_point, check_count
from .games import DynamicGame, PseudoGame
from .games._lowering import lower, require_game
from .measures import certify
from .training import Solution

__all__ = ["convergence", "phase_portrait", "regrets", "trajectories"]

# Okabe and Ito's palette, which colour-blind readers can tell apart. Dashes and markers differ as well.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#7F7F7F")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = ("*", "s", "^", "D", "v", "P", "X", "o")
_SHADES = LinearSegmentedColormap.from_list("exploitability", ["#FFFFFF", "#A8A8A8"])
_ABSCISSAS = {
    "step": ("step", "step"),
    "gradients": ("gradient_evaluations", "gradient evaluations"),
    "time": ("seconds", "seconds"),
}
_BARS_SHOWN, _DOTS_SHOWN, _NAMES_SHOWN = 40, 101, 18
# In inches, so that a legend clears the axis label however flat the axes are.
_LEGEND_DROP = 0.45

History = Sequence[Mapping[str, float]]


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _plain(text: Any) -> str:
    """Keeps Matplotlib from reading a user's label as mathematics."""
    return str(text).replace("$", r"\$")


def _style(number: int) -> dict[str, Any]:
    return {"color": _COLORS[number % len(_COLORS)], "linestyle": _DASHES[number % len(_DASHES)]}


def _legend(ax: Axes, entries: Sequence[tuple[Any, Any]]) -> None:
    """Below the axes, where it hides no data."""
    if entries:
        handles, labels = zip(*entries)
        below = ax.transAxes + ScaledTranslation(0, -_LEGEND_DROP, ax.figure.dpi_scale_trans)
        legend = ax.legend(
            handles, ["label"] * len(labels), loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below,
            ncols=min(3, len(labels)), frameon=False, fontsize="small",
        )  # fmt: skip
        # Set afterwards, since Matplotlib drops labels that begin with an underscore.
        for text, label in zip(legend.get_texts(), labels):
            text.set_text(_plain(label))


def phase_portrait(
    game: PseudoGame,
    paths: Mapping[str, Any] | None = None,
    *,
    kind: str = "gne",
    limits: Sequence[Sequence[float]] | None = None,
    resolution: int = 81,
    ax: Axes | None = None,
) -> Axes:
    """The feasible region and exploitability contours of one game with two variables, and solvers' paths.

    Args:
        paths: by label, the `(T, 2)` profiles that a solver went through.
        resolution: the points along each axis at which exploitability is measured.
        limits: `((x_min, x_max), (y_min, y_max))`. By default they hold the region and the paths.
    """
    require_game(game)
    if sum(game.dims) != 2 or game.batch_shape:
        raise ValueError(
            f"game must be one instance with two variables, got dims {list(game.dims)} and batch_shape "
            f"{tuple(game.batch_shape)}"
        )
    check_count(resolution, "resolution", 2)
    with autodiff.no_graph():
        tracks = {
            label: as_point(path, f"paths[{label!r}]", 2, lower(game).like).detach().reshape(-1, 2).cpu().numpy()
            for label, path in (paths or {}).items()
        }
        ranges = _limits(game, list(tracks.values())) if limits is None else np.asarray(limits, dtype=float)
        x, y = np.meshgrid(*(np.linspace(low, high, resolution) for low, high in ranges))
        grid = lower(game).as_profile(np.stack([x, y], -1))
        slack = game.constraints(grid)
        # Measured at the projection, the contours run right up to the edge of the region.
        values = certify(game, game.project(grid), kind).lower.clamp_min(0).cpu().numpy()
        room = slack.amin(-1).cpu().numpy() if slack.shape[-1] else np.ones_like(x)

    ax = _axes(ax)
    levels = np.linspace(0, 1, 11) ** 2 * (np.nanmax(values) or 1)
    filled = ax.contourf(x, y, values, levels=levels, cmap=_SHADES)
    ax.contour(x, y, values, levels=levels[1:], colors="#8C8C8C", linewidths=0.4)
    ax.figure.colorbar(filled, ax=ax, label=f"{kind.upper()} exploitability", format="%.2g")
    entries: list[tuple[Any, Any]] = []
    if room.min() < 0:
        ax.contourf(x, y, room, levels=[room.min() - 1, 0], colors="#F5EBD7", zorder=2)
        ax.contour(x, y, room, levels=[0], colors="black", linewidths=1, zorder=2)
        entries.append((Patch(facecolor="#F5EBD7", edgecolor="black"), "infeasible"))
    for number, (label, track) in enumerate(tracks.items()):
        marker, size = _MARKERS[number % len(_MARKERS)], max(5, 14 - 1.5 * number)
        (line,) = ax.plot(
            *track.T, **_style(number), marker=marker, markevery=[-1], markersize=size, markeredgecolor="white",
            markeredgewidth=0.6, linewidth=1.5, zorder=3,
        )  # fmt: skip
        entries.append((line, label))
    if tracks:
        starts = np.stack([track[0] for track in tracks.values()])
        (circle,) = ax.plot(*starts.T, "o", color="black", markerfacecolor="white", zorder=4)
        entries.append((circle, "start (other markers: ends)"))
    names = ("action of player 0", "action of player 1") if len(game.dims) == 2 else ("variable 0", "variable 1")
    if (known := game._model_names()) is not None:
        first, second = (_plain(known.variables(mask)[0]) for mask in np.eye(2, dtype=bool))
        names = first, second
    ax.set(xlabel=names[0], ylabel=names[1], xlim=ranges[0], ylim=ranges[1])
    _legend(ax, entries)
    return ax


def _limits(game: PseudoGame, tracks: list[np.ndarray]) -> np.ndarray:
    corners = torch.stack(lower(game).constraints(game.dtype).region.typical_box()).cpu().numpy()
    points = np.concatenate([corners, *tracks])
    points = points[np.isfinite(points).all(-1)]
    low, high = points.min(0), points.max(0)
    margin = np.where(high > low, 0.06 * (high - low), 1)
    return np.stack([low - margin, high + margin], -1)


def convergence(
    histories: Mapping[str, History] | History,
    *,
    kind: str | None = None,
    by: str = "step",
    floor: float = 1e-16,
    ax: Axes | None = None,
) -> Axes:
    """Exploitability over runs: the median instance, in a band from the lower to the upper quartile.

    Args:
        histories: a `Trainer.history`, or several by label.
        kind: `"ve"`, `"gne"` or `"local_lower_bound"`. By default the first that the runs have.
        by: `"step"`, `"gradients"` or `"time"`.
        floor: smaller values are drawn here, since the axis is logarithmic.
    """
    if by not in _ABSCISSAS:
        raise ValueError(f"by must be one of {', '.join(_ABSCISSAS)}, got {by!r}")
    runs = histories if isinstance(histories, Mapping) else {None: histories}
    known = [k for k in ("ve", "gne", "local_lower_bound") if all(
        any(f"exploitability/{k}" in entry for entry in history) for history in runs.values())]  # fmt: skip
    if not runs or not known or kind not in (None, *known):
        raise ValueError(f"histories hold no finite exploitability of kind {kind or 'any'}; they have {known}")
    kind, (key, name), ax = kind or known[0], _ABSCISSAS[by], _axes(ax)
    entries = []
    for number, (label, history) in enumerate(runs.items()):
        rows = [entry for entry in history if f"exploitability/{kind}" in entry]
        low, middle, high = (
            np.maximum(
                [row.get(f"exploitability_quartiles/{kind}_{q}", row[f"exploitability/{kind}"]) for row in rows],
                floor,
            )
            for q in (25, 50, 75)
        )
        position, style = [row[key] for row in rows], _style(number)
        (line,) = ax.plot(position, middle, **style, marker="o" if len(rows) < 4 else None, linewidth=1.7)
        ax.fill_between(position, low, high, color=style["color"], alpha=0.15, linewidth=0)
        if label is not None:
            entries.append((line, label))
    measure = "local lower bound on exploitability" if kind == "local_lower_bound" else f"{kind.upper()} exploitability"
    ax.set(xlabel=name, ylabel=measure, yscale="log")
    if by == "step":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.25)
    _legend(ax, entries)
    return ax


def regrets(game: PseudoGame, a: Any, *, names: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Each player's gain from their best response to `a`: over a batch, the median and the quartiles.

    Of more than 40 players, it shows those who regret the most.

    Args:
        names: a label for each player. By default those of a `Model`, or else numbers.
    """
    require_game(game)
    if names is not None and len(names) != len(game.dims):
        raise ValueError(f"names must have {len(game.dims)} entries, one per player, got {len(names)}")
    if names is None and (known := game._model_names()) is not None:
        names = known.players
    gains = certify(game, a).regrets.reshape(-1, len(game.dims)).clamp_min(0).cpu().numpy()
    finite = gains[np.isfinite(gains).all(-1)]
    low, middle, high = np.quantile(finite if len(finite) else gains, [0.25, 0.5, 0.75], axis=0)
    shown = np.sort(np.argsort(-middle, kind="stable")[:_BARS_SHOWN])
    ax = _axes(ax)
    spread = np.stack([middle - low, high - middle])[:, shown] if len(gains) > 1 else None
    bars = ax.bar(range(len(shown)), middle[shown], yerr=spread, color=_COLORS[0], capsize=2)
    if len(shown) <= 12:
        ax.bar_label(bars, fmt="%.2g", padding=2)
    labels = [_plain(player if names is None else names[player]) for player in shown]
    ax.set_xticks(range(len(shown)), labels, rotation=90 if len(shown) > 12 else 0)
    cut = f" (the {_BARS_SHOWN} with the most regret)" if len(shown) < len(game.dims) else ""
    ax.set(xlabel=f"player{cut}", ylabel="regret" if spread is None else "regret (median and quartiles)")
    ax.margins(y=0.1)
    ax.set_ylim(bottom=0)
    return ax


def trajectories(
    game: DynamicGame,
    a: Any,
    positions: Sequence[tuple[int, int]] | None = None,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The plans of one instance of a dynamic game.

    Args:
        game: a `DynamicGame`.
        a: a profile, or a `Solution`.
        positions: for each path to draw in the plane, the two entries of the state that are its coordinates. A dot
            marks each stage, and a square the start. By default, every entry is drawn against time.
        names: one for each path, or for each entry of the state.
    """
    if not isinstance(game, DynamicGame):
        raise TypeError(f"game must be a DynamicGame, got {type(game).__name__}")
    with autodiff.no_graph():
        states = game.states(a.profile if isinstance(a, Solution) else a).detach().cpu().numpy()
    if states.ndim > 2:
        raise ValueError(
            f"trajectories draws one instance, got a batch of shape {states.shape[:-2]}. Pick one, as in "
            "trajectories(game.starting_at(game.x0[0]), a[0])."
        )
    if positions is None:
        tracks, labels = [(np.arange(len(states)), entry) for entry in states.T], "x[{}]"
    else:
        tracks, labels = [tuple(states[:, pair].T) for pair in _pairs(positions, states.shape[1])], "player {}"
    if names is not None and (isinstance(names, str) or len(names) != len(tracks)):
        raise ValueError(f"names must list {len(tracks)} names, one for each curve, got {names!r}")
    ax, entries = _axes(ax), []
    for number, (across, up) in enumerate(tracks):
        (line,) = ax.plot(
            across, up, marker="." if positions is not None and len(across) <= _DOTS_SHOWN else "", **_style(number)
        )
        entries.append((line, labels.format(number) if names is None else names[number]))
        if positions is not None:
            ax.plot(across[0], up[0], "s", color=line.get_color())
    if positions is None:
        ax.set(xlabel="stage", ylabel="state")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        ax.set(xlabel="first coordinate", ylabel="second coordinate")
        ax.set_aspect("equal", adjustable="datalim")
    _legend(ax, entries if len(entries) <= _NAMES_SHOWN else [])
    return ax


def _pairs(positions: Any, size: int) -> np.ndarray:
    try:
        pairs = np.asarray(positions)
    except ValueError:
        pairs = np.zeros(0)
    if (
        pairs.ndim != 2
        or pairs.shape[1] != 2
        or pairs.dtype.kind not in "iu"
        or not ((pairs >= 0) & (pairs < size)).all()
    ):
        raise ValueError(f"positions must list pairs of indices of the state, from 0 to {size - 1}, got {positions!r}")
    return pairs
