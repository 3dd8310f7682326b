"""A sparse network game with a parameter that all instances share."""

import torch

import torchgne as tg


class Pulled(tg.NetworkGame):
    def __init__(self, adjacency, gain, constraints):
        super().__init__(adjacency, 1, constraints, batch_shape=gain.shape[:-2])
        self.register_buffer("gain", gain)
        self.pull = torch.nn.Parameter(gain.new_tensor(0.7))

    def player_utilities(self, x, neighbours):
        return (x * self.gain * (1 + self.pull * neighbours) - x**2 / 2 - x**4 / 4).sum(-1)


def random_graph(players):
    """With about eight weak links for each player."""
    weights = torch.rand(players, players, dtype=torch.float64) / 10
    return (weights * (torch.rand(players, players) < 8 / players)).fill_diagonal_(0).to_sparse()
