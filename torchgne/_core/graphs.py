"""What a function adds to autograd's graph."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from . import autodiff, transforms


def new_nodes(output: Tensor, first: int) -> Iterator[Any]:
    """Those of the graph of `output` that were made since the node number `first`."""
    pending, seen = [output.grad_fn], {None}
    while pending:
        node: Any = pending.pop()
        if node not in seen and node.next_functions and transforms.node_number(node) >= first:
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
            yield node


def custom_functions(function: Callable[[Tensor], Tensor], x: Tensor) -> list[str]:
    """The names of the `torch.autograd.Function`s that `function(x)` applies, apart from the library's own."""
    first = transforms.next_node_number()
    with autodiff.no_graph(), autodiff.variable(x) as point:
        output = autodiff.traced(function, point)
    kinds = {transforms.custom_function(node) for node in new_nodes(output, first)}
    return sorted(kind.__name__ for kind in kinds if kind and not kind.__module__.startswith("torchgne."))


def leaves(values: Tensor, end: Tensor | None = None) -> tuple[Tensor, ...]:
    """Those of the graph of `values`, but for any that lie behind `end`."""
    pending: list[Any] = [torch.autograd.graph.get_gradient_edge(values).node]
    seen, found = {None, None if end is None else end.grad_fn}, []
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            found += [node.variable] if hasattr(node, "variable") else []
            pending += [earlier for earlier, _ in node.next_functions]
    return tuple(found)
