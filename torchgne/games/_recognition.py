"""Lowers a game for `solve`. Code that does what it did in an earlier call is neither checked nor read again."""

import contextlib
from collections.abc import Callable

from torch import Tensor

from .._core import autodiff, broadcasting, transforms
from .._core.record.recording import TOO_LARGE
from .._core.stages import StageBlock
from .._core.tensors import WIDE, join
from .._lowered.facts import MOST_VARIABLES
from .._lowered.game import LoweredGame
from .._lowered.program import Program
from ..constraints._nonlinear import Ball, Nonlinear
from . import _programs, _slicing, _validation
from ._base import PseudoGame
from ._dynamic import DynamicGame
from ._lowering import lower, lower_checked
from ._programs import COPIES, Traced, Unread, code_of
from ._slopes import require_true_slopes

# Compiled methods use dense matrices, which beyond these sizes are slower than the ordinary ones.
_COMPILED_VARIABLES, _COMPILED_ROWS = 500, 2000
# The variables in all instances up to which a game is traced, and up to which it is compiled. Its record takes seconds.
_TRACED_ENTRIES, _COMPILED_ENTRIES = 2**18, 2**21


def recognised(game: PseudoGame, *, compiled: bool) -> LoweredGame | None:
    """The game with its programs, if all of its functions do what they did when they passed their checks."""
    if not game._certifiable or not (_is_compilable(game) if compiled else _is_worth_tracing(game)):
        return None
    programs = _programs.recalled(game._traced_functions(), game.dtype, compiled)
    if programs is None:
        return None
    game._assume_checked(programs)
    _slicing.check_declared_axes(game)
    _validation.check_calls(game, lambda: game._probe_profiles(4))
    lowered = lower(game, lasting=True)
    rows = _programs.recalled(_curved_rows(lowered), WIDE, compiled)
    if rows is None or not _widens(game) or lowered.constraints(WIDE).region.count > _COMPILED_ROWS:
        return None
    lowered.source.settle_groups()
    return _with_programs(lowered, programs | rows)


def lower_and_learn(game: PseudoGame, admit: Callable[[LoweredGame], None], *, compiled: bool) -> LoweredGame:
    """After all checks, with programs where they pay. A game that is to be `compiled` must have them."""
    if compiled:
        _require_compilable(game)
    lowered = lower_checked(game, lasting=True, admit=admit)
    require_true_slopes(lowered)
    if compiled:
        _learn_to_compile(lowered)
    elif _is_worth_tracing(game) and lowered.precise_dtype is WIDE:
        with contextlib.suppress(Unread, TypeError, *autodiff.REFUSALS, *broadcasting.SHAPE_ERRORS):
            _learn(lowered, compiled=False)
    return lowered


def _is_worth_tracing(game: PseudoGame) -> bool:
    """Whether its facts could lead to a closed form, and its `utilities` are all of its code."""
    size = sum(game.dims)
    if size > MOST_VARIABLES or game.batch_shape.numel() * size > _TRACED_ENTRIES or not game._like.is_cpu:
        return False
    if game._is_built_in() or game._deviates_at_once() or isinstance(game, DynamicGame) or transforms.active():
        return False
    return not any(isinstance(constraint, (Nonlinear, Ball)) for constraint in game._all_constraints())


def _widens(game: PseudoGame) -> bool:
    """Whether its nonlinear constraints run in float64."""
    forms = (game._form_of(each) for each in game._all_constraints() if isinstance(each, Nonlinear))
    return game.dtype is WIDE or all(form and form.widens for form in forms)


def _learn(lowered: LoweredGame, *, compiled: bool) -> None:
    game = lowered.source.game
    programs = _programs.learned(game._traced_functions(), game.dtype, compiled)
    _with_programs(lowered, programs | _programs.learned(_curved_rows(lowered), WIDE, compiled))


def _with_programs(lowered: LoweredGame, programs: dict[str, Program]) -> LoweredGame:
    lowered.source.adopt(programs, lowered.constraints(WIDE).region)
    return lowered


def _curved_rows(game: LoweredGame) -> dict[str, Traced]:
    """All rows that are neither linear nor given stage by stage, as one function."""
    blocks = game.constraints(WIDE).region.blocks
    curved = [
        block for block in blocks if not (block.is_linear or (game.payoffs.dynamic and isinstance(block, StageBlock)))
    ]
    if not curved:
        return {}

    def values(x: Tensor) -> Tensor:
        return join([block.values(x) for block in curved], x)

    code = tuple(code_of(each.g) for each in game.source.game._all_constraints() if isinstance(each, Nonlinear))
    counts = tuple(block.count for block in curved)
    return {"constraints": Traced(values, [(COPIES, *game.batch_shape, game.layout.size)], (code, counts))}


def _is_compilable(game: PseudoGame) -> bool:
    size = sum(game.dims)
    return (
        game._like.is_cpu and size <= _COMPILED_VARIABLES and 0 < game.batch_shape.numel() * size <= _COMPILED_ENTRIES
    )


def _require_compilable(game: PseudoGame) -> None:
    if not _is_compilable(game):
        raise ValueError(
            f"game cannot be compiled. It must be on the CPU, with at most {_COMPILED_VARIABLES} variables, and from "
            f"1 to {_COMPILED_ENTRIES:,} in all instances. It is on {game.device}, with {sum(game.dims):,} variables "
            f"and the batch shape {tuple(game.batch_shape)}. Use tg.solve."
        )


def _learn_to_compile(lowered: LoweredGame) -> None:
    count = lowered.constraints(WIDE).region.count
    if count > _COMPILED_ROWS:
        raise ValueError(f"game has {count:,} rows, but at most {_COMPILED_ROWS:,} can be compiled. Use tg.solve.")
    if lowered.precise_dtype is not WIDE:
        raise ValueError(
            "game cannot be compiled, as its float32 code fails in float64, or gives other values there. Write it in "
            "float64, or use tg.solve."
        )
    try:
        _learn(lowered, compiled=True)
    except Unread as unread:
        cause = "its graph is too large" if unread.cause == TOO_LARGE else f"it uses {unread.cause}"
        raise ValueError(
            f"{unread.name} cannot be compiled, as {cause}. Write it otherwise, or use tg.solve."
        ) from None
