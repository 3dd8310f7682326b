"""The utilities and the nonlinear rows that are functions of the whole profile."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .expressions import expression, where_defined
from .form import GameForm
from .library import Kernel, casadi

NAMES = "utilities", "constraints"


@dataclass
class ProfileTerms:
    """Expressions in the profile `x`, the nonlinear rows' multipliers `y`, and `data`.

    Attributes:
        data: the players' weights, and the parameters of the functions in `NAMES`.
        slopes: each player's own gradient of their weighted cost, less the forces of the rows that bind them.
    """

    x: Any
    y: Any
    data: Any
    slopes: Any
    values: Any
    M: Any
    A: Any

    @staticmethod
    def of(form: GameForm) -> "ProfileTerms":
        ca = casadi()
        templates = [form.templates.get(name) for name in NAMES]
        x, weights = ca.SX.sym("x", form.size), ca.SX.sym("weights", len(form.dims))
        parameters = [ca.SX.sym("data", template.parameters if template else 0) for template in templates]
        utilities, values = (expression(template, x, own) for template, own in zip(templates, parameters))
        y, binds = ca.SX.sym("y", values.numel()), form.binds[form.curved]
        slopes = []
        for player, own in enumerate(form.players):
            gain = weights[player] * utilities[player] if utilities.numel() else ca.SX(0)
            bound = np.flatnonzero(binds[:, player]).tolist()
            slopes.append(-ca.gradient(gain + (ca.dot(y[bound, 0], values[bound, 0]) if bound else 0), x[own]))
        field = ca.vertcat(*slopes)
        data = ca.vertcat(weights, *parameters)
        return ProfileTerms(
            x, y, data, where_defined(field, utilities), values, ca.jacobian(field, x), ca.jacobian(values, x)
        )

    def kernel(self) -> Kernel:
        return Kernel("terms", [self.x, self.y, self.data], [self.slopes, self.values, self.M, self.A])
