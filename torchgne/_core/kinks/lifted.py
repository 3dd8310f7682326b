"""A problem with its kinks' choices as further variables, each of which maximises its product with its argument."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import autodiff, transforms
from ..active_set import seed_multipliers
from ..backends.choice import DENSE_SIZE
from ..blocks import Block
from ..interior import move_inside
from ..jacobians import DenseJacobian, Jacobian, SparseJacobian
from ..kkt import KKTSolver
from ..kkt_run import run_kkt
from ..kkt_start import MARGIN
from ..layout import layout_of
from ..ownership import Ownership
from ..problem import Point, Problem
from ..region import Region
from ..rows import StackedRows
from ..scales import Scales
from ..sparse import scattered
from ..sparsity import Sparsity
from ..tensors import TINY, finite_or_zero, fixed_uniform, join, largest
from .coupled import CoupledJacobian, Coupling
from .plan import Functions, Kinks
from .rows import Padded, Traced, rows_of
from .units import lifted_scales

# The most unknowns of an instance whose Jacobian is dense, and the most entries of all instances' matrices.
LARGEST_DENSE_LIFT, _MOST_ENTRIES = 1500, 2**26
# Up to this many unknowns in all instances, one mapped pass for all rows beats a pass for each colour.
_FEW_UNKNOWNS = 400
# The share of its set by which a cold start keeps a choice off the boundary.
_CHOICE_MARGIN = 0.25
# How many nudges a cold start keeps from guarded kinks.
_OFF_KINKS = 100


class LiftedProblem(Problem):
    """Its variables are those of `problem`, then the choices. After the rows of `problem` comes one for each ball."""

    def __init__(self, problem: Problem, functions: Functions, kinks: Kinks, x: Tensor) -> None:
        self.functions, self.kinks, self.width = functions, kinks, x.shape[-1]
        self.original, self._sparsity, self._coupled = problem, Sparsity(), True
        self._weights = self._balanced_weights(problem, x)
        dims = (*(problem.layout.dims if problem.layout else (self.width,)), *kinks.dims)
        layout, ownership = layout_of(dims, x.device), problem.ownership
        if ownership:
            rows = problem.region.count + torch.arange(len(self.kinks.balls), device=x.device)
            players = ownership.layout.players + self.kinks.balls
            ownership = Ownership(torch.cat([ownership.row, rows]), torch.cat([ownership.player, players]), layout)
        super().__init__(
            self.widened(replace(functions, region=problem.region)), self._field, self._jacobian, problem.eps,
            ownership, layout=problem.layout and layout, copies=problem.copies,
        )  # fmt: skip

    def _balanced_weights(self, problem: Problem, x: Tensor) -> Tensor:
        """A choice's own utility is scaled to what it is worth to the players, which keeps a monotone game so."""
        kinks, region = self.kinks, problem.region
        weights, slopes = finite_or_zero(kinks.weights).abs(), finite_or_zero(problem.field(x)).abs()
        for block, calls in zip(region.blocks, kinks.calls[1:]):
            if calls:
                price = finite_or_zero(largest(slopes) / largest(finite_or_zero(block.rows(x).matrix()).abs().amax(-2)))
                for call in calls.values():
                    weights[..., call.columns] *= torch.where(price > 0, price, 1).unsqueeze(-1)
        return torch.where(weights > TINY, weights, 1)

    def split(self, v: Tensor) -> tuple[Tensor, Tensor]:
        return v[..., : self.width], v[..., self.width :]

    def cold_start(self, x: Tensor, margin: Tensor | float = MARGIN) -> tuple[Tensor, Tensor]:
        """A start, and the shares of the box by which to keep it off the bounds."""
        kinks, in_ball = self.kinks, self.kinks.in_ball
        # On a guarded kink, the curvature is all but infinite, and no step would leave it.
        if kinks.guarded.any():
            x = x + _OFF_KINKS * kinks.nudge * (margin > 0)
        x = move_inside(self.original, x, margin)
        choices = kinks.used * kinks.best_choices(kinks.arguments(self.functions, x))
        margins = pad(_CHOICE_MARGIN * (~in_ball).to(x), (self.width, 0))
        return torch.cat([x, torch.where(in_ball, (1 - 2 * _CHOICE_MARGIN) * choices, choices)], -1), margins

    def begin(
        self,
        solver: KKTSolver,
        x: Tensor,
        y: Tensor | None = None,
        eps: float | None = None,
        margin: Tensor | float = MARGIN,
    ) -> None:
        """Starts a solver. If `x` is stored with precision `eps`, the kinks on which it lies are tried first."""
        start, margins = self.cold_start(x, margin)
        if eps is None:
            return solver.start(start, margin=margins)
        kinks, arguments = self.kinks, self.kinks.arguments(self.functions, x)
        arguments = arguments.masked_fill(kinks.touched(arguments, eps), 0)
        guess = torch.cat([x, kinks.used * kinks.best_choices(arguments)], -1)
        pulls = scattered((self._weights * arguments).square(), kinks.owner, len(kinks.dims))[
            ..., self.kinks.balls
        ].sqrt()
        if y is None and self.original.count:
            point = self.at(guess)
            y = self.inner(seed_multipliers(self, point, self._scales(point)))
        y = pulls / 2 if y is None else torch.cat([y, pulls / 2], -1)
        solver.start(start, y, warm=True, margin=margins, guess=guess)

    def solve(
        self, x: Tensor, active: Tensor, y: Tensor | None = None, eps: float | None = None, **limits: int
    ) -> KKTSolver:
        solver = KKTSolver(self, reserve=True, patient=True)
        self.begin(solver, x, y, eps)
        return run_kkt(solver, active, **limits)

    def inner(self, y: Tensor) -> Tensor:
        """The multipliers of the first problem."""
        return y[..., : self.original.count]

    def widened(self, functions: Functions) -> Region:
        """The region of `functions`, times the choices' sets. It keeps the graph of their data."""
        kinks, region, like = self.kinks, functions.region, self.kinks.weights
        blocks: list[Block] = [self._block(index, block) for index, block in enumerate(region.blocks, 1)]
        if len(self.kinks.balls):

            def inside(v: Tensor) -> Tensor:
                return 1 - scattered(self.split(v)[1].square(), kinks.owner, len(kinks.dims))[..., self.kinks.balls]

            blocks.append(Traced(inside, len(self.kinks.balls)))
        lower, upper = -(kinks.in_ball * kinks.used).to(like), kinks.used.to(like)
        # A ball needs no bounds, and on an axis they would repeat its row.
        sides = (torch.where(kinks.in_ball & kinks.used, side * math.inf, side) for side in (lower, upper))
        low, high = (join(pair, like) for pair in zip((region.lower, region.upper), sides))
        wide = Region(low, high, blocks)
        wide.enclosure = join([region.enclosure[0], lower], like), join([region.enclosure[1], upper], like)
        return wide

    def _block(self, index: int, block: Block) -> Block:
        if not self.kinks.calls[index]:
            padded = Padded(lambda v: block.values(v[..., : self.width]), block.count, inner=block, width=self.width)
            padded.equality, padded.is_linear, padded.is_smooth = block.equality, block.is_linear, block.is_smooth
            return padded
        return Traced(lambda v: self.kinks.run(index, block.values, *self.split(v), exact=False)[0], block.count)

    def stationarity(self, functions: Functions, region: Region, v: Tensor, y: Tensor | None) -> Tensor:
        """The field, less the force of the `widened` region's rows if `y` is given. It is differentiable."""
        kinks, (x, choices) = self.kinks, self.split(v)
        arguments: list[Tensor] = []

        def gain(b: Tensor, shifts: Tensor | None = None) -> Tensor:
            values, found = kinks.run(0, lambda b: functions.gain(x, b), b, choices, exact=False, shifts=shifts)
            arguments.append(found)
            return values

        shifts = None
        # In those modes, the gradient is taken at a stand-in for x, whose arguments would not do.
        if kinks.guarded.any() or transforms.in_func() or transforms.in_forward_mode() or not x.requires_grad:
            gain(x)
            # A guarded value is true, and so must its change with x be. Only its slope in b is the chosen one.
            z = arguments[0]
            shifts = kinks.guarded * (kinks.best_choices(z.detach()) - choices.detach()) * (z - z.detach())
        slopes = autodiff.attached_gradient(lambda b: gain(b, shifts), x)
        rows = [(index, block) for index, block in enumerate(functions.region.blocks, 1) if kinks.calls[index]]
        found = sum((kinks.run(i, block.values, x, choices, exact=False)[1] for i, block in rows), arguments[0])
        field = -torch.cat([slopes, self._weights * found], -1)
        return field if y is None or not y.shape[-1] else field - self._force(region, v, y)

    def _force(self, region: Region, v: Tensor, y: Tensor) -> Tensor:
        """A row of the first problem moves no choice, and in a general game no other player."""
        ownership, count = self.ownership, self.original.count
        if ownership is None:
            first = torch.arange(self.count, device=v.device) < count
            parts = [(y * first, torch.arange(v.shape[-1], device=v.device) < self.width)]
            parts += [(y * ~first, torch.ones_like(parts[0][1]))] * (count < self.count)
        else:
            table, owner = ownership.table(y, region.count), ownership.layout.owner
            parts = [(table[..., player, :], owner == player) for player in ownership.player.unique().tolist()]
        return sum(
            (torch.where(moved, region.attached_force(v, part), 0) for part, moved in parts), torch.zeros_like(v)
        )

    def _field(self, v: Tensor) -> Tensor:
        with torch.enable_grad():
            return self.stationarity(self.functions, self.region, autodiff.leaf(v), None).detach()

    def at(self, v: Tensor) -> Point:
        point, calls = super().at(v), self.kinks.calls[1:]
        if self.ownership is None and any(calls):
            own = torch.arange(v.shape[-1], device=v.device) < self.width
            parts = list(point.rows.parts)
            parts[: len(calls)] = [part.map(own.mul) if kinked else part for part, kinked in zip(parts, calls)]
            point.price_rows = StackedRows(parts, v)
        return point

    def _residual(self, v: Tensor, y: Tensor | None) -> tuple[Tensor, Tensor]:
        """The stationarity residual, and the leaf that it is a function of."""
        with torch.enable_grad():
            point = autodiff.leaf(v)
            return self.stationarity(self.functions, self.region, point, None if self.region.linear else y), point

    def _sparse(self, residual: Tensor, point: Tensor) -> Jacobian | None:
        size = point.shape[-1]
        if size <= DENSE_SIZE or point.numel() <= _FEW_UNKNOWNS or self._sparsity.is_dense:
            return None
        coupling = Coupling.of(self.original.jacobian(self.split(point.detach())[0]), size) if self._coupled else None
        self._coupled = coupling is not None

        def product(vector: Tensor) -> Tensor:
            with torch.enable_grad():
                (whole,) = autodiff.pull_back(residual, (point,), vector, graph=vector.requires_grad)
                return whole if coupling is None else whole - coupling.transpose(vector)

        if self._sparsity.pattern is None:
            self._sparsity.learn(product, point.new_ones(size), size * size, bordered=True)
        found = self._sparsity.matrix(product, size * size)
        if found is None:
            return None
        return SparseJacobian(found) if coupling is None else CoupledJacobian(found, coupling=coupling)

    def _jacobian(self, v: Tensor, y: Tensor | None = None) -> Jacobian:
        residual, point = self._residual(v, y)
        return self._sparse(residual, point) or DenseJacobian(rows_of(residual, point))

    def scales(self, point: Point, jacobian: Jacobian) -> Scales:
        return self._scales(point)

    def _scales(self, point: Point) -> Scales:
        # On a kink, the curvature of a term such as |x|^1.5 is infinite, and tells no unit.
        x = self.original.region.clamp(self.split(point.x)[0] + self.kinks.nudge)
        beside = self.cold_start(x, 0.0)[0]
        return lifted_scales(self.original, self.kinks, replace(point, x=beside), self.jacobian(beside))

    def steepness(self, jacobian: Jacobian) -> Tensor:
        # That on a guarded kink would make a slope's error look like nothing.
        return super().steepness(jacobian) * ~self.kinks.guarded.any()

    def with_curvature(self, jacobian: Jacobian, x: Tensor, y: Tensor, *, exact: bool = False) -> Jacobian:
        return jacobian if self.region.linear else self.linearize(x, y)

    def linearize(self, x: Tensor, y: Tensor) -> Jacobian:
        return self._jacobian(x, self.signed(y))

    def fits(self, x: Tensor) -> bool:
        """Whether its linear systems are small, or else sparse."""
        v = self.cold_start(x)[0]
        order = v.shape[-1] + sum(block.count for block in self.region.blocks if isinstance(block, Traced))
        if order <= LARGEST_DENSE_LIFT and x[..., 0].numel() * order**2 <= _MOST_ENTRIES:
            return True
        if self.ownership or (order - v.shape[-1]) * v.numel() > _MOST_ENTRIES:
            return False
        return self._sparse(*self._residual(v, 1 + fixed_uniform((self.count,), v, seed=29))) is not None


def lift(problem: Problem, functions: Functions, x: Tensor, kinks: Kinks | None = None) -> LiftedProblem | None:
    """`None` if there are no kinks, or too many."""
    kinks = kinks or Kinks.find(functions, x)
    lifted = None if kinks is None else LiftedProblem(problem, functions, kinks, x)
    return lifted if lifted is not None and lifted.fits(x) else None
