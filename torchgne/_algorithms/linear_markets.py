"""Clears markets with linear utilities by Mehrotra's method, with one unknown per good in each linear system."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import deadline
from .._core.backends.dense import LU
from .._core.tensors import finite_or_zero
from .._core.tolerances import ROUNDING_RESIDUAL
from .incomes import Incomes

_STEPS = 60
# The complementarity at which a purchase is made or not beyond doubt.
_DECIDED = 1e-21
# With ties, purchases are not unique, so a step is damped by this share of the price.
_DAMPING = 1e-9
_TO_BOUNDARY = 0.99, 0.999999
_GOODS, _BUYERS, _BOTH = 1, 0, (0, 1)


@dataclass
class _Markets:
    """A purchase `x` is complementary to `z`, the price less the buyer's rate times their weight.

    All have the axes `(buyers, goods, markets)`, some of size 1. Markets come last, as sums over a short last axis
    are slow. `wealth` holds budgets or endowments, and `open_` marks the goods that each buyer wants.
    """

    weights: Tensor
    open_: Tensor
    wealth: Tensor
    stakes: Tensor
    per_stake: Tensor
    x: Tensor
    z: Tensor
    prices: Tensor
    rates: Tensor

    def take(self, chosen: Tensor) -> "_Markets":
        return _Markets(*(data[..., chosen] for data in vars(self).values()))


def clear_linear(weights: Tensor, incomes: Incomes) -> tuple[Tensor, Tensor]:
    """The purchases and the prices."""
    shape, exchange = weights.shape, incomes.endowments is not None
    markets = _start(weights, incomes)
    x, prices = torch.empty_like(markets.x), torch.empty_like(markets.prices)
    index = torch.arange(x.shape[-1], device=x.device)
    for number in range(_STEPS + 1):
        going = _step(markets, exchange) & (number < _STEPS and not deadline.expired())
        if not going.all():
            done = markets.take(~going)
            spent = done.x * done.prices / _incomes(done, exchange)
            x[..., index[~going]] = done.x * done.open_ * (done.x.maximum(spent) * done.prices > done.z)
            prices[..., index[~going]] = done.prices
            markets, index = markets.take(going), index[going]
        if not len(index):
            break
    return x.movedim(-1, 0).reshape(shape), prices[0].T.reshape(*shape[:-2], shape[-1])


def _start(weights: Tensor, incomes: Incomes) -> _Markets:
    def markets_last(data: Tensor) -> Tensor:
        return data.reshape(-1, *data.shape[-2:]).movedim(0, -1).contiguous()

    wanted = (weights > 0).any(-2).to(weights)
    prices = finite_or_zero(wanted / wanted.sum(-1, keepdim=True))
    income = incomes.at(prices)[0].unsqueeze(-1)
    wealth = markets_last(income if incomes.endowments is None else incomes.endowments)
    weights, income, prices = map(markets_last, (weights, income, prices.unsqueeze(-2)))
    open_ = (weights > 0).to(weights)
    stakes = income * open_
    x = finite_or_zero(stakes / stakes.sum(_BUYERS, True)) + (1 - open_)
    rates = prices.amax(_GOODS, True) / (2 * weights.amax(_GOODS, True) + 1 - open_.amax(_GOODS, True))
    z = open_ * (prices - rates * weights) + (1 - open_)
    return _Markets(
        weights, open_, wealth, stakes, finite_or_zero(open_ / stakes / open_.sum(_BOTH)), x, z, prices, rates
    )


def _incomes(markets: _Markets, exchange: bool) -> Tensor:
    if not exchange:
        return markets.wealth
    return (markets.wealth * markets.prices).sum(_GOODS, True) / markets.prices.sum(_GOODS, True)


def _step(markets: _Markets, exchange: bool) -> Tensor:
    """Moves the markets that have not cleared yet, and tells which those are."""
    weights, open_, wealth, stakes, per_stake, x, z, prices, rates = vars(markets).values()
    wanted, buying, income = open_.amax(_BUYERS, True), open_.amax(_GOODS, True), _incomes(markets, exchange)
    bought, dearer = open_ * x, torch.addcmul(prices, rates, weights, value=-1)
    utility = (weights * x).sum(_GOODS, True)
    unspent, unsold = buying * (income - rates * utility), wanted - bought.sum(_BUYERS, True)
    gap = (x * z).mul_(per_stake).sum(_BOTH)
    going = gap > _DECIDED
    if not going.all():
        errors = unspent / income, unsold, open_ * (dearer - z) / prices
        going = going | (
            torch.stack([finite_or_zero(error).abs().amax(_BOTH) for error in errors]).amax(0) > ROUNDING_RESIDUAL
        )
        if not going.any():
            return going
    give = bought.div_(torch.addcmul(z, x, prices, value=_DAMPING))
    pulls = give * weights
    pivots = utility + rates * (pulls * weights).sum(_GOODS, True) + (1 - buying)
    follows = pulls * (rates / pivots)
    if exchange:
        follows = follows + (wealth - income) * (buying / pivots / prices.sum(_GOODS, True))
    unit = (give.sum(_BUYERS, True) + 1 - wanted).reciprocal()
    products = (unit * pulls).permute(2, 1, 0).contiguous() @ follows.permute(2, 0, 1).contiguous()
    factors, keep = LU(torch.eye(products.shape[-1]).to(unit) - products), (1 - gap).clamp(*_TO_BOUNDARY)

    def direction(target: Tensor | float) -> tuple[Tensor, ...]:
        """The step towards `z = target`, as `x` is now, and the share of it that stays inside."""
        push = target - dearer
        own = (unspent - rates * (pulls * push).sum(_GOODS, True)) / pivots
        missing = unit * ((give * push).addcmul_(pulls, own).sum(_BUYERS, True) - unsold)
        dp = factors.solve(missing[0].T).T.contiguous()
        dr = own + (follows * dp).sum(_GOODS, True)
        dx = push.sub_(dp).addcmul_(weights, dr).mul_(give)
        growth = dx / x
        dz = torch.addcmul(target - z, z, growth, value=-1).mul_(open_)
        shrink = growth.amin(_BOTH).minimum((dz / z).amin(_BOTH)).minimum((dr / rates).amin(_BOTH))
        return dx, dz, dp, dr, keep / (-shrink).maximum(keep)

    # The predictor aims at no complementarity, and the corrector at what that shows to be in reach.
    dx, dz, _, _, reach = direction(0.0)
    second_order = dx.mul_(dz).mul_(reach.square())
    predicted = (1 - reach) * gap + (second_order * per_stake).sum(_BOTH)
    centre = (gap * (predicted / gap).clamp(1e-3, 1) ** 3).clamp_min(_DECIDED / 10)
    *moves, reach = direction(second_order.neg_().addcmul_(stakes, centre).div_(x))
    going = going & (reach + moves[0].sum(_BOTH)).isfinite()
    for values, move in zip((x, z, prices, rates), moves):
        values.addcmul_(move if going.all() else finite_or_zero(move), torch.where(going, reach, 0))
    return going
