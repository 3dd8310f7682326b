"""A generator learns the data's mean against a linear critic. Simultaneous SGD cycles; EDA converges."""

import torch
from torch import nn

import torchgne as tg
from torchgne import constraints as C

MEAN = torch.tensor([1.0, -0.5])


class Generator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(2))

    def forward(self, noise: torch.Tensor) -> torch.Tensor:
        return noise + self.shift


def utilities(players: list[nn.Module], batch: list[torch.Tensor]) -> list[torch.Tensor]:
    (generator, critic), (real, noise) = players, batch
    gap = critic(real).mean() - critic(generator(noise)).mean()
    return [-gap, gap]


def make_game() -> tg.ModuleGame:
    # The critic's weights are clipped, as in a Wasserstein GAN.
    return tg.ModuleGame([Generator(), nn.Linear(2, 1, bias=False)], utilities, [C.Box(-2, 2, players=[1])])


def make_data() -> torch.utils.data.DataLoader:
    samples = torch.utils.data.TensorDataset(MEAN + 0.1 * torch.randn(512, 2), 0.1 * torch.randn(512, 2))
    return torch.utils.data.DataLoader(samples, batch_size=128, shuffle=True)


def distance(game: tg.ModuleGame) -> float:
    """From the equilibrium, where the generator has the mean and the critic is 0."""
    return (game.profile - torch.cat([MEAN, torch.zeros(2)])).norm().item()


def main() -> tuple[float, float]:
    torch.manual_seed(0)
    data, game = make_data(), make_game()
    sgd = torch.optim.SGD(game.parameters(), lr=0.2, maximize=True)
    for batch in (batch for _ in range(100) for batch in data):
        sgd.zero_grad()
        for player, utility in zip(game.players, utilities(game.players, batch)):
            utility.backward(inputs=list(player.parameters()), retain_graph=True)
        sgd.step()
        game.players[1].weight.data.clamp_(-2, 2)
    cycling = distance(game)

    game = make_game()
    trainer = tg.Trainer(tg.optim.EDA(game.parameters(), game, lr=0.2), data=data, eval_every=50)
    print(trainer.fit(max_steps=400))
    print(f"distance from the equilibrium: {cycling:.3f} with SGD, {distance(game):.3f} with EDA")
    return cycling, distance(game)


if __name__ == "__main__":
    main()
