"""Prices that clear a market, by methods with one unknown per good. They only propose a point."""

import torch
from torch import Tensor

from .._core import deadline
from .._core.backends.dense import LU
from .._core.tensors import TINY, WIDE, finite_or_zero, matvec, select
from .._core.tolerances import ROUNDING_RESIDUAL
from .incomes import Incomes
from .linear_markets import clear_linear

_STEPS, _BACKTRACKS = 400, 6
# The error at which the subsidy is next lowered, the most that a step changes a log price, and the last subsidy.
_NEAR, _LONGEST_STEP, _LAST_SUBSIDY = 1e-2, 3.0, 1e-30
# The factor by which the subsidy first falls. It is squared after an easy stage, and its root taken after a hard one.
_FIRST_FALL, _STEEPEST_FALL, _HARD_STAGE = 0.1, 1e-4, 6


def clear(kind: str, rho: float, weights: Tensor, incomes: Incomes) -> tuple[Tensor, Tensor]:
    """The players' variables `(*batch, n, width)`, and the prices. `weights` has all batch axes."""
    spends = incomes.at((weights > 0).any(-2).to(weights))[0] > 0
    weights = weights * spends.unsqueeze(-1)
    if kind == "linear":
        return clear_linear(weights, incomes)
    purchases, prices = _Demand(kind, rho, weights, incomes).clear()
    if kind == "leontief":
        return purchases.sum(-1, keepdim=True), prices
    if incomes.endowments is not None and not (weights > 0).all():
        prices = prices * ~_cannot_clear(weights > 0, incomes.endowments > 0, substitutes=rho > 0)
    return purchases, prices


def _cannot_clear(wants: Tensor, owns: Tensor, *, substitutes: bool) -> Tensor:
    """The goods that must be free, since money leaves them for good, while someone would then take them without limit.

    There is no equilibrium then (Gale 1957). Prices next to 0 would pass for one, so the proposal must say 0.
    """
    leads = owns.mT.to(WIDE) @ wants.to(WIDE) + torch.eye(owns.shape[-1], device=owns.device)
    for _ in range(owns.shape[-1].bit_length()):
        leads = (leads @ leads).sign()
    free = (leads > leads.mT).any(-1)
    # Complements are of no use to one who cannot pay for all of them.
    return free & (wants if substitutes else wants & ~(wants & ~free.unsqueeze(-2)).any(-1, keepdim=True)).any(-2)


class _Demand:
    """Utilities with one best bundle at any prices: its shares of spending are a softmax of the log prices."""

    def __init__(self, kind: str, rho: float, weights: Tensor, incomes: Incomes) -> None:
        leontief = kind == "leontief"
        self.elasticity = 0.0 if leontief else 1 / (1 - rho)
        self.tastes, self.incomes = weights.log() * (1 if leontief else self.elasticity), incomes
        self.wanted = (weights > 0).any(-2)

    def _at(self, logs: Tensor, subsidy: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The shares, the money spent on each good, and the log of that over its price."""
        shares = finite_or_zero((self.tastes + (1 - self.elasticity) * logs.unsqueeze(-2)).softmax(-1))
        spent = matvec(shares.mT, self.incomes.at(logs.exp() * self.wanted)[0]) + subsidy.unsqueeze(-1)
        return shares, spent, torch.where(self.wanted, spent.log() - logs, 0)

    def _newton(self, logs: Tensor, shares: Tensor, spent: Tensor, excess: Tensor) -> Tensor:
        prices = logs.exp() * self.wanted
        income, income_slopes = self.incomes.at(prices)
        outlay = shares * income.unsqueeze(-1)
        slopes = (1 - self.elasticity) * (torch.diag_embed(outlay.sum(-2)) - outlay.mT @ shares)
        if isinstance(income_slopes, Tensor):
            slopes = slopes + shares.mT @ (income_slopes * prices.unsqueeze(-2))
        # Groups that do not trade with each other leave their price levels open.
        identity = torch.eye(logs.shape[-1]).to(logs) * (1 + ROUNDING_RESIDUAL)
        return finite_or_zero(LU(identity - slopes / spent.unsqueeze(-1)).solve(excess))

    def clear(self) -> tuple[Tensor, Tensor]:
        """Follows the prices as a subsidy, spent on every good alike, falls to nothing (the homotopy of Eaves 1972).

        It needs no stability of price adjustment, so it also serves Scarf's economy.
        """
        subsidy = self.wanted.sum(-1).to(self.tastes).clamp_min(1).reciprocal()
        logs = (2 * subsidy).log().unsqueeze(-1).expand(self.wanted.shape)
        fall, age = torch.full_like(subsidy, _FIRST_FALL), torch.zeros_like(subsidy)
        anchor, last_subsidy, last_error = logs, subsidy, torch.full_like(subsidy, torch.inf)
        going = torch.ones_like(subsidy, dtype=torch.bool)
        for _ in range(_STEPS):
            shares, spent, excess = self._at(logs, subsidy)
            error, final = excess.abs().amax(-1), subsidy <= _LAST_SUBSIDY
            settled = (error <= ROUNDING_RESIDUAL / 10) | ((error < ROUNDING_RESIDUAL**0.5) & (error > last_error / 2))
            going, last_error = going & ~(final & settled), torch.where(final, error, torch.inf)
            if not going.any() or deadline.expired():
                break
            # Where the path turns back, no shorter stage helps, and only going on may find its next branch.
            arrived, hard = going & ~final & (error < _NEAR * (1 - fall)), going & (age > _HARD_STAGE)
            lost = hard & ~arrived & (age > 2 * _HARD_STAGE) & (fall < 0.5) & (subsidy < last_subsidy) & (error > _NEAR)
            if (arrived | lost).any():
                fall = torch.where(hard, fall.sqrt(), fall.square().clamp_min(_STEEPEST_FALL)).where(
                    arrived | lost, fall
                )
                anchor, last_subsidy = select(arrived, logs, anchor), torch.where(arrived, subsidy, last_subsidy)
                # Once it is below the rounding of every price, it no longer matters.
                spare = arrived & (subsidy < ROUNDING_RESIDUAL * logs.exp().masked_fill(~self.wanted, 1).amin(-1))
                subsidy = torch.where(arrived | lost, last_subsidy * fall, subsidy).masked_fill(spare, TINY)
                logs, age = select(lost, anchor, logs), age.masked_fill(arrived | lost, 0)
                shares, spent, excess = self._at(logs, subsidy)
            logs, age = self._searched(logs, self._newton(logs, shares, spent, excess), subsidy, excess, going), age + 1
        shares, prices = self._at(logs, subsidy)[0], logs.exp() * self.wanted
        purchases = finite_or_zero(shares * self.incomes.at(prices)[0].unsqueeze(-1) / prices.unsqueeze(-2))
        free = (purchases.sum(-2) < 1 - ROUNDING_RESIDUAL**0.5) & (prices < ROUNDING_RESIDUAL) & (self.elasticity == 0)
        return purchases, prices * ~free

    def _searched(self, logs: Tensor, step: Tensor, subsidy: Tensor, excess: Tensor, going: Tensor) -> Tensor:
        length = going * (_LONGEST_STEP / step.abs().amax(-1)).clamp_max(1)
        for _ in range(_BACKTRACKS):
            trial = torch.addcmul(logs, length.unsqueeze(-1), step)
            reached = self._at(trial, subsidy)[2].square().sum(-1)
            worse = ~(reached <= excess.square().sum(-1) + ROUNDING_RESIDUAL**2) & going
            if not worse.any():
                break
            length = torch.where(worse, length / 3, length)
        return trial
