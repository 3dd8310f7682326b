"""Two cars merge into one lane in closed loop, while gusts push them off their plans.

python scripts/examples/merge.py [picture.png]

It needs the extra `compile`.
"""

import statistics
import sys
import time

import matplotlib.pyplot as plt
import torch

import torchgne as tg

STEP, GAP, LANE = 0.25, 5.0, 3.5


class Merge(tg.DynamicGame):
    """Each car has the state (along, across, heading, speed), and the inputs (turn rate, acceleration)."""

    def __init__(self, x0: torch.Tensor, horizon: int = 14) -> None:
        super().__init__([2, 2], horizon, x0, control_bounds=([-0.4, -4] * 2, [0.4, 2] * 2))

    def dynamics(self, x, u, t):
        _, _, heading, speed = x.unflatten(-1, (2, 4)).unbind(-1)
        rates = torch.stack([speed * heading.cos(), speed * heading.sin(), u[..., 0::2], u[..., 1::2]], -1)
        return x + STEP * rates.flatten(-2)

    def stage_utilities(self, x, u, t):
        _, across, heading, speed = x.unflatten(-1, (2, 4)).unbind(-1)
        keeps_lane = x.new_tensor([5.0, 0.3]) * across**2 + 30 * heading**2
        return -keeps_lane - 0.3 * (speed - 10) ** 2 - 30 * u[..., 0::2] ** 2 - 0.5 * u[..., 1::2] ** 2

    def path_constraints(self, x, t):
        along, across = (x[..., :2] - x[..., 4:6]).unbind(-1)
        # No input can change the next place, and a gust may already have spoiled it.
        return torch.where(t > 1, (along / GAP) ** 2 + (across / 2.5) ** 2 - 1, 1).unsqueeze(-1)


def main(picture: str = "merge.png") -> tuple[torch.Tensor, list[int]]:
    game = Merge(torch.tensor([0, 0, 0, 10, 1, -LANE, 0, 10], dtype=torch.float64))
    controller, gusts = tg.RecedingHorizon(game, compile=True, local=True), torch.Generator().manual_seed(0)
    states, inputs, steps, times = [game.x0], [], [], []
    for step in range(24):
        started = time.perf_counter()
        inputs.append(controller(states[-1]))
        times.append(1e3 * (time.perf_counter() - started))
        steps.append(int(controller.solution.steps))
        if step == 0:
            first_plan = controller.plan
        gust = 0.02 * torch.randn(8, generator=gusts) * torch.tensor([0, 1, 0, 1] * 2)
        states.append(game.dynamics(states[-1], inputs[-1], step) + gust)
    driven = torch.stack(states)

    figure, (top, bottom) = plt.subplots(2, figsize=(9, 4.6), layout="constrained")
    tg.plot.trajectories(game, first_plan, [(0, 1), (4, 5)], names=["in the lane", "from the ramp"], ax=top)
    top.set(title="The first plan", xlabel="along the road, m", ylabel="across, m")
    seconds = STEP * torch.arange(len(driven))
    bottom.plot(seconds, driven[:, 4] - driven[:, 0], color="black", label="ahead of the other car")
    bottom.plot(seconds, driven[:, 1] - driven[:, 5], "--", color="black", label="beside it")
    bottom.set(title="The merging car, as driven", xlabel="seconds", ylabel="m")
    bottom.legend()
    figure.savefig(picture, dpi=110)
    plt.close(figure)
    print(f"Newton's steps at each stage: {steps}")
    median, worst = statistics.median(times[1:]), max(times[1:])
    print(f"The first step, which compiles, took {times[0]:.0f} ms.")
    print(f"Of the others, the median took {median:.1f} ms and the worst {worst:.1f} ms.")
    return driven, steps


if __name__ == "__main__":
    main(*sys.argv[1:])
