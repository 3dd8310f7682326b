"""Forces one back end on every linear system, and watches the sizes of tensors."""

import contextlib
import dataclasses
import math
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.support.methods import optimizers_only
from torchgne._core import active_set, interior
from torchgne._core.backends import blocks, choice, dense, krylov, sparse_lu
from torchgne._core.jacobians import PlayerMatrices, SeparableJacobian


def _blocks(system):
    if system.jacobian.separable() is None:
        system = dataclasses.replace(system, jacobian=SeparableJacobian(PlayerMatrices(system.jacobian.full(), False)))
    return blocks.factor(system)


def _sparse(system):
    assembled = sparse_lu.Assembled(system)
    return assembled.factor(assembled.ordering(math.inf))


BACKENDS = {
    "dense": dense.factor,
    "blocks": _blocks,
    "sparse": _sparse,
    "krylov": lambda system: krylov.factor(system, choice.precondition),
}


@contextlib.contextmanager
def forced(name):
    """Yields the mock, whose calls show that the back end was used."""
    factor = mock.Mock(side_effect=BACKENDS[name])
    with (
        mock.patch.object(interior, "factor", factor),
        mock.patch.object(active_set, "factor", factor),
        optimizers_only(),
    ):
        yield factor


class Largest(TorchDispatchMode):
    """`entries` is the size of the largest storage that any operation has returned."""

    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and tensor.layout == torch.strided:
                self.entries = max(self.entries, tensor.untyped_storage().nbytes() // tensor.element_size())
        return result
