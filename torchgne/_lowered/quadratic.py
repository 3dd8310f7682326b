"""Finds out from its code that a game's utilities are quadratic, and so that its field is affine."""

import numpy as np
import torch
from torch import Tensor

from .._core import autodiff
from .._core.record.recording import Lost, Recorder, room_for
from .._core.tensors import WIDE
from .game import LoweredGame

# From this many instances on, one Jacobian from the record is cheaper than one each from autograd.
_MANY_INSTANCES = 32


def affine_field(game: LoweredGame) -> tuple[Tensor, Tensor] | None:
    """`M` and `q`, if the game declares that its field is `M a + q`, or if its code shows that. `M` is dense."""
    declared = game.payoffs.affine_field()
    unread = game.source.built_in or game.payoffs.dynamic or game.payoffs.operator
    if declared is not None or unread or game.precise_dtype != WIDE:
        return declared
    zero = game.like.new_zeros(*game.batch_shape, game.layout.size, dtype=WIDE)
    with autodiff.no_graph():
        if not _is_quadratic(game, zero):
            return None
        program = game.source.programs.get("utilities")
        # A constant that is not finite has no part in the slopes.
        values = program.trace.result if program else game.precisely(game.payoffs.values, zero)
        if not values.isfinite().all():
            return None
        # A small batch gets both from one pass of autograd.
        many = game.weights is None and game.batch_shape.numel() >= _MANY_INSTANCES
        if program and many and (shared := program.shared_jacobian()) is not None:
            return torch.from_numpy(shared), game.offset.detach()
        field, jacobian = game.precisely(game.payoffs.linearization, zero)
    return jacobian.expand(*field.shape, -1), field.to(WIDE)


def _is_quadratic(game: LoweredGame, x: Tensor) -> bool:
    program = game.source.programs.get("utilities")
    if program and not program.has_plain_exponents:
        return program.template.degree <= 2
    recorder = Recorder(x, room_for(x), polynomial=True)
    try:
        nodes = recorder.record(lambda a: game.precisely(game.payoffs.values, a)).node.ravel()
    except (Lost, *autodiff.REFUSALS):
        return False
    graph = recorder.graph
    if (graph.degrees()[nodes] > 2).any() or game.source.custom_functions():
        return False
    instances = graph.common_label(graph.variables // x.shape[-1])[nodes]
    return bool(((nodes == 0) | (instances == np.arange(len(nodes)) // game.layout.players)).all())
