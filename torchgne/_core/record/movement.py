"""Operations that only move or add entries. They need no rules of their own, as they can run on entry numbers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from .algebra import concatenate
from .call import Call, Unreadable, as_array
from .graph import Form, Kind

MOVES = [
    "cat",
    "stack",
    "index",
    "index_select",
    "gather",
    "take",
    "take_along_dim",
    "roll",
    "flip",
    "repeat",
    "tril",
    "triu",
    "diag_embed",
    "index_copy",
    "scatter",
    "index_put",
    "_index_put_impl",
    "_unsafe_index",
    "index_fill",
    "masked_select",
    "masked_scatter",
    "constant_pad_nd",
    "block_diag",
    "embedding",
    "reflection_pad1d",
    "reflection_pad2d",
    "replication_pad1d",
    "replication_pad2d",
    "slice_scatter",
    "select_scatter",
    "_unsafe_view",
    "diagonal_scatter",
    "unsafe_split",
    "unsafe_split_with_sizes",
    "diagonal_copy",
]
# The names of the arguments whose entries are moved. All other tensors say where to.
_DATA = ("self", "tensors", "src", "source", "values", "value", "weight")
# A table with more entries than this is not looked up by a value that depends on the input.
_LONGEST_TABLE = 1024


def _cpu(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return [_cpu(item) for item in value]
    return value.cpu() if isinstance(value, Tensor) else value


def move(call: Call) -> list[Form]:
    if call["accumulate"] or call["reduce"] is not None:
        return [_added_at_indices(call)]
    places = [value for name, value in call.named.items() if name not in _DATA and name != "out"]
    indices = [item for value in places for item in (value if isinstance(value, (list, tuple)) else [value])]
    if not all(call.form(index).is_constant for index in indices if isinstance(index, Tensor)):
        return [_by_live_index(call)]

    # Number 0 stands for the zeros that an operation fills in.
    pool = [Form.constant([0]).expand((1,))]
    ends = [1]

    def numbered(value: Any) -> Any:
        if isinstance(value, (list, tuple)):
            return [numbered(item) for item in value]
        first = ends[-1]
        pool.append(call.whole(value).map(np.ravel))
        ends.append(first + len(pool[-1].node))
        if not isinstance(value, Tensor):
            return first
        return torch.from_numpy(np.arange(first, first + value.numel(), dtype=float).reshape(value.shape))

    given = dict(zip(call.schema.arguments, call.args)) | call.kwargs
    if given.pop("out", None) is not None:
        raise Unreadable
    changed = {name: numbered(value) if name in _DATA else _cpu(value) for name, value in given.items()}
    args = [changed.pop(name) for name in call.schema.arguments[: len(call.args)]]
    moved = call.func(*args, **changed)
    entries = concatenate(pool)
    return [entries[part.numpy().astype(np.int64)] for part in (moved if isinstance(moved, (list, tuple)) else [moved])]


def _by_live_index(call: Call) -> Form:
    """`x[mask] = number`, and `table[level]`."""
    indices = call["indices"]
    if indices is None or len(indices) != 1:
        raise Unreadable
    index, algebra = indices[0], call.algebra
    if call["values"] is not None and index.dtype is torch.bool and call["values"].numel() == 1:
        mask = call.whole(index).map(lambda part: part.reshape(part.shape + (1,) * (len(call.shape) - part.ndim)))
        return algebra.choose(mask, call.whole("values").map(np.squeeze), call.form("self"))
    if call.name != "index" or index.dtype is torch.bool or call["self"].ndim != 1:
        raise Unreadable
    table = call.whole("self")
    if len(table.node) > _LONGEST_TABLE or not np.isfinite(table.offset).all():
        raise Unreadable
    if not (table.is_constant or algebra.symbolic):
        raise Unreadable
    # Negative indices count from the end.
    edges = np.arange(1 - len(table.node), len(table.node)) - 0.5
    algebra.spend(len(edges) * index.numel())
    levels = call.whole(index)[..., None].shifted(-edges)
    taken = as_array(index)[..., None] > edges
    steps = algebra.switch(Kind.STEP, levels, taken)
    twice = concatenate([table, table])
    return algebra.add(algebra.total(algebra.multiply(steps, algebra.subtract(twice[1:], twice[:-1]))), table[0])


def _added(call: Call, places: Array, terms: Form) -> Form:
    base = call.whole("self")
    places, terms = places.ravel(), terms.expand(places.shape).map(np.ravel)
    offset = np.bincount(places, terms.offset, base.node.size).reshape(base.node.shape)
    return call.algebra.add(base, call.algebra.accumulate(places, terms.node, terms.scale, offset))


def _numbers(call: Call) -> Tensor:
    return torch.from_numpy(np.arange(call["self"].numel()).reshape(call["self"].shape))


def _added_at_indices(call: Call) -> Form:
    if call["indices"] is None:
        raise Unreadable
    for index in filter(lambda index: index is not None, call["indices"]):
        call.constant(index)
    return _added(call, torch.ops.aten.index(_numbers(call), _cpu(call["indices"])).numpy(), call.form("values"))


def index_add(call: Call) -> Form:
    call.constant("index")
    places = _numbers(call).index_select(call["dim"], call["index"].cpu())
    return _added(call, places.numpy(), call.form("source").scaled(call["alpha"]))


def scatter_add(call: Call) -> Form:
    call.constant("index")
    places = _numbers(call).gather(call["dim"], call["index"].cpu())
    return _added(call, places.numpy(), call.whole("src")[tuple(map(slice, places.shape))])


def cumsum(call: Call) -> Form:
    """By doubling, which takes n log n nodes where one sum for each entry would take n^2."""
    x = call.along_last(call.form("self"), call["dim"])
    shape, step = x.node.shape, 1
    while step < shape[-1]:
        call.algebra.spend(x.node.size)
        later = call.algebra.add(x[..., step:], x[..., :-step])
        x = concatenate([x[..., :step], later.expand((*shape[:-1], shape[-1] - step))])
        step *= 2
    return x.map(lambda part: np.moveaxis(part, -1, call["dim"]).reshape(call.shape))


def matrix_product(call: Call, left: Tensor, right: Tensor) -> Form:
    """Of vectors, matrices or batches of matrices, of which one may be sparse."""
    if left.layout is not torch.strided:
        product = _times_sparse(call, call.whole(right).map(lambda part: np.atleast_2d(part.T)), left, 1).map(
            np.transpose
        )
    elif right.layout is not torch.strided:
        product = _times_sparse(call, call.whole(left).map(np.atleast_2d), right, 0)
    else:
        x = call.whole(left).map(lambda part: part[(None,) * (3 - part.ndim)])
        y = call.whole(right).map(
            lambda part: part[None, :, None] if part.ndim == 1 else part[(None,) * (3 - part.ndim)]
        )
        product = _dense_product(call, x, y)
    return product.expand(product.shape).map(lambda part: part.reshape(call.shape))


def _transposed(x: Form) -> Form:
    return x.map(lambda part: part.swapaxes(1, 2))


def _dense_product(call: Call, x: Form, y: Form) -> Form:
    algebra = call.algebra
    if y.is_constant:
        return _times_constant(call, x, y.offset)
    if x.is_constant:
        return _transposed(_times_constant(call, _transposed(y), x.offset.swapaxes(1, 2)))
    algebra.spend(x.node.size * y.node.shape[-1])
    return algebra.total(algebra.multiply(x[:, :, None], _transposed(y)[:, None]))


def _times_constant(call: Call, x: Form, matrix: Array) -> Form:
    batch, row, inner = x.node.nonzero()
    rows, columns = x.node.shape[1], matrix.shape[2]
    if len(matrix) == 1 and 4 * np.count_nonzero(matrix) < matrix.size:
        inner, column = matrix[0].nonzero()
        return _times_entries(call, x[0], inner, column, matrix[0, inner, column], (x.offset @ matrix)[0])[None]
    call.algebra.spend(len(row) * columns)
    places = (batch * rows + row)[:, None] * columns + np.arange(columns)
    scales = x.scale[batch, row, inner][:, None] * matrix[batch, inner]
    nodes = np.repeat(x.node[batch, row, inner], columns)
    return call.algebra.accumulate(places.ravel(), nodes, scales.ravel(), x.offset @ matrix)


def _times_sparse(call: Call, x: Form, matrix: Tensor, inner_axis: int) -> Form:
    if matrix.ndim != 2:
        raise Unreadable
    entries = matrix.detach().cpu().to_sparse_coo().coalesce()
    inner, column = entries.indices().numpy()[[inner_axis, 1 - inner_axis]]
    order = np.argsort(inner, kind="stable")
    inner, column, values = inner[order], column[order], entries.values().numpy()[order].astype(float)
    values = values + np.nan if call.any_data else values
    call.algebra.spend(len(x.node) * len(values))
    offset = np.zeros((len(x.node), matrix.shape[1 - inner_axis]))
    np.add.at(offset.T, column, (x.offset[:, inner] * values).T)
    return _times_entries(call, x, inner, column, values, offset)


def _times_entries(call: Call, x: Form, inner: Array, column: Array, values: Array, offset: Array) -> Form:
    """`x` times the matrix with these entries, which are sorted by `inner`."""
    row, own = x.node.nonzero()
    first = np.searchsorted(inner, own)
    counts = np.searchsorted(inner, own, side="right") - first
    call.algebra.spend(counts.sum())
    entry = np.repeat(first - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    terms = x[np.repeat(row, counts), inner[entry]]
    places = np.repeat(row, counts) * offset.shape[1] + column[entry]
    return call.algebra.accumulate(places, terms.node, terms.scale * values[entry], offset)
