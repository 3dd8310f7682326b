"""The rules for operations over axes."""

import math
from collections.abc import Callable

import numpy as np
import torch

from .algebra import Algebra
from .call import Call, Rule, Unreadable
from .elementary import EXP, LOG
from .graph import Form
from .switches import negated


def _reduction(reduce: Callable[[Algebra, Form], Form]) -> Rule:
    def rule(call: Call) -> Form:
        x = call.along_last(call.form("self"), call["dim"])
        if not x.node.size:
            raise Unreadable
        found = reduce(call.algebra, x)
        return found.expand(x.node.shape[:-1]).map(lambda part: part.reshape(call.shape))

    return rule


def _mean(m: Algebra, x: Form) -> Form:
    return m.total(x).scaled(1 / x.shape[-1])


def _variance(call: Call, power: float) -> Form:
    def reduce(m: Algebra, x: Form) -> Form:
        mean = _mean(m, x)[..., None]
        correction = 1 if call["correction"] is None else call["correction"]
        return m.power(m.total(m.power(m.subtract(x, mean), 2)).scaled(1 / np.float64(x.shape[-1] - correction)), power)

    found = _reduction(reduce)(call)
    assert isinstance(found, Form)
    return found


def _norm(call: Call) -> Form | list[Form]:
    order = call["ord"]
    if order <= 0:
        raise Unreadable

    def reduce(m: Algebra, x: Form) -> Form:
        sizes = x if order % 2 == 0 else m.absolute(x)
        if order == math.inf:
            return m.fold(m.maximum, sizes)
        return m.power(m.total(m.power(sizes, order)), 1 / order)

    return _reduction(reduce)(call)


def _extreme(call: Call, sign: float) -> Form | list[Form]:
    """The place of the extreme, if it is returned too, stays unknown."""
    if call["other"] is not None:
        return call.algebra.maximum(call.form("self").scaled(sign), call.form("other").scaled(sign)).scaled(sign)
    return _reduction(lambda m, x: m.fold(m.maximum, x.scaled(sign)).scaled(sign))(call)


def _all_or_any(call: Call, flip: Callable[[Form], Form]) -> Form | list[Form]:
    if call["self"].dtype is not torch.bool:
        raise Unreadable
    return _reduction(lambda m, x: flip(m.fold(m.multiply, flip(x))))(call)


def _exponentials(call: Call) -> tuple[Form, Form, Form, np.ndarray]:
    """Along the last axis: x less a shift, its exponentials, their sum, and the shift, which keeps them in range."""
    values = call.along_last(Form.constant(call.value("self")), call["dim"]).offset
    shift = np.nan_to_num(values.max(-1, keepdims=True), posinf=0, neginf=0) * (not call.algebra.symbolic)
    x = call.along_last(call.form("self"), call["dim"]).shifted(-shift)
    powers = call.algebra.apply(EXP, x).expand(x.shape)
    return x, powers, call.algebra.total(powers)[..., None], shift


def _logsumexp(call: Call) -> Form:
    x, _, total, shift = _exponentials(call)
    return call.algebra.apply(LOG, total).shifted(shift).expand(shift.shape).map(lambda part: part.reshape(call.shape))


def _softmax(call: Call, logarithm: bool) -> Form:
    m = call.algebra
    x, powers, total, _ = _exponentials(call)
    found = m.subtract(x, m.apply(LOG, total)) if logarithm else m.divide(powers, total)
    return found.expand(x.shape).map(lambda part: np.moveaxis(part, -1, call["dim"]).reshape(call.shape))


RULES: dict[str, Rule] = {
    "sum": _reduction(Algebra.total),
    "mean": _reduction(_mean),
    "prod": _reduction(lambda m, x: m.fold(m.multiply, x)),
    "var": lambda call: _variance(call, 1),
    "std": lambda call: _variance(call, 0.5),
    "linalg_vector_norm": _norm,
    **dict.fromkeys(("max", "amax"), lambda call: _extreme(call, 1)),
    **dict.fromkeys(("min", "amin"), lambda call: _extreme(call, -1)),
    "all": lambda call: _all_or_any(call, lambda x: x),
    "any": lambda call: _all_or_any(call, negated),
    "logsumexp": _logsumexp,
    "_softmax": lambda call: _softmax(call, False),
    "_log_softmax": lambda call: _softmax(call, True),
}
