"""A plain loop with a `DataLoader`, a scheduler and your own `SummaryWriter`."""

import torch
from adversarial import distance, make_data, make_game
from torch.utils.tensorboard import SummaryWriter

import torchgne as tg


def main(log_dir: str = "runs/own-loop") -> float:
    torch.manual_seed(0)
    data, game = make_data(), make_game()
    optimizer = tg.optim.Extragradient(game.parameters(), game, lr=0.5)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, gamma=0.95)
    with SummaryWriter(log_dir) as writer:
        for epoch in range(30):
            for batch in data:
                game.batch = batch
                optimizer.step()
            scheduler.step()
            estimate = tg.certify(game, game.profile).lower
            writer.add_scalar("exploitability/local_lower_bound", estimate, epoch)
    print(f"distance from the equilibrium: {distance(game):.3f}")
    return distance(game)


if __name__ == "__main__":
    main()
