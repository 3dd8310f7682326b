"""The payoffs of a dynamic game, whose derivatives come from its stages."""

import torch
from torch import Tensor

from .._core.jacobians import Jacobian, PlayerMatrices
from .._core.selection import Selection
from .._core.sparsity import Guesses
from .._core.stages import StageJacobian, Stages, own_blocks, own_columns
from .payoffs import Payoffs


class StagePayoffs(Payoffs):
    structured = dynamic = True

    def __init__(self, stages: Stages, guesses: Guesses) -> None:
        inputs = sum(stages.dims)
        super().__init__(stages.layout, -(-(inputs + stages.x0.shape[-1]) // inputs), False, guesses)
        self.stages = stages

    def select(self, selection: Selection) -> Payoffs:
        return StagePayoffs(self.stages.select(selection), self.guesses)

    def values(self, a: Tensor) -> Tensor:
        return self.stages.followed(a).utilities()

    def deviations(self, a: Tensor, b: Tensor) -> Tensor:
        return self.values(self.layout.deviations(a, b)).diagonal(dim1=0, dim2=-1)

    def field(self, a: Tensor) -> Tensor:
        return super().field(a) if torch.compiler.is_dynamo_compiling() else self.stages.at(a).field

    def own_slopes(self, a: Tensor, b: Tensor) -> Tensor:
        alone = self.stages.at(self.layout.deviations(a, b)).field
        return -self.layout.unpad(own_columns(alone, self.layout).movedim(0, -2))

    def jacobian(self, a: Tensor) -> Jacobian:
        return StageJacobian(self.stages.at(a))

    def sparse_own_hessians(self, a: Tensor, b: Tensor) -> None:
        return None

    def own_hessians(self, a: Tensor, b: Tensor) -> PlayerMatrices:
        if torch.equal(a, b):
            return PlayerMatrices(self.layout.diagonal_blocks(self.jacobian(a).full()), False)
        return PlayerMatrices(own_blocks(self.jacobian(self.layout.deviations(a, b)).full(), self.layout), False)
