"""Extragradient on the pseudo-gradient."""

from ..games import PseudoGame
from ._base import Params, Projection, StepSize
from ._extragradient_method import Dynamics, ExtragradientMethod
from ._space import Space
from ._torch_moves import Base


class Extragradient(ExtragradientMethod):
    """Korpelevich's method (1976) on F, the players' own cost gradients. It forms no matrix::

        a' = P[a - lr F(a)]       a = P[a - lr F(a')]

    It converges where F is monotone. With `lr=None` the step follows the local Lipschitz constant, and the
    method restarts from its `average`. A `base` makes both moves, each from a, and updates its state in both. With
    Adam that is ExtraAdam (Gidel et al. 2019), and with `geometry="entropy"` it is mirror-prox (Nemirovski 2004).
    """

    _solves_general_games = True

    def __init__(
        self,
        params: Params,
        game: PseudoGame,
        lr: StepSize = None,
        *,
        primal_dual: bool | None = None,
        projection: Projection | None = None,
        base: Base | None = None,
        geometry: str = "euclidean",
        multiplier_lr: float | None = None,
        max_grad_norm: float | None = None,
    ) -> None:
        super().__init__(params, game, lr, projection, base, geometry, multiplier_lr, max_grad_norm)
        self._choose_multipliers(primal_dual, by_default=True)

    def _dynamics(self, space: Space) -> Dynamics:
        return Dynamics(space, 1, self._lowered.payoffs.field)
