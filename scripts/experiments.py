"""The paper's four experiments, its settings for each method, and how a run is traced."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch

import torchgne as tg
from torchgne import optim

PAPER_STEPS = 50
METHODS = ("EDA", "EDA average", "ADA", "AMPQP", "EDA adaptive", "ADA adaptive", "AMPAL adaptive", "solve")


@dataclass
class Experiment:
    name: str
    title: str
    game: Callable[[int, tuple[int, ...], int], tg.PseudoGame]
    reg: float = 0.1


def _bilinear(**options: object) -> Callable[[int, tuple[int, ...], int], tg.PseudoGame]:
    return lambda dim, batch, seed: tg.games.Bilinear.random(dim, batch, seed=seed, **options)


def _norm(dim: int, batch: tuple[int, ...], seed: int) -> tg.PseudoGame:
    return tg.games.NormMinimization.random(2 if dim == 1 else 5, dim, batch, seed=seed)


EXPERIMENTS = (
    Experiment("zero-sum", "Zero-sum bilinear, half-space", _bilinear()),
    Experiment("zero-sum-ball", "Zero-sum bilinear, ball", _bilinear(shared="ball"), reg=1.0),
    Experiment("norm-minimization", "Norm minimisation, half-space", _norm),
    Experiment("general-sum-ball", "General-sum bilinear, ball", _bilinear(zero_sum=False, shared="ball")),
)


def feasible_draw(game: tg.PseudoGame, starts: tuple[int, ...], seed: int) -> torch.Tensor:
    """Projected U(0, 1) draws, from a stream other than that of the game's data."""
    shape, generator = (*starts, *game.batch_shape, sum(game.dims)), torch.Generator().manual_seed(seed + 1)
    return game.project(torch.rand(shape, generator=generator, dtype=torch.float64))


def make_optimizer(experiment: Experiment, name: str, game: tg.PseudoGame, start: torch.Tensor) -> optim.GameOptimizer:
    params, solver = [torch.nn.Parameter(start.clone())], name.split()[0]
    if name.endswith("adaptive"):
        return getattr(optim, solver)(params, game)
    if isinstance(game, tg.games.Bilinear):
        matrices = [game.Q1] if game.zero_sum else [game.Q1, game.Q2]
        size = torch.stack([torch.linalg.matrix_norm(matrix, 2) for matrix in matrices]).amax(0)
        eda, outer, inner, field_step = 1 / size, 1 / (size + size**2 / experiment.reg), 1 / size, 1 / size
    else:
        eda, outer, inner, field_step = 0.02, 0.02, 0.05, 1 / (2 * len(game.dims))
    if solver == "ADA":
        return optim.ADA(params, game, outer, inner, experiment.reg, inner_steps=50, warm_start=False)
    return optim.EDA(params, game, eda) if solver == "EDA" else optim.AMPQP(params, game, field_step)


@dataclass
class Trace:
    """The profiles kept from a run, with the step and the mean gradient evaluations at each."""

    steps: list[int] = field(default_factory=list)
    evaluations: list[float] = field(default_factory=list)
    kept: list[torch.Tensor] = field(default_factory=list)

    @property
    def profiles(self) -> torch.Tensor:
        return torch.stack(self.kept)

    def add(self, step: int, optimizer: optim.GameOptimizer, profile: torch.Tensor) -> None:
        self.steps.append(step)
        self.evaluations.append(optimizer.gradient_evaluations.double().mean().item())
        self.kept.append(profile)

    def index_at(self, step: int) -> int:
        return max(index for index, taken in enumerate(self.steps) if taken <= step)

    def index_within(self, budget: int) -> int:
        return max(index for index, spent in enumerate(self.evaluations) if spent <= budget)


def trace(
    experiment: Experiment, name: str, game: tg.PseudoGame, start: torch.Tensor, steps: int, *,
    budget: int = 0, dense: bool = False, ends_only: bool = False,
) -> Trace:  # fmt: skip
    """Runs `steps` steps, and on until `budget` gradient evaluations are spent. `dense` keeps every step."""
    run = Trace()
    if name == "solve":
        tg.solve(game, start, callbacks=[lambda t, _: run.add(t.step, t.optimizer, t.optimizer.profile)])
        return run
    optimizer = make_optimizer(experiment, name, game, start)
    run.add(0, optimizer, start)
    step, spent = 0, 0.0
    while step < steps or spent < budget:
        before = optimizer.profile
        optimizer.step()
        step, last_spent, spent = step + 1, spent, optimizer.gradient_evaluations.double().mean().item()
        nearly_spent = spent <= budget < 2 * spent - last_spent
        early = step <= steps and (dense or step < 4 or step % 5 == 0)
        another_eighth = budget and 8 * spent // budget > 8 * last_spent // budget
        if step == steps or (not ends_only and (early or another_eighth or nearly_spent)):
            run.add(step, optimizer, optimizer.average if name.endswith("average") else optimizer.profile)
        if step >= steps and name == "ADA adaptive" and torch.equal(before, optimizer.profile):
            run.add(step, optimizer, before)
            break
    return run
