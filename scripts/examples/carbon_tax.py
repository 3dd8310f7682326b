"""A regulator picks the carbon tax that maximises welfare in the power market, knowing how the firms will respond.

python scripts/examples/carbon_tax.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import power_market as market
import torch

import torchgne as tg

# What a tonne costs everyone, and a cap that never binds.
DAMAGE, NO_CAP = 150.0, 1e9


def welfare(v) -> torch.Tensor:
    """An hour's worth to consumers, less all costs and damage. Prices and the tax only pass money on."""
    worth = market.welfare_and_profits(v)[..., 0]
    costs = (v.cost[:, None] * v.output + (v.building * v.built)[..., None]).sum((-1, -2))
    return (worth - costs - DAMAGE * market.emissions(v)) / v.output.shape[-1]


def main(picture: str = "carbon-tax.png", hours: int = 24, points: int = 41) -> tuple[tg.StackelbergSolution, float]:
    def firms(tax: torch.Tensor) -> tg.Model:
        return market.power_market(market.choke_prices(hours), NO_CAP, tax[..., 0])

    best = tg.stackelberg(firms, lambda tax, v: welfare(v), 0, 300, samples=16)
    taxes = torch.linspace(0, 300, points, dtype=torch.float64)
    curve = firms(taxes[:, None]).solve(strict=True).evaluate(welfare)

    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    ax.plot(taxes, curve / 1000, label="welfare")
    ax.plot(best.decision, best.value / 1000, "*", markersize=13, label=f"best tax, {best.decision.item():.1f}")
    ax.axvline(DAMAGE, color="black", linestyle=":", label="damage of a tonne")
    ax.set(xlabel="tax on a tonne", ylabel="welfare, thousands an hour")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    figure.savefig(picture, dpi=110)
    plt.close(figure)
    print(best)
    return best, curve.max().item()


if __name__ == "__main__":
    main(*sys.argv[1:])
