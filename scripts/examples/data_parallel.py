"""Trains two networks with batch norm and dropout over several processes:

    torchrun --standalone --nproc-per-node 2 scripts/examples/data_parallel.py runs/data-parallel

Each predicts its own target, but together they may promise at most 1 on average. Kill the run and start it again:
it goes on from its checkpoint, and ends with the weights of a run that was never stopped.
"""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

import torchgne as tg

STEPS = 150


def utilities(players: Sequence[nn.Module], x: Tensor) -> list[Tensor]:
    targets = (1 + x[:, :1].sin(), 1 + x[:, :1] * x[:, 1:])
    return [-(player(x) - target).square().mean() for player, target in zip(players, targets)]


def shared_limit(players: Sequence[nn.Module], x: Tensor) -> Tensor:
    return 1 - (players[0](x) + players[1](x)).mean()


def main(folder: Path) -> None:
    if "RANK" in os.environ:
        dist.init_process_group("gloo")
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    # Each rank draws its own dropout masks. The wrappers give all of them the first one's weights.
    torch.manual_seed(rank)
    networks = [
        nn.Sequential(nn.Linear(2, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Dropout(0.1), nn.Linear(16, 1))
        for _ in range(2)
    ]
    players = [DistributedDataParallel(network) for network in networks] if ranks > 1 else networks
    points = torch.randn(1024, 2, generator=torch.Generator().manual_seed(0))
    data = DataLoader(points, 128 // ranks, sampler=DistributedSampler(points, ranks, rank))

    game = tg.ModuleGame(players, utilities, output_constraints=shared_limit)
    optimizer = tg.optim.Extragradient(game.parameters(), game, lr=0.1)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.995)
    trainer = tg.Trainer(optimizer, data=data, scheduler=scheduler, log_dir=folder, eval_every=50, checkpoint_every=20)
    if (folder / "checkpoint.pt").exists():
        trainer.load(folder / "checkpoint.pt")
    first_step = trainer.step
    trainer.fit(STEPS - first_step)

    if rank == 0:
        torch.save(nn.ModuleList(networks).state_dict(), folder / "networks.pt")
        with torch.no_grad():
            promised = sum(network.eval()(points).mean() for network in networks)
        print(f"Steps {first_step} to {trainer.step}. The networks promise {promised:.2f} together.")
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/data-parallel"))
