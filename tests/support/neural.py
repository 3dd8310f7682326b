"""Neural players with frozen weights, buffers and dropout. The stored checkpoints of each format come from these."""

import random

import numpy as np
import torch
from torch import nn

import torchgne as tg


def utilities(players, x):
    first, second = (player(x) for player in players)
    return [-(first - x[:, :1] - second / 2).square().mean(), -(second + first).square().mean()]


def neural_trainer(seed, data):
    for seed_with in (torch.manual_seed, np.random.seed, random.seed):
        seed_with(seed)
    players = [
        nn.Sequential(
            nn.Linear(2, 3).requires_grad_(False), nn.BatchNorm1d(3), nn.Dropout(0.2), nn.Linear(3, 1)
        ).double()
        for _ in range(2)
    ]
    game = tg.ModuleGame(players, utilities)
    return tg.Trainer(tg.optim.Extragradient(game.parameters(), game, lr=0.05), data=data)


def state_of(trainer):
    return torch.cat([value.flatten().double() for value in trainer.optimizer.game.state_dict().values()])
