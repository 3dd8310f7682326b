"""Trains a network to predict equilibria with exploitability as its loss. It sees no solved game."""

import torch
from torch import nn

import torchgne as tg
from torchgne import constraints as C


class Market(tg.PseudoGame):
    def __init__(self, cost: torch.Tensor) -> None:
        constraints = [C.Box(0, 10), C.LinearInequality([1, 1, 1], 6)]
        super().__init__([1, 1, 1], constraints, batch_shape=cost.shape[:-1])
        self.register_buffer("cost", cost)

    def utilities(self, a: torch.Tensor) -> torch.Tensor:
        return a * (12 - a.sum(-1, keepdim=True) - self.cost)


def main() -> tuple[float, float]:
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 3))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02)

    def predict(game: Market) -> torch.Tensor:
        # Exploitability measures a profile only if it is feasible, so the output is projected.
        return game.project(network(game.cost) + 1.5)

    @torch.no_grad()
    def error(game: Market) -> float:
        return (predict(game) - tg.solve(game).profile).abs().mean().item()

    unseen = Market(2 * torch.rand(200, 3))
    before = error(unseen)
    for _ in range(200):
        game = Market(2 * torch.rand(64, 3))
        loss = tg.exploitability(game, predict(game), kind="ve").mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    print(f"mean distance to the equilibrium: {before:.3f} before, {(after := error(unseen)):.3f} after")
    return before, after


if __name__ == "__main__":
    main()
