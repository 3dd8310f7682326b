"""The rules for comparisons, logic and rounding, whose results are whole numbers."""

import numpy as np
import torch

from .call import Call, Rule, Unreadable, as_array
from .graph import Form, Kind


def _at_least(call: Call, first: str, second: str) -> Form:
    difference = call.algebra.subtract(call.form(first), call.form(second))
    return call.algebra.switch(Kind.STEP, difference, call.value(first) >= call.value(second))


def negated(x: Form) -> Form:
    return (-x).shifted(1)


def _equal(call: Call) -> Form:
    return call.algebra.multiply(_at_least(call, "self", "other"), _at_least(call, "other", "self"))


def has_sign(call: Call, sign: float) -> Form:
    """Whether `sign` times the argument is at least 0."""
    return call.algebra.switch(Kind.STEP, call.form("self").scaled(sign), sign * call.value("self") >= 0)


def truth(call: Call, name: str) -> Form:
    if getattr(call[name], "dtype", torch.bool) is not torch.bool:
        m, x, value = call.algebra, call.form(name), call.value(name)
        return negated(m.multiply(m.switch(Kind.STEP, x, value >= 0), m.switch(Kind.STEP, -x, value <= 0)))
    return call.form(name)


def _and(call: Call) -> Form:
    _require_boolean(call)
    return call.algebra.multiply(truth(call, "self"), truth(call, "other"))


def either(call: Call) -> Form:
    _require_boolean(call)
    return negated(call.algebra.multiply(negated(truth(call, "self")), negated(truth(call, "other"))))


def _negation(call: Call) -> Form:
    _require_boolean(call)
    return negated(truth(call, "self"))


def _require_boolean(call: Call) -> None:
    if call.results[0].dtype is not torch.bool:
        raise Unreadable


def floored(call: Call, x: Form, sign: float = 1.0) -> Form:
    """`sign * floor(sign * x)`, which is what the call gave."""
    taken = sign * as_array(call.results[0])
    return call.algebra.switch(Kind.FLOOR, x.scaled(sign), taken).scaled(sign)


def truncated(call: Call, name: str) -> Form:
    """Rounded towards 0, as a conversion to integers does."""
    m, x, value = call.algebra, call.form(name), call.value(name)
    down, up = m.switch(Kind.FLOOR, x, np.floor(value)), -m.switch(Kind.FLOOR, -x, np.floor(-value))
    return m.choose(m.switch(Kind.STEP, x, value >= 0), down, up)


def _round(call: Call) -> Form:
    """Ties go to the even level. They lie on thresholds, where a bound covers both levels."""
    if call["decimals"]:
        raise Unreadable
    return floored(call, call.form("self").shifted(0.5))


def _remainder(call: Call) -> Form:
    divisor = call.constant("other")
    taken = np.floor_divide(call.value("self"), divisor)
    whole = call.algebra.switch(Kind.FLOOR, call.form("self").scaled(1 / divisor), taken)
    return call.algebra.subtract(call.form("self"), whole.scaled(divisor))


def _bucket(call: Call, name: str) -> Form:
    """The number of boundaries below each entry, or at it as well."""
    if call[name].ndim != 1 or call["sorter"] is not None:
        raise Unreadable
    boundaries = call.constant(name)
    call.algebra.spend(call["self"].numel() * len(boundaries))
    right = call["right"] or call["side"] == "right"
    sign = 1 if right else -1
    above = call.whole("self")[..., None].shifted(-boundaries).scaled(sign)
    steps = call.algebra.switch(Kind.STEP, above, sign * (call.value("self")[..., None] - boundaries) >= 0)
    return call.algebra.total(steps if right else negated(steps))


RULES: dict[str, Rule] = {
    "ge": lambda call: _at_least(call, "self", "other"),
    "le": lambda call: _at_least(call, "other", "self"),
    "lt": lambda call: negated(_at_least(call, "self", "other")),
    "gt": lambda call: negated(_at_least(call, "other", "self")),
    "eq": _equal,
    "ne": lambda call: negated(_equal(call)),
    **dict.fromkeys(("sign", "sgn"), lambda call: call.algebra.subtract(has_sign(call, 1), has_sign(call, -1))),
    **dict.fromkeys(("bitwise_and", "logical_and"), _and),
    **dict.fromkeys(("bitwise_or", "logical_or"), either),
    **dict.fromkeys(("bitwise_not", "logical_not"), _negation),
    "floor": lambda call: floored(call, call.form("self")),
    "ceil": lambda call: floored(call, call.form("self"), -1),
    "round": _round,
    "trunc": lambda call: truncated(call, "self"),
    "remainder": _remainder,
    "bucketize": lambda call: _bucket(call, "boundaries"),
    "searchsorted": lambda call: _bucket(call, "sorted_sequence"),
}
