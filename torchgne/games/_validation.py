"""Refuses user code that would give wrong answers."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._core import autodiff, broadcasting
from .._core.record.graph import Kind
from .._core.record.recording import Lost, Recorder, room_for
from .._core.tensors import finite_or_zero, fixed_uniform, select
from .._core.tolerances import CHAINED_ROUNDINGS
from .._lowered.game import LoweredGame
from .._lowered.names import Names, player_called
from .._lowered.payoffs import Payoffs
from ..constraints import Constraint
from ..constraints._nonlinear import Equality, Nonlinear
from . import _slicing
from ._arguments import takes_one_argument
from ._base import PseudoGame

_VALIDATING: ContextVar[tuple[int, ...]] = ContextVar("validating", default=())
# The share of the way between two probes that a trial deviation goes.
_NEAR = 0.1


def validate(game: PseudoGame) -> Tensor | None:
    """Checks how the game's functions treat batches, and learns whether they run in float64. Returns its probes."""
    # A game of modules cannot be evaluated before its first minibatch.
    if game.device.type == "meta" or not game._certifiable:
        return None
    probes = functools.cache(game._probe_profiles)
    with autodiff.no_graph(), _not_reentered(game):
        _slicing.check_declared_axes(game)
        forms = game._inspect_constraints(game._all_constraints())
        game._widens = game._inspect_functions(probes) and all(form.widens for form in forms)
        check_calls(game, lambda: game._probe_profiles(4))
    return probes() if probes.cache_info().currsize else None


@contextlib.contextmanager
def _not_reentered(game: PseudoGame) -> Iterator[None]:
    if id(game) in _VALIDATING.get():
        raise TypeError(
            f"{type(game).__name__} is solved inside its own forward(a) or utilities(a), which must give the "
            "players' utilities. Call solve from another method, or use an EquilibriumLayer."
        )
    token = _VALIDATING.set((*_VALIDATING.get(), id(game)))
    try:
        yield
    finally:
        _VALIDATING.reset(token)


def _is_wrapped(module: nn.Module) -> bool:
    hooked = bool(module._forward_hooks or module._forward_pre_hooks)
    return hooked or "forward" in vars(module) or type(module).__call__ is not nn.Module.__call__


def is_plain(game: PseudoGame) -> bool:
    """Whether the game runs none of the user's code, apart from the hooks of linear constraints."""
    if not game._is_built_in() or "event_ndims" in vars(game) or _is_wrapped(game):
        return False
    return all(type(each).forward is Constraint.forward and not _is_wrapped(each) for each in game._all_constraints())


def _differ(first: Callable[[Tensor], Tensor], second: Callable[[Tensor], Tensor], points: Tensor) -> bool:
    return not all(broadcasting.agree(first(point), second(point)) for point in points)


def check_calls(game: PseudoGame, points: Callable[[], Tensor]) -> None:
    """Calling the game or a constraint must give what the solvers use, whatever hooks or overrides it has."""
    calls = type(game).forward, type(game).__call__
    if _is_wrapped(game) and all(map(takes_one_argument, calls)) and _differ(game, game._utility_values, points()):
        raise ValueError(
            "game(a) differs from game.utilities(a), as a hook or a replaced forward or __call__ changes it. Solvers "
            "use none of these: put the change in a subclass's utilities or forward."
        )
    for index, constraint in enumerate(game._declared_constraints()):
        plain: Any = next((kind for kind in (Equality, Nonlinear) if isinstance(constraint, kind)), Constraint).forward
        if _is_wrapped(constraint) or type(constraint).forward is not plain:
            dims = {"dims": game.dims} if "dims" in inspect.signature(constraint.forward).parameters else {}
            if _differ(partial(constraint, **dims), partial(plain, constraint, **dims), points()):
                raise ValueError(
                    f"constraints[{index}] ({type(constraint).__name__}) has a forward or a hook that changes its "
                    "values, which solvers do not call. Write it as Inequality(g)."
                )


def check_derivatives(game: LoweredGame) -> None:
    """Deviations must agree with `utilities`, and a utility that moves must have a gradient."""
    exempt = game.source.built_in or game.unweighted.dynamic or game.unweighted.operator
    if game.device.type != "meta" and game.certifiable and not exempt:
        with autodiff.no_graph():
            _check_derivatives(game.payoffs, game.source.names, *game.probes(2))


def _check_derivatives(payoffs: Payoffs, names: Names | None, a: Tensor, b: Tensor) -> None:
    layout = payoffs.layout
    near = a.lerp(b, _NEAR)
    stay, deviate = payoffs.deviations(a.expand(2, *a.shape), torch.stack([a, near]))
    for player in {0, layout.players - 1}:
        direct = payoffs.values(torch.where(layout.owner == player, near, a))
        if not broadcasting.agree(direct, torch.where(layout.members((player,)), deviate, direct)):
            raise ValueError(
                f"deviation_utilities disagrees with utilities for player {player}. (In an AggregativeGame or a "
                "NetworkGame, a player's utility may depend only on their own action and the aggregate, or their "
                "neighbours' sum.)"
            )
    rounding = CHAINED_ROUNDINGS * torch.finfo(a.dtype).eps * stay.abs().amax(-1, keepdim=True)
    suspect = (deviate - stay).abs() > rounding
    try:
        for point in (a, near):
            suspect = suspect & (layout.total(payoffs.field(point).abs()) == 0)
            if not suspect.any():
                return
    except RuntimeError as error:
        if "requires grad" not in str(error):
            raise
        raise broadcasting.detached_error("utilities") from error
    if not _is_read_whole(payoffs, a):
        raise broadcasting.detached_error(
            f"utilities (of player {player_called(names, int(suspect.nonzero()[0, -1]))})"
        )


def _is_read_whole(payoffs: Payoffs, a: Tensor) -> bool:
    """Then nothing is detached, and a utility that moves without a slope is made of steps."""
    recorder = Recorder(a, room_for(a))
    try:
        recorder.record(payoffs.values)
    except Lost:
        return False
    return not any(recorder.graph.of_kind(Kind.UNKNOWN))


def require_unmixed(
    game: PseudoGame,
    a: Tensor,
    claimed: Tensor,
    beside: Tensor | None,
    probes: Callable[[int], Tensor],
    utilities: bool,
) -> None:
    """The checks of `validate` once more, at the profiles `a` of the `claimed` instances."""
    check_calls(game, lambda: finite_or_zero(a).unsqueeze(0))

    @functools.cache
    def points() -> Tensor:
        probe = probes(1)[0].expand_as(a)
        here, other = select(claimed, a, probe), probe if beside is None else select(claimed, beside, probe)
        return torch.stack([here, other, here.lerp(other, 0.2 + 0.6 * fixed_uniform(a.shape[-1:], a, seed=13))])

    for constraint in game._all_constraints():
        if not isinstance(constraint, Nonlinear):
            continue
        if fault := broadcasting.mixing_fault(partial(constraint._values, form=game._form_of(constraint)), points()):
            raise ValueError(
                f"an {constraint._kind}'s {constraint._letter} cannot be used at the profile in question: {fault}"
            )
    if utilities:
        game._require_unmixed(points)
