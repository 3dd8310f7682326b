"""A game's health, in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ._analysis.groups import MOST_VARIABLES
from ._certify.bounds import Bounds
from ._certify.feasibility import prove_empty
from ._certify.global_bound import ROUGH
from ._certify.global_responses import global_responses
from ._certify.probes.concavity import UtilityProbe, rows_are_bent
from ._certify.profile import Profile
from ._core import autodiff
from ._core.backends.choice import DENSE_SIZE
from ._core.eager import eager
from ._core.tensors import WIDE, finite_or_zero, left_axis, norm
from ._driver.culprits import conflicting, rows_called
from ._lowered.equilibrium import lagrangian
from ._lowered.game import LoweredGame
from ._lowered.names import player_called
from ._methods.draws import random_starts
from .games import ModuleGame, PseudoGame
from .games._hidden_slopes import hidden_slope
from .games._lowering import lower_checked, require_game

_POINTS = 6
_DENSE_ORDER = 500
# Beyond this many rows, they are probed for concavity in this many groups.
_ROW_GROUPS = 64

# A topic, whether it is a problem (else a note), and the words.
_Finding = tuple[str, bool, str]
# Finite differences may be off by this many times their own disagreement, and roundings of the utility.
_DISAGREEMENTS, _ROUNDINGS = 10, 100
# A slope is wrong if it is off by this share beyond that.
_SLOPE_ERROR = 0.01


@dataclass(frozen=True, repr=False)
class CheckReport:
    """`problems` stand in the way of a certified equilibrium; `notes` do not. It is true if `ok`."""

    problems: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether there are no `problems`."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [f"Problem with {text}" for text in self.problems] or ["No problems found."]
        return "\n".join(lines + [f"Note on {text}" for text in self.notes])


@eager
def check(game: PseudoGame) -> CheckReport:
    """Probes shapes, broadcasting, gradients, feasibility, concavity and monotonicity at seeded points.

    A probe can show a fault, but cannot prove that there is none. It also reads the code, and names the operation that
    would stop a proof.
    """
    require_game(game)
    findings: list[_Finding] = []
    with autodiff.no_graph():
        try:
            findings.extend(_findings(game))
        except Exception as error:
            # Whatever the user's code raises is the finding.
            text = str(error)
            topic = "gradients" if "autograd" in text else "shapes and broadcasting"
            findings.append((topic, True, text if isinstance(error, ValueError) else f"{type(error).__name__}: {text}"))
    return CheckReport(
        tuple(f"{topic}: {text}" for topic, serious, text in findings if serious),
        tuple(f"{topic}: {text}" for topic, serious, text in findings if not serious),
    )


def _findings(source: PseudoGame) -> Iterator[_Finding]:
    game = lower_checked(source, lasting=True)
    if not game.certifiable:
        profile = game.probes(1)[0]
        if isinstance(source, ModuleGame) and (fault := hidden_slope(source, profile)):
            yield "gradients", True, fault
        game.payoffs.field(profile)
        yield "concavity", False, "a ModuleGame is not taken to be concave, and is never certified."
        return
    if getattr(source, "_native_ndim", None) is not None:
        yield (
            "broadcasting",
            False,
            "utilities is written for a single profile, so it is vectorised with torch.vmap.",
        )
    if game.is_general:
        yield (
            "structure",
            False,
            "a constraint depends on a player it does not bind, so there is no VE; solve finds a GNE.",
        )
    numbers = left_axis(torch.arange(_POINTS, device=game.device)[:, None], len(game.batch_shape))[..., 0]
    points = Profile(game, random_starts(game, numbers.expand(_POINTS, *game.batch_shape), 0))
    yield from _feasibility(game, points)
    yield from _gradients(game, points)
    usable = points.feasible & points.finite
    yield from _custom_functions(game, points, usable)
    yield from _concavity(game, points, usable)
    yield from _row_concavity(game, points, usable)
    yield from _monotonicity(game, points, usable)


def _where(instances: Tensor) -> str:
    if not instances.ndim:
        return ""
    return (
        f" in {int(instances.sum())} of {instances.numel()} instances (the first is {instances.nonzero()[0].tolist()})"
    )


def _players(game: LoweredGame, flags: Tensor) -> str:
    listed = flags.reshape(-1, flags.shape[-1]).any(0).nonzero()[:, 0].tolist()
    shown = ", ".join(player_called(game.source.names, player) for player in listed[:8])
    return f"player{'s' * (len(listed) > 1)} {shown}{', ...' * (len(listed) > 8)}"


def _feasibility(game: LoweredGame, points: Profile) -> Iterator[_Finding]:
    missing = ~points.feasible.any(0)
    if missing.any():
        crossed = (points.region.lower > points.region.upper).any(-1)
        empty = missing & (crossed | prove_empty(game, finite_or_zero(points.x[0]), missing)[0])
        if empty.any():
            names, first = game.source.names, tuple(empty.nonzero()[0].tolist())
            which = "" if names is None else f" These conflict: {conflicting(game, names, points.a[0], first)}."
            text = f"the feasible set is empty{_where(empty)}: the constraints contradict each other.{which}"
            yield "feasibility", True, text
        if (missing & ~empty).any():
            yield "feasibility", True, f"no feasible profile was found{_where(missing & ~empty)}."


def _gradients(game: LoweredGame, points: Profile) -> Iterator[_Finding]:
    layout, feasible = points.layout, points.feasible.unsqueeze(-1)
    undefined = feasible & ~(points.utilities + layout.total(points.field)).isfinite()
    if undefined.any():
        yield "values", True, (
            f"the utility of {_players(game, undefined)} or its gradient is non-finite (NaN or inf) at feasible "
            f"profiles{_where(undefined.any(0).any(-1))}. Check the data and the bounds."
        )  # fmt: skip
    ignored = (layout.total(points.field.abs()) == 0).all(0)
    if ignored.any():
        yield (
            "gradients",
            False,
            f"the utility of {_players(game, ignored)} ignores their own action, so any action is a best response.",
        )
    # Central differences at two step sizes: their disagreement measures their own error.
    direction = points.x.roll(1, 0) - points.x
    step = points.eps ** (1 / 3)
    coarse, fine = (
        (points.regrets(points.x + h * direction) - points.regrets(points.x - h * direction)) / (2 * h)
        for h in (4 * step, step)
    )
    exact = -layout.total(points.field * direction)
    noise = (
        _DISAGREEMENTS * (coarse - fine).abs()
        + _ROUNDINGS * step**2 * points.utilities.abs()
        + points.tolerance.gains / step
    )
    wrong = feasible & ((fine - exact).abs() > _SLOPE_ERROR * (exact.abs() + fine.abs()) + noise)
    if wrong.any():
        yield "gradients", True, (
            f"autograd disagrees with finite differences for {_players(game, wrong)}. Part of the utility is "
            "detached, or it is not smooth."
        )  # fmt: skip


def _custom_functions(game: LoweredGame, points: Profile, usable: Tensor) -> Iterator[_Finding]:
    culprits = game.source.custom_functions()
    if not culprits:
        return
    with torch.enable_grad():
        priced = lagrangian(game.weighted(None), points.a, torch.ones_like(points.values), usable)
        differentiable = priced.exact_order(1) and not priced.meets_once_differentiable()
    if not differentiable:
        effect = "Until then solve may refuse gradients, be slow or fail."
        yield "gradients", True, f"{autodiff.undifferentiable(culprits)} {effect}"


def _concavity(game: LoweredGame, points: Profile, usable: Tensor) -> Iterator[_Finding]:
    bounds, usable = Bounds(points, "gne"), usable.unsqueeze(-1)
    code = bounds.code
    declared = game.source.is_concave() or game.payoffs.affine
    doubtful = usable & (not game.source.is_concave())
    doubtful = doubtful if declared else doubtful & ~code.by_player(code.concave)
    bent = torch.zeros_like(doubtful)
    if doubtful.any():
        probe = UtilityProbe(bounds.deviation, bounds.box)
        bent = probe.curves_up()
        if probe.bent_in_box().any():
            bent = bent | probe.bent_in_set()[0]
        bent = doubtful & (bent if declared else bent | code.by_player(code.may_jump(~code.concave, bounds.box)))
    doubtful = bent if declared else doubtful
    if game.constraints(WIDE).region.smooth:
        code.rows(torch.ones_like(bounds.multipliers, dtype=torch.bool))
    searchable = doubtful & _are_searchable(bounds) if doubtful.any() else doubtful
    if code.obstacle:
        yield "proof", False, (
            f"reading the code stops at {code.obstacle}. What depends on that is only probed, so a converged solution "
            "will not be proved."
        )  # fmt: skip
    elif (unproved := doubtful & ~bent & ~searchable).any():
        yield "proof", False, (
            f"the utility of {_players(game, unproved)} may be concave, but the rules do not show it, and more than "
            f"{MOST_VARIABLES} of its variables interact. It is only probed, so a converged solution will not be "
            "proved."
        )  # fmt: skip
    convex = bent.any() and (bent & _is_convex(points)).any()
    if (local := bent if convex else bent & ~searchable).any():
        advice = "It is convex, as a cost would be. Players maximise: check the sign."
        if not convex:
            advice = "So only local equilibria can be found: pass local=True to solve."
        yield "concavity", True, (
            f"the utility of {_players(game, local)} is not concave in their own action"
            f"{_where(local.any(0).any(-1))}. {advice}"
        )  # fmt: skip
    elif bent.any():
        yield "concavity", False, (
            f"the utility of {_players(game, bent)} is not concave in their own action"
            f"{_where(bent.any(0).any(-1))}. Branch and bound can still prove an equilibrium, but there may be none."
        )  # fmt: skip


def _are_searchable(bounds: Bounds) -> Tensor:
    """The players whose doubtful variables all lie in small groups."""
    points = bounds.profile
    nothing = torch.zeros_like(points.utilities)
    found = global_responses(bounds.code, bounds.multipliers, points.finite, nothing, ROUGH, glance=True)
    return nothing > 0 if found is None else found.covered


def _row_concavity(game: LoweredGame, points: Profile, usable: Tensor) -> Iterator[_Finding]:
    bounds = Bounds(points, "gne" if game.is_general else "ve")
    deviation = bounds.deviation
    slack = points.eps**0.5 * deviation.region.values(deviation.origin).abs().sum(-1) + points.eps**0.75
    numbers = torch.arange(deviation.region.count, device=game.device)
    for group in range(min(len(numbers), _ROW_GROUPS)) if deviation.region.smooth else ():
        y = torch.zeros_like(bounds.multipliers) + (numbers % _ROW_GROUPS == group)
        if (
            deviation.any(rows_are_bent(deviation.region, deviation.origin, y, bounds.box, slack, points.eps)) & usable
        ).any():
            which = "an Inequality's g"
            if game.source.names is not None and not game.is_general:
                which = " or ".join(rows_called(game, game.source.names, numbers % _ROW_GROUPS == group))
            effect = "so where it is active, a large game gets only local equilibria."
            yield "concavity", True, f"{which} is not concave, {effect}"
            break


def _is_convex(points: Profile) -> Tensor:
    """Whether no probe finds a bend in minus each player's utility, from any of the points."""
    game = points.game
    bounds = Bounds(Profile(game.weighted(-game.like.new_ones(game.layout.players)), points.a), "gne")
    probe = UtilityProbe(bounds.deviation, bounds.box)
    return ~(probe.curves_up() | probe.bent_in_box()).any(0)


def _monotonicity(game: LoweredGame, points: Profile, usable: Tensor) -> Iterator[_Finding]:
    move, change = points.x - points.x.unsqueeze(1), points.field - points.field.unsqueeze(1)
    slack = points.eps**0.5
    falling = ((move * change).sum(-1) < -slack * norm(move) * norm(points.field)) & usable & usable.unsqueeze(1)
    falling = falling.any(0).any(0)
    equalities = points.region.equality.any()
    if not equalities and points.layout.size <= (DENSE_SIZE if game.payoffs.structured else _DENSE_ORDER):
        matrix = finite_or_zero(game.payoffs.jacobian(points.a).full())
        free = points.region.lower < points.region.upper
        values = torch.linalg.eigvalsh((matrix + matrix.mT) * free.unsqueeze(-1) * free.unsqueeze(-2))
        falling = falling | ((values[..., 0] < -slack * matrix.abs().amax((-2, -1))) & usable).any(0)
    if falling.any():
        yield "monotonicity", False, (
            f"the game is not monotone{_where(falling)}. It may have several equilibria (see equilibria), and "
            "first-order methods may cycle. The certificate still holds."
        )  # fmt: skip
