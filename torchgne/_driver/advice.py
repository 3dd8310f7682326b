"""What to tell the user of each way in which an instance can fail."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._certify.rule import LEVELS, NEXT_TO
from .._certify.status import CODES, Status

if TYPE_CHECKING:
    from .solution import Solution

_BY_STATUS = {
    Status.OUT_OF_STEPS: "the steps ran out, or a callback ended the run. Raise max_steps, or go on from this point.",
    Status.INFEASIBLE: "no profile satisfies all constraints. Relax some; game.constraints(profile) shows which fail.",
    Status.NON_FINITE: (
        "NaN or inf appeared. Check the data, bound the variables to where the utilities are defined, "
        "or lower a given lr."
    ),
    Status.UNBOUNDED: "some player's utility grows without bound. Add bounds, and check its sign: players maximise.",
    Status.LOCAL: (
        "no better response was found, but a utility or a constraint is not concave, or not proved to be, and no bound "
        "closed. torchgne.check(game) says why. If branch and bound applies, raise proof_budget=. Else compare "
        "several starts=, or pass local=True if a local equilibrium will do in place of a proof."
    ),
    Status.INTERRUPTED: "the run was interrupted, and this is its best point. Go on by fit(), or solve from it.",
}
_BEST_SO_FAR = "time_limit ran out, and this is the best point so far. Raise it, or go on from this point."
_NOT_BEGUN = "time_limit ran out before the first step, so this is only the start. Raise it."
_NO_FEASIBLE_POINT = (
    "no feasible point was found, though none is ruled out. The constraints may contradict each other: "
    "game.constraints(profile) shows which fail. If you know a feasible point, give it as x0."
)
_NEARLY = (
    "the gains are bounded by the exploitability shown, but that does not meet the tolerance of every player, at "
    "every distance. If this bound will do, give it as tol. Bounds on the variables make it tighter."
)
_BEATEN = (
    "progress stopped at a point that is no proved equilibrium. Try solve() with starts=, another "
    "solver or a larger tol. Leave out a given lr or a small proof_budget, bring the units nearer 1, and run "
    "torchgne.check(game): there may be no equilibrium."
)
_UNATTAINED = (
    "a player's supremum is not attained: they would move ever nearer to a threshold, and lose by reaching it, so "
    "there may be no equilibrium. Let the threshold count as the better side, as with >= in place of >, or give a tol."
)
# By whether the game is in float64 already.
_UNRESOLVED = {
    False: (
        "float32 cannot resolve whether this point is an equilibrium. Use float64: build the game with "
        "dtype=torch.float64 and data in float64."
    ),
    True: (
        "float64 cannot resolve whether this point is an equilibrium, as its slopes are lost to rounding or "
        "underflow. Start nearer with x0=, shift the variables towards 0, or give a tol. If the game has unstable "
        "dynamics, shorten the horizon, or give the inputs as corrections to a stabilising feedback."
    ),
}


def causes(solution: "Solution") -> Iterator[tuple[str, Tensor, str]]:
    """For each: its label, the instances that it affects, and the advice."""

    def having(status: Status) -> Tensor:
        return (solution._codes == CODES[status]) & ~solution.solved

    stalled = having(Status.STALLED)
    if solution._unattained is not None:
        # That remark says all there is to say of a point that nothing beats.
        stalled = stalled & ~(solution._unattained & (solution.lower_bound <= solution.tol))
    bound = solution.exploitability
    infeasible = bound.isinf() & (solution.violation > LEVELS[solution.profile.dtype].row_ceiling)
    nearly = (bound <= NEXT_TO * solution.tol) | (solution.lower_bound <= solution.tol)
    nearly = bound.isfinite() & (nearly if solution._unresolved is None else nearly | solution._unresolved)
    yield str(Status.STALLED), stalled & infeasible, _NO_FEASIBLE_POINT
    yield str(Status.STALLED), stalled & nearly, _NEARLY
    yield str(Status.STALLED), stalled & ~infeasible & ~nearly, _BEATEN
    late = having(Status.OUT_OF_TIME)
    yield str(Status.OUT_OF_TIME), late & (solution.steps > 0), _BEST_SO_FAR
    yield str(Status.OUT_OF_TIME), late & (solution.steps == 0), _NOT_BEGUN
    for status, text in _BY_STATUS.items():
        yield str(status), having(status), text
    if solution._unattained is not None:
        yield "not attained", solution._unattained, _UNATTAINED
    if solution._unresolved is not None:
        yield "unresolved", solution._unresolved, _UNRESOLVED[solution.profile.dtype == torch.float64]
