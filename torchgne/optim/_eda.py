"""Extragradient descent-ascent on cumulative regret."""

import torch
from torch import Tensor

from ..games import PseudoGame
from ._base import Params, Projection, State, StepSize
from ._extragradient_method import Dynamics, ExtragradientMethod
from ._space import Space
from ._torch_moves import Base


class EDA(ExtragradientMethod):
    """Extragradient descent-ascent on the cumulative regret psi (Goktas and Greenwald 2022, Algorithm 1).

    From `b = a`, with P the projection::

        a' = P[a - lr grad_a psi(a, b)]       b' = P[b + lr grad_b psi(a, b)]
        a  = P[a - lr grad_a psi(a', b')]     b  = P[b + lr grad_b psi(a', b')]

    For convex-concave psi and `lr < 1/L`, the `average` of the a' has VE exploitability O(1/T). With
    `lr=None` the step follows the local Lipschitz constant, and the method restarts from its average.
    A `base` is built twice, for a and for b, and each makes both of its moves. Under `output_constraints`, a and b
    have multipliers of their own.
    """

    _moves_responses = True

    def __init__(
        self,
        params: Params,
        game: PseudoGame,
        lr: StepSize = None,
        *,
        projection: Projection | None = None,
        base: Base | None = None,
        geometry: str = "euclidean",
        multiplier_lr: float | None = None,
        max_grad_norm: float | None = None,
    ) -> None:
        super().__init__(params, game, lr, projection, base, geometry, multiplier_lr, max_grad_norm)
        self._choose_multipliers(None, by_default=False)

    def _extra(self, profile: Tensor, state: State) -> Tensor:
        multipliers = super()._extra(profile, state)
        return torch.cat([multipliers, profile, multipliers], -1)

    def _dynamics(self, space: Space) -> Dynamics:
        payoffs = self._lowered.payoffs

        def slopes(both: Tensor) -> Tensor:
            in_a, in_b = payoffs.regret_gradients(*both.unbind())
            return torch.stack([in_a, -in_b])

        return Dynamics(space, 2, slopes)
