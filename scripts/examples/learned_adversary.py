"""A network learns to map a game's data to its equilibrium, against a second one that learns to deviate from it.

The two play a zero-sum game on cumulative regret. No game is solved on the way, and no best response is computed.
"""

import itertools
import sys
from functools import partial

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchgne as tg
from torchgne import constraints as C


class Market(tg.PseudoGame):
    """Three firms under one cap, which binds where their costs are low."""

    def __init__(self, cost: Tensor) -> None:
        super().__init__([1, 1, 1], [C.Box(0, 10), C.LinearInequality([1, 1, 1], 7)], batch_shape=cost.shape[:-1])
        self.register_buffer("cost", cost)

    def utilities(self, a: Tensor) -> Tensor:
        return a * (12 - a.sum(-1, keepdim=True) - self.cost)


def markets(count: int) -> Market:
    return Market(5 * torch.rand(count, 3))


def network(inputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 3))


def play(players: list[nn.Module], market: Market) -> tuple[Tensor, Tensor]:
    """The predicted profile, and the adversary's deviation from it. Projections keep both feasible."""
    (predictor, adversary), data = players, market.cost - 2.5
    a = market.project(2 + predictor(data))
    return a, market.project(a + adversary(torch.cat([data, a - 2], -1)))


def utilities(players: list[nn.Module], market: Market) -> list[Tensor]:
    regret = market.cumulative_regret(*play(players, market)).mean()
    return [-regret, regret]


def main(picture: str = "learned-adversary.png", steps: int | str = 1500) -> tuple[float, float, float]:
    torch.manual_seed(0)
    game, unseen, steps = tg.ModuleGame([network(3), network(6)], utilities), markets(500), int(steps)

    @torch.no_grad()
    def on_unseen(_: tg.Trainer) -> dict[str, Tensor]:
        a, b = play(list(game.players), unseen)
        return {"true": tg.exploitability(unseen, a, "ve").mean(), "found": unseen.cumulative_regret(a, b).mean()}

    # The adversary must keep up, so it has the higher rate.
    groups = [{"params": player.parameters(), "lr": lr} for player, lr in zip(game.players, (2e-3, 1e-2))]
    optimizer = tg.optim.Optimistic(groups, game, base=partial(torch.optim.Adam, betas=(0.5, 0.99)))
    trainer = tg.Trainer(
        optimizer,
        data=(markets(128) for _ in itertools.count()),
        scheduler=torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps),
        metrics=on_unseen,
        certify=False,
        eval_every=steps // 15,
    )
    trainer.fit(steps)

    predicted, solved = play(list(game.players), unseen)[0].detach(), tg.solve(unseen).profile
    taken, true, found = ([entry[tag] for entry in trainer.history] for tag in ("step", "true", "found"))
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    left.plot(taken, true, label="exploitability")
    left.plot(taken, found, "--", label="what the adversary gains")
    left.set_yscale("symlog", linthresh=1e-3)
    left.set(xlabel="step", ylabel="mean over 500 unseen markets")
    left.legend()
    right.scatter(solved, predicted, s=4, alpha=0.4, linewidths=0)
    right.set(xlabel="a firm's output at the equilibrium", ylabel="the network's prediction")
    figure.savefig(picture, dpi=110)
    plt.close(figure)
    error = (predicted - solved).abs().mean().item()
    print(
        f"exploitability falls from {true[0]:.2f} to {true[-1]:.1e}, and predictions are off by {error:.3f} on average"
    )
    return true[0], true[-1], error


if __name__ == "__main__":
    main(*sys.argv[1:])
