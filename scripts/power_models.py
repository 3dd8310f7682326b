"""The benchmark's power market: a degenerate model as a modeller writes it, beside cvxpy on its potential."""

import functools
import importlib
import sys
from pathlib import Path

import numpy as np
import peers
import torch
from workloads import Workload

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.power import peer_data, power_market  # noqa: E402

# Tonnes an hour, which binds; and the tax on a tonne.
CAP, TAX = 500, 20


class Power(Workload):
    """The error is that of the prices, as a share of the largest, against Clarabel at tolerances of 1e-13."""

    peer_name, peer_module, single_thread, turns = "cvxpy with Clarabel", "cvxpy", True, 7

    def __init__(self, hours: int) -> None:
        self.hours, self.title = hours, f"A power market over {hours} hours"

    def ours(self) -> np.ndarray:
        market = power_market(self.hours, CAP * self.hours, TAX)
        return market.prices(torch.from_numpy(self._solve(market.game))).numpy()

    def peer_call(self, **settings: float) -> functools.partial:
        data = peer_data(self.hours)
        return functools.partial(peers.power_potential, self.hours, CAP * self.hours, TAX, data, **settings)

    def error(self, answer: np.ndarray) -> float:
        exact = self.peer_call(tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)()()
        return np.abs(answer - exact).max() / exact.max()


class NamedPower(Power):
    """The example's `Model`, from its tables. The peer is our own solve of the form that is written by hand."""

    peer_name, peer_module, peer_loads_torch = "the same, indexed by hand", "pandas", True

    def __init__(self, hours: int) -> None:
        self.hours, self.title = hours, f"That market by name, over {hours} hours"

    def ours(self) -> np.ndarray:
        example = importlib.import_module("examples.power_market")
        model = example.power_market(example.choke_prices(self.hours), CAP * self.hours, TAX)
        return model.solve(strict=True).evaluate(example.nodal_prices).numpy()

    def peer_call(self, **settings: float) -> functools.partial:
        # With settings, it is the referee.
        return super().peer_call(**settings) if settings else functools.partial(_by_hand, self.hours)


def _by_hand(hours: int):
    return Power(hours).ours


POWER_MODELS = {
    f"power-{hours}": lambda quick, hours=hours: None if quick and hours > 24 else Power(hours)
    for hours in (24, 168, 720)
} | {
    f"named-power-{hours}": lambda quick, hours=hours: None if quick and hours > 24 else NamedPower(hours)
    for hours in (24, 720)
}
