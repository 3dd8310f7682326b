"""A feedback equilibrium: each player's action is a linear gain, and their input is `-gain @ state` for ever.

The coupled Riccati equations (Basar and Olsder 1999, chapter 6) check the answer.

python scripts/examples/feedback_gains.py
"""

import numpy as np
import scipy.linalg
import torch

import torchgne as tg

A, B = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[1.0, 0.2], [0.0, 0.5]])
# Player i has the input i, and pays `x' Q[i] x + R[i] u[i]^2` at each stage.
Q, R = np.array([np.diag([1.0, 0.1]), np.diag([0.2, 2.0])]), np.array([1.0, 0.5])


def utilities(a: torch.Tensor) -> torch.Tensor:
    """Minus the mean cost of 256 stages, from a first state of unit covariance."""
    gains = a.unflatten(-1, (2, 2))
    closed = (a.new_tensor(A) - a.new_tensor(B) @ gains).unsqueeze(-3)
    costs = a.new_tensor(Q) + a.new_tensor(R)[:, None, None] * gains.unsqueeze(-1) * gains.unsqueeze(-2)
    for _ in range(8):
        costs, closed = costs + closed.mT @ costs @ closed, closed @ closed
    return -costs.diagonal(0, -2, -1).sum(-1)


def riccati_gains() -> np.ndarray:
    """The players take turns to solve their own Riccati equation against the other's gain."""
    gains = np.zeros((2, 2))
    for own in (0, 1) * 100:
        free, drive = A - np.outer(B[:, 1 - own], gains[1 - own]), B[:, own]
        to_go = scipy.linalg.solve_discrete_are(free, drive[:, None], Q[own], R[own])
        gains[own] = drive @ to_go @ free / (R[own] + drive @ to_go @ drive)
    return gains


def main() -> tuple[torch.Tensor, torch.Tensor]:
    # The cost is not convex in a gain, and explodes where the loop is unstable. No feedback at all is stable here.
    game = tg.FunctionalGame([2, 2], utilities, dtype=torch.float64)
    found = tg.solve(game, 0.0, local=True, strict=True).profile.reshape(2, 2)
    expected = torch.from_numpy(riccati_gains())
    print(f"gains {found.numpy().round(4).tolist()}, {(found - expected).abs().max():.0e} from Riccati's")
    return found, expected


if __name__ == "__main__":
    main()
