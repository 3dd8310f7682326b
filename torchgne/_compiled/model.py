"""A game's compiled functions, with the data of one call."""

import numpy as np
import torch

from .._core.arrays import Array, flat, times, weighted_rows
from .._core.caching import cached_property
from .._core.memory import Memory
from .._core.tensors import WIDE
from .._core.tolerances import CHAINED_ROUNDINGS
from .._lowered.game import LoweredGame
from .._lowered.linearised import Linearised
from .._lowered.polyhedron import of
from .._lowered.stages import StagePayoffs
from . import profile_terms, stage_terms
from .form import GameForm, Rows
from .library import BUILDING
from .profile_terms import ProfileTerms
from .small_newton import MOST_UNKNOWNS, SmallNewton
from .stage_terms import StageTerms

# A function's nodes, times its variables. Its derivatives take at most a few times as many operations.
_MOST_WORK = 2**22


class Functions:
    """Those of one form of game."""

    def __init__(self, form: GameForm) -> None:
        for name, template in form.templates.items():
            copies = len(form.dims) if form.horizon and name in stage_terms.NAMES else 1
            if (work := template.graph.size * template.width * copies) > _MOST_WORK:
                raise ValueError(
                    f"{name} cannot be compiled, as its graph is too large: its operations times its variables are "
                    f"{work:,}, and the limit is {_MOST_WORK:,}. Use tg.solve."
                )
        self.form = form
        with BUILDING:
            terms = ProfileTerms.of(form) if any(name in form.templates for name in profile_terms.NAMES) else None
            self.profile = terms.kernel() if terms else None
            self.stages = StageTerms(form) if form.horizon else None
            small = not form.horizon and form.size + len(form.linear) <= MOST_UNKNOWNS
            self.newton = SmallNewton(form, terms) if terms and small else None


_FUNCTIONS: Memory[Functions] = Memory(32)


class Model:
    """An `index` holds numbers of instances in the flattened batch, or is `None` for all."""

    def __init__(self, game: LoweredGame) -> None:
        self.game = game
        self.count = game.batch_shape.numel()
        self._region = game.constraints(WIDE).region
        self._programs = game.source.programs
        self._stages = game.unweighted.stages if isinstance(game.unweighted, StagePayoffs) else None
        self.functions = _FUNCTIONS.recall(form := self._form(), lambda: Functions(form))
        self.form = self.functions.form
        self.polyhedron = game.polyhedron

    def _form(self) -> GameForm:
        layout, stages = self.game.layout, self._stages
        blocks = []
        for block in self._region.blocks:
            if stages is None or block.source is not stages:
                everyone = block.players is None and not block.may_involve_outsiders(layout)
                binds = None if everyone else block.binds(layout).expand(-1, block.count).mT.numpy().tobytes()
                blocks.append(Rows(block.count, block.is_linear, block.equality, binds))
        templates = {
            name: program.template for name, program in self._programs.items() if program.template.outputs.node.size
        }
        fingerprints = tuple((name, template.fingerprint) for name, template in templates.items())
        return GameForm(layout.dims, tuple(blocks), stages.horizon if stages else 0, fingerprints, templates)

    def _data(self, names: tuple[str, ...], stages: int, *others: Array) -> Array:
        """`(instances, stages, entries)`: the players' weights, the `others`, and those functions' parameters."""
        weights = self.game.weights
        parts = [np.ones(len(self.form.dims)) if weights is None else flat(weights, 1, self.game.batch_shape), *others]
        parts += [self._programs[name].parameters for name in names if name in self.form.templates]
        data, first = np.empty((stages, self.count, sum(part.shape[-1] for part in parts))), 0
        for part in parts:
            data[..., first : first + part.shape[-1]] = part
            first += part.shape[-1]
        return data.swapaxes(0, 1)

    @cached_property
    def _profile_data(self) -> Array:
        return self._data(profile_terms.NAMES, 1)[:, 0]

    @cached_property
    def _stage_data(self) -> Array:
        horizon = self.form.horizon
        return self._data(stage_terms.NAMES, horizon, (np.arange(horizon) == horizon - 1)[:, None, None])

    @cached_property
    def _first_states(self) -> Array:
        assert self._stages is not None
        return flat(self._stages.x0, 1, self.game.batch_shape)

    def by_small_newton(
        self, x: Array, y: Array, index: Array | None, max_steps: int
    ) -> tuple[Array, Array, Array, Array]:
        assert self.functions.newton is not None
        lower, upper, A, b = (of(array, index) for array in self.polyhedron.arrays)
        given = [of(self._profile_data, index), lower, upper, A.reshape(len(A), -1), b]
        return self.functions.newton.solve(x, y, given, max_steps)

    def linearised(self, x: Array, y: Array, index: Array | None) -> Linearised:
        """At the profiles `(m, D)`, with the rows' multipliers `(m, rows)`."""
        form, count, size = self.form, len(x), self.form.size
        rows = of(self.polyhedron.A, index)
        if self.functions.profile is None:
            none = np.zeros((count, 0))
            slopes, values, M, A = np.zeros_like(x), none, np.zeros((count, size, size)), none
        else:
            slopes, values, M, A = self.functions.profile(count, x, y[:, form.curved], of(self._profile_data, index))
        linear = times(rows, x) + of(self.polyhedron.b, index)
        found = Linearised(slopes, linear, M.reshape(count, size, size), rows, form.felt)
        if rows.shape[1]:
            felt = rows if form.felt is None else rows * form.felt[form.linear]
            found.slopes -= weighted_rows(y[:, form.linear], felt)
        if rows.shape[1] == len(form.linear) and not form.horizon:
            return found
        parts = (form.linear, found.values, rows), (form.curved, values, A.reshape(count, -1, size))
        found.values, found.A = np.empty(y.shape), np.empty((*y.shape, size))
        for mask, *own in parts:
            if own[0].size:
                found.values[:, mask], found.A[:, mask] = own
        if form.horizon:
            self._add_stages(found, x, y, np.arange(count) if index is None else index)
        return found

    def _add_stages(self, found: Linearised, x: Array, y: Array, index: Array) -> None:
        stages, path = self.functions.stages, slice(y.shape[1] - self.form.path_count, None)
        assert stages is not None
        found.hidden = np.zeros(y.shape)
        for row, number in enumerate(index.tolist()):
            a, prices, data = x[row], y[row, path], self._stage_data[number]
            slopes, found.values[row, path], found.hidden[row, path], *trajectory = stages.first_order(
                self._first_states[number % len(self._first_states)], a, prices, data
            )
            found.slopes[row] += slopes
            if self.form.is_affine:
                jacobians = stages.constant_jacobians(data)
            else:
                jacobians = stages.second_order(a, prices, data, *trajectory)
            found.M[row] += jacobians[0]
            found.A[row, path] = jacobians[1]
        # A closed loop that has just touched a limit starts where rounding breaks a row that no input can change.
        rounding = CHAINED_ROUNDINGS * torch.finfo(self.game.dtype).eps * found.hidden
        slight = (found.values < 0) & (found.values >= -rounding)
        if slight.any():
            found.values[slight & ~found.A.any(-1)] = 0
