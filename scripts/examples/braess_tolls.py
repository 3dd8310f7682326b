"""Learns the tolls that undo Braess's paradox, in which a new road slows everyone down.

python scripts/examples/braess_tolls.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchgne as tg

# Six drivers go from node 0 to node 1, by node 2 or 3. The last link is the short cut between those two.
TAILS, HEADS, DEMAND = [0, 0, 2, 3, 2], [2, 3, 1, 1, 3], [[0, 6], [0, 0]]
EMPTY_TIMES = torch.tensor([1.0, 50, 50, 1, 10], dtype=torch.float64)
TIME_PER_DRIVER = torch.tensor([10.0, 1, 1, 10, 1], dtype=torch.float64)


def mean_trip(tolls: torch.Tensor) -> torch.Tensor:
    """The mean time of a trip in equilibrium, on as many of the links as have a toll."""
    links = len(tolls)
    times, slopes = EMPTY_TIMES[:links], TIME_PER_DRIVER[:links]
    game = tg.games.Wardrop(TAILS[:links], HEADS[:links], DEMAND, times, b=slopes / times, power=1, tolls=tolls)
    solution = tg.solve(game, strict=True)
    return (game.link_flows(solution) * game.link_times(solution)).sum() / game.demand.sum()


def main(picture: str = "braess-tolls.png") -> tuple[float, float, float]:
    tolls = torch.zeros(5, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.SGD([tolls], lr=1.0)
    trips, history = [], []
    for _ in range(20):
        trip = mean_trip(tolls)
        trips.append(trip.item())
        history.append(tolls.tolist())
        optimizer.zero_grad()
        trip.backward()
        optimizer.step()
        with torch.no_grad():
            tolls.clamp_(min=0)
    without_short_cut = mean_trip(torch.zeros(4, dtype=torch.float64)).item()

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    left.plot(trips, marker="o", markersize=3, label="with the short cut, and tolls")
    left.axhline(without_short_cut, color="black", linestyle=":", label="without the short cut")
    left.set(ylabel="mean time of a trip")
    for tail, head, curve, dashes in zip(TAILS, HEADS, zip(*history), ("-", "-", "--", "--", "-.")):
        right.plot(curve, dashes, label=f"link {tail} → {head}" + " (short cut)" * ((tail, head) == (2, 3)))
    right.set(ylabel="toll, in units of time", ylim=(-0.5, 1.6 * max(history[-1])))
    for axes in (left, right):
        axes.set(xlabel="gradient step", xticks=range(0, len(trips), 5))
        axes.legend()
    figure.savefig(picture, dpi=110)
    plt.close(figure)
    print(f"a trip takes {trips[0]:.1f} untolled, {trips[-1]:.1f} tolled, {without_short_cut:.1f} with no short cut")
    return trips[0], trips[-1], without_short_cut


if __name__ == "__main__":
    main(*sys.argv[1:])
