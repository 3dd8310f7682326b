"""All equilibria of a game, or as many as a search finds."""

import contextlib
from dataclasses import replace

import torch
from torch import Tensor

from .._algorithms.listed import Listed
from .._certify.assessment import assess
from .._certify.certifier import Candidate, certify
from .._certify.verdict import Verdict
from .._core import autodiff, deadline
from .._core.eager import eager
from .._core.tensors import AGREEMENT_POWER, WIDE, check_count, largest
from .._core.tolerances import SAME_PROFILE
from .._driver.packaging import solution_of
from .._driver.request import Options, Request, default_start, make_request
from .._driver.solution import Coverage, Solution, Status
from .._errors import warn
from .._lowered.facts import Matrices
from .._methods import listing
from ..games import PseudoGame
from ..games._lowering import require_game
from ..training._log import RunLog
from ._monitor import Monitor
from ._progress import status_line
from ._solve import find_verdict, fulfil
from ._uniqueness import sensitivity_of

# Not the middle, where a symmetric game has a third equilibrium.
_BETWEEN = 0.382
# The factor within which two bounds on exploitability are alike.
_AS_GOOD = 100.0
# A continuum is sought from so many of the rows, this share of the variables' sizes away.
_ROWS_TRIED, _STRIDE = 8, 1e-2


@eager
def equilibria(
    game: PseudoGame,
    *,
    starts: int = 128,
    seed: int = 0,
    tol: float | None = None,
    local: bool = False,
    time_limit: float | None = None,
    memory_budget: int = 2**31,
    progress: bool | None = None,
    require_proof: bool = False,
    proof_budget: int | None = None,
) -> Solution:
    """The distinct VEs of one game, or its GNEs if it is general: a `Solution` with one certified row for each.

    Finite games of two players are enumerated up to 14 strategies each, and linear-quadratic games with linear
    constraints up to 200,000 sets of active constraints. Other games are searched. `Solution.exhaustive` is true only
    if no equilibrium can be missing. Where equilibria form a continuum, `Solution.continuum` is true instead.
    Enumeration then gives its corners, and a search some of its points.

    Args:
        game: a game with no batch axes.
        starts: how many a search tries.
        seed, tol, local, memory_budget, progress, require_proof, proof_budget: as for `solve`.
        time_limit: seconds. An enumeration may take half of them, and then gives way to the search.
    """
    require_game(game)
    if game.batch_shape:
        raise ValueError(
            f"game must be one game, as the number of equilibria differs between instances, but its batch_shape is "
            f"{tuple(game.batch_shape)}. For a batch, use solve(game, starts=...).distinct()."
        )
    options = Options(
        starts=check_count(starts, "starts"), seed=seed, tol=tol, local=local, time_limit=time_limit,
        memory_budget=memory_budget, restarts=0, require_proof=require_proof, proof_budget=proof_budget,
    )  # fmt: skip
    monitor = Monitor(RunLog(None, None), [], bool(progress), starts)
    request = make_request(game, options)
    status = status_line(progress is None, lambda: "looking for all equilibria")
    with autodiff.no_graph(), deadline.until(options.end), status:
        tried, coverage = _find(request, monitor)
        found = _in_order(tried.take(_solved(request, tried).nonzero()[:, 0]))
        with contextlib.suppress(deadline.Abandoned, MemoryError), deadline.abandoning():
            if coverage == Coverage.SOME and len(found.steps) and _has_neighbours(request, monitor, found):
                coverage = Coverage.CONTINUUM
    count = len(found.steps)
    # With no row left, another still gives the fields their shapes.
    rows = found if count else tried.take(tried.steps.new_zeros(1))
    with torch.set_grad_enabled(torch.is_grad_enabled() and count > 0):
        solution = fulfil(replace(request, batch=rows.steps.shape), monitor, lambda: rows)
    if not count and coverage != Coverage.ALL:
        warn("\n  ".join(["no equilibrium was found, though there may be one", *_reasons(tried, request)]))
    solution = solution if count else solution._map(lambda field: field[:0])
    return replace(solution, _coverage=solution.steps.new_tensor(coverage))


def _solved(request: Request, verdict: Verdict) -> Tensor:
    return verdict.has(Status.CONVERGED, Status.LOCAL) if request.game.local else verdict.has(Status.CONVERGED)


def _find(request: Request, monitor: Monitor) -> tuple[Verdict, Coverage]:
    """At least one point, among which no equilibrium comes twice."""
    game = request.game
    if listing.has_at_most_one(game):
        one = replace(request, batch=torch.Size(), starts=None)
        verdict = find_verdict(one, monitor)
        if _solved(request, verdict).all() or verdict.has(Status.INFEASIBLE).all():
            return verdict, Coverage.ALL
    with deadline.until(deadline.halfway()):
        listed = listing.listed(game)
    if listed is None:
        return _distinct(request, find_verdict(request, monitor)), Coverage.SOME
    if len(listed.profiles):
        verdict = _judged(request, listed)
    else:
        verdict = Verdict.unjudged(game, default_start(game, None, torch.Size([1])), Status.STALLED)
    if not listed.complete:
        both = Verdict.concatenate([verdict, find_verdict(request, monitor)])
        return _distinct(request, both), Coverage.SOME
    if int(_solved(request, verdict).sum()) < len(listed.profiles):
        return verdict, Coverage.SOME
    return verdict, Coverage.ALL if listed.isolated else Coverage.CORNERS


def _judged(request: Request, listed: Listed) -> Verdict:
    game, tol, capacity = request.game, request.options.tol, request.plan.capacity
    finite = Matrices(request.facts, None) if request.facts.tables is not None else None

    def judged(candidate: Candidate, matrices: Matrices | None) -> Verdict:
        found = certify(candidate, lambda: game, matrices, tol)
        assert found is not None
        return Verdict.of(found, game.dtype)

    parts = []
    for first in range(0, len(listed.profiles), capacity):
        part = slice(first, first + capacity)
        profiles = torch.from_numpy(listed.profiles[part]).to(game.device)
        y = None if listed.y is None else torch.from_numpy(listed.y[part]).to(game.device)
        steps = torch.zeros_like(profiles[:, 0], dtype=torch.long)
        verdict = judged(Candidate(profiles, y, steps, steps == 0), finite)
        if finite and not verdict.converged.all():
            verdict = verdict.where(verdict.converged, judged(Candidate(profiles, verdict.y, steps, steps == 0), None))
        parts.append(verdict)
    return Verdict.concatenate(parts)


def _distinct(request: Request, verdict: Verdict) -> Verdict:
    """Without the later of two equilibria that are the same. Each variable is compared in its own unit."""
    solved = _solved(request, verdict)
    x, (left,) = (verdict.profile - request.game.constraints(WIDE).region.anchor), solved.nonzero(as_tuple=True)
    sizes, typical = largest(x[solved].abs().mT), _typical_size(request)
    # The floor keeps rounding around 0 from counting as several.
    floor = torch.finfo(WIDE).eps ** AGREEMENT_POWER * largest(sizes).maximum(typical)
    kept, radius = ~solved, (SAME_PROFILE * sizes).maximum(floor)
    while len(left):
        kept[left[0]] = True
        gaps = (x[left] - x[left[0]]).abs()
        apart, near = (gaps > radius).any(-1), (gaps <= SAME_PROFILE * typical).all(-1)
        if (unclear := apart & near).any() and not deadline.expired():
            apart[unclear] = ~_joined(request, verdict.take(left[:1]), verdict.take(left[unclear]))
        left = left[apart]
    return verdict.take(kept.nonzero()[:, 0])


def _joined(request: Request, one: Verdict, others: Verdict) -> Tensor:
    """Whether a point between is about as good, as it is in the cloud around an equilibrium where slopes are flat."""
    profiles, y = one.profile.lerp(others.profile, _BETWEEN), one.y.lerp(others.y, _BETWEEN)
    between = assess(request.game, profiles, y, request.options.tol, others.feasible).concluded(others.feasible)
    return _solved(request, between) & (between.estimate <= _AS_GOOD * one.estimate.maximum(others.estimate))


def _has_neighbours(request: Request, monitor: Monitor, found: Verdict) -> bool:
    """Whether a solve that starts beside a row, in a direction that its conditions leave free, ends away from it."""
    rows = found.take(torch.arange(min(len(found.steps), _ROWS_TRIED), device=found.steps.device))
    freedom = sensitivity_of(request.game, rows.profile, rows.y, _solved(request, rows)).found.freedom
    if freedom is None or freedom.x.still.all():
        return False
    region, x = request.game.constraints(WIDE).region, rows.profile.to(WIDE)
    row = int((~freedom.x.still).any(-1).nonzero()[0])
    moves = freedom.x.moves[:, row] * ~freedom.x.still[row]
    sizes = (x[row] - region.anchor).abs().maximum(_STRIDE * largest((x[row] - region.anchor).abs()))
    sizes = torch.where(sizes > 0, sizes, _typical_size(request))
    moves = moves[moves.any(-1)]
    moves = _STRIDE * moves / largest(moves.abs() / sizes).unsqueeze(-1)
    starts = region.clamp(x[row] + torch.cat([moves, -moves])).to(rows.profile.dtype)
    beside = replace(
        request,
        batch=starts.shape[:1],
        starts=None,
        x0=starts,
        multipliers=rows.y[row].expand(len(starts), *rows.y.shape[1:]),
    )
    ends = find_verdict(beside, monitor)
    stayed = largest((ends.profile - starts).abs() / sizes) < largest((ends.profile - x[row]).abs() / sizes) / 2
    return bool((_solved(request, ends) & stayed & (largest((starts - x[row]).abs() / sizes) > SAME_PROFILE)).any())


def _typical_size(request: Request) -> Tensor:
    lower, upper = request.game.constraints(WIDE).region.typical_box()
    return largest(upper - lower).clamp_max(1)


def _in_order(verdict: Verdict) -> Verdict:
    """Those with the fewest entries other than 0 come first, as pure equilibria do; then by falling entries."""
    rows = verdict.profile.tolist()
    order = sorted(range(len(rows)), key=lambda k: (sum(map(bool, rows[k])), [-entry for entry in rows[k]]))
    return verdict.take(verdict.steps.new_tensor(order))


def _reasons(tried: Verdict, request: Request) -> list[str]:
    with autodiff.no_graph():
        return solution_of(tried, request.game)._failures()
