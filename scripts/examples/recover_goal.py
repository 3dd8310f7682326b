"""Recovers where a driver wanted to go, from a noisy record of how both cars got past each other.

python scripts/examples/recover_goal.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchgne as tg

STEP, PLACES = 0.25, [0, 1, 4, 5]


class Passing(tg.DynamicGame):
    """Each car has the state (x, y, heading, speed), and the inputs (turn rate, acceleration)."""

    def __init__(self, goal: torch.Tensor) -> None:
        super().__init__([2, 2], 12, [-3, 0, 0, 2, 0.3, -3, 1.57, 2], control_bounds=(-2, 2), dtype=torch.float64)
        self.goal = torch.nn.Parameter(goal)

    def dynamics(self, x, u, t):
        _, _, heading, speed = x.unflatten(-1, (2, 4)).unbind(-1)
        rates = torch.stack([speed * heading.cos(), speed * heading.sin(), u[..., 0::2], u[..., 1::2]], -1)
        return x + STEP * rates.flatten(-2)

    def stage_utilities(self, x, u, t):
        return -u.unflatten(-1, (2, 2)).square().sum(-1)

    def terminal_utilities(self, x):
        goals = torch.stack([x.new_tensor([3.0, 0]), self.goal])
        return -3 * (x.unflatten(-1, (2, 4))[..., :2] - goals).square().sum(-1)

    def path_constraints(self, x, t):
        return (x[..., :2] - x[..., 4:6]).square().sum(-1, keepdim=True) - 1


def main(picture: str = "recover-goal.png") -> tuple[torch.Tensor, torch.Tensor]:
    truth = Passing(torch.tensor([1.5, 2.5], dtype=torch.float64))
    with torch.no_grad():
        seen = truth.states(tg.solve(truth, local=True, strict=True).profile)[:, PLACES]
        seen += 0.02 * torch.randn(seen.shape, generator=torch.Generator().manual_seed(0))

    game, last = Passing(torch.tensor([0.3, 2.0], dtype=torch.float64)), None
    guess = game.goal.tolist()
    optimizer = torch.optim.LBFGS([game.goal], max_iter=8, line_search_fn="strong_wolfe")

    def misfit() -> torch.Tensor:
        nonlocal last
        # Starting from the last answer keeps the same car in front, so the loss stays smooth.
        last = tg.solve(game, last, local=True, strict=True)
        loss = (game.states(last.profile)[:, PLACES] - seen).square().sum()
        optimizer.zero_grad()
        loss.backward()
        return loss

    optimizer.step(misfit)
    misfit()

    figure, axes = plt.subplots(figsize=(6, 5), layout="constrained")
    tg.plot.trajectories(game, last, [(0, 1), (4, 5)], ax=axes)
    for line, label in zip(axes.lines[::2], ("fitted, goal known", "fitted, goal unknown")):
        line.set_label(label)
    axes.plot(*seen.reshape(-1, 2).T, "x", color="grey", label="observed")
    axes.plot(*guess, "v", color="grey", label="first guess")
    axes.plot(*truth.goal.tolist(), "o", markersize=12, fillstyle="none", color="black", label="true goal")
    axes.plot(*game.goal.tolist(), "*", color="black", label="recovered goal")
    axes.set(xlabel="x", ylabel="y")
    axes.legend()
    figure.savefig(picture, dpi=110)
    plt.close(figure)
    print(f"recovered ({game.goal[0]:.3f}, {game.goal[1]:.3f}), and the truth is {tuple(truth.goal.tolist())}")
    return game.goal.detach(), truth.goal.detach()


if __name__ == "__main__":
    main(*sys.argv[1:])
