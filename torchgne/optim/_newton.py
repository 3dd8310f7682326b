"""A second-order method on the players' joint KKT system."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._core.eager import eager
from .._core.host import might_any
from .._core.kinks import LiftedProblem
from .._core.kkt import KKTSolver
from .._core.kkt_start import MARGIN
from .._core.kkt_state import SOLVED, KKTState
from .._core.problem import Problem
from .._core.tensors import WIDE, check_positive, finite_or_zero, join, select
from .._core.tolerances import ROUNDINGS
from .._lowered.constant import ConstantJacobian
from .._lowered.equilibrium import equilibrium_problem
from .._lowered.footprint import require_newton_fits
from .._lowered.projecting import Projector
from ..games import ModuleGame, PseudoGame
from ..games._lowering import require_game
from ._base import GameOptimizer, Params, Projection, State


@dataclass
class Start:
    """What `solve` knows of a start.

    Attributes:
        warm: it may be near a solution, in all instances or in some.
        patient: nobody looks at the steps on the way.
        margin: the share of the box by which it is moved off the bounds.
        held: the values of the variables to hold still, and NaN for the others.
        give: by how much each row is loosened, which is no more than rounding.
        lifted: the game's problem with its kinks' choices as further variables, to be solved in its place.
        state: that of a run to go on with.
        on_face: which were put on a face of the set, to find the solutions there.
    """

    warm: Tensor | bool = True
    patient: bool = False
    margin: Tensor | float = MARGIN
    multipliers: Tensor | None = None
    held: Tensor | None = None
    give: Tensor | None = None
    lifted: LiftedProblem | None = None
    state: KKTState | None = None
    on_face: Tensor | None = None


class Newton(GameOptimizer):
    """A primal-dual interior-point method on the players' joint KKT system, with a line search per instance.

    With F the players' own cost gradients and g the constraints, it solves::

        F(a) - y . grad g(a) = 0,     0 <= y,  0 <= g(a),  y g(a) = 0

    Players share y, which gives a VE; in a general pseudo-game each has their own. A step is one of
    Mehrotra's predictor-corrector steps. At the start, and whenever the residual has become small, Newton's
    method on the guessed active set tries to finish to machine precision. Where the steps stall,
    Levenberg-Marquardt steps on the Fischer-Burmeister residual take over.

    The profile holds the best point so far. It stays within the bounds, but may violate other constraints
    until the end. If the profile or the game's data changes between steps, the method starts again from there.

    Args:
        lr: the largest share of a step to take, in (0, 1]. The default is all of it.
        projection: applied, like the hooks, to each profile that the method writes. It needs none itself.
    """

    _solves_general_games = True

    def __init__(
        self,
        params: Params,
        game: PseudoGame,
        lr: float | None = None,
        *,
        projection: Projection | None = None,
    ) -> None:
        require_game(game)
        if isinstance(game, ModuleGame):
            raise ValueError("Newton cannot train a ModuleGame: use Extragradient, EDA or ADA")
        if lr is not None and check_positive(lr, "lr") > 1:
            raise ValueError(f"lr is a share of Newton's step, and must be at most 1, got {lr}")
        super().__init__(params, game, lr, projection, general=False)
        lowered = self._lowered
        if self._fixed is None:
            require_newton_fits(lowered, self.profile[..., 0].numel())
        for options in (self.defaults, *self.param_groups):
            options["general"] = lowered.is_general

    def _reset_transients(self) -> None:
        super()._reset_transients()
        self._solver: KKTSolver | None = None
        self._start, self._constant = Start(), ConstantJacobian()

    def _match_dtype(self, state: State, profile: Tensor) -> None:
        """The state is in float64 for every game."""
        state.update({name: value.to(profile.device) for name, value in state.items()})

    def _default_projector(self) -> Projector:
        return lambda x, near: x

    def _problem(self) -> Problem:
        if self._solver:
            return self._solver.problem
        if self._start.lifted:
            return self._start.lifted
        game = self._fixed or replace(self._lowered, constant=self._constant)
        return equilibrium_problem(game, self._options()["general"], self._start.held, self._start.give)

    # Compiled utilities have no second derivatives.
    @eager
    def next_profile(self, profile: Tensor, state: State, options: dict[str, Any]) -> Tensor:
        x, known = profile.to(WIDE), self._solver is not None
        solver = self._solver or KKTSolver(self._problem(), reserve=True, patient=self._start.patient)
        problem, last = solver.problem, KKTState.from_stored(state) or self._start.state
        if self._fixed is not None:
            self._solver = solver
        spent: Tensor | int = 0
        if last is None and self._start.lifted:
            lifted, eps = self._start.lifted, torch.finfo(profile.dtype).eps if self._start.warm is True else None
            y, ownership = self._start.multipliers, lifted.original.ownership
            lifted.begin(solver, x, ownership.pairs(y) if ownership and y is not None else y, eps, self._start.margin)
        elif last is None:
            y = self._start.multipliers
            y = problem.ownership.pairs(y) if problem.ownership and y is not None else y
            solver.start(x, y, warm=self._start.warm, margin=self._start.margin, on_face=self._start.on_face)
        else:
            solver.state, spent = last, last.iterations
            if not (known or self._start.state) and solver.survey(outdated := _outdated(solver, x, state))[0]:
                solver.start(x, last.y, warm=True, mask=outdated)
                spent = torch.where(outdated, 0, spent)
        if might_any(solver.running & self._moving(x)):
            solver.step(self._active, min(options["lr"], 1.0))
        # Each iteration counts as a gradient and the D rows of a Jacobian.
        evaluations = state["evaluations"] + (solver.state.iterations - spent) * (x.shape[-1] + 1)
        best = solver.state.x[..., : x.shape[-1]]
        result = self._projector()(select(x.isfinite().all(-1), best, x).to(profile.dtype), None)
        state.update(solver.state.stored(), evaluations=evaluations, written=result.to(WIDE))
        if self._solver is None:
            state["witness"] = _witness(solver)[0]
        return result

    def _multipliers(self) -> Tensor | None:
        y = self._own_state.get("y")
        if y is None or not (self._options()["general"] or self._start.lifted):
            return y
        problem = self._problem()
        if isinstance(problem, LiftedProblem):
            y, problem = problem.inner(y), problem.original
        if problem.ownership is None:
            return y
        return problem.ownership.table(y, problem.region.count)

    def _choices(self) -> Tensor | None:
        x, lifted = self._own_state.get("x"), self._start.lifted
        return None if x is None or lifted is None else lifted.split(x)[1]

    def _resting(self) -> Tensor | None:
        return self._own_state.get("waiting")

    def _solved(self) -> Tensor | None:
        phase = self._own_state.get("phase")
        return None if phase is None else phase == SOLVED

    def _settled(self) -> Tensor:
        phase = self._own_state.get("phase")
        return torch.zeros_like(self.profile[..., 0], dtype=torch.bool) if phase is None else phase >= SOLVED


def _outdated(solver: KKTSolver, x: Tensor, state: State) -> Tensor:
    """The instances whose profile was changed from outside, or whose game was."""
    moved = (x != state["written"]).any(-1) & x.isfinite().all(-1)
    witness, rounding = _witness(solver)
    return moved | ((witness - state["witness"]).abs() > rounding).any(-1)


def _witness(solver: KKTSolver) -> tuple[Tensor, Tensor]:
    """The problem's values at the best point, which change if the game's data does; and their rounding.

    A GPU adds in no fixed order, so the same data need not give the same bits.
    """
    problem, x, scales = solver.problem, solver.state.x, solver.scales
    point, region = problem.at(x), problem.region
    parts = [point.field, point.values, point.price_rows.transpose(solver.state.y), region.lower, region.upper]
    slopes, exact = scales.slope_squares.sqrt(), torch.zeros_like(x)
    units = join([slopes, scales.value_squares.sqrt(), slopes, exact, exact], x)
    rounding = ROUNDINGS * problem.eps * problem.size(point, scales).unsqueeze(-1) * units
    return join(parts, x).nan_to_num(), finite_or_zero(rounding)
