"""Block elimination in O(D): each player's variables and own rows, then Schur complements for what they share."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..jacobians import PlayerMatrices, SeparableJacobian
from ..layout import layout_of
from ..rows import AggregateRows, Rows, StackedRows
from ..tensors import broadcast
from .dense import LU
from .players import eliminate
from .system import DUAL_SHIFT, ELIMINATED_SHIFT, Solve, System

# Each shared row that is not on an aggregate costs a dense vector, so sparse ones may be this many at most.
_FEW_SHARED = 32
# Rounds of iterative refinement in an exact solve. Each gains about the seven digits that the shifts leave.
_REFINEMENTS = 1

# A layer maps rx and the rows' right-hand sides, by part, to dx and the steps of its own and earlier multipliers.
_Pieces = dict[int, Tensor]
_Layer = Callable[[Tensor, _Pieces], tuple[Tensor, _Pieces]]


def applies(system: System) -> bool:
    shared = [part for part in system.rows.parts if not (part.has_player_blocks or part.slot_weights() is not None)]
    few = sum(part.count for part in shared if not part.is_dense) <= _FEW_SHARED
    return few and system.rows is system.price_rows and system.jacobian.separable() is not None


def factor(system: System) -> Solve:
    jacobian, rows, scales = system.jacobian.separable(), system.rows, system.scales
    assert jacobian is not None
    layouts = [jacobian.layout, *(part.layout for part in rows.parts)]
    if jacobian.layout is None and not jacobian.own.diagonal:
        layouts = []
    layout = next(filter(None, layouts), None) or layout_of((system.p.shape[-1],), system.p.device)
    jacobian, parts = jacobian.over(layout), dict(enumerate(rows.parts))
    fitting = {i: part for i, part in parts.items() if part.layout and part.layout.dims == layout.dims}
    own = {i: part for i, part in fitting.items() if part.has_player_blocks}
    caps = {i: AggregateRows(w, layout) for i, part in fitting.items() if (w := part.slot_weights()) is not None}
    others = {i: part for i, part in parts.items() if i not in own and i not in caps}

    softness = rows.split(system.q + DUAL_SHIFT * scales.row_scale)
    local = _Local(jacobian, system, own)
    layer: _Layer = local.solve
    if caps or jacobian.coupling:
        layer = _aggregate_layer(local, jacobian, caps, [softness[i] for i in caps])
    if others:
        layer = _shared_layer(layer, others, torch.cat([softness[i] for i in others], -1), system.p)

    def solve(rx: Tensor, ry: Tensor) -> tuple[Tensor, Tensor]:
        dx, dy = layer(rx, dict(enumerate(rows.split(ry))))
        return dx, torch.cat([dy[i] for i in sorted(dy)], -1) if dy else ry

    return system.refined(solve, _REFINEMENTS) if system.exact else solve


class _Local:
    """The players' own systems, between flat vectors and their padded forms."""

    def __init__(self, jacobian: SeparableJacobian, system: System, parts: dict[int, Rows]) -> None:
        layout, scales = jacobian.layout, system.scales
        assert layout is not None
        self.layout, self.like = layout, system.p
        shift = layout.pad(system.p.add(scales.curvature, alpha=ELIMINATED_SHIFT))
        shift = shift if layout.uniform else torch.where(shift > 0, shift, 1)
        by_player = {i: part.by_player(layout) for i, part in parts.items()}
        self.numbers, self.counts = {i: numbers for i, (_, numbers) in by_player.items()}, system.rows.counts
        matrices = [rows.matrix() for rows, _ in by_player.values()]
        if len(matrices) > 1:
            batch = broadcast(*(matrix.shape[:-2] for matrix in matrices))
            matrices = [torch.cat([matrix.expand(*batch, -1, -1) for matrix in matrices], -2)]
        q, row_scale = (self._gather(dict(enumerate(system.rows.split(v))), 1) for v in (system.q, scales.row_scale))
        self.players = eliminate(jacobian.own, shift, matrices[0] if matrices else None, q, row_scale)

    def _gather(self, pieces: _Pieces, filler: float) -> Tensor | float:
        if not pieces or not self.numbers:
            return 0.0
        return torch.cat(
            [pad(pieces[i], (0, 1), value=filler)[..., numbers] for i, numbers in self.numbers.items()], -1
        )

    def solve(self, rx: Tensor, ry: _Pieces) -> tuple[Tensor, _Pieces]:
        dx, dy = self.players.solve(self.layout.pad(rx), self._gather(ry, 0))
        steps = {}
        for (i, numbers), piece in zip(
            self.numbers.items(), dy.split([n.shape[-1] for n in self.numbers.values()], -1)
        ):
            flat = piece.new_zeros(*piece.shape[:-2], self.counts[i] + 1)
            steps[i] = flat.index_add(-1, numbers.flatten() % (self.counts[i] + 1), piece.flatten(-2))[..., :-1]
        return self.layout.unpad(dx), steps


def _aggregate_layer(
    local: _Local, jacobian: SeparableJacobian, caps: dict[int, AggregateRows], softness: list[Tensor]
) -> _Layer:
    """Adds the unknowns v_k, each with `sums_k(dx) + softness_k v_k = ry_k`, that push by `push_k v_k`."""
    sums, layout = list(caps.values()), local.layout
    pushes = [PlayerMatrices(rows.coefficients.unsqueeze(-1), True) for rows in sums]
    if jacobian.coupling and jacobian.aggregate:
        # The last unknown is minus the change of the aggregate.
        sums, pushes = [*sums, jacobian.aggregate], [*pushes, jacobian.coupling]
        softness = [*softness, local.like.new_ones(*local.like.shape[:-1], layout.width)]
    responses = [[local.players.response(rows.coefficients, push) for push in pushes] for rows in sums]
    matrix = torch.cat([torch.cat(row, -1) for row in responses], -2)
    factors = LU(matrix + torch.diag_embed(torch.cat(softness, -1)))

    def solve(rx: Tensor, ry: _Pieces) -> tuple[Tensor, _Pieces]:
        dx = local.solve(rx, ry)[0]
        wanted = [ry.get(index, 0) - rows.apply(dx) for index, rows in zip([*caps, -1], sums)]
        steps = factors.solve(torch.cat(wanted, -1)).split(layout.width, -1)
        for push, step in zip(pushes, steps):
            rx = rx + layout.unpad(push.apply(step.unsqueeze(-2)))
        dx, dy = local.solve(rx, ry)
        return dx, dy | dict(zip(caps, steps))

    return solve


def _shared_layer(inner: _Layer, parts: dict[int, Rows], softness: Tensor, like: Tensor) -> _Layer:
    rows = StackedRows(list(parts.values()), like)
    batch = broadcast(rows.matrix.shape[:-2], like.shape[:-1])
    responses = inner(rows.matrix.expand(*batch, -1, -1).movedim(-2, 0), {})[0]
    factors = LU(rows.matrix @ responses.movedim(0, -1) + torch.diag_embed(softness))

    def solve(rx: Tensor, ry: _Pieces) -> tuple[Tensor, _Pieces]:
        wanted = torch.cat([ry[index] for index in parts], -1)
        step = factors.solve(wanted - rows.apply(inner(rx, ry)[0]))
        dx, dy = inner(rx + rows.transpose(step), ry)
        return dx, dy | dict(zip(parts, rows.split(step)))

    return solve
