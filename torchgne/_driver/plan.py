"""Which optimizer serves a game, and how many instances fit in memory at once."""

from typing import Any

from .. import optim
from .._core import deadline
from .._core.caching import cached_property
from .._core.tensors import WIDE
from .._lowered.footprint import Footprint, Needs, describe, result_bytes
from .._lowered.game import LoweredGame
from ..optim import GameOptimizer

SOLVERS: dict[str, type[GameOptimizer]] = {
    name.lower(): getattr(optim, name) for name in ("Newton", "Extragradient", "EDA", "ADA", "AMPQP", "AMPAL")
}
# Past this order, one factorisation costs more than thousands of first-order steps.
_NEWTON_ORDER = 3000
# Players count as small with up to this many variables, and as many beyond the second number.
_SMALL_PLAYER, _MANY_PLAYERS = 8, 100


class Plan:
    """It searches the game for sparsity, and so is worked out only once an optimizer is needed."""

    def __init__(self, named: type[GameOptimizer] | None, budget: int, end: float, game: LoweredGame) -> None:
        self._named = named
        self._budget = budget
        self._end = end
        self._game = game

    def admit(self, game: LoweredGame) -> None:
        """Plans for `game`, or refuses it if no method would fit."""
        self._game = game
        self.needs  # noqa: B018

    @cached_property
    def needs(self) -> Needs:
        needs = Needs(self._game)
        require(needs.first_order(), self._budget)
        return needs

    @property
    def solver(self) -> type[GameOptimizer]:
        return self._choice[0]

    @property
    def second_order(self) -> bool:
        return issubclass(self.solver, optim.Newton)

    @property
    def instance_bytes(self) -> int:
        return self._choice[1].bytes

    @property
    def capacity(self) -> int:
        return max(1, self._budget // self.instance_bytes)

    @cached_property
    def _choice(self) -> tuple[type[GameOptimizer], Footprint]:
        needs = self.needs
        try:
            with deadline.until(self._end, abandon_at=self._end):
                return _choose_solver(needs, self._named, self._budget)
        except deadline.Abandoned:
            # Time ran out in the search for a pattern. No step will be taken, so the solver that needs none stands in.
            return optim.Extragradient, needs.first_order()


def named_solver(solver: Any) -> type[GameOptimizer] | None:
    if solver is None or (isinstance(solver, type) and issubclass(solver, GameOptimizer)):
        return solver
    if isinstance(solver, str) and solver.lower() in SOLVERS:
        return SOLVERS[solver.lower()]
    raise ValueError(f"solver must be a class from torchgne.optim or one of {', '.join(SOLVERS)}, got {solver!r}")


def _choose_solver(
    needs: Needs, named: type[GameOptimizer] | None, budget: int
) -> tuple[type[GameOptimizer], Footprint]:
    game = needs.game
    if named is not None and not issubclass(named, optim.Newton):
        return named, needs.first_order()
    newton, order = needs.newton(), needs.dense_order()
    if named is not None:
        require(newton, budget)
        return named, newton
    # With many small players and no structure, one gradient already costs as much as the Jacobian.
    cheap = _SMALL_PLAYER * game.payoffs.deviation_cost >= game.layout.size * game.payoffs.evaluation_cost
    suits = order is None or order <= _NEWTON_ORDER or (cheap and game.layout.players > _MANY_PLAYERS)
    # Without a closed form, each first-order step would take an interior-point solve for its projection.
    suits = suits or (game.layout.size <= _NEWTON_ORDER and not game.constraints(WIDE).region.has_closed_form())
    if suits and newton.bytes <= budget:
        return optim.Newton, newton
    return optim.Extragradient, needs.first_order()


def require(footprint: Footprint, budget: int) -> None:
    if footprint.bytes > budget:
        raise MemoryError(
            f"one instance would need about {describe(footprint.bytes)}, but memory_budget is {describe(budget)}. "
            f"Raise it if the machine has the memory. {footprint.advice}"
        )


def require_room_for_results(game: LoweredGame, instances: int, budget: int) -> int:
    """Returns the bytes that they need."""
    needed = instances * result_bytes(game)
    if needed > budget:
        advice = "Raise it, or solve fewer instances at once." if instances > 1 else "Raise it."
        if game.is_general:
            advice += " A constraint depends on a player it does not bind, so each player has a price for every row."
        raise MemoryError(
            f"the results of {instances:,} instance{'s' * (instances > 1)} would need about {describe(needed)}, but "
            f"memory_budget is {describe(budget)}. {advice}"
        )
    return needed
