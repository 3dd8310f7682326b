"""The lowered game: all that measures, optimizers and the driver know of a game."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from .._core import autodiff, broadcasting, widening
from .._core.backends.choice import DENSE_SIZE
from .._core.caching import cached_property
from .._core.guarded_indexing import guarded
from .._core.jacobians import Jacobian
from .._core.layout import Layout
from .._core.region import Region
from .._core.selection import Selection
from .._core.tensors import WIDE, as_profile, cast
from .constant import ConstantJacobian
from .constraints import ConstraintSet
from .names import Names
from .payoffs import Embedded, Payoffs, Weighted
from .polyhedron import Polyhedron
from .program import Program
from .sparse_quadratic import SparseQuadratic

Result = TypeVar("Result")

# In a smaller batch, guessing batch axes from shapes saves too little, and is too often wrong.
_GUESSED_BATCH = 256


class Source(Protocol):
    """What lowering leaves to be asked of the user's game later, since most calls never need it.

    Attributes:
        game: the user's own object, to be handed back to their code. Nothing here looks inside it.
        built_in: the utilities are the library's own, and so need no checks.
        smooth: they are known to have no kinks.
        certifiable: exploitability can be bounded from above.
        programs: by name, all of the game's functions, if they were traced in this call; or else none.
        names: those of a model.
    """

    game: Any
    built_in: bool
    smooth: bool
    certifiable: bool
    programs: dict[str, Program]
    names: Names | None

    def adopt(self, programs: dict[str, Program], region: Region) -> None:
        """Takes its facts from these, from now on."""

    def constraints(self, dtype: torch.dtype) -> ConstraintSet: ...

    def reads_trainable_data(self) -> bool:
        """Whether the programs, or the linear constraints, read data that requires a gradient. It needs grad mode."""

    def probes(self, count: int) -> Tensor: ...

    def is_general(self) -> bool: ...

    def is_concave(self) -> bool:
        """Whether the utilities need no probes of their concavity."""

    def custom_functions(self) -> list[str]:
        """The names of the `torch.autograd.Function`s in the user's code, whose curvature autograd may not see."""

    def compares(self) -> bool:
        """Whether the user's utilities compare or round anything, and so may jump."""

    def warns_of_hidden_slopes(self, a: Tensor) -> bool:
        """Whether autograd misses a change near `a`, if the game is not certifiable. The user is then warned."""

    def suggested_start(self) -> tuple[Tensor, Tensor | None] | None: ...

    def equivalent_solution(self) -> tuple[Tensor, Tensor] | None: ...

    def suggested_response(self, a: Tensor, kind: str) -> Tensor | None: ...

    def unique_outcomes(self, a: Tensor) -> Tensor | None: ...

    def jacobian_size(self) -> tuple[int, bool] | None:
        """That of a Jacobian in closed form."""

    def settle_groups(self) -> None:
        """Proves anew which players may deviate in the same evaluation."""

    def sliced(self, selection: Selection, guess: bool) -> Payoffs | None:
        """The payoffs of a copy with the selected data, if its batch axes are known or, with `guess`, look plain."""

    def require_unmixed(
        self, a: Tensor, claimed: Tensor, beside: Tensor | None = None, *, utilities: bool = True
    ) -> None:
        """Raises if the user's code lets instances interact at the profiles `a` of the `claimed` ones.

        `beside` is another profile to evaluate them with, in place of a probe. Unless `utilities`, only the
        constraints are tried.
        """


@dataclass(frozen=True, eq=False)
class LoweredGame:
    """A game as it is at one moment. It keeps what it has compiled, so lower the game again once its data changes.

    Attributes:
        like: a tensor with the game's dtype and device.
        widens: the game's float32 code also runs in float64.
        weights: `(*batch, n)`, which multiply the `unweighted` payoffs.
        local: only deviations nearby count.
        require_proof, proof_budget: as in `solve`.
        whole, selection: the game of which this holds some instances, and which those are.
    """

    source: Source
    unweighted: Payoffs
    batch_shape: torch.Size
    like: Tensor
    widens: bool
    weights: Tensor | None = None
    local: bool = False
    require_proof: bool = False
    proof_budget: int | None = None
    whole: "LoweredGame | None" = None
    selection: Selection | None = None
    constant: ConstantJacobian = field(default_factory=ConstantJacobian)
    _compiled: dict[tuple[torch.dtype, bool], ConstraintSet] = field(default_factory=dict, init=False)

    @property
    def payoffs(self) -> Payoffs:
        return self.unweighted if self.weights is None else Weighted(self.unweighted, self.weights)

    @property
    def layout(self) -> Layout:
        return self.unweighted.layout

    @property
    def dims(self) -> tuple[int, ...]:
        return self.layout.dims

    @property
    def dtype(self) -> torch.dtype:
        return self.like.dtype

    @property
    def device(self) -> torch.device:
        return self.like.device

    @property
    def certifiable(self) -> bool:
        return self.source.certifiable

    @cached_property
    def is_general(self) -> bool:
        """Whether some constraint depends on a player it does not bind."""
        return self.whole.is_general if self.whole else self.source.is_general()

    @property
    def precise_dtype(self) -> torch.dtype:
        """The dtype in which `precisely` evaluates."""
        return WIDE if self.widens else self.dtype

    def precisely(self, method: Callable[..., Result], *points: Tensor) -> Result:
        """A method of the payoffs at float64 points, with as little rounding as the game's code allows."""
        if self.widens and self.dtype != WIDE:
            return widening.widened(method, *points)
        return method(*(cast(point, self.dtype) for point in points))

    def jacobian(self, x: Tensor) -> Jacobian:
        """That of the field at a float64 point. One that is constant is computed once."""
        return self.precisely(lambda a: self.constant.at(self.payoffs, a), x)

    def cost_field(self, x: Tensor) -> Tensor:
        """The field at a float64 point. It is differentiable."""
        return -autodiff.attached_gradient(partial(self.precisely, self.payoffs.deviations, x), x)

    def suggested_response(self, x: Tensor, kind: str) -> Tensor | None:
        """At float64 profiles of the whole game."""
        found = self.precisely(lambda a: self.source.suggested_response(a, kind), x)
        return None if found is None else found.to(x)

    @cached_property
    def jacobian_size(self) -> tuple[int, bool] | None:
        """The entries of one instance's Jacobian, and whether they are sparse; `None` if it is dense.

        A pattern is sought here at a generic point, where it is the most likely to be whole.
        """
        if self.layout.size <= DENSE_SIZE:
            return None
        if self.whole is not None:
            return self.whole.jacobian_size
        with autodiff.no_graph():
            if self.unweighted.structured or self.unweighted.affine:
                return self.source.jacobian_size()
            one = self.first_instance
            found = one.precisely(one.payoffs.sparse_jacobian, one.probes(1)[0].to(WIDE))
        return None if found is None else (len(found.matrix.pattern), True)

    @cached_property
    def offset(self) -> Tensor:
        """The field at 0, in float64. It keeps the graph of trainable data, unless that enters the curvature too."""
        zero = self.like.new_zeros(*self.batch_shape, self.layout.size, dtype=WIDE)
        program = self.source.programs.get("utilities")
        if program is None or not program.trace.differentiable or program.trains_curvature:
            return self.precisely(self.payoffs.field, zero).to(WIDE)
        with torch.enable_grad():
            return self.cost_field(zero)

    @cached_property
    def quadratic(self) -> SparseQuadratic | None:
        """Of one large game whose utilities are a user's plain function."""
        payoffs, size = self.payoffs, self.layout.size
        plain = not (self.source.built_in or payoffs.structured or payoffs.deviates_at_once)
        if not plain or size <= DENSE_SIZE or self.batch_shape.numel() > 1 or self.precise_dtype != WIDE:
            return None
        with autodiff.no_graph():
            zero = self.like.new_zeros(*self.batch_shape, size, dtype=WIDE)
            found = SparseQuadratic.of(partial(self.precisely, payoffs.values), zero, self.layout)
        return None if found is None or self.source.custom_functions() else found

    @property
    def known_quadratic(self) -> SparseQuadratic | None:
        """`quadratic`, if it has been asked for."""
        return vars(self).get("quadratic")

    @property
    def is_concave_quadratic(self) -> bool:
        return self.known_quadratic is not None and self.known_quadratic.concave

    @cached_property
    def first_instance(self) -> "LoweredGame":
        single = math.prod(self.batch_shape) == 1 or self.whole is not None
        return self if single else self.select(self.batch_shape, self.layout.owner.new_zeros(1))

    def as_profile(self, a: Any, name: str = "a") -> Tensor:
        return as_profile(a, name, self.layout.size, self.batch_shape, self.like)

    def constraints(self, dtype: torch.dtype) -> ConstraintSet:
        """The constraints, with their data in `dtype`."""
        key = dtype, torch.is_grad_enabled()
        if key not in self._compiled:
            chosen = self.whole and self.selection and self.whole.constraints(dtype).select(self.selection)
            self._compiled[key] = chosen or self.source.constraints(dtype)
        return self._compiled[key]

    @cached_property
    def polyhedron(self) -> Polyhedron:
        """The bounds and the linear rows of a small game on the CPU."""
        return Polyhedron(self.constraints(WIDE).region, self.batch_shape)

    def has_trainable_rows(self) -> bool:
        """In grad mode, whether a bound or a linear row requires a gradient. If not, one compilation serves both."""
        constraints = self.constraints(WIDE)
        if constraints.has_trainable_rows():
            return True
        self._compiled[WIDE, False] = constraints
        return False

    def probes(self, count: int) -> Tensor:
        """Seeded points `(count, *batch, D)`, at most 10, inside the bounds, on which user code is tried."""
        if self.whole is None or self.selection is None:
            return self.source.probes(count)
        return torch.stack([self.selection.take(probe, 1, always=True) for probe in self.whole.probes(count)])

    def judged(self, *, local: bool, require_proof: bool, proof_budget: int | None) -> "LoweredGame":
        """The same game, to be judged in that way."""
        game = replace(self, local=local, require_proof=require_proof, proof_budget=proof_budget)
        game._compiled.update(self._compiled)
        return game

    def weighted(self, weights: Tensor | None) -> "LoweredGame":
        """The game with these weights, compiled anew: in grad mode, its constraints then carry the data's graph."""
        return replace(self, weights=weights, constant=ConstantJacobian())

    @property
    def is_sliced(self) -> bool:
        """Whether evaluating these instances leaves the others out."""
        return not isinstance(self.unweighted, Embedded)

    def select(self, batch: torch.Size, index: Tensor, *, may_guess: bool = True) -> "LoweredGame":
        """The instances `index` of the flattened `batch`, which may have axes left of the game's own."""
        selection = Selection(batch, index, lambda: self._filler, may_guess)
        payoffs = self.unweighted
        if self.batch_shape:
            payoffs = payoffs.select(selection) or self._sliced(selection) or Embedded(payoffs, selection)
        weights = None if self.weights is None else selection.take(self.weights, 1)
        chosen = replace(
            self,
            unweighted=payoffs,
            batch_shape=index.shape,
            weights=weights,
            whole=self,
            selection=selection,
            constant=ConstantJacobian(),
        )
        # Compiling the constraints may involve a guess too, which the caller must hear of now.
        chosen.constraints(WIDE)
        return chosen

    @cached_property
    def _filler(self) -> Tensor:
        return self.probes(1)[0]

    @cached_property
    def _witnesses(self) -> tuple[Tensor, Tensor]:
        """Probes, near and far, and the utilities there, which a sliced copy must share."""
        probes = self.probes(9)[::2]
        return probes, autodiff.or_nan(self.unweighted.values, probes, self.layout.players)

    def _sliced(self, selection: Selection) -> Payoffs | None:
        """The payoffs of a copy with sliced data, if that is known, or else seems, to be the same game."""
        if self.source.built_in:
            return self.source.sliced(selection, False)
        count = math.prod(self.batch_shape)
        if not selection.may_guess or count == len(selection.index):
            return None
        sliced = self.source.sliced(selection, count > _GUESSED_BATCH)
        if sliced is None:
            return None
        probes, utilities = (torch.stack([selection.take(one, 1) for one in data]) for data in self._witnesses)
        try:
            with guarded(self.device):
                same = broadcasting.agree(utilities, autodiff.or_nan(sliced.values, probes, self.layout.players))
        except broadcasting.SHAPE_ERRORS:
            return None
        selection.guessed = selection.guessed or same
        return sliced if same else None
