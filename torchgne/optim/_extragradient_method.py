"""The extragradient iteration that `EDA` and `Extragradient` share, plain and adaptive."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.ascent import FARTHEST_MOVE, first_step
from .._core.tensors import nan_to_inf, norm, select
from ._averaging import Averaging
from ._base import State
from ._moves import Moves
from ._space import Space

_TRIALS = 30
# Steps between looks at whether to restart.
_RESTART_CHECK = 20
# Shares of the local inverse Lipschitz constant: the longest step that is accepted, and the one proposed next.
_ACCEPTED, _PROPOSED = 0.95, 0.7
# The least share to which one trial cuts the step, and the roundings in which a move is lost.
_DEEPEST_CUT, _STILL = 0.01, 8
# PDLP restarts once the residual has fallen to this share, or after this share of all steps.
_SUFFICIENT_DECAY, _LONG_ENOUGH = 0.2, 0.36


@dataclass
class Dynamics:
    """A variational inequality in z, which holds `sides` points of the space one after another."""

    space: Space
    sides: int
    slopes: Callable[[Tensor], Tensor]

    def _on_sides(self, function: Callable[..., Tensor], *given: Tensor | None) -> Tensor:
        return self._merged(function(*(None if z is None else self._apart(z) for z in given)))

    def _apart(self, z: Tensor) -> Tensor:
        return z if self.sides == 1 else z.unflatten(-1, (self.sides, -1)).movedim(-2, 0)

    def _merged(self, points: Tensor) -> Tensor:
        return points if self.sides == 1 else points.movedim(0, -2).flatten(-2)

    def at_points(self, points: Tensor) -> Tensor:
        return self.space.operator(points, self.slopes(self.space.profile(points)))

    def operator(self, z: Tensor) -> Tensor:
        return self._on_sides(self.at_points, z)

    def project(self, z: Tensor) -> Tensor:
        return self._on_sides(self.space.project, z, None)

    def land(self, z: Tensor, target: Tensor, near: Tensor) -> Tensor:
        return self._on_sides(self.space.land, z, target, near)

    def lengths(self, z: Tensor, other: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """Those of `other - z`, and of a `change` of the operator."""
        move, pull = self.space.local_norms(*map(self._apart, (z, other, change)))
        return norm(self._merged(move)), norm(self._merged(pull))

    def given_step(self, z: Tensor, moves: Moves) -> tuple[Tensor, Tensor]:
        """The half iterate's profile, and the next z."""
        points = self._apart(z)
        half = moves(points, self.at_points(points), points)
        reached = moves(points, self.at_points(half), half)
        return self.space.profile(half if self.sides == 1 else half[0]), self._merged(reached)


class ExtragradientMethod(Averaging):
    """z is the profile followed by `state["extra"]`. The average is over the half iterates."""

    _adapts = True

    def _dynamics(self, space: Space) -> Dynamics:
        raise NotImplementedError

    def initialize_state(self, profile: Tensor, state: State) -> None:
        super().initialize_state(profile, state)
        if self._options()["adaptive"]:
            # A restart needs the average of all of z.
            state["average"] = torch.cat([profile, state["extra"]], -1)
            state["age"] = state["since_restart"] = torch.zeros_like(state["evaluations"])
            state["restart_residual"] = torch.full_like(state["weight"], torch.inf)

    def next_profile(self, profile: Tensor, state: State, options: dict[str, Any]) -> Tensor:
        dynamics, z = self._dynamics(self._space(state)), self._point(profile, state)
        if options["adaptive"]:
            z = self._adaptive_step(dynamics, z, state, options["lr"])
        else:
            half, z = dynamics.given_step(z, self._moves(dynamics.space, state, range(dynamics.sides)))
            self._include(state, half)
            state["evaluations"] = state["evaluations"] + 2
        return self._keep(z, state)

    def _adaptive_step(self, dynamics: Dynamics, z: Tensor, state: State, lr: float) -> Tensor:
        moving = self._moving(z)
        if "lr_scale" not in state:
            z = dynamics.project(z)
        z, field = self._defined_point(dynamics, z, moving)
        scale = state["lr_scale"] if "lr_scale" in state else first_step(z, field)
        pending = moving & field.isfinite().all(-1)
        half, result, taken = z, z, torch.zeros_like(scale)
        evaluations = state["evaluations"] + 1
        for _ in range(_TRIALS):
            if not pending.any():
                break
            step = (lr * scale).unsqueeze(-1)
            trial = dynamics.land(z, select(pending, z - step * field, z), z)
            pull = dynamics.operator(trial)
            evaluations = evaluations + pending
            distance, change = dynamics.lengths(z, trial, pull - field)
            change = nan_to_inf(change)
            # The local inverse Lipschitz constant. A move lost in rounding says nothing about it.
            limit, still = distance / change, distance <= _STILL * torch.finfo(z.dtype).eps * norm(z)
            good = pending & change.isfinite() & (still | (lr * scale <= _ACCEPTED * limit))
            if good.any():
                reached = dynamics.land(z, select(good, z - step * pull, trial), trial)
                half, result = select(good, trial, half), select(good, reached, result)
                taken = torch.where(good, step[..., 0], taken)
            # Projecting a very distant point would lose digits.
            furthest = FARTHEST_MOVE * norm(z).clamp_min(1) / norm(field)
            proposed = torch.where(change.isfinite(), (_PROPOSED * limit / max(lr, 1)).minimum(furthest), 0)
            scale = torch.where(pending & ~(good & still), proposed.clamp(_DEEPEST_CUT * scale, 2 * scale), scale)
            pending = pending & ~good
        state.update(
            lr_scale=scale,
            evaluations=evaluations,
            age=state["age"] + 1,
            since_restart=state["since_restart"] + 1,
        )
        self._include(state, half, taken)
        due = moving & (state["since_restart"] % _RESTART_CHECK == 0)
        # With a new minibatch at every step, residuals of different steps cannot be compared.
        return self._restart(dynamics, result, state, due) if self._lowered.certifiable and due.any() else result

    def _defined_point(self, dynamics: Dynamics, z: Tensor, moving: Tensor) -> tuple[Tensor, Tensor]:
        """`z` and its field. On a bound where the field is undefined, as log x has, `z` first moves inward."""
        field = dynamics.operator(z)
        undefined = moving & ~field.isfinite().all(-1)
        if not undefined.any():
            return z, field
        size = sum(self.game.dims)
        profile = self._inward(z[..., :size])
        z = select(undefined, torch.cat([profile, self._extra(profile, self._own_state)], -1), z)
        return z, dynamics.operator(z)

    def _restart(self, dynamics: Dynamics, z: Tensor, state: State, due: Tensor) -> Tensor:
        """Restarts from the better of average and last iterate, by the rule of PDLP (Applegate et al. 2021)."""
        step = state["lr_scale"].unsqueeze(-1)

        def residual_at(point: Tensor) -> Tensor:
            field = dynamics.operator(point)
            return nan_to_inf(
                dynamics.lengths(point, dynamics.land(point, point - step * field, z), field)[0] / step[..., 0]
            )

        last, mean = residual_at(z), residual_at(state["average"])
        residual = last.minimum(mean)
        long_enough = state["since_restart"] >= _LONG_ENOUGH * state["age"]
        restart = due & ((residual <= _SUFFICIENT_DECAY * state["restart_residual"]) | long_enough)
        z = select(restart & (mean < last), state["average"], z)
        state.update(
            evaluations=state["evaluations"] + 2 * due,
            average=select(restart, z, state["average"]),
            weight=state["weight"].masked_fill(restart, 0),
            since_restart=state["since_restart"].masked_fill(restart, 0),
            restart_residual=torch.where(restart, residual, state["restart_residual"]),
        )
        return z
