"""Recovers five firms' costs from the equilibria observed in four markets of different capacity."""

import torch

import torchgne as tg


def main() -> tuple[torch.Tensor, torch.Tensor]:
    # In the last market the capacity is slack. Otherwise a cost common to all would hide in its price.
    capacities = torch.tensor([75.0, 100.0, 150.0, 300.0], dtype=torch.float64)
    layer = tg.EquilibriumLayer(lambda cost: tg.games.Cournot(cost, capacities))
    true_cost = torch.tensor([10.0, 8.0, 6.0, 4.0, 2.0], dtype=torch.float64)
    observed = layer(true_cost)

    cost = torch.full((5,), 5.0, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([cost], max_iter=40, line_search_fn="strong_wolfe")

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = (layer(cost) - observed).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    print(f"recovered costs {cost.tolist()}")
    return cost.detach(), true_cost


if __name__ == "__main__":
    main()
