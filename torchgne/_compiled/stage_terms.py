"""A dynamic game's slopes and their Jacobian in the profile, from the derivatives of one stage.

A stage takes z = (x, u). It includes the rows on the state that it leads to, and the last one the terminal utilities.
With player i's stage cost l_i, costate p_i and the rows' multipliers y, the Hamiltonian is

    H_i(z) = l_i(z) + p_i . f(z) - y . g(f(z)).

Its gradient in x is the costate of the stage before, and that in i's own inputs their slope. With Z_t = dz_t / da,
player i's rows of the Jacobian are those of sum_t Z_t' H_i''(z_t) Z_t. That sum takes time T^3, so it is condensed
backwards, in time T^2 (Andersson, Frasch, Vukov and Diehl 2013). With F_t = f'(z_t) and E_t = du_t / da,

    G_t = H_i''(z_t) + F_t' G_t+1[x, x] F_t,    K = sum_t E_t' (G_t[u, x] dx_t / da + G_t[u, u] E_t / 2),

and the sum is K + K'.
"""

from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.memory import Memory
from .expressions import expression, where_defined
from .form import GameForm
from .library import Kernel, casadi

NAMES = "dynamics", "stage_utilities", "terminal_utilities", "path_constraints"


class StageTerms:
    """Each stage's `data` is the players' weights, whether it is the last, and the parameters of `NAMES`."""

    def __init__(self, form: GameForm) -> None:
        self._form = form
        self._horizon = horizon = form.horizon
        self._states = len(form.templates["dynamics"].outputs.node)
        self._dims = [dim // horizon for dim in form.dims]
        # The place in the profile of each stage's inputs.
        self._places = np.hstack([np.arange(own.start, own.stop).reshape(horizon, -1) for own in form.players])
        self._order = np.argsort(self._places.ravel())
        self._owners = np.repeat(np.arange(len(self._dims)), self._dims)
        self._constant: Memory[tuple[Array, Array]] = Memory(1)
        self._first_order, self._second_order = self._kernels(casadi())

    def _kernels(self, ca: Any) -> tuple[Kernel, Kernel]:
        form, horizon, states, players = self._form, self._horizon, self._states, len(self._dims)
        templates = [form.templates.get(name) for name in NAMES]
        x, u, y = ca.SX.sym("x", states), ca.SX.sym("u", sum(self._dims)), ca.SX.sym("y", form.path_count // horizon)
        weights, last, costates = ca.SX.sym("w", players), ca.SX.sym("last"), ca.SX.sym("p", states * players)
        parameters = [ca.SX.sym("data", template.parameters if template else 0) for template in templates]
        data, z = ca.vertcat(weights, last, *parameters), ca.vertcat(x, u)
        following, gains = (expression(templates[k], z, parameters[k]) for k in (0, 1))
        state = ca.SX.sym("next", states)
        final, rows = (expression(templates[k], state, parameters[k]) for k in (2, 3))
        hidden = ca.mtimes(ca.fabs(ca.jacobian(rows, state)), ca.fabs(state))
        final, rows, hidden = ca.substitute([final, rows, hidden], [state], [following])
        gains = gains + ca.if_else(last, final, 0) if final.numel() else gains
        hamiltonians = (
            -weights * gains + ca.mtimes(ca.reshape(costates, states, players).T, following) - ca.dot(y, rows)
        )
        gradients = [ca.gradient(hamiltonians[player], z) for player in range(players)]
        slopes = ca.vertcat(*(gradients[owner][states + number] for number, owner in enumerate(self._owners)))
        earlier = ca.vertcat(*(each[:states] for each in gradients))
        hessians = ca.horzcat(*(ca.jacobian(each, z) for each in gradients))

        forwards = ca.Function("forwards", [x, u, data], [ca.densify(following)], {"cse": True}).mapaccum(horizon)
        back = [
            ca.densify(each) for each in (earlier, where_defined(slopes, ca.vertcat(gains, following)), rows, hidden)
        ]
        backwards = ca.Function("backwards", [costates, x, u, y, data], back, {"cse": True}).mapaccum(horizon)
        start, profile = ca.MX.sym("x0", states), ca.MX.sym("a", form.size)
        prices, table = ca.MX.sym("y", form.path_count), ca.MX.sym("data", horizon * data.numel())
        inputs = ca.reshape(profile[self._places.ravel().tolist()], -1, horizon)
        by_stage = ca.reshape(prices, y.numel(), horizon), ca.reshape(table, -1, horizon)
        path = ca.horzcat(start, forwards(start, inputs, by_stage[1])[:, :-1])
        none = ca.MX.zeros(costates.numel())
        found = [each[:, ::-1] for each in backwards(none, *(each[:, ::-1] for each in (path, inputs, *by_stage)))]
        field = ca.vec(found[1])[self._order.tolist()]
        later = ca.horzcat(found[0][:, 1:], none)
        return (
            Kernel("rollout", [start, profile, prices, table], [field, found[2].T, found[3].T, path.T, later.T]),
            Kernel("stage", [x, u, y, costates, data], [ca.jacobian(following, z), ca.jacobian(rows, z), hessians]),
        )

    def first_order(self, start: Array, a: Array, y: Array, data: Array) -> list[Array]:
        """Of one instance: the slopes, the rows' values and hidden terms, the states, and the costates."""
        return [each[0] for each in self._first_order(1, start, a, y, data.reshape(-1))]

    def constant_jacobians(self, data: Array) -> tuple[Array, Array]:
        """`second_order` of a linear-quadratic game. In closed loop, each step asks for the same."""

        def at_zero() -> tuple[Array, Array]:
            states = self._horizon * self._states
            a, y = np.zeros(self._form.size), np.zeros(self._form.path_count)
            return self.second_order(a, y, data, np.zeros(states), np.zeros(states * len(self._dims)))

        return self._constant.recall(data.tobytes(), at_zero)

    def second_order(self, a: Array, y: Array, data: Array, path: Array, costates: Array) -> tuple[Array, Array]:
        """The Jacobians of the slopes and of the rows."""
        horizon, states, size = self._horizon, self._states, self._form.size
        width = states + sum(self._dims)
        call = self._second_order.prepared(horizon)
        for held, argument in zip(call.inputs, (path, a[self._places], y, costates, data)):
            held[...] = argument.reshape(held.shape)
        call.run()
        steps, rows = (each.reshape(horizon, -1, width) for each in call.outputs[:2])
        # With the players on its middle axis, each product below is one of plain matrices.
        G = call.outputs[2].reshape(horizon, width, -1, width)
        for F, earlier, later in zip(steps[-2::-1], G[-2::-1], G[:0:-1, :states, :, :states]):
            earlier += F.T.dot(later.reshape(-1, states).dot(F).reshape(states, -1)).reshape(earlier.shape)
        G[:, states:, :, states:] /= 2

        Z = np.zeros((horizon, width, size))
        Z[np.arange(horizon)[:, None], np.arange(states, width), self._places] = 1
        for F, earlier, later in zip(steps, Z, Z[1:, :states]):
            F.dot(earlier, later)
        M = (G[:, np.arange(states, width), self._owners] @ Z).reshape(size, size)[self._order]
        for player, own in enumerate(self._form.players):
            M[own] += (G[:, states:, player] @ Z[:, :, own]).reshape(size, -1)[self._order].T
        return M, (rows @ Z).reshape(-1, size)
