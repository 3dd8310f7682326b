"""Gradient play: each player follows the gradient of their own utility."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.tensors import check_count
from ..games import ModuleGame, PseudoGame
from . import _groups
from ._averaging import Averaging
from ._base import Params, Projection, State, StepSize
from ._moves import Moves
from ._torch_moves import Base


class GradientPlay(Averaging):
    """What the three kinds share."""

    _solves_general_games = True

    def __init__(
        self,
        params: Params,
        game: PseudoGame,
        lr: StepSize = None,
        *,
        base: Base | None = None,
        geometry: str = "euclidean",
        multiplier_lr: float | None = None,
        max_grad_norm: float | None = None,
        primal_dual: bool | None = None,
        projection: Projection | None = None,
    ) -> None:
        super().__init__(params, game, lr, projection, base, geometry, multiplier_lr, max_grad_norm)
        self._choose_multipliers(primal_dual, by_default=True)

    def next_profile(self, profile: Tensor, state: State, options: dict[str, Any]) -> Tensor:
        moves = self._moves(self._space(state), state)
        profile = self._keep(self._next_point(self._point(profile, state), moves, state), state)
        self._include(state, profile)
        return profile

    def _next_point(self, z: Tensor, moves: Moves, state: State) -> Tensor:
        raise NotImplementedError

    def _direction(self, z: Tensor, moves: Moves, state: State) -> Tensor:
        state["evaluations"] = state["evaluations"] + 1
        return moves.space.operator(z, self._lowered.payoffs.field(moves.space.profile(z)))


class Simultaneous(GradientPlay):
    """All players take a gradient step at once. With F their own cost gradients and P the projection::

        a = P[a - lr F(a)]

    It converges where F is strongly monotone and `lr` is small, and may spiral outwards in a zero-sum game.
    """

    def _next_point(self, z: Tensor, moves: Moves, state: State) -> Tensor:
        return moves(z, self._direction(z, moves, state), z)


class Optimistic(GradientPlay):
    """Each move is corrected by how much it differs from the last. The first is a plain step::

        a = P[a - lr (2 F(a) - F(a before))]

    It converges where F is monotone, for one gradient a step. With a `base`, its moves take the place of `-lr F`.
    With Adam that is optimistic Adam (Daskalakis et al. 2018).
    """

    def _next_point(self, z: Tensor, moves: Moves, state: State) -> Tensor:
        target = moves.target(z, self._direction(z, moves, state))
        move = target - z
        last, state["move"] = state.get("move", move), move
        return moves.space.land(z, target + (move - last), z)


class Alternating(GradientPlay):
    """The players take their gradient steps in turn, and each sees the moves before theirs.

    Multipliers move last, once in each step.

    Args:
        steps: how many moves each player makes in their turn: one number for all, or one per player. A parameter
            group may give its own number.
    """

    _moves_players_in_turn = True

    def __init__(
        self,
        params: Params,
        game: PseudoGame,
        lr: StepSize = None,
        *,
        steps: int | Sequence[int] = 1,
        base: Base | None = None,
        geometry: str = "euclidean",
        multiplier_lr: float | None = None,
        max_grad_norm: float | None = None,
        primal_dual: bool | None = None,
        projection: Projection | None = None,
    ) -> None:
        super().__init__(
            params, game, lr, base=base, geometry=geometry, multiplier_lr=multiplier_lr, max_grad_norm=max_grad_norm,
            primal_dual=primal_dual, projection=projection,
        )  # fmt: skip
        counts = list(steps) if isinstance(steps, Sequence) else [steps] * len(game.dims)
        if len(counts) != len(game.dims):
            raise ValueError(f"steps must have one count for each of the {len(game.dims)} players, got {len(counts)}")
        for player, groups in enumerate(_groups.by_player(self.param_groups, game)):
            if not _groups.alike(groups, ["steps"]):
                raise ValueError("steps is a player's, so all groups with weights of one player must agree on it")
            counts[player] = groups[0].get("steps", counts[player])
        for options in (self.defaults, *self.param_groups):
            options["steps"] = tuple(check_count(count, "each entry of steps") for count in counts)

    def _next_point(self, z: Tensor, moves: Moves, state: State) -> Tensor:
        space, payoffs, counts = moves.space, self._lowered.payoffs, self.param_groups[0]["steps"]
        game = self.game
        owned = (
            game._weights_by_player()
            if isinstance(game, ModuleGame)
            else [range(player, player + 1) for player in range(len(counts))]
        )
        for player, count in enumerate(counts):
            for _ in range(count):
                x = space.profile(z)
                # The gradient mapping weighs the players' slopes against each other.
                slope = payoffs.field(x) if moves.mapping else payoffs.player_field(x, player)
                target = moves.target(z, space.operator(z, slope), player, owned[player])
                z = space.land(z, space.joined(space.profile(target), space.multipliers(z)), z)
        state["evaluations"] = state["evaluations"] + sum(counts)
        if space.coupling is None:
            return z
        x = space.profile(z)
        return torch.cat([x, space.coupling.signed(space.multipliers(z) - moves.multiplier_rate * space.rows(x))], -1)
