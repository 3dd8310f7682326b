"""Learns the emission tax that keeps the river within its limits, with no constraint on the firms."""

import torch

import torchgne as tg
from torchgne import constraints as C

EMISSIONS = torch.tensor([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]], dtype=torch.float64)
LIMIT = 100.0


def main() -> tuple[torch.Tensor, torch.Tensor]:
    river = tg.games.RiverBasin()
    tax = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    taxed = tg.FunctionalGame([1, 1, 1], lambda a: river.utilities(a) - a * (tax @ EMISSIONS), [C.Box(0)])

    optimizer = torch.optim.SGD([tax], lr=3e-7)
    solution = None
    for _ in range(120):
        solution = tg.solve(taxed, solution)
        pollution = EMISSIONS @ solution.profile
        # The worse station should end just under its limit: any higher tax only costs output.
        loss = (pollution.max() - (LIMIT - 0.01)).square()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        with torch.no_grad():
            tax.clamp_(min=0)

    with torch.no_grad():
        pollution = EMISSIONS @ tg.solve(taxed).profile
    print(f"tax {tax.tolist()}, pollution {pollution.tolist()}")
    return tax.detach(), pollution


if __name__ == "__main__":
    main()
