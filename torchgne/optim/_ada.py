"""Augmented descent-ascent on regularised exploitability."""

import numbers
from typing import Any

import torch
from torch import Tensor

from .._core import autodiff
from .._core.ascent import (
    FARTHEST_MOVE,
    STEP_FACTOR,
    STEP_RANGE,
    Ascended,
    ascend,
    first_step,
    spectral_step,
)
from .._core.tensors import check_count, check_positive, norm, select
from .._core.tolerances import ARMIJO
from .._lowered.projecting import Projector
from ..games import PseudoGame
from ._base import Params, Projection, State, StepSize
from ._first_order import FirstOrder
from ._groups import alike
from ._moves import Rate
from ._space import Space
from ._torch_moves import Base

# The non-monotone rule compares with the largest of this many values.
_MEMORY = 10
_BACKTRACKS = 8
_INNER_ACCURACY = 1e-3
# The roundings in a sum of utilities.
_ROUNDINGS = 8


class ADA(FirstOrder):
    """Augmented descent-ascent (Goktas and Greenwald 2022, Algorithm 2, with the inner sign corrected).

    From `b = a`, with P the projection and `c = reg`::

        a = P[a - lr (grad_a psi(a, b) - c (a - b))]
        b = 0 unless warm_start;  then inner_steps times:  b = P[b + inner_lr (grad_b psi(a, b) + c (a - b))]

    It descends the regularised exploitability to a stationary point, which need not be an equilibrium.
    With `lr=None` it takes Barzilai-Borwein steps under a non-monotone Armijo rule. A `base` is built twice, for a
    and for b. Under `output_constraints`, each of the two has multipliers of its own.

    Args:
        reg: the weight c of the regulariser, at least 0.
        warm_start: whether b goes on from the last step.
        inner_lr: by default `lr`, or each group's own. A scheduler scales it only with a `base`, or where the
            groups differ. If there is no rate at all, the inner steps adapt and end on a residual.
        inner_steps: the number of inner steps, or their limit where they adapt.
    """

    _adapts = _moves_responses = True

    def __init__(
        self,
        params: Params,
        game: PseudoGame,
        lr: StepSize = None,
        inner_lr: StepSize = None,
        reg: float = 0.1,
        inner_steps: int = 50,
        warm_start: bool = True,
        *,
        projection: Projection | None = None,
        base: Base | None = None,
        geometry: str = "euclidean",
        multiplier_lr: float | None = None,
        max_grad_norm: float | None = None,
    ) -> None:
        super().__init__(
            params, game, lr, projection, base, geometry, multiplier_lr, max_grad_norm,
            reg=check_positive(reg, "reg", or_zero=True), inner_steps=check_count(inner_steps, "inner_steps"),
            warm_start=bool(warm_start), inner_adaptive=lr is None and inner_lr is None, inner_lr=None,
        )  # fmt: skip
        self._choose_multipliers(None, by_default=False)
        if self._options()["adaptive"] and (self._has_multipliers or self._has_entropy):
            raise ValueError("ADA needs a number for lr with output_constraints, and with geometry='entropy'")
        self._set_inner_rates(lr, inner_lr)

    def _set_inner_rates(self, lr: StepSize, inner_lr: StepSize) -> None:
        groups = self.param_groups
        given = lr if inner_lr is None else inner_lr
        scale = None if given is None else self._per_instance(given, "inner_lr")
        if groups[0]["adaptive"] or not (given is None or isinstance(given, numbers.Real)):
            if self._bases or not alike(groups, ["lr"]) or any(group["inner_lr"] for group in groups):
                raise ValueError("lr and inner_lr must be numbers where groups have rates of their own, or a base")
            if scale is not None:
                self._own_state["inner_lr"] = scale
            return
        for options in (self.defaults, *groups):
            options["inner_adaptive"] = False
        shared = alike(groups, ["lr"]) and given is not None
        for group in groups:
            group["inner_lr"] = group["inner_lr"] or inner_lr or (given if shared else float(group["lr"]))
            group["inner_share"] = group["inner_lr"] / float(group["lr"]) if group["lr"] else 1.0

    def _plain_rate(self, state: State, rate: str) -> Rate:
        if rate == "lr":
            return super()._plain_rate(state, rate)
        return state["inner_lr"].unsqueeze(-1) if "inner_lr" in state else self.param_groups[0]["inner_lr"]

    def initialize_state(self, profile: Tensor, state: State) -> None:
        super().initialize_state(profile, state)
        # It is followed by its multipliers.
        state["response"] = self._point(profile, state)

    def _slope(self, a: Tensor, b: Tensor, reg: float) -> Tensor:
        return torch.add(self._lowered.payoffs.regret_slope(a, b), a - b, alpha=-reg)

    def _plain_response(self, a: Tensor, z: Tensor, state: State, options: dict[str, Any], space: Space) -> Tensor:
        for group in self.param_groups if self._bases else ():
            # Adam at a constant rate would never settle.
            group["inner_lr"] = group["inner_share"] * float(group["lr"])
        moves, payoffs = self._moves(space, state, (1,), "inner_lr"), self._lowered.payoffs
        if not options["warm_start"]:
            # Mirror steps cannot leave 0, and the centre is its projection.
            z = torch.zeros_like(z) if space.entropy is None else space.project(torch.zeros_like(z), None)
        for _ in range(options["inner_steps"]):
            b = space.profile(z)
            z = moves(z, space.operator(z, (b - a).mul_(options["reg"]).sub_(payoffs.own_slopes(a, b))), z)
        return z

    def next_profile(self, profile: Tensor, state: State, options: dict[str, Any]) -> Tensor:
        space = self._space(state)
        if options["adaptive"]:
            return self._spectral_step(profile, state, options, space.project_profile)
        z = self._point(profile, state)
        slope = self._slope(profile, space.profile(state["response"]), options["reg"])
        a = self._keep(self._moves(space, state)(z, space.operator(z, slope), z), state)
        state["response"] = self._plain_response(a, state["response"], state, options, space)
        state["evaluations"] = state["evaluations"] + 1 + options["inner_steps"]
        return a

    def _respond(
        self, a: Tensor, b: Tensor, active: Tensor, state: State, options: dict[str, Any], project: Projector
    ) -> tuple[Ascended, Tensor]:
        """The regularised best response to `a`, and the rounding error of its value."""
        base, reg = self._lowered.payoffs.deviations(a, a), options["reg"]
        rounding = _ROUNDINGS * torch.finfo(a.dtype).eps * base.abs().sum(-1)

        def regret(x: Tensor) -> Tensor:
            return (self._lowered.payoffs.deviations(a, x) - base).sum(-1) - reg / 2 * (a - x).square().sum(-1)

        def objective(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            value, slope = autodiff.value_and_gradient(regret, x)
            return value, rounding, slope

        if options["inner_adaptive"]:
            # Staying put is worth 0, so it is the better start where the last response is worth less.
            start = select(regret(b) + rounding >= 0, b, a) if options["warm_start"] else project(0 * b, None)
            found = ascend(
                objective, project, start, a, accuracy=_INNER_ACCURACY, max_steps=options["inner_steps"],
                step=state.get("inner_scale"), active=active,
            )  # fmt: skip
        else:
            b = self._plain_response(a, b, state, options, Space(self._lowered.layout, project))
            found = Ascended(b, regret(b), state["inner_lr"], active * options["inner_steps"])
        state["evaluations"] = state["evaluations"] + found.evaluations
        return found, rounding

    def _spectral_step(self, a: Tensor, state: State, options: dict[str, Any], project: Projector) -> Tensor:
        first = "values" not in state
        if first:
            a = project(a, None)
            undefined = ~self._lowered.payoffs.field(a).isfinite().all(-1)
            a = state["response"] = select(undefined, self._inward(a), a) if undefined.any() else a
        moving = self._moving(a)
        # The game or the profile may have changed since the last step, so nothing is taken as known.
        here, rounding = self._respond(a, state["response"], moving, state, options, project)
        slope = self._slope(a, here.x, options["reg"])
        if first:
            scale, values = first_step(a, slope), here.value.unsqueeze(-1).expand(*here.value.shape, _MEMORY)
        else:
            scale = spectral_step(a - state["last_profile"], slope - state["last_slope"], state["lr_scale"])
            values = torch.cat([state["values"][..., 1:], here.value.unsqueeze(-1)], -1)
        scale = scale.minimum((FARTHEST_MOVE * norm(a).clamp_min(1) / norm(slope)).nan_to_num(1.0))
        state.update(inner_scale=here.step, evaluations=state["evaluations"] + 1)

        pending = moving & (here.value + slope.sum(-1)).isfinite()
        direction = project(select(pending, a - (options["lr"] * scale).unsqueeze(-1) * slope, a), a) - a
        ceiling, promised = values.amax(-1) + rounding, (slope * direction).sum(-1)
        result, response, share = a, here.x, torch.ones_like(scale)
        for _ in range(_BACKTRACKS):
            # The set is convex, so the whole segment is feasible.
            trial = a + share.unsqueeze(-1) * direction
            there, _ = self._respond(trial, here.x, pending, state, options, project)
            good = pending & there.value.isfinite() & (there.value <= ceiling + ARMIJO * share * promised)
            result, response = select(good, trial, result), select(good, there.x, response)
            state["inner_scale"] = torch.where(good, there.step, state["inner_scale"])
            pending = pending & ~good
            share = torch.where(pending, share / STEP_FACTOR, share)
            if not pending.any():
                break
        state.update(
            response=response, values=values, last_profile=a, last_slope=slope,
            lr_scale=torch.where(pending, scale * share, scale).clamp_min(1 / STEP_RANGE),
        )  # fmt: skip
        return result
