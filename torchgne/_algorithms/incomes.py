"""What players can spend. Each good has a supply of 1, and incomes add up to 1."""

from dataclasses import dataclass

from torch import Tensor

from .._core.tensors import finite_or_zero, matvec


@dataclass
class Incomes:
    """Either fixed `budgets` `(*batch, n)`, or the value of `endowments` `(*batch, n, goods)`."""

    budgets: Tensor | None = None
    endowments: Tensor | None = None

    def at(self, prices: Tensor) -> tuple[Tensor, Tensor | float]:
        """The incomes, and their Jacobian in the prices."""
        if self.endowments is None:
            assert self.budgets is not None
            return finite_or_zero(self.budgets / self.budgets.sum(-1, keepdim=True)), 0.0
        total = prices.sum(-1, keepdim=True)
        incomes = matvec(self.endowments, prices) / total
        return incomes, (self.endowments - incomes.unsqueeze(-1)) / total.unsqueeze(-1)
