"""What the code of a game says of the deviations from one profile."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._analysis.reading import Reading
from .._analysis.thresholds import may_jump, switches_in
from .._core.arrays import Array
from .._core.caching import cached_property
from .._core.record.algebra import TooLarge
from .._core.record.graph import Form, Kind
from .._core.record.intervals import Interval
from .._core.record.recording import TOO_LARGE, Lost, Recorder, may_fit, room_for
from .._core.sparse import on_host
from .._core.tensors import join
from .deviation import Deviation


@dataclass
class RowFacts:
    """Masks over a deviation's rows. `smooth` ones are concave and have no kinks."""

    concave: Tensor
    smooth: Tensor


class Code:
    """Records u_i(b_i, a_-i) as a function of b, or of its `live` entries, with the profile a as a constant.

    Arrays are flat: over the variables of all instances, or over their players, who are the `owners`.

    Attributes:
        obstacle: the operation that kept some of the code from being read, if any did.
    """

    def __init__(self, deviation: Deviation, live: Array | None = None) -> None:
        self.deviation = deviation
        self.profile = profile = deviation.profile
        self.obstacle = ""
        self._room = room_for(profile.x)
        self.recorder = Recorder(profile.x, self._room, live)
        self._rows: tuple[Tensor, RowFacts] | None = None

    def flat(self, per_variable: Tensor) -> Array:
        return on_host(per_variable.expand_as(self.profile.x)).ravel()

    def by_variable(self, values: Array) -> Tensor:
        return torch.as_tensor(values, device=self.profile.x.device).reshape(self.profile.x.shape)

    def by_player(self, values: Array) -> Tensor:
        x = self.profile.x
        return torch.as_tensor(values, device=x.device).reshape(*x.shape[:-1], self.profile.layout.players)

    @cached_property
    def origin(self) -> Array:
        return self.flat(self.profile.x)

    @cached_property
    def owners(self) -> Array:
        """That of each variable."""
        layout = self.profile.layout
        return np.repeat(np.arange(self.count), np.tile(layout.dims, self.count // layout.players))

    @property
    def count(self) -> int:
        return self.profile.x.shape[:-1].numel() * self.profile.layout.players

    def flat_box(self, box: tuple[Tensor, Tensor]) -> Interval:
        """With the profile in it, which may lie outside by rounding."""
        deviation = self.deviation
        lower, upper = (self.flat(deviation.to_profile(side.expand_as(deviation.origin))) for side in box)
        return Interval(np.minimum(lower, self.origin), np.maximum(upper, self.origin))

    @cached_property
    def box(self) -> Interval:
        return self.flat_box(self.deviation.region.enclosure)

    @cached_property
    def blurred(self) -> Interval:
        """The points that cannot be told from the profile."""
        blur = self.flat(self.profile.blur)
        return Interval(self.origin - blur, self.origin + blur)

    def record(self, function: Callable[[Tensor], Tensor]) -> Form | None:
        if custom := self.profile.game.source.custom_functions():
            # Its backward may be anything.
            self.obstacle = custom[0]
            return None
        try:
            return self.recorder.record(function)
        except Lost as lost:
            self.obstacle = self.obstacle or str(lost)
            return None

    def reading(self, outputs: Form) -> Reading:
        return Reading.of(self.recorder.graph, outputs, self.box, self._room)

    @cached_property
    def recorded(self) -> Form | None:
        """The utilities on the recorder's graph, one for each owner; `None` if nothing could be read."""
        profile, game = self.profile, self.profile.game
        if not may_fit(profile.x, game.payoffs.deviation_copies):
            self.obstacle = TOO_LARGE
            return None
        outputs = self.record(profile.deviating)
        return None if outputs is None else outputs.map(np.ravel)

    @cached_property
    def utilities(self) -> Reading | None:
        return None if self.recorded is None else self.reading(self.recorded)

    @cached_property
    def readable(self) -> Array:
        """The owners whose utility was read, and depends on nobody else's deviation."""
        if self.utilities is None:
            return np.zeros(self.count, bool)
        graph, nodes = self.utilities.graph, self.utilities.outputs.node
        unread, name = self.utilities.unread
        own = (nodes == 0) | (graph.common_label(self.owners[graph.variables])[nodes] == np.arange(self.count))
        self.obstacle = self.obstacle or name or ("" if own.all() else "a term that mixes instances or deviations")
        return own & ~unread

    @property
    def is_quadratic(self) -> bool:
        """Whether all utilities are, and some multiply different variables."""
        if self.utilities is None or not self.readable.all() or self.utilities.degrees.max() > 2:
            return False
        products = self.utilities.graph.of_kind(Kind.PRODUCT)
        return any((layer.args[0].node != layer.args[1].node).any() for layer in products)

    @cached_property
    def concave(self) -> Array:
        """The owners whose utility is proved concave on the whole box."""
        if self.utilities is None or not self.readable.any():
            return self.readable
        with np.errstate(all="ignore"):
            found = self.readable & self.utilities.concave
            if (found | ~self.readable).all():
                return found
            try:
                return found | (self.readable & self.utilities.concave_by_hessians())
            except TooLarge:
                self.obstacle = TOO_LARGE
                return found

    def rows(self, priced: Tensor) -> RowFacts:
        """Only `priced` inequalities are looked at, as no others enter a bound. Equalities must be affine."""
        if self._rows is None or (priced & ~self._rows[0]).any():
            self._rows = priced, self._read_rows(priced)
        return self._rows[1]

    def _read_rows(self, priced: Tensor) -> RowFacts:
        deviation, region = self.deviation, self.deviation.region
        known = torch.ones_like(priced)
        if not region.smooth:
            return RowFacts(known, known)
        given = torch.cat([known.new_full((block.count,), block.is_smooth) for block in region.blocks])
        wanted = (priced | region.equality)[..., given]
        if not wanted.any():
            return RowFacts(known, known)

        def values(b: Tensor) -> Tensor:
            x = deviation.from_profile(b)
            return join([block.values(x) for block in region.smooth], x)

        outputs = self.record(values)
        if outputs is None:
            known[..., given] = ~wanted
            return RowFacts(known, known)
        mask = on_host(wanted)
        equality = np.broadcast_to(on_host(region.equality[given]), mask.shape)[mask]
        with np.errstate(all="ignore"):
            reading = self.reading(outputs.expand(mask.shape)[mask])
            self.obstacle = self.obstacle or reading.unread[1]
            concave = np.where(equality, reading.shapes.of(reading.outputs).affine, reading.concave)
        found = []
        for flags in (concave, concave & ~reading.kinked):
            table = np.ones(mask.shape, bool)
            table[mask] = flags & ~reading.unread[0]
            found.append(known.clone())
            found[-1][..., given] = torch.as_tensor(table, device=known.device)
        return RowFacts(*found)

    def on_thresholds(self, *, kinks: bool, alone: bool = False) -> Tensor:
        """`(*batch, D)`: the variables that put the profile on a threshold; if `alone`, each without any other."""
        found = np.zeros(len(self.origin), bool)
        if (kinks or self.profile.game.source.compares()) and self.utilities is not None:
            graph = self.utilities.graph
            with np.errstate(all="ignore"):
                switches = switches_in(graph, self.blurred[graph.variables], kinks=kinks)
            if alone and len(switches):
                switches = switches[graph.common_label(graph.variables)[switches] >= 0]
            if len(switches):
                found[graph.variables] = graph.below(switches)[graph.inputs]
        return self.by_variable(found)

    def may_jump(self, asked: Array, box: tuple[Tensor, Tensor]) -> Array:
        """The `asked` owners whose utility was not seen to be continuous across all its switches in the box."""
        none = np.zeros(self.count, bool)
        if not asked.any() or self.utilities is None or not len(self.utilities.undecided_switches):
            return none
        with np.errstate(all="ignore"):
            try:
                reading = self.utilities.readable_part(self.owners, asked)
            except TooLarge:
                return asked
            graph, switches = reading.graph, reading.undecided_switches
            owners = graph.common_label(self.owners[graph.variables])[switches]
            finite, point = self.flat_box(box)[graph.variables], self.origin[graph.variables]
            return may_jump(graph, reading.outputs, owners, switches, finite, point)
