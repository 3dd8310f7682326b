"""The result of a run."""

import enum
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._certify.status import Status
from .._core.tensors import AGREEMENT_POWER, check_positive, largest
from .._errors import ConvergenceError, warn
from . import advice, display, storage


class Coverage(enum.IntEnum):
    """How many of a game's equilibria a list holds. Saved files hold these numbers."""

    SOME, CORNERS, ALL, CONTINUUM = range(4)


_COVERAGE = {
    Coverage.SOME: "more may exist",
    Coverage.CORNERS: "some belong to a continuum of others",
    Coverage.ALL: "no other exists",
    Coverage.CONTINUUM: "there is a continuum, and locally_unique tells which variables change along it",
}
_ROWS_SHOWN = 20


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """What a run found. Fields have shape `(*batch)` unless another is given.

    Attributes:
        profile: `(*batch, D)`, the best point found: a VE in a jointly convex game, else a GNE.
        exploitability: the upper bound at `profile`; infinite where none holds.
        violation: the worst constraint violation at `profile`.
        converged: true only where `profile` is feasible and `exploitability <= tol`. Under the default
            tolerance, each player must also pass on their own scale.
        multipliers: `(*batch, k)`, the price of each column of `game.constraints`. In a general game each
            player has their own, `(*batch, n, k)`.
        steps: the optimizer steps spent on each instance.
        tol: the tolerance that was applied; by default the sum of the players' own.
        lower_bound: the gain of the best deviation found.
        variational: true where the bounds are on VE exploitability, false where on GNE exploitability.
    """

    profile: Tensor
    exploitability: Tensor
    violation: Tensor
    converged: Tensor
    multipliers: Tensor
    steps: Tensor
    tol: Tensor
    lower_bound: Tensor
    variational: Tensor
    _codes: Tensor
    # Where the dtype could not resolve the question. Solutions that were stored earlier may lack it.
    _unresolved: Tensor | None = None
    # Where a local equilibrium was asked for and found. They may lack this too.
    _accepted: Tensor | None = None
    # One `Coverage`, if the rows are a game's distinct equilibria.
    _coverage: Tensor | None = None
    # Where the bound rests on no probe, and where a supremum is not attained. Earlier solutions lack these too.
    _proved: Tensor | None = None
    _unattained: Tensor | None = None
    # What fails, by a model's names.
    _remarks: tuple[str, ...] | None = None

    @property
    def proved(self) -> Tensor:
        """Where it is `converged` by a bound that rests on facts about the whole feasible set, and on no probe."""
        return torch.zeros_like(self.converged) if self._proved is None else self._proved & self.converged

    @property
    def exhaustive(self) -> bool:
        """Whether this is a result of `equilibria` from which none can be missing."""
        return self._coverage is not None and int(self._coverage) == Coverage.ALL

    @property
    def continuum(self) -> bool:
        """Whether this is a result of `equilibria` in which some row was found to lie on a continuum of others."""
        return self._coverage is not None and int(self._coverage) in (Coverage.CORNERS, Coverage.CONTINUUM)

    @property
    def solved(self) -> Tensor:
        """`converged`, or `local` where that was asked for."""
        return self.converged if self._accepted is None else self.converged | self._accepted

    @property
    def status(self) -> Any:
        """Why each instance ended: a `Status` for one game, a NumPy array of their strings for a batch."""
        if self._codes.ndim == 0:
            return list(Status)[int(self._codes)]
        return np.array([status.value for status in Status])[self._codes.cpu().numpy()]

    def distinct(self, tol: float = 1e-4) -> Any:
        """The distinct equilibria among the starts on the first axis, as an `(m, D)` tensor.

        For a batch of games it gives nested lists of such tensors.

        Args:
            tol: the difference that still counts as none, as a share of the largest entry among all found.
        """
        check_positive(tol, "tol", or_zero=True)
        profile, converged = self.profile.detach(), self.solved
        if profile.ndim == 1:
            profile, converged = profile[None], converged[None]
        return _distinct(profile, converged, tol)

    def save(self, path: storage.PathLike) -> None:
        """Writes a versioned file, atomically. Gradients are not kept."""
        content = {name: value for name, value in vars(self._detached()).items() if value is not None}
        storage.save(path, "solution", content)

    def _detached(self) -> "Solution":
        return self._map(lambda field: field.detach().clone())

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Solution":
        mapped: dict[str, Any] = {name: function(each) for name, each in vars(self).items() if isinstance(each, Tensor)}
        return replace(self, **mapped)

    @classmethod
    def load(cls, path: storage.PathLike, device: torch.device | str = "cpu") -> "Solution":
        """Reads a file that `save` wrote. It runs no pickled code."""
        names = {field.name for field in fields(cls)}
        required = {field.name for field in fields(cls) if field.default is not None}
        content = storage.load(path, "solution", required, device)
        return cls(**{name: content[name] for name in names & content.keys()})

    def _failures(self) -> list[str]:
        lines = []
        for status, affected, text in advice.causes(self):
            where = affected.nonzero()
            if len(where) and self._codes.ndim:
                first = ", ".join(str(index[0] if len(index) == 1 else tuple(index)) for index in where[:3].tolist())
                lines.append(f"{status} ({len(where):,}, at {first}{', ...' * (len(where) > 3)}): {text}")
            elif len(where):
                lines.append(f"{status}: {text}")
        return [*lines, *(self._remarks or ())]

    def _headline(self) -> str:
        assert self._coverage is not None
        count, kind = len(self.steps), "" if self.converged.all() else "local "
        found = f"{count or 'no':} {kind}equilibri{'a' if count > 1 else 'um'}"
        ending = "none exists" if self.exhaustive and not count else _COVERAGE[Coverage(int(self._coverage))]
        return f"{found} found; {ending if count or self.exhaustive else 'one may exist'}{self._evidence('each ')}"

    def _evidence(self, prefix: str = "") -> str:
        """What the converged instances rest on."""
        converged, proved = int(self.converged.sum()), int(self.proved.sum())
        if not converged:
            return ""
        if self._proved is None:
            return " (evidence not recorded)"
        return (
            f" ({prefix}proved)"
            if proved == converged
            else f" ({f'{proved:,} proved, the others ' * bool(proved)}probed, not proved)"
        )

    def _repr_html_(self) -> str:
        """Failed instances come first."""
        order = self.solved.flatten().to(torch.uint8).argsort(stable=True)[:_ROWS_SHOWN].tolist()
        header = ["instance", "status", "evidence", "exploitability ≤", "tolerance", "violation", "steps", "profile"]
        rows = []
        for index in (tuple(map(int, np.unravel_index(number, self.steps.shape))) for number in order):
            bounds = (f"{field[index].item() + 0:.1e}" for field in (self.exploitability, self.tol, self.violation))
            status, steps = list(Status)[int(self._codes[index])], f"{int(self.steps[index]):,}"
            known = self._proved is not None and self.converged[index]
            evidence = ("proved" if self.proved[index] else "probed") if known else ""
            rows.append([", ".join(map(str, index)), str(status), evidence, *bounds, steps, brief(self.profile[index])])
        first, hidden = int(not self.steps.ndim), self.steps.numel() - len(rows)
        notes = [f"and {hidden:,} more"] * (hidden > 0) + self._failures()
        return display.table(repr(self).splitlines()[0], header[first:], [row[first:] for row in rows], notes)

    def __repr__(self) -> str:
        if self._coverage is not None:
            rows = [brief(profile) for profile in self.profile[:_ROWS_SHOWN]]
            return "\n  ".join([f"Solution: {self._headline()}", *rows, *["..."] * (len(self.steps) > len(rows))])
        count, worst = self.converged.numel(), "worst " if self.converged.ndim else ""
        success = "converged" if torch.equal(self.solved, self.converged) else "local"
        verdict = f"{int(self.solved.sum()):,} of {count:,} {success}" if worst else str(self.status)
        kind = "VE" if self.variational.all() else "VE or GNE" if self.variational.any() else "GNE"
        bound, lower = self.exploitability.max().item(), self.lower_bound[self.lower_bound > -math.inf]
        known = f" (lower bound {lower.max().item():.1e})" if len(lower) else ""
        shown = f"<= {bound:.1e}" if bound < math.inf else f"not certified{known}"
        steps = int(self.steps.max())
        lines = [
            f"Solution: {verdict} in {'at most ' * bool(worst)}{steps:,} step{'s' * (steps != 1)}{self._evidence()}",
            f"{worst}{kind} exploitability {shown}, {worst}violation {self.violation.max().item() + 0:.1e}",
        ]
        if not worst:
            lines.append(f"profile {brief(self.profile)}")
        return "\n  ".join(lines + self._failures())


def brief(profile: Tensor) -> str:
    entries = [f"{value:.6g}" for value in profile[:10].tolist()]
    return f"[{', '.join(entries)}{', ...' * (len(profile) > 10)}]"


def _distinct(profiles: Tensor, converged: Tensor, tol: float) -> Any:
    if profiles.ndim > 2:
        return [_distinct(p, c, tol) for p, c in zip(profiles.unbind(1), converged.unbind(1))]
    remaining, kept = profiles[converged], [profiles[:0]]
    # The floor keeps rounding around an equilibrium at the origin from counting as several.
    radius = max(tol * float(largest(remaining.abs().flatten())), torch.finfo(profiles.dtype).eps ** AGREEMENT_POWER)
    while len(remaining):
        kept.append(remaining[:1])
        remaining = remaining[(remaining - remaining[0]).abs().amax(-1) > radius]
    return torch.cat(kept)


def report(solution: Solution, strict: bool, remarks: Sequence[str] = ()) -> None:
    """Warns of failed instances, or raises. Call it from the function that the user called."""
    solved = solution.solved
    if solved.all() if solved.ndim else solved:
        return
    failed = int((~solved).sum())
    headline = f"{failed:,} of {solution.converged.numel():,} instances did not converge"
    message = "\n  ".join([headline, *solution._failures(), *remarks])
    if strict:
        error = ConvergenceError(message)
        error.solution = solution
        raise error
    warn(message)
