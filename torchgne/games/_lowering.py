"""Lowers a game: the one place outside its class that looks inside it."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._core import autodiff, comparisons, cost_jacobians, deviations, graphs, transforms
from .._core.arrays import flat
from .._core.backends.choice import DENSE_SIZE
from .._core.caching import cached_property
from .._core.jacobians import Jacobian, PlayerMatrices
from .._core.region import Region
from .._core.selection import Selection
from .._core.sparsity import Guesses, guesses_of
from .._core.tensors import WIDE, as_point, common_batch, join
from .._lowered.constraints import ConstraintSet
from .._lowered.game import LoweredGame
from .._lowered.payoffs import Affine, Payoffs
from .._lowered.program import Program
from . import _slicing, _subclasses, _validation
from ._base import PseudoGame

# Most checks want no more probes than this, and making them takes as long as an evaluation.
_KEPT_PROBES = 2
_CHECKED: weakref.WeakSet[PseudoGame] = weakref.WeakSet()


def require_game(game: Any) -> None:
    if not isinstance(game, PseudoGame):
        raise TypeError(f"game must be a PseudoGame, got {type(game).__name__}")
    if game.dtype not in (torch.float32, torch.float64):
        raise ValueError(
            f"game is in {game.dtype}, which is too coarse to tell an equilibrium from a point near one. Keep it "
            "in torch.float32 or torch.float64, and leave it out of .half() and .bfloat16()."
        )


def lower_plain(game: PseudoGame) -> LoweredGame | None:
    """`lower`, for a game that has closed forms, no code that needs checking, and nothing to differentiate."""
    if type(game)._affine_field is PseudoGame._affine_field or not _validation.is_plain(game):
        return None
    source = _Source(game, True)
    lowered = LoweredGame(source, source.payoffs(source.frozen), game.batch_shape, game._like, widens=True)
    trainable = torch.is_grad_enabled() and (source.holds_trainable_data() or lowered.has_trainable_rows())
    return None if trainable else lowered


def lower(game: PseudoGame, *, lasting: bool = False) -> LoweredGame:
    """The game as it is now. If `lasting`, it will serve many steps, and so builds constant matrices ahead."""
    require_game(game)
    return _lowered(game, lasting, None)


def _lowered(game: PseudoGame, lasting: bool, probes: Tensor | None) -> LoweredGame:
    source = _Source(game, lasting, probes)
    return LoweredGame(source, source.payoffs(source.frozen), game.batch_shape, game._like, game._widens)


def lower_checked(
    game: PseudoGame, *, lasting: bool = False, admit: Callable[[LoweredGame], None] | None = None
) -> LoweredGame:
    """`lower`, after refusing user code that would give wrong answers.

    `admit` may refuse the game before its deviations are first evaluated, which for a huge one could take hours.
    """
    require_game(game)
    # Compiled code would be compiled anew for the shape of each probe.
    with transforms.uncompiled():
        lowered = _lowered(game, lasting, _validation.validate(game))
        lowered.source.settle_groups()
        if admit is not None:
            admit(lowered)
        _validation.check_derivatives(lowered)
    return lowered


def lower_checked_once(game: PseudoGame) -> LoweredGame:
    """For calls in a training loop. As an optimizer does, they check a game when they first meet it."""
    if game in _CHECKED:
        return lower(game)
    lowered = lower_checked(game)
    if not lowered.certifiable:
        game._warns_of_hidden_slopes(lowered.probes(1))
    _CHECKED.add(game)
    return lowered


def _holds_trainable(module: nn.Module) -> bool:
    held = (*module._buffers.values(), *module._parameters.values(), *vars(module).values())
    return any(isinstance(data, Tensor) and data.requires_grad for data in held)


class _GamePayoffs(Payoffs):
    """The game's own functions, and its closed forms where it has them."""

    def __init__(self, game: PseudoGame, guesses: Guesses) -> None:
        super().__init__(game._player_layout, game._evaluation_overhead(), game._deviates_at_once(), guesses)
        self.game, self.affine, self.structured = game, game._affine, game._structured
        self.operator = game._is_operator()

    def values(self, a: Tensor) -> Tensor:
        return self.game._utility_values(a)

    def deviations(self, a: Tensor, b: Tensor) -> Tensor:
        if self.guesses.groups is None:
            return self.game._deviation_values(a, b)
        return deviations.deviated(lambda z: self.values(z).unsqueeze(-1), self.layout, self.guesses, a, b)[..., 0]

    def field(self, a: Tensor) -> Tensor:
        known = self.game._cost_field(a)
        return super().field(a) if known is None else known

    def regret_gradients(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        return self.game._regret_gradients(a, b) or super().regret_gradients(a, b)

    def jacobian(self, a: Tensor) -> Jacobian:
        return self.game._cost_jacobian(a) or super().jacobian(a)

    def linearization(self, a: Tensor) -> tuple[Tensor, Tensor]:
        if self.structured or self.operator:
            return super().linearization(a)
        return cost_jacobians.with_field(self.values, self.layout, a, self.evaluation_cost)

    def own_hessians(self, a: Tensor, b: Tensor) -> PlayerMatrices:
        return self.game._own_hessians(a, b) or super().own_hessians(a, b)

    def affine_field(self) -> tuple[Tensor, Tensor] | None:
        return None if "utilities" in vars(self.game) else self.game._affine_field()

    def tables(self) -> Tensor | None:
        return None if "utilities" in vars(self.game) else self.game._tables()


class _Source:
    def __init__(self, game: PseudoGame, lasting: bool, probes: Tensor | None = None) -> None:
        self.game, self.frozen, self._lasting = game, game._frozen(), lasting
        self.built_in, self.certifiable = game._is_built_in(), game._certifiable
        self.smooth = game._is_smooth()
        self.programs: dict[str, Program] = {}
        self.names = game._model_names()
        self._probes = None if probes is None else probes[:_KEPT_PROBES].clone()
        # A small game makes no guesses, and so its steps compile without a look at the registry.
        size = game._player_layout.size
        self._guesses = guesses_of(game, (size,), game.device) if size > DENSE_SIZE else Guesses()

    def payoffs(self, game: PseudoGame) -> Payoffs:
        payoffs = game._closed_payoffs(self._guesses) or _GamePayoffs(game, self._guesses)
        if not (payoffs.affine and self._lasting):
            return payoffs
        return Affine(payoffs, game._like, game.batch_shape)

    def constraints(self, dtype: torch.dtype) -> ConstraintSet:
        return self.frozen._constraint_set(dtype)

    def probes(self, count: int) -> Tensor:
        if count > _KEPT_PROBES:
            return self.game._probe_profiles(count)
        if self._probes is None:
            self._probes = self.game._probe_profiles(_KEPT_PROBES)
        return self._probes[:count].clone()

    def is_general(self) -> bool:
        return self.game.is_general

    def holds_trainable_data(self) -> bool:
        """Whether a tensor of the game's own, outside its constraints, requires a gradient."""
        return _holds_trainable(self.game)

    def reads_trainable_data(self) -> bool:
        if any(program.trace.differentiable for program in self.programs.values()):
            return True
        if "dynamics" in self.programs and self.game.x0.requires_grad:
            return True
        listed = self.game._declared_constraints()
        # Compiling them once more tells, but takes longer. A user's hooks may read any tensor.
        suspect = any(
            _holds_trainable(each) or each._runs_users_code or not _subclasses.is_unchanged(each) for each in listed
        )
        return suspect and (self.constraints(WIDE).has_trainable_rows() or any(map(_holds_trainable, listed)))

    def is_concave(self) -> bool:
        return self._is_concave

    @cached_property
    def _is_concave(self) -> bool:
        program = self.programs.get("utilities")
        if program and program.is_concave(*(flat(side, 1, side.shape[:-1]) for side in self._bounds)):
            return True
        return self.game._is_concave()

    def adopt(self, programs: dict[str, Program], region: Region) -> None:
        self.programs = programs
        self._bounds = region.lower, region.upper
        if "utilities" in programs:
            self.smooth = self.smooth or programs["utilities"].template.is_smooth

    def custom_functions(self) -> list[str]:
        # A trace is lost in one, but does not see deviation_utilities.
        return [] if self.programs and not self.game._deviates_at_once() else self._custom_functions

    @cached_property
    def _custom_functions(self) -> list[str]:
        game = self.frozen

        def outputs(a: Tensor) -> Tensor:
            found = [] if self.built_in else [game._utility_values(a)]
            found += [game._deviation_values(a, a)] if found and game._deviates_at_once() else []
            return join(found + [block.values(a) for block in smooth], a)

        with autodiff.no_graph():
            smooth = self.constraints(game.dtype).region.smooth
            has_code = self.certifiable and (smooth or not self.built_in)
            return graphs.custom_functions(outputs, self.probes(1)[0]) if has_code else []

    def compares(self) -> bool:
        program = self.programs.get("utilities")
        return (program is None or program.template.has_switches) and self._compares

    @cached_property
    def _compares(self) -> bool:
        return not self.built_in and comparisons.margins(self.frozen._utility_values, self.probes(1)[0])[1].numel() > 0

    def warns_of_hidden_slopes(self, a: Tensor) -> bool:
        return self.game._warns_of_hidden_slopes(a)

    def suggested_start(self) -> tuple[Tensor, Tensor | None] | None:
        found = self.game.suggested_start()
        if found is None:
            return None
        if not (isinstance(found, (tuple, list)) and len(found) == 2):
            raise TypeError(
                f"suggested_start must return None or a pair (profile, multipliers), got {type(found).__name__}"
            )
        prices = None if found[1] is None else torch.atleast_1d(torch.as_tensor(found[1]))
        return self.game._as_profile(found[0], "the profile of suggested_start").expand(
            *self.game.batch_shape, -1
        ), prices

    def equivalent_solution(self) -> tuple[Tensor, Tensor] | None:
        return self.game._equivalent_solution()

    def suggested_response(self, a: Tensor, kind: str) -> Tensor | None:
        found = self.game.suggested_response(a.clone(), kind)
        if found is None:
            return None
        found = as_point(found, "the result of suggested_response", a.shape[-1], a).detach()
        if common_batch({"suggested_response": found.shape, "the profile": a.shape}) != a.shape:
            raise ValueError(f"suggested_response must return shape {tuple(a.shape)}, got {tuple(found.shape)}")
        return found.expand_as(a)

    def unique_outcomes(self, a: Tensor) -> Tensor | None:
        return self.game.unique_outcomes(a)

    def jacobian_size(self) -> tuple[int, bool] | None:
        return self.frozen._jacobian_size()

    def settle_groups(self) -> None:
        game = self.game
        if game._player_layout.players < deviations.MANY:
            return
        at_once = game._deviates_at_once() or self.frozen._closed_payoffs(self._guesses)
        if self.certifiable and game.device.type != "meta" and not at_once:
            with autodiff.no_graph():
                deviations.settle_groups(
                    lambda a: game._utility_values(a).unsqueeze(-1),
                    game._player_layout,
                    self._guesses,
                    lambda: self.probes(1)[0],
                )

    def sliced(self, selection: Selection, guess: bool) -> Payoffs | None:
        # A guess is confirmed by utilities, and an operator's do not show all of it.
        copy = None if self.game._is_operator() else _slicing.sliced(self.game, selection.take, guess=guess)
        if copy is None:
            return None
        copy.batch_shape = selection.index.shape
        return self.payoffs(copy._frozen())

    def require_unmixed(
        self, a: Tensor, claimed: Tensor, beside: Tensor | None = None, *, utilities: bool = True
    ) -> None:
        _validation.require_unmixed(self.game, a, claimed, beside, self.probes, utilities)
