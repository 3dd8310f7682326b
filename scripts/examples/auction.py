"""Two networks learn to bid in a first-price auction. Values are uniform on (0, 1), so the equilibrium bids v / 2."""

import sys

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchgne as tg

# Autograd sees no slope in `bid > rival`, so a sigmoid of about this width stands in for it.
TEMPERATURE = 0.01


def utilities(players: list[nn.Module], values: Tensor) -> list[Tensor]:
    own = values.split(1, -1)
    bids = [player(value) for player, value in zip(players, own)]
    return [((own[i] - bids[i]) * torch.sigmoid((bids[i] - bids[1 - i]) / TEMPERATURE)).mean() for i in range(2)]


class Bidder(nn.Module):
    """It bids a share of its value, at first about a tenth."""

    def __init__(self) -> None:
        super().__init__()
        self.share = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))

    def forward(self, value: Tensor) -> Tensor:
        return value * torch.sigmoid(self.share(value) - 2)


def make_game() -> tuple[tg.ModuleGame, list[Tensor], list[Tensor]]:
    """With minibatches to train on, and others to score on."""
    return tg.ModuleGame([Bidder(), Bidder()], utilities), list(torch.rand(400, 512, 2)), list(torch.rand(40, 2048, 2))


def main(picture: str = "auction.png", steps: int | str = 1200) -> tuple[float, list[float]]:
    torch.manual_seed(0)
    (game, train, held_out), steps = make_game(), int(steps)
    values = torch.linspace(0, 1, 101)[:, None]
    first = [player(values).detach() for player in game.players]

    optimizer = tg.optim.Optimistic(game.parameters(), game, lr=3e-3, base=torch.optim.Adam)
    trainer = tg.Trainer(
        optimizer,
        data=train,
        scheduler=torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps),
        metrics=lambda _: tg.estimate_exploitability(game, train, held_out, steps=150, lr=0.01),
        certify=False,
        eval_every=steps // 6,
    )
    trainer.fit(steps)

    last = [player(values).detach() for player in game.players]
    taken, means, errors = (
        [entry[tag] for entry in trainer.history]
        for tag in ("step", "exploitability/estimate", "exploitability/estimate_stderr")
    )
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for number, dashes in enumerate(("-", "--")):
        left.plot(values, last[number], dashes, label=f"bidder {number + 1}, trained")
        left.plot(values, first[number], dashes, color="grey", linewidth=0.8, label=None if number else "at the start")
    left.plot(values, values / 2, ":", color="black", label="the equilibrium, v / 2")
    left.set(xlabel="value", ylabel="bid")
    left.legend()
    right.errorbar(
        taken, means, [2 * error for error in errors], marker="o", markersize=3, capsize=3, label="± 2 standard errors"
    )
    right.legend()
    right.set_yscale("symlog", linthresh=1e-4)
    right.set(xlabel="step", ylabel="estimated exploitability")
    figure.savefig(picture, dpi=110)
    plt.close(figure)
    distance = max((bids - values / 2).abs().mean().item() for bids in last)
    print(
        f"bids are {distance:.4f} from v / 2 on average. Exploitability: {means[0]:.3f} at first, then {means[-1]:.1e}"
    )
    return distance, means


if __name__ == "__main__":
    main(*sys.argv[1:])
