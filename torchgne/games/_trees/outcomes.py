"""A tree's outcomes and chances, as the payoffs of its terms."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.arrays import Array
from ..._core.sparse import indices
from ..._core.tensors import WIDE, as_data, common_batch, declared_dtype
from .builder import Tree


def terms_of(tree: Tree) -> tuple[Array, Tensor, torch.dtype]:
    """The terms' sequences `(terms, n)` and payoffs `(*batch, terms, n)`, and the dtype of the tree's tensors."""
    given = [part for each in tree.outcomes for part in (each if isinstance(each, (list, tuple)) else [each])]
    if all(issubclass(kind, (numbers.Number, str)) for kind in {*map(type, given), *map(type, tree.reaches)}):
        outcomes = as_data(np.array(tree.outcomes), "the payoffs").to(WIDE)
        reaches, dtype = as_data(np.array(tree.reaches), "chance").to(WIDE), WIDE
    else:
        outcomes = _stacked([*map(_payoffs, tree.outcomes)]).movedim(0, -2)
        reaches = _stacked([as_data(each, "chance") for each in tree.reaches]).movedim(0, -1)
        dtype = declared_dtype(*given, *tree.reaches) or WIDE
    device = reaches.device if outcomes.is_cpu else outcomes.device
    outcomes, at_leaves = outcomes.to(device), indices(np.array(tree.at_leaves), device)

    # What all leaves pay goes to the root. As a product of weights, it would drown their differences in the Jacobian.
    leaves = outcomes.detach()[..., at_leaves, :]
    common = leaves.amin(-2, keepdim=True).clamp_min(0) + leaves.amax(-2, keepdim=True).clamp_max(0)
    common_batch({"the payoffs": outcomes.shape[:-2], "chance": reaches.shape[:-1]})
    weighted = (outcomes - common * at_leaves.unsqueeze(-1)) * reaches.to(device).unsqueeze(-1)
    weighted = torch.cat([weighted, common.expand_as(weighted[..., :1, :])], -2)
    root = np.full((1, len(tree.dims)), tree.treeplex.size)
    sequences, terms = np.unique(np.concatenate([tree.sequences, root]), axis=0, return_inverse=True)
    total = weighted.new_zeros(*weighted.shape[:-2], *sequences.shape)
    return sequences, total.index_add(-2, indices(terms.ravel(), device), weighted), dtype


def _payoffs(leaf: Any) -> Tensor:
    if not isinstance(leaf, (list, tuple)):
        return as_data(leaf, "the payoffs")
    return _stacked([as_data(each, "the payoffs") for each in leaf]).movedim(0, -1)


def _stacked(parts: list[Tensor]) -> Tensor:
    """Stacked in float64, with the batch axes and on the device of any of them."""
    shape = common_batch({f"a tensor of the tree's with {tuple(each.shape)}": each.shape for each in parts})
    device = next((each.device for each in parts if not each.is_cpu), parts[0].device)
    return torch.stack([each.to(device, WIDE).expand(shape) for each in parts])
