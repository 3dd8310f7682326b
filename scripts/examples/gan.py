"""A GAN for eight Gaussians on a ring. How many of them does each optimizer's generator cover, over five seeds?"""

import math
import statistics
import sys
from collections.abc import Callable
from functools import partial

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

import torchgne as tg

ANGLES = torch.arange(8) * math.pi / 4
MODES, SPREAD = 2 * torch.stack([ANGLES.cos(), ANGLES.sin()], -1), 0.05
ADAM = partial(torch.optim.Adam, lr=1e-3, betas=(0.5, 0.999))


def network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, outputs))


def utilities(players: list[nn.Module], batch: tuple[Tensor, Tensor]) -> list[Tensor]:
    (critic, generator), (real, noise) = players, batch
    fake = critic(generator(noise))
    return [logsigmoid(critic(real)).mean() + logsigmoid(-fake).mean(), logsigmoid(fake).mean()]


def minibatch() -> tuple[Tensor, Tensor]:
    return MODES[torch.randint(8, (128,))] + SPREAD * torch.randn(128, 2), torch.randn(128, 8)


def plain_adam(game: tg.ModuleGame) -> Callable[[], None]:
    """The usual loop, with nothing of torchgne's: the critic steps, and then the generator."""
    optimizers = [ADAM(player.parameters()) for player in game.players]

    def step() -> None:
        for number, (player, optimizer) in enumerate(zip(game.players, optimizers)):
            optimizer.zero_grad()
            (-utilities(list(game.players), game.batch)[number]).backward(inputs=list(player.parameters()))
            optimizer.step()

    return step


def ours(method: type, **settings: object) -> Callable[[tg.ModuleGame], Callable[[], None]]:
    return lambda game: method(game.parameters(), game, base=partial(ADAM, **settings)).step


# Each has the best of the few settings that were tried, on other seeds than those below.
METHODS = {
    "plain Adam": plain_adam,
    "Alternating": ours(tg.optim.Alternating),
    "Optimistic": ours(tg.optim.Optimistic, lr=3e-3),
    "Extragradient": ours(tg.optim.Extragradient, lr=3e-3, betas=(0.9, 0.999)),
}


def samples_after(method: str, seed: int, steps: int) -> Tensor:
    torch.manual_seed(seed)
    game = tg.ModuleGame([network(2, 1), network(8, 2)], utilities)
    step = METHODS[method](game)
    for _ in range(steps):
        game.batch = minibatch()
        step()
    return game.players[1](torch.randn(2000, 8)).detach()


def covered(samples: Tensor) -> int:
    """The modes that have at least 2% of the samples within three standard deviations."""
    return int(((torch.cdist(samples, MODES) < 3 * SPREAD).float().mean(0) >= 0.02).sum())


def main(picture: str = "gan.png", steps: int | str = 4000, seeds: int | str = 5) -> dict[str, list[int]]:
    figure, panels = plt.subplots(1, len(METHODS), figsize=(2.3 * len(METHODS), 2.9), layout="constrained")
    modes = {}
    for method, axes in zip(METHODS, panels):
        runs = [samples_after(method, seed, int(steps)) for seed in range(int(seeds))]
        modes[method] = [covered(samples) for samples in runs]
        print(f"{method}: {modes[method]} modes")
        shown = runs[modes[method].index(statistics.median_low(modes[method]))]
        axes.scatter(*shown.T, s=3, alpha=0.3, linewidths=0)
        axes.scatter(*MODES.T, s=120, facecolors="none", edgecolors="black", linewidths=0.6)
        axes.set(xlim=(-3, 3), ylim=(-3, 3), xticks=[], yticks=[], aspect="equal")
        axes.set_title(method, fontsize=10)
        axes.set_xlabel("modes by seed: " + ", ".join(map(str, modes[method])), fontsize=9)
    figure.suptitle(
        "The generator's samples in the median run of each method, all with Adam. Circles mark the data's modes.",
        fontsize=10,
    )
    figure.savefig(picture, dpi=110)
    plt.close(figure)
    return modes


if __name__ == "__main__":
    main(*sys.argv[1:])
