"""A constraint kind and an optimizer from outside the package. Nothing here touches a private name."""

import pytest
import scipy.optimize
import scipy.sparse as sp
import torch

import torchgne as tg
from tests.support.games import RIVER, close, rand, take_steps, tensor
from torchgne import constraints as C


class Rising(C.Constraint):
    """The variables start from `floor`, and each exceeds the one before it by at least `gap`."""

    def __init__(self, floor, gap):
        super().__init__()
        self.register_buffer("floor", floor)
        self.register_buffer("gap", gap)

    def variable_bounds(self, dims):
        return self.floor, None

    def linear_rows(self, dims):
        size = sum(dims)
        return sp.diags([1.0, -1.0], [0, 1], (size - 1, size)), -self.gap.expand(*self.gap.shape[:-1], size - 1)


class Reflected(tg.optim.GameOptimizer):
    """Forward-reflected-backward steps (Malitsky and Tam 2020)."""

    def __init__(self, params, game, lr=4.0):
        super().__init__(params, game, lr)

    def initialize_state(self, profile, state):
        state["last"] = self.pseudo_gradient(profile)

    def next_profile(self, profile, state, options):
        last, state["last"] = state["last"], self.pseudo_gradient(profile)
        return self.project_profile(profile - options["lr"] * (2 * state["last"] - last) / 2)


@pytest.mark.parametrize("size", [6, 400])
def test_a_constraint_kind_from_outside_solves_batches_and_differentiates(size):
    wish, places = rand(size) + torch.linspace(0, 1, size), torch.arange(size)

    def equilibrium(gap):
        constraints = [Rising(tensor(-10.0), gap)]
        return tg.solve(tg.FunctionalGame([1] * size, lambda a: -((a - wish) ** 2), constraints), strict=True).profile

    gaps = tensor([[0.0], [0.01]]).requires_grad_()
    for gap, profile in zip(gaps.detach(), equilibrium(gaps)):
        close(profile, tensor(scipy.optimize.isotonic_regression(wish - gap * places).x) + gap * places, 1e-10)
    assert torch.autograd.gradcheck(lambda gaps: equilibrium(gaps).square().sum(), gaps, eps=1e-8, atol=1e-4)


def test_an_optimizer_from_outside_trains_solves_and_resumes(tmp_path):
    game = tg.games.RiverBasin()
    close(tg.solve(game, solver=Reflected, strict=True).profile, RIVER, 1e-4)
    start = game.init_profile().detach()
    whole, first, second = (Reflected([torch.nn.Parameter(start.clone())], game) for _ in range(3))
    projections = []
    whole.register_projection_hook(projections.append)
    take_steps(first, 5)
    tg.Trainer(first).save(tmp_path / "half.pt")
    tg.Trainer(second).load(tmp_path / "half.pt")
    assert torch.equal(take_steps(second, 5), take_steps(whole, 10)) and len(projections) == 10


def test_callbacks_of_solve_see_the_users_game():
    game, seen = tg.games.RiverBasin(), []
    tg.solve(game, callbacks=[lambda trainer, metrics: seen.append(trainer.optimizer.game)])
    assert seen and all(each is game for each in seen)


def test_a_hook_that_returns_no_pair_is_named():
    class Slip(C.Constraint):
        def linear_rows(self, dims):
            return torch.eye(2)

    with pytest.raises(TypeError, match=r"Slip.linear_rows must return a pair \(A, b\)"):
        tg.FunctionalGame([2], lambda a: a.sum(-1), [Slip()])


def test_a_kind_with_no_hook_is_refused():
    with pytest.raises(NotImplementedError, match="define variable_bounds or linear_rows"):
        tg.FunctionalGame([1], lambda a: a, [C.Constraint()])


class Hinted(tg.PseudoGame):
    """A duopoly, whose equilibrium is (4, 4)."""

    def __init__(self, hint):
        super().__init__([1, 1], [tg.constraints.Box(0)], dtype=torch.float64)
        self.hint = hint

    def utilities(self, a):
        return a * (12 - a.sum(-1, keepdim=True))

    def suggested_start(self):
        return self.hint


@pytest.mark.parametrize("profile", [[4, 4], [9, -1], [torch.nan, 1]])
@pytest.mark.parametrize("multipliers", [None, [5, 5], [1, 2, 3]])
def test_a_wrong_suggestion_costs_only_steps(profile, multipliers):
    solution = tg.solve(Hinted((torch.tensor(profile), multipliers)), strict=True)
    close(solution.profile, [4, 4])
    assert (solution.steps == 0) == (profile == [4, 4])


def test_a_suggestion_of_the_wrong_form_is_named():
    with pytest.raises(TypeError, match="suggested_start must return"):
        tg.solve(Hinted(torch.ones(2)))
    with pytest.raises(ValueError, match="the profile of suggested_start"):
        tg.solve(Hinted((torch.ones(3), None)))
