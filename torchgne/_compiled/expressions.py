"""A template's graph as CasADi's expressions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.record import elementary
from .._core.record.graph import Form, Kind, Layer
from .._core.record.template import Template
from .library import casadi


def expression(template: Template | None, inputs: Any, parameters: Any) -> Any:
    """The column of its outputs, which is empty for a function that the game does not have."""
    ca = casadi()
    if template is None:
        return ca.SX(0, 1)
    graph = template.graph
    nodes = ca.SX.zeros(graph.size)
    if len(graph.variables):
        nodes[graph.inputs] = ca.vertcat(inputs, parameters)[graph.variables.tolist()]

    def read(form: Form) -> Any:
        return nodes[form.node.tolist(), 0] * _column(form.scale) + _column(form.offset)

    for layer in graph.layers:
        if layer.function is elementary.LOG and (layer.args[0].offset == 1).all():
            nodes[layer.nodes] = ca.log1p(read(layer.args[0].shifted(-1)))
        else:
            nodes[layer.nodes] = _layer(ca, layer, *map(read, layer.args))
    return read(template.outputs)


def where_defined(slopes: Any, values: Any) -> Any:
    """NaN unless the `values` are finite. The slope of log x is a number also where x is negative."""
    ca = casadi()
    return ca.if_else(ca.sum1(ca.fabs(values)) < np.inf, slopes, np.nan)


def _column(values: np.ndarray) -> Any:
    return casadi().DM(np.array(values, float).reshape(-1, 1))


def _layer(ca: Any, layer: Layer, x: Any, *others: Any) -> Any:
    if layer.kind is Kind.SUM:
        terms = x.numel()
        sums = ca.Sparsity(layer.count, terms, list(range(terms + 1)), layer.per_entry(np.arange(layer.count)).tolist())
        return ca.mtimes(ca.DM(sums, 1), x)
    if layer.kind is Kind.PRODUCT:
        return x * others[0]
    if layer.kind is Kind.RAISED:
        return x ** others[0]
    if layer.kind is Kind.FLOOR:
        return ca.floor(x)
    if layer.kind is Kind.STEP:
        return x >= 0
    if layer.kind is Kind.UNARY:
        return (
            x ** _column(layer.parameter) if layer.function is elementary.POWER else _ELEMENTARY[layer.function](ca, x)
        )
    return ca.if_else(x, *others)


def _decay(ca: Any, x: Any) -> Any:
    """exp(-|x|), with a one-sided slope at 0."""
    return ca.exp(ca.if_else(x > 0, -x, x))


_ELEMENTARY: dict[Any, Callable[[Any, Any], Any]] = {
    elementary.EXP: lambda ca, x: ca.exp(x),
    elementary.LOG: lambda ca, x: ca.log(x),
    elementary.SIN: lambda ca, x: ca.sin(x),
    elementary.COS: lambda ca, x: ca.cos(x),
    elementary.TANH: lambda ca, x: ca.tanh(x),
    elementary.ATAN: lambda ca, x: ca.atan(x),
    elementary.ERF_PLUS_ONE: lambda ca, x: 1 + ca.erf(x),
    elementary.X_LOG_X: lambda ca, x: x * ca.log(x),
    elementary.SIGMOID: lambda ca, x: ca.if_else(x > 0, 1, _decay(ca, x)) / (1 + _decay(ca, x)),
    elementary.SOFTPLUS: lambda ca, x: ca.if_else(x > 0, x, 0) + ca.log1p(_decay(ca, x)),
}
