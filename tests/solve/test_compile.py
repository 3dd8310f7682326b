"""`compile`: its answers, what it reads in each call, and what it refuses."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import daqp
import numpy as np
import pytest
import scipy.optimize
import torch

import torchgne as tg
from scripts import peers
from tests.support import bumpy, compiling, hard
from tests.support.crossing import CrossingByHand
from tests.support.driving import Crossing, Linear, Pursuit, crossing_starts, plain_crossing
from tests.support.games import F64, REFERENCE, Market, close, functional, rand, tensor, unconverged, written_out
from tests.support.methods import only
from torchgne import constraints as C
from torchgne._compiled import expressions, library
from torchgne._core.record import elementary
from torchgne._driver.request import Options, make_request

COMPILED = "compiled", "compiled interior"


@pytest.fixture
def compiled_alone(monkeypatch):
    """No ordinary method, and no ordinary certificate."""

    def refuse(*_):
        pytest.fail("the general certificate was needed")

    monkeypatch.setattr("torchgne._certify.certifier._by_duality", refuse)
    with only(*COMPILED):
        yield


def contest(cost, prize=1.0, *constraints, **options):
    """Tullock's, whose equilibrium for two is `prize * cost.flip(-1) / cost.sum(-1)**2`."""

    def utilities(a):
        return prize * a / a.sum(-1, keepdim=True) - cost * a

    return tg.FunctionalGame([1, 1], utilities, [C.Box(0), *constraints], batch_shape=cost.shape[:-1], **options)


@pytest.mark.parametrize("dtype", [F64, torch.float32], ids=str)
@pytest.mark.parametrize("batch", [(), (3,), (20, 15)])
def test_a_contest_is_solved_and_proved_by_compiled_code(compiled_alone, dtype, batch):
    cost = (1 + rand(*batch, 2)).to(dtype)
    solver = tg.compile(contest(cost, 4.0, dtype=dtype))
    for _ in range(2):
        solution = solver()
        assert solution.proved.all() and solution.profile.dtype == dtype
        close(solution.profile, 4 * cost.flip(-1) / cost.sum(-1, True) ** 2, 1e-12 if dtype is F64 else 1e-6)
        cost.add_(0.2 * torch.rand_like(cost))


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_games_get_the_verdict_of_solve(name):
    game = written_out(REFERENCE[name])
    solution = tg.compile(game, strict=True)()
    assert solution.proved and tg.certify(game, solution.profile).lower < 1e-8


@pytest.mark.parametrize(("play", "seeds"), [(hard.play, range(300, 312)), (bumpy.play, range(100, 106))])
def test_the_sweeps_games_get_the_same_verdicts(play, seeds):
    for found, otherwise in (compiling.play_both(play, seed) for seed in seeds):
        assert found.status != compiling.REFUSED and found.fault is None and otherwise is None


def test_nonlinear_rows_equalities_and_weights():
    target = tensor([3.0, 2, 1, -2])

    def utilities(a):
        return -(a - target).square().unflatten(-1, (2, 2)).sum(-1)

    rows = C.Ball(3), C.Inequality(lambda a: 4 - a[..., ::2].exp().sum(-1)), C.LinearEquality([0, 1, 0, 1], 0.5)
    with only(*COMPILED):
        solution = tg.compile(functional([2, 2], utilities, *rows), weights=[1, 3], strict=True)()
    found = scipy.optimize.minimize(
        lambda a: (a - target.numpy()) ** 2 @ [1, 1, 3, 3], np.zeros(4), tol=1e-14,
        constraints=[
            {"type": "ineq", "fun": lambda a: [9 - a @ a, 4 - np.exp(a[::2]).sum()]},
            {"type": "eq", "fun": lambda a: a[1] + a[3] - 0.5},
        ],
    )  # fmt: skip
    close(solution.profile, found.x, 1e-6)


def test_a_general_game_gets_each_players_multipliers():
    game = functional([1, 1], lambda a: -(a - 2).square(), C.LinearInequality([1, 1], 3, players=[0]))
    with only(*COMPILED):
        solution = tg.compile(game, strict=True)()
    close(solution.profile, [1, 2])
    close(solution.multipliers, [[2], [0]])


def test_a_firm_leaves_where_its_slope_has_no_value(compiled_alone):
    cost = tensor([1.0, 2, 50])
    game = functional([1] * 3, lambda a: a * (10 - a.sum(-1, keepdim=True) - cost - a**0.8), C.Box(0))
    solution = tg.compile(game)()
    inside = scipy.optimize.fsolve(lambda a: 10 - a.sum() - a - [1, 2] - 1.8 * a**0.8, [1.0, 1])
    close(solution.profile, [*inside, 0])


def test_starts_choose_among_equilibria():
    game = functional([1, 1], lambda a: -(a - (3 * a.flip(-1)).tanh()).square())
    solver, root = tg.compile(game), scipy.optimize.brentq(lambda x: x - np.tanh(3 * x), 0.5, 2)
    close(solver([[2, 2], [-2, -2]]).profile, [[root] * 2, [-root] * 2])
    assert len(tg.compile(game, starts=16)().distinct()) == 3


def test_starts_beside_a_batch_get_the_general_certificate():
    target = tensor([[2.0, 0], [0, 3], [1, 1]])
    game = functional([1, 1], lambda a: -(a - target).square(), C.Ball(1), batch_shape=(3,))
    with only(*COMPILED):
        solution = tg.compile(game, strict=True)(0.5 * rand(2, 3, 2))
    close(solution.profile, (target / target.norm(dim=-1, keepdim=True)).expand(2, 3, 2))


@unconverged
@pytest.mark.parametrize("solve", [tg.solve, compiling.compiled_solve])
@pytest.mark.parametrize("local", [False, True])
def test_a_root_of_the_slope_outside_the_domain_is_no_equilibrium(solve, local):
    solution = solve(functional([1], lambda a: (a - 5).log() + a, C.Box(0, 8)), local=local)
    assert not solution.solved or solution.profile == 8


@unconverged
@pytest.mark.parametrize("solve", [tg.solve, compiling.compiled_solve])
def test_a_constant_that_is_not_a_number_fails_its_own_instance(solve):
    fee = tensor([[1.0], [np.nan]])
    solution = solve(functional([1, 1], lambda a: -(a - 1).square() - fee, batch_shape=(2,)))
    assert list(solution.status) == ["converged", "non-finite"]


def test_a_last_state_stays_in_the_domain_of_its_utility():
    class Stock(tg.DynamicGame):
        def dynamics(self, x, u, t):
            return x - u

        def stage_utilities(self, x, u, t):
            return 4 * u - u.square()

        def terminal_utilities(self, x):
            return x.log()

    game = Stock([1], 2, [3.0], control_bounds=(0, 2.5), dtype=F64)
    best = scipy.optimize.brentq(lambda u: 4 - 2 * u - 1 / (3 - 2 * u), 0, 1.49)
    close(tg.compile(game, local=True, strict=True)([0.5, 0.5]).profile, best)


def test_a_root_in_a_denominator_is_proved_for_all_data(compiled_alone):
    game = functional([1, 1], lambda a: a * (8 / a.sum(-1, keepdim=True).sqrt() - 3), C.Box(0))
    close(tg.compile(game, strict=True)().profile, 2)


def test_float32_in_large_units():
    game = tg.FunctionalGame([1, 1], lambda a: (a / 1e7 + 1).log() - 0.9 * a / 1e7, [C.Box(0)], dtype=torch.float32)
    close(tg.compile(game, strict=True)().profile / 1e7, 1 / 9, 1e-6)


def test_cars_in_one_line_pass_each_other(compiled_alone):
    start, goals = [-4.0, 0, 0, 2, -2, 0, 0, 0.5], [[6.0, 0], [0, 0]]
    a = tg.compile(Crossing(start, goals), local=True, strict=True)().profile.numpy()
    assert abs(CrossingByHand(start, goals).nearby_gain(a)) < 1e-7 and np.abs(a[::2]).max() > 0.01


def test_an_exponent_of_two_in_a_tensor_is_still_quadratic():
    two = tensor([2.0, 2])
    assert tg.equilibria(functional([1, 1], lambda a: a * a.flip(-1) + a - a**two, C.Box(0, 5))).exhaustive


class Changing(tg.PseudoGame):
    def __init__(self):
        super().__init__([1, 1], [C.Box(0, 10), C.LinearInequality([1.0, 1], 20)], dtype=F64)
        self.register_buffer("cost", tensor([1.0, 2]))
        self.network, self.demand, self.taxed = torch.nn.Linear(1, 2, dtype=F64), 12.0, False
        self.order = torch.tensor([0, 1])

    def utilities(self, a):
        cost = self.cost + self.network(self.cost[:1]).sort().values.sigmoid() + self.taxed * 1
        return a * (self.demand - a.sum(-1, keepdim=True) - cost) - a[..., self.order] * (a if self.taxed else 1)


@pytest.mark.parametrize(
    "change",
    [
        lambda game: game.cost.add_(1),
        lambda game: game.cost.numpy().fill(3),
        lambda game: setattr(game, "cost", tensor([4.0, 0])),
        lambda game: game.network.bias.data.sub_(2),
        lambda game: setattr(game, "demand", 15.0),
        lambda game: setattr(game, "taxed", True),
        lambda game: game.order.copy_(torch.tensor([1, 0])),
        lambda game: game.constraint_modules[0].upper.fill_(2),
        lambda game: game.constraint_modules[1].b.numpy().fill(3),
        lambda game: game.constraint_modules.append(C.Ball(2)),
    ],
)
@pytest.mark.parametrize("make", [tg.compile, lambda game: lambda: tg.solve(game)], ids=["compile", "solve"])
@torch.no_grad()
def test_no_change_leaves_a_stale_result(make, change):
    solver = make(game := Changing())
    before = solver().profile
    change(game)
    after = solver().profile
    assert (after - before).abs().max() > 0.01
    close(after, tg.solve(game, solver="newton").profile)


@pytest.mark.parametrize("make", [tg.compile, lambda game: lambda: tg.solve(game)], ids=["compile", "solve"])
def test_a_proof_of_concavity_does_not_outlive_its_data(make):
    weight = tensor([-1e-9])
    solver = make(functional([1], lambda a: -(a - 1).square() + weight * a.exp(), C.Box(0, 30)))
    for value, best in ((-1e-9, 1), (-2e-9, 1), (1e-9, 30), (-1e-9, 1)):
        weight[0] = value
        solution = solver()
        assert solution.proved and abs(solution.profile - best) < 1e-6


def test_code_that_was_checked_is_not_checked_again(monkeypatch):
    tg.solve(contest(1 + rand(2)))
    monkeypatch.setattr("torchgne.games._validation.validate", lambda game: pytest.fail("it was checked again"))
    close(tg.solve(contest(tensor([1.0, 1]))).profile, [0.25, 0.25])


def test_look_alike_code_gets_no_credit_for_anothers_checks():
    def game(rivals):
        return functional([1, 1], lambda a: a * (12 - a - rivals(a)), C.Box(0, 10), batch_shape=(3,))

    close(tg.solve(game(lambda a: a.flip(-1))).profile, 4)
    with pytest.raises(ValueError, match="detached"):
        tg.solve(game(lambda a: torch.tensor(a.tolist(), dtype=F64)))


@unconverged
@pytest.mark.parametrize("local", [False, True])
def test_players_who_leapfrog_pass_nowhere(local):
    game = functional([1, 1], lambda a: -(a - a.flip(-1) - 1).square(), C.Box(0))
    with only(*COMPILED):
        assert not tg.compile(game, local=local)([[1.0, 2], [1e18, 1e18]]).solved.any()


@unconverged
def test_a_saddle_is_not_local():
    game = functional([2], lambda a: (a[..., 0] ** 2 - a[..., 1] ** 2 - a[..., 0] ** 4)[..., None], C.Box(-3, 3))
    solver = tg.compile(game, local=True)
    with only("compiled"):
        assert not solver([0, 0]).solved
    close(solver([0, 0]).profile.abs(), [0.5**0.5, 0])


@pytest.mark.parametrize("cars", [2, 3, 4])
def test_cars_find_local_equilibria(compiled_alone, cars):
    starts, goals = crossing_starts(cars, 5)
    solution = tg.compile(Crossing(starts, goals), local=True, strict=True)()
    assert (solution.status == "local").all() and not solution.converged.any()
    for start, a in zip(starts[:2], solution.profile.numpy()):
        judge = CrossingByHand(start, goals)
        assert -1e-7 < judge.nearby_gain(a) < 1e-7 and abs(judge.apart(a).min()) < 1e-9


def test_cars_as_a_plain_function(compiled_alone):
    (start,), goals = crossing_starts(2, 1)
    a = tg.compile(plain_crossing(start, goals), local=True, strict=True)().profile.numpy()
    assert abs(CrossingByHand(start, goals).nearby_gain(a)) < 1e-7


def test_a_pursuit_with_no_potential(compiled_alone):
    game = Pursuit()
    a = tg.compile(game, local=True, strict=True)().profile.numpy()
    for player, own in enumerate(np.repeat(np.eye(2), 30, 1)):
        found = scipy.optimize.minimize(
            lambda b, player=player: game.by_hand(b)[0][player], a, method="SLSQP", tol=1e-12,
            bounds=np.clip(np.stack([a - 0.02 * own, a + 0.02 * own], 1), -2, 2),
            constraints={"type": "ineq", "fun": lambda b: game.by_hand(b)[1][1:]},
        )  # fmt: skip
        assert game.by_hand(a)[0][player] - found.fun < 1e-8


def test_a_linear_closed_loop_is_proved_at_each_step(compiled_alone):
    game = Linear(12)
    controller, state = tg.RecedingHorizon(game, compile=True, strict=True), game.x0
    for t in range(6):
        u = controller(state)
        exact = daqp.solve(*game.starting_at(state).for_daqp(), is_avi=True, primal_tol=1e-11)[0]
        close(controller.plan, exact)
        assert controller.solution.proved
        state = game.dynamics(state, u, t)
    assert state.abs().max() > 1 - 1e-9


def test_data_and_rows_that_vary_with_time(compiled_alone):
    class Store(tg.DynamicGame):
        def __init__(self):
            super().__init__([1, 1], 4, [0.0], [C.LinearInequality([1.0] * 4, 1, players=[0])], dtype=F64)
            self.register_buffer("wanted", rand(4, 2))

        def dynamics(self, x, u, t):
            return 0.9 * x + u.sum(-1, keepdim=True) * (1 + t.unsqueeze(-1))

        def stage_utilities(self, x, u, t):
            return -(u - 2 * self.wanted[t]).square() - 0.01 * x.square()

        def path_constraints(self, x, t):
            return torch.where(t.unsqueeze(-1) > 2, 3 - x, 1)

    solver = tg.compile(game := Store(), strict=True)
    found = []
    for wanted in rand(2, 4, 2):
        game.wanted = wanted
        found.append((wanted, solver().profile))
    with only("first run"):
        for game.wanted, profile in found:
            close(profile, tg.solve(game, strict=True).profile)


@pytest.mark.parametrize("horizon", [1, 2, 6])
def test_the_condensed_jacobian_is_that_of_the_rollout(horizon):
    class Uneven(tg.DynamicGame):
        def dynamics(self, x, u, t):
            return x.flip(-1).sin() + u[..., :2] * x + u[..., 2:3] * u[..., 3:]

        def stage_utilities(self, x, u, t):
            return (x[..., :1] * u[..., :3]).cos() + x[..., 1:] * u[..., 1:] ** 2

        def path_constraints(self, x, t):
            return 9 - x[..., :1] * x[..., 1:]

    game = Uneven([1, 2, 1], horizon, [0.3, -0.5], dtype=F64)
    a, y = rand(4 * horizon), rand(horizon)
    found = make_request(game, Options(compiled=True)).model.linearised(a.numpy()[None], y.numpy()[None], None)
    hessians = [
        torch.autograd.functional.hessian(lambda b, i=i: game(b)[i] + y @ game.constraints(b), a) for i in range(3)
    ]
    close(found.M[0], -torch.cat([game.split(each)[i].T for i, each in enumerate(hessians)]))
    close(found.A[0], torch.autograd.functional.jacobian(game.constraints, a))


def test_a_linear_games_matrices_do_not_outlive_their_data(compiled_alone):
    solver = tg.compile(game := Linear(5), strict=True)
    for factor in (1.0, 0.5, 2.0):
        game.B.mul_(factor)
        found = solver().profile
        close(found, peers.daqp_games([game.for_daqp()], primal_tol=1e-12)()[0], 1e-8)


def test_gradients_through_a_compiled_layer_and_controller():
    layer = tg.EquilibriumLayer(lambda cost: contest(cost, 4.0, C.LinearInequality([1, 1], 1.3)), compile=True)
    assert torch.autograd.gradcheck(layer, tensor([[1.0, 1.2], [1.7, 1.9]]).requires_grad_())
    controller = tg.RecedingHorizon(game := Linear(4), compile=True)
    assert torch.autograd.gradcheck(controller, game.x0.clone().requires_grad_(), fast_mode=True)


def test_an_instance_that_fails_goes_on_alone():
    caps = tensor([[5.0], [-1], [0]])
    game = functional([1, 1], lambda a: a * (12 - a.sum(-1, keepdim=True)), C.Box(0), C.LinearInequality([1, 1], caps))
    with pytest.warns(tg.ConvergenceWarning, match="1 of 3"):
        solution = tg.compile(game)()
    assert list(solution.status) == ["converged", "infeasible", "converged"]
    close(solution.profile[[0, 2]], [[2.5, 2.5], [0, 0]])


def test_a_solver_is_pickled_and_shared_by_threads():
    solver = pickle.loads(pickle.dumps(tg.compile(Market(rand(3)), strict=True)))
    close(solver().profile, solver.game.equilibrium())
    starts, goals = crossing_starts(2, 1)
    solvers = [solver, tg.compile(Crossing(starts[0], goals), local=True)] * 12
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda each: each().profile, solvers))
    assert all(map(torch.equal, found, found[2:]))


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x

    @staticmethod
    def backward(ctx, grad):
        return grad


@pytest.mark.parametrize(
    ("term", "name"),
    [
        (torch.lgamma, "lgamma"),
        (lambda a: torch.linalg.solve(a.diag_embed(), a), "linalg_solve"),
        (lambda a: a.sort().values, "sort"),
        (lambda a: a if a.min() > -1 else -a, "item"),
        (lambda a: a * a.flip(-1).detach(), "detach"),
        (Reversed.apply, "autograd.Function"),
    ],
)
def test_code_that_cannot_be_compiled_is_named(term, name):
    with pytest.raises(ValueError, match=f"utilities cannot be compiled.*{name}"):
        tg.compile(functional([1, 1], lambda a: term(a) - a.square(), C.Box(1, 3)))


def test_bad_arguments_and_sizes_are_refused():
    game, matrix = Market(rand(3)), rand(200, 200)
    with pytest.raises(TypeError, match="game must be"):
        tg.compile(torch.sin)
    with pytest.raises(TypeError, match="tolerance"):
        tg.compile(game, tolerance=1)
    with pytest.raises(ValueError, match="solver cannot"):
        tg.EquilibriumLayer(Market, compile=True, solver="newton")
    with pytest.raises(TypeError, match="compile must be"):
        tg.RecedingHorizon(Linear(3), compile="yes")
    with pytest.raises(ValueError, match="at most 500 variables"):
        tg.compile(Linear(100))
    with pytest.raises(ValueError, match="too large"):
        tg.compile(functional([200], lambda a: -(a @ matrix).tanh().square().sum(-1)))


def test_a_wrong_translation_is_noticed_when_it_is_built(monkeypatch):
    monkeypatch.setitem(expressions._ELEMENTARY, elementary.ATAN, lambda ca, x: ca.tanh(x))
    with pytest.raises(ValueError, match="compiled slopes differ"):
        tg.compile(functional([1, 1], lambda a: (1.2345 * a).atan() - a.square(), C.Box(0, 3)))


def test_without_casadi_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    library.casadi.cache_clear()
    assert tg.solve(game := Market(rand(3))).proved
    with pytest.raises(ImportError, match=r"torchgne\[compile\]"):
        tg.compile(game)
