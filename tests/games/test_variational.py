"""Operators, each checked by its own residual."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import torch

import torchgne as tg
from tests.support.games import close, rand, tensor, unconverged
from torchgne import constraints as C

VI = tg.VariationalInequality
M = tensor([[1, 3, 0], [-3, 1, 1], [0, -1, 0.5]])
Q = tensor([-1, -2, 0.3])


def residual(x, field, lower=0.0):
    return torch.minimum(x - lower, field).abs().max()


def kojima_shindo(x):
    """Kojima and Shindo (1986)."""
    a, b, c, d = x.unbind(-1)
    return [
        3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
        2 * a * a + a + b * b + 10 * c + 2 * d - 2,
        3 * a * a + a * b + 2 * b * b + 2 * c + 9 * d - 9,
        a * a + 3 * b * b + 2 * c + 3 * d - 3,
    ]


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_kojima_and_shindos_problem(dtype, error):
    game = VI(kojima_shindo, 4, [C.Box(0)], dtype=dtype)
    solution = tg.solve(game)
    assert solution.proved and residual(solution.profile, torch.stack(kojima_shindo(solution.profile))) < error
    found = tg.equilibria(game, starts=32)
    close(found.profile, [[6**0.5 / 2, 0, 0, 0.5], [1, 0, 3, 0]], 1e-6)
    assert not found.continuum


@pytest.mark.parametrize("form", ["matrix", "stencil"])
def test_an_obstacle_on_a_grid_of_100_by_100(form):
    n, h = 100, 1 / 101
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)) / h**2
    laplacian = sp.kronsum(line, line)
    x, y = np.meshgrid(*[np.arange(1, n + 1) * h] * 2)
    obstacle = (0.3 - 3 * (x - 0.5) ** 2 - 3 * (y - 0.5) ** 2).ravel()

    def stencil(u):
        p = torch.nn.functional.pad(u.unflatten(-1, (n, n)), (1, 1, 1, 1))
        around = p[..., 2:, 1:-1] + p[..., :-2, 1:-1] + p[..., 1:-1, 2:] + p[..., 1:-1, :-2]
        return (4 * u - around.flatten(-2)) / h**2 + 1

    solution = tg.solve(VI((laplacian, 1) if form == "matrix" else stencil, n * n, [C.Box(obstacle)]))
    u = solution.profile.numpy()
    assert solution.proved and np.abs(np.minimum(u - obstacle, laplacian @ u + 1)).max() < 1e-9
    assert 100 < (u == obstacle).sum() < n * n / 2


def test_a_production_economy():
    """Mathiesen (1987): one activity, three goods and a Cobb-Douglas consumer. The first good is the numeraire."""
    made, owned, shares = tensor([1, -1, -1]), tensor([0, 5, 3]), tensor([0.9, 0.1, 0])

    def field(z):
        level, prices = z[..., :1], z[..., 1:]
        wanted = shares * (prices @ owned)[..., None] / prices.clamp_min(1e-300)
        return torch.cat([-(prices @ made)[..., None], owned + made * level - wanted], -1)

    solution = tg.solve(VI(field, 4, [C.Box([0, 1, 0, 0], [None, 1, None, None])]))
    assert solution.proved and residual(solution.profile, field(solution.profile)) < 1e-12
    close(solution.profile, [3, 1, 1 / 6, 5 / 6])


def test_outputs_in_the_millions():
    """The oligopoly of Murphy, Sherali and Soyster (1982)."""

    def field(outputs):
        x = outputs / 1e6
        total = x.sum(-1, keepdim=True)
        marginal = tensor([10, 8, 6, 4, 2]) + (x / 5) ** (1 / tensor([1.2, 1.1, 1, 0.9, 0.8]))
        return marginal - (5000 / total) ** (1 / 1.1) * (1 - x / total / 1.1)

    close(field(tg.solve(VI(field, 5, [C.Box(0)])).profile), 0)


SETS = {
    "box": [C.Box(0, 1)],
    "rows": [C.Box(-1), C.LinearInequality([1, 1, 1], 0.5)],
    "ball": [C.Ball(0.5)],
    "curved": [C.Box(0), C.Inequality(lambda a: 3.5 - a.exp().sum(-1))],
}


def cubic(q, constraints, **options):
    return VI(lambda a: a @ M.T + q + 0.1 * a**3, 3, constraints, **options)


@pytest.mark.parametrize("name", SETS)
def test_no_feasible_point_lowers_the_field_and_gradients_are_right(name):
    game = cubic(Q, SETS[name])
    a = tg.solve(game).profile
    field = game.field(a).numpy()
    rows = {"type": "ineq", "fun": lambda b: game.constraints(torch.tensor(b)).numpy()}
    least = scipy.optimize.minimize(lambda b: field @ b, np.zeros(3), constraints=rows, tol=1e-12)
    close(field @ a.numpy(), least.fun, 1e-7)
    assert torch.autograd.gradcheck(lambda q: tg.solve(cubic(q, SETS[name])).profile, Q.clone().requires_grad_())


def test_exploitability_is_the_gap_function():
    a = rand(5, 3)
    field = a @ M.T + Q
    close(tg.exploitability(VI((M, Q), 3, [C.Box(0, 1)]), a), (field * a).sum(-1) - field.clamp_max(0).sum(-1))


@pytest.mark.parametrize("method", [tg.optim.EDA, tg.optim.ADA])
def test_the_papers_methods_minimise_it(method):
    game = VI((M, Q), 3, [C.Box(0, 1)])
    found = tg.Trainer(method([game.init_profile()], game)).fit(max_steps=2000)
    assert found.proved
    close(found.profile, (found.profile - game.field(found.profile)).clamp(0, 1), 1e-6)


def test_an_affine_field_is_not_made_symmetric():
    close(tg.solve(VI((M, Q), 3)).profile, torch.linalg.solve(M, -Q))
    close(tg.equilibria(VI(lambda a: a @ M.T + Q, 3), starts=4).profile, torch.linalg.solve(M, -Q)[None])


def test_blocks_are_the_players_of_constraints():
    table = tensor([[3, -1], [-2, 1]])
    game = VI(lambda a: torch.cat([-a[..., 2:] @ table.T, a[..., :2] @ table], -1), [2, 2], [C.Simplex()])
    close(tg.solve(game).profile, [3 / 7, 4 / 7, 2 / 7, 5 / 7])


@unconverged
def test_a_batch_with_an_instance_that_has_no_solution():
    q = 4 * rand(300, 3) - 2
    slopes = torch.ones(300, 1, dtype=torch.float64).index_fill(0, torch.tensor([7]), 0)
    q[7] = -1
    game = VI(lambda a: slopes * (a @ M.T + a**3) + q, 3, [C.Box(0)], batch_shape=(300,))
    solution = tg.solve(game, restarts=1)
    solved = solution.converged
    assert (~solved).nonzero().tolist() == [[7]] and solution.status[7] == "stalled"
    assert residual(solution.profile[solved], game.field(solution.profile)[solved]) < 1e-9


def test_the_matrices_are_the_games_state():
    game, other = VI((sp.csr_matrix(M.numpy()), Q), 3), VI((sp.csr_matrix(2 * M.numpy()), 0 * Q), 3)
    other.load_state_dict(game.state_dict())
    close(tg.solve(other.float()).profile, torch.linalg.solve(M, -Q), 1e-6)


@pytest.mark.parametrize(
    ("build", "error", "text"),
    [
        (lambda: VI(3, 3), TypeError, "field must be a callable"),
        (lambda: VI((M, Q), 4), ValueError, r"M must have shape \(..., 4, 4\)"),
        (lambda: tg.solve(VI(lambda a: a[..., :2], 3)), ValueError, "field must return the shape of its argument"),
        (lambda: tg.solve(VI(lambda a: a.detach(), 3)), ValueError, "field is detached"),
        (lambda: tg.compile(VI((M, Q), 3)), ValueError, "is an operator"),
    ],
)
def test_bad_input(build, error, text):
    with pytest.raises(error, match=text):
        build()


TAILS, HEADS, EMPTY = [0, 0, 2, 3, 2], [2, 3, 1, 1, 3], tensor([1, 2, 1, 2, 0.3])
ROUTES = tensor([[1, 0, 1, 0, 0], [0, 1, 0, 1, 0], [1, 0, 0, 1, 1]])


def conical(capacity):
    """Spiess (1990), with alpha = 4."""
    return lambda flows: (
        EMPTY * (2 + (16 * (1 - flows / capacity) ** 2 + 49 / 36).sqrt() - 4 * (1 - flows / capacity) - 7 / 6)
    )


def roads(link_time, trips=6.0, **options):
    demand = torch.as_tensor(trips, dtype=torch.float64)[..., None, None] * tensor([[0, 1], [0, 0]])
    return tg.games.Wardrop(TAILS, HEADS, demand, link_time=link_time, **options)


@pytest.mark.parametrize("count", [2, 20])
def test_with_conical_link_times_every_route_in_use_is_cheapest(count):
    times = conical(2 + 3 * rand(count, 5))
    game = roads(times, torch.linspace(1, 12, count), tolls=[0, 0.1, 0, 0, 0])
    solution = tg.solve(game)
    flows = game.link_flows(solution)
    costs, used = (times(flows) + game.tolls) @ ROUTES.T, flows[:, [2, 1, 4]]
    assert solution.proved.all() and residual(used, costs - costs.amin(-1, keepdim=True)) < 1e-9
    close(game.relative_gap(solution), 0)


def test_link_times_have_gradients_and_may_interact():
    def flows(capacity):
        game = roads(lambda v: conical(capacity)(v + 0.2 * v.roll(1, -1)))
        return game.link_flows(tg.solve(game))

    assert torch.autograd.gradcheck(flows, tensor([3, 4, 2, 5, 3]).requires_grad_(), atol=1e-5)


def test_a_function_gives_the_flows_of_the_same_formula():
    given, formula = roads(lambda v: EMPTY * (1 + 0.15 * (v / 2) ** 4)), roads(None, free_flow_time=EMPTY, capacity=2)
    close(*(game.link_flows(tg.solve(game)) for game in (given, formula)))


@pytest.mark.parametrize(
    ("link_time", "text"),
    [
        (lambda v: 1 + v / (2.5 - v), "must not fall"),
        (lambda v: v.sum(-1), "shape of the flows"),
        (None, "give free_flow_time"),
    ],
)
def test_bad_link_times(link_time, text):
    with pytest.raises((TypeError, ValueError), match=text):
        roads(link_time)
