"""What each ATen operation computes, in terms of the few kinds of node. The keys are the operations' names."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from . import movement, reductions, switches
from .algebra import Algebra, concatenate
from .call import Call, Rule, Unreadable
from .elementary import ATAN, COS, ERF_PLUS_ONE, EXP, LOG, SIGMOID, SIN, SOFTPLUS, TANH, X_LOG_X
from .graph import Form
from .switches import either, floored, has_sign, truncated, truth

# They read no values.
BLIND = frozenset(
    ["zeros_like", "ones_like", "empty_like", "full_like", "new_zeros", "new_ones", "new_empty", "new_full"]
)
# They have no slope, so it does not matter whether autograd follows their arguments.
FLAT = frozenset(
    [
        "ge",
        "gt",
        "le",
        "lt",
        "eq",
        "ne",
        "floor",
        "ceil",
        "round",
        "trunc",
        "floor_divide",
        "sign",
        "sgn",
        "bucketize",
        "searchsorted",
    ]
)
# They work entry by entry, though torch has no tag on them for that.
_ENTRYWISE = frozenset(["_to_copy", "copy", "softplus", "log_sigmoid_forward", "gelu", "elu", "floor_divide"])
# Each result reads only the entries along the axis `dim`.
_ALONG_AXIS = frozenset(
    [
        "sort",
        "topk",
        "kthvalue",
        "median",
        "cumprod",
        "cummax",
        "cummin",
        "logcumsumexp",
        "max",
        "min",
        "argmax",
        "argmin",
    ]
)


def _relu(m: Algebra, x: Form) -> Form:
    return m.maximum(x, Form.constant(0))


def _sinh_or_cosh(m: Algebra, x: Form, sign: float) -> Form:
    return m.add(m.apply(EXP, x), m.apply(EXP, -x).scaled(sign)).scaled(0.5)


def _normal_cdf(m: Algebra, x: Form) -> Form:
    return m.apply(ERF_PLUS_ONE, x.scaled(math.sqrt(0.5))).scaled(0.5)


_OF_ONE: dict[str, Callable[[Algebra, Form], Form]] = {
    "clone": lambda m, x: x,
    "neg": lambda m, x: -x,
    "abs": lambda m, x: m.absolute(x),
    "relu": _relu,
    "reciprocal": lambda m, x: m.power(x, -1),
    "sqrt": lambda m, x: m.power(x, 0.5),
    "rsqrt": lambda m, x: m.power(x, -0.5),
    "exp": lambda m, x: m.apply(EXP, x),
    "exp2": lambda m, x: m.apply(EXP, x.scaled(math.log(2))),
    "expm1": lambda m, x: m.apply(EXP, x).shifted(-1),
    "log": lambda m, x: m.apply(LOG, x),
    "log1p": lambda m, x: m.apply(LOG, x.shifted(1)),
    "log2": lambda m, x: m.apply(LOG, x).scaled(1 / math.log(2)),
    "log10": lambda m, x: m.apply(LOG, x).scaled(1 / math.log(10)),
    "sin": lambda m, x: m.apply(SIN, x),
    "cos": lambda m, x: m.apply(COS, x),
    "tan": lambda m, x: m.divide(m.apply(SIN, x), m.apply(COS, x)),
    "atan": lambda m, x: m.apply(ATAN, x),
    "sinh": lambda m, x: _sinh_or_cosh(m, x, -1),
    "cosh": lambda m, x: _sinh_or_cosh(m, x, 1),
    "tanh": lambda m, x: m.apply(TANH, x),
    "sigmoid": lambda m, x: m.apply(SIGMOID, x),
    "log_sigmoid_forward": lambda m, x: -m.apply(SOFTPLUS, -x),
    "silu": lambda m, x: m.multiply(x, m.apply(SIGMOID, x)),
    "erf": lambda m, x: m.apply(ERF_PLUS_ONE, x).shifted(-1),
    "erfc": lambda m, x: m.apply(ERF_PLUS_ONE, -x),
}


def _hypotenuse(m: Algebra, x: Form, y: Form) -> Form:
    return m.power(m.add(m.power(x, 2), m.power(y, 2)), 0.5)


def _power(m: Algebra, x: Form, y: Form) -> Form:
    if y.is_constant:
        return m.power(x, y.offset)
    if not (x.is_constant and (x.offset > 0).all()):
        if m.symbolic:
            return m.raised(x, y)
        # A negative base has values at whole exponents only.
        raise Unreadable
    return m.apply(EXP, y.scaled(np.log(x.offset)))


def _x_log_y(m: Algebra, x: Form, y: Form) -> Form:
    if not (x.is_constant or (x.node == y.node).all() or y.is_constant):
        # It is 0 at x = 0 whatever y is, where a product would be undefined.
        raise Unreadable
    return Form.constant(0).where((x.node == 0) & (x.offset == 0), m.multiply(x, m.apply(LOG, y)))


_OF_TWO: dict[str, Callable[[Algebra, Form, Form], Form]] = {
    "mul": Algebra.multiply,
    "maximum": Algebra.maximum,
    "minimum": Algebra.minimum,
    "clamp_min": lambda m, x, y: m.maximum(x, y, favours_x=y.is_constant),
    "clamp_max": lambda m, x, y: -m.maximum(-x, -y, favours_x=y.is_constant),
    "pow": _power,
    "hypot": _hypotenuse,
    "xlogy": _x_log_y,
    "logaddexp": lambda m, x, y: m.apply(LOG, m.add(m.apply(EXP, x), m.apply(EXP, y))),
}


def _converted(call: Call, name: str) -> Form:
    """A float is read as a real number, whatever its precision."""
    source, target = getattr(call[name], "dtype", None), call.results[0].dtype
    if call.form(name).is_constant or target.is_floating_point or source in (torch.bool, target):
        return call.form(name)
    if target is torch.bool:
        return truth(call, name)
    if target not in (torch.int32, torch.int64):
        # A narrower integer could wrap around.
        raise Unreadable
    return truncated(call, name) if call[name].is_floating_point() else call.form(name)


# Arithmetic with further arguments.


def _add(call: Call, sign: float) -> Form:
    if call.results[0].dtype is torch.bool:
        return either(call)
    return call.algebra.add(call.form("self"), call.form("other").scaled(sign * call["alpha"]))


def _divide(call: Call, mode: str | None) -> Form:
    quotient = call.algebra.divide(call.form("self"), call.form("other"))
    if mode == "trunc":
        raise Unreadable
    return floored(call, quotient) if mode else quotient


def _add_product(call: Call, operation: Callable[[Algebra, Form, Form], Form]) -> Form:
    term = operation(call.algebra, call.form("tensor1"), call.form("tensor2"))
    return call.algebra.add(call.form("self"), term.scaled(call["value"]))


def _lerp(call: Call) -> Form:
    m = call.algebra
    return m.add(call.form("self"), m.multiply(call.form("weight"), m.subtract(call.form("end"), call.form("self"))))


def _clamp(call: Call, least: str, most: str) -> Form:
    x = call.form("self")
    for name, sign in ((least, 1), (most, -1)):
        if call[name] is not None:
            limit = call.form(name)
            passes = call.name == "clamp" and limit.is_constant
            x = call.algebra.maximum(x.scaled(sign), limit.scaled(sign), favours_x=passes).scaled(sign)
    return x


def _softplus(call: Call) -> Form:
    """Past its threshold torch's is linear, which by default changes it by less than 3e-9 / beta."""
    if call["threshold"] < 20:
        raise Unreadable
    return call.algebra.apply(SOFTPLUS, call.form("self").scaled(call["beta"])).scaled(1 / call["beta"])


def _leaky_relu(call: Call) -> Form:
    x, slope = call.form("self"), call["negative_slope"]
    return (call.algebra.maximum if slope <= 1 else call.algebra.minimum)(x, x.scaled(slope))


def _entropy(call: Call) -> Form:
    """Below 0 it is -inf, not NaN, which a later operation may turn into a number."""
    m = call.algebra
    return m.choose(has_sign(call, 1), -m.apply(X_LOG_X, call.form("self")), Form.constant(-math.inf))


def _gelu(call: Call) -> Form:
    if call["approximate"] != "none":
        raise Unreadable
    return call.algebra.multiply(call.form("self"), _normal_cdf(call.algebra, call.form("self")))


def _add_matrix_product(call: Call) -> Form:
    product = movement.matrix_product(call, *call.args[1:3]).scaled(call["alpha"])
    return call.algebra.add(call.form("self").scaled(call["beta"]), product) if call["beta"] else product


_RULES: dict[str, Rule] = {
    "_to_copy": lambda call: _converted(call, "self"),
    "copy": lambda call: _converted(call, "src"),
    "fill": lambda call: _converted(call, "value"),
    "zero": lambda call: Form.constant(0),
    "add": lambda call: _add(call, 1),
    "sub": lambda call: _add(call, -1),
    "rsub": lambda call: call.algebra.subtract(call.form("other"), call.form("self").scaled(call["alpha"])),
    "div": lambda call: _divide(call, call["rounding_mode"]),
    "floor_divide": lambda call: _divide(call, "floor"),
    "addcmul": lambda call: _add_product(call, Algebra.multiply),
    "addcdiv": lambda call: _add_product(call, Algebra.divide),
    "lerp": _lerp,
    "clamp": lambda call: _clamp(call, "min", "max"),
    "hardtanh": lambda call: _clamp(call, "min_val", "max_val"),
    "leaky_relu": _leaky_relu,
    "softplus": _softplus,
    "gelu": _gelu,
    "special_entr": _entropy,
    "where": lambda call: call.algebra.choose(call.form("condition"), call.form("self"), call.form("other")),
    "masked_fill": lambda call: call.algebra.choose(call.form("mask"), call.form("value"), call.form("self")),
    **switches.RULES,
    **reductions.RULES,
    "cumsum": movement.cumsum,
    "index_add": movement.index_add,
    "scatter_add": movement.scatter_add,
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), lambda call: movement.matrix_product(call, *call.args[:2])),
    **dict.fromkeys(("addmm", "baddbmm", "addmv", "_sparse_addmm"), _add_matrix_product),
    **dict.fromkeys(movement.MOVES, movement.move),
}


def unknown(call: Call, live: list[Tensor], result: Tensor) -> Form:
    """A result that has no rule. All that is known of it is which entries of the `live` arguments it may read."""
    m = call.algebra
    forms = [Form.of(call.whole(tensor).node).scaled(call.whole(tensor).node != 0) for tensor in live]
    if torch.Tag.pointwise in call.func.tags or call.name in _ENTRYWISE:
        read = functools.reduce(m.add, forms)
    elif call.name in _ALONG_AXIS and call["dim"] is not None and live[0].ndim:
        read = m.total(call.along_last(forms[0], call["dim"]))
        read = read.map(lambda part: np.expand_dims(part, call["dim"])) if result.ndim == live[0].ndim else read
    else:
        read = m.total(concatenate([form.map(np.ravel) for form in forms]))
    return m.unknown(call.name, read.expand(tuple(result.shape)))


def follow(call: Call) -> list[Form]:
    """The forms of the call's first results. Raises `Unreadable`."""
    name = call.name
    found: Form | list[Form]
    if any(tensor.is_complex() for tensor in (*call.tensors, *call.results)):
        raise Unreadable
    if name in _OF_ONE:
        found = _OF_ONE[name](call.algebra, call.form(call.args[0]))
    elif name in _OF_TWO:
        found = _OF_TWO[name](call.algebra, *map(call.form, call.args[:2]))
    elif name in _RULES:
        found = _RULES[name](call)
    else:
        raise Unreadable
    return found if isinstance(found, list) else [found]
