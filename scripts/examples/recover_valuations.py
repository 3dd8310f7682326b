"""Recovers buyers' valuations from a market's prices and allocations on a few days, seen with 2% noise.

python scripts/examples/recover_valuations.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchgne as tg

DAYS, BUYERS, GOODS, NOISE = 8, 4, 5, 0.02


def observe(valuations: torch.Tensor, budgets: torch.Tensor, supplies: torch.Tensor) -> torch.Tensor:
    """The logarithms of each day's allocation, with those of the prices as a last row."""
    market = tg.games.FisherMarket(valuations, budgets, "ces", supplies=supplies)
    solution = tg.solve(market, strict=True)
    return torch.cat([market.allocation(solution), market.prices(solution).unsqueeze(-2)], -2).log()


def main(picture: str = "recover-valuations.png") -> tuple[torch.Tensor, torch.Tensor]:
    torch.manual_seed(0)
    # Only the ratios of a buyer's valuations show in a market, so each buyer's add up to 1.
    true = (0.6 * torch.randn(BUYERS, GOODS, dtype=torch.float64)).softmax(-1)
    budgets, supplies = (0.5 + torch.rand(DAYS, count, dtype=torch.float64) for count in (BUYERS, GOODS))
    seen = observe(true, budgets, supplies)
    seen = seen + NOISE * torch.randn_like(seen)

    logits = torch.zeros_like(true, requires_grad=True)
    optimizer = torch.optim.SGD([logits], lr=2.0, momentum=0.6)
    losses = []
    for _ in range(40):
        loss = (observe(logits.softmax(-1), budgets, supplies) - seen).square().mean()
        losses.append(loss.item())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    found = logits.detach().softmax(-1)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    left.semilogy(losses, label="fit")
    left.axhline(NOISE**2, color="black", linestyle=":", label="variance of the noise")
    left.set(xlabel="gradient step", ylabel="mean squared error of the logarithms")
    right.axline((0, 0), slope=1, color="black", linestyle=":")
    for buyer, marker in enumerate("os^D"):
        right.plot(true[buyer], found[buyer], marker, fillstyle="none", label=f"buyer {buyer}")
    right.set(xlabel="true valuation", ylabel="recovered valuation")
    left.legend()
    right.legend()
    figure.savefig(picture, dpi=110)
    plt.close(figure)
    print(f"the largest relative error of a valuation is {(found / true - 1).abs().max():.1%}")
    return found, true


if __name__ == "__main__":
    main(*sys.argv[1:])
