"""The Jacobian of a dynamic game's field, from each player's Hessians at each stage."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import autodiff
from ..caching import cached_property
from ..jacobians import DenseJacobian, Jacobian, PlayerMatrices, SeparableJacobian
from ..jacobians.base import SparseForm
from .model import Trajectory
from .recurrence import Recurrence, earlier, later
from .rows import StageRows


@dataclass
class StageJacobian(Jacobian):
    """That of the field, with each player's cost times their entry of `weights` `(..., n)`, if given.

    The path's rows add their curvature times `y`, and `shift` adds to the diagonal. Nothing is computed until it
    is needed, so one pass gives the curvature of costs and rows together.
    """

    trajectory: Trajectory
    weights: Tensor | None = None
    y: Tensor | None = None
    shift: Tensor | None = None

    def __post_init__(self) -> None:
        self.stages = self.trajectory.stages
        self.layout, self.is_dense = self.stages.layout, not self.stages.banded

    def priced(self, source: object, y: Tensor) -> Jacobian | None:
        return replace(self, y=y) if source is self.stages and self.y is None else None

    @cached_property
    def hessians(self) -> tuple[Tensor, Tensor]:
        """Each player's: over a stage's state and inputs, `(..., n, T, nx + m, nx + m)`; and over its next state."""
        path, stages = self.trajectory, self.stages
        y = None if self.y is None or (self.y.is_cpu and not self.y.any()) else self.y
        # One pass through the dynamics serves the players, unless their part is known, and the rows.
        costates = [path.costates] if path.cost_hessians is None else []
        costates += [] if y is None else [-StageRows(path, path.path_rows).costates(y)]
        if costates:
            bent = path.hessians("dynamics", torch.cat(costates, -1).movedim(-1, -3))
        if path.cost_hessians is None:
            players, own = len(stages.dims), -torch.eye(len(stages.dims)).to(path.x).unsqueeze(-2)
            both = bent[..., :players, :, :, :] + path.hessians("gains", own)
            after = torch.zeros_like(both[..., : path.size, : path.size])
            if stages.functions.final:
                after[..., -1:, :, :] = path.hessians("final", own)
            path.cost_hessians = both, after
        both, after = path.cost_hessians
        if self.weights is not None:
            both, after = (part * self.weights[..., None, None, None] for part in (both, after))
        if y is None:
            return both, after
        return both + bent[..., -1:, :, :, :], after + path.hessians("path", -y.unflatten(-1, (1, stages.horizon, -1)))

    @cached_property
    def state_hessians(self) -> Tensor:
        """All that acts on each next state alone, `(..., n, T, nx, nx)`."""
        (both, after), size = self.hessians, self.trajectory.size
        return after + later(both[..., :size, :size])

    @cached_property
    def _condensed(self) -> tuple[Tensor, Tensor, Tensor]:
        """With all later inputs held: the stage's slopes in its state and in its inputs, and the costates' in those."""
        return self.stages.reused("condensed", (self.trajectory.steps, *self.hessians), self._condense)

    def _condense(self) -> tuple[Tensor, Tensor, Tensor]:
        path, size, both = self.trajectory, self.trajectory.size, self.hessians[0]
        to_go = Recurrence(path.links.mT.unsqueeze(-4), backwards=True).matrices(self.state_hessians)
        steps = path.steps.unsqueeze(-4)
        inputs = both[..., size:, :] + path.drives.mT.unsqueeze(-4) @ to_go @ steps
        own = self.stages.own(inputs)
        return own[..., :size], own[..., size:], inputs[..., :size].mT

    def apply(self, x: Tensor) -> Tensor:
        if self.is_dense:
            return self._dense.apply(x)
        path, (states, inputs, costates) = self.trajectory, self._condensed
        change = self.stages.by_stage(x).unsqueeze(-1)
        pushed = later((costates @ change.unsqueeze(-4)).transpose(-4, -1).squeeze(-4))
        through = (path.drives.mT @ path.backwards.vectors(pushed)).unsqueeze(-4).transpose(-4, -1)
        slopes = states @ earlier(path.moved(x)) + inputs @ change + self.stages.own(through)
        product = self.stages.by_player(slopes.flatten(-3))
        return product if self.shift is None else product + self.shift * x

    def transpose(self, x: Tensor) -> Tensor:
        if self.is_dense:
            return self._dense.transpose(x)
        # Made first, as they must not join the graph below.
        self.apply(x)
        return autodiff.gradient(lambda z: x * self.apply(z), torch.zeros_like(x))

    @cached_property
    def _dense(self) -> DenseJacobian:
        matrix = self.stages.reused("dense", (self.trajectory.steps, *self._condensed), self._assemble)
        return DenseJacobian(matrix if self.shift is None else matrix + torch.diag_embed(self.shift))

    def _assemble(self) -> Tensor:
        (states, inputs, costates), stages = self._condensed, self.stages
        moved = self.trajectory.sensitivities[:-1]

        def square(rows: Tensor) -> Tensor:
            return torch.cat([part.movedim(0, -3).flatten(-3, -2) for part in rows.split(list(stages.dims), -2)], -2)

        # An input's slope follows the earlier inputs through its state, and the later ones through its costate.
        before = states.movedim(-3, 0) @ moved
        stages.add_to_own_stage(before, inputs.movedim(-3, 0))
        shares = zip(costates.mT.movedim(-3, 0).unbind(-3), moved.split(list(stages.layout.dims), -1))
        return square(before).add_(square(torch.cat([costate @ own for costate, own in shares], -1)).mT)

    def full(self) -> Tensor:
        return self._dense.matrix

    def sparse(self) -> SparseForm:
        return self._dense.sparse()

    def diagonal(self) -> Tensor:
        diagonal = self.stages.by_player(self._condensed[1].diagonal(dim1=-2, dim2=-1).flatten(-2))
        return diagonal if self.shift is None else diagonal + self.shift

    def magnitude(self) -> Tensor:
        return self._dense.magnitude() if self.is_dense else self.diagonal().abs()

    def absolute(self) -> Jacobian:
        """Over a long horizon, the diagonal stands in."""
        if self.is_dense:
            return self._dense.absolute()
        return SeparableJacobian(PlayerMatrices(self.stages.layout.pad(self.magnitude()), True), self.layout)

    def plus_diagonal(self, diagonal: Tensor) -> Jacobian:
        if "_dense" in vars(self) and self.y is not None:
            return self._dense.plus_diagonal(diagonal)
        shifted = replace(self, shift=diagonal if self.shift is None else self.shift + diagonal)
        vars(shifted).update({name: vars(self)[name] for name in ("hessians", "_condensed") if name in vars(self)})
        return shifted

    def scaled(self, row_weights: Tensor) -> Jacobian:
        """The weights must be the same within each player."""
        if self.y is not None:
            return self._dense.scaled(row_weights)
        weights = self.stages.layout.pad(row_weights)[..., 0] * (1 if self.weights is None else self.weights)
        return StageJacobian(self.trajectory, weights, None, None if self.shift is None else self.shift * row_weights)

    def convexified(self) -> Jacobian:
        return self._dense.convexified()

    def pick(self, function: Callable[[Tensor], Tensor]) -> Jacobian:
        return self._dense.pick(function)
