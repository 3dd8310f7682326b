"""Solves 1,001 Cournot games over several processes:

torchrun --standalone --nproc-per-node 2 scripts/examples/sharded.py [SOLUTION.pt]
"""

import os
import sys

import torch

import torchgne as tg


def make_game() -> tg.PseudoGame:
    factors = 0.5 + torch.rand(1001, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return tg.games.Cournot(torch.tensor([10, 8, 6, 4, 2]) * factors)


if __name__ == "__main__":
    solution = tg.distributed.solve(make_game())
    if os.environ.get("RANK", "0") == "0":
        print(solution)
        if len(sys.argv) > 1:
            solution.save(sys.argv[1])
    if torch.distributed.is_initialized():
        torch.distributed.barrier()
        torch.distributed.destroy_process_group()
