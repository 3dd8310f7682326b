"""How a first-order method keeps constraints: which by projection, in which geometry, and which by multipliers."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._core.region import Region
from .._core.simplices import Entropy
from .._core.tensors import WIDE
from .._core.tree_entropy import TreeEntropy
from .._core.treeplex import treeplex_of
from .._lowered.constraints import ConstraintSet
from .._lowered.projecting import Projector, region_projector
from ..games import ModuleGame
from ._base import GameOptimizer, State
from ._space import Space, balanced_weights


class Constrained(GameOptimizer):
    """Its point is the profile followed by `state["extra"]`."""

    def _choose_multipliers(self, primal_dual: bool | None, *, by_default: bool) -> None:
        """Sets the options `primal_dual` and `general`. Unless `by_default`, multipliers keep only what they must."""
        game, lowered = self.game, self._lowered
        entropy, general = self._has_entropy, self._solves_general_games and lowered.is_general
        with torch.no_grad():
            needed = general or (isinstance(game, ModuleGame) and game._has_output_constraints())
            needed = needed or (entropy and bool(lowered.constraints(game.dtype).sum_split()[1].count))
            if primal_dual is False and needed:
                raise ValueError(
                    "primal_dual=False cannot keep output_constraints, nor other rows beside geometry='entropy', nor "
                    "solve a general pseudo-game"
                )
            if primal_dual is None:
                projects = self._projection is not None or self._game_projects or isinstance(game, ModuleGame)
                primal_dual = needed or (
                    by_default and not (projects or entropy or lowered.constraints(game.dtype).region.has_closed_form())
                )
        if "multiplier_lr" in self.defaults and not primal_dual:
            raise ValueError("multiplier_lr was given, but all constraints are kept by projection here")
        for options in (self.defaults, *self.param_groups) if by_default or primal_dual else ():
            options.update(primal_dual=bool(primal_dual), general=general)

    @property
    def _has_entropy(self) -> bool:
        return self.param_groups[0].get("geometry") == "entropy"

    @property
    def _has_multipliers(self) -> bool:
        return bool(self.param_groups[0].get("primal_dual"))

    def _regions(self, dtype: torch.dtype) -> tuple[Region, Region]:
        """The set kept by projection, and the rows kept by multipliers."""
        return self._split(self._lowered.constraints(dtype))

    def _split(self, constraints: ConstraintSet) -> tuple[Region, Region]:
        if self._has_entropy:
            return constraints.sum_split()
        return constraints.smooth_split() if isinstance(self.game, ModuleGame) else constraints.private_split()

    def _entropy(self) -> Entropy | TreeEntropy:
        region = self._regions(self.game.dtype)[0]
        tree = next(filter(None, map(treeplex_of, region.blocks)), None)
        return Entropy.on(region, self._lowered.layout) if tree is None else TreeEntropy(tree, region)

    def _default_projector(self) -> Projector:
        if self._has_entropy:
            entropy = self._entropy()
            return lambda x, near: entropy.project(x)
        if not self._has_multipliers:
            return super()._default_projector()
        return region_projector(lambda dtype: self._regions(dtype)[0], self.game.dtype)

    def _first_profile(self, profile: Tensor) -> Tensor:
        if not self._has_entropy:
            return profile
        entropy = self._entropy()
        if fault := entropy.fault():
            raise ValueError(f"geometry='entropy' {fault}")
        self._write(inside := entropy.inside(profile))
        return inside

    def initialize_state(self, profile: Tensor, state: State) -> None:
        if self._has_multipliers:
            coupling, field = self._regions(profile.dtype)[1], self._lowered.payoffs.field
            adaptive = self._options()["adaptive"]
            state["row_weights"] = (
                balanced_weights(field, coupling, profile) if adaptive else torch.ones_like(coupling.values(profile))
            )
        state["extra"] = self._extra(profile, state)

    def _extra(self, profile: Tensor, state: State) -> Tensor:
        """What a method's point holds after the profile. It begins with the profile's multipliers."""
        return torch.zeros_like(state.get("row_weights", profile[..., :0]))

    def _point(self, profile: Tensor, state: State) -> Tensor:
        extra = state.get("extra")
        return profile if extra is None or not extra.shape[-1] else torch.cat([profile, extra], -1)

    def _keep(self, z: Tensor, state: State) -> Tensor:
        """The inverse of `_point`."""
        size = self._lowered.layout.size
        if z.shape[-1] == size:
            return z
        profile, state["extra"] = z.split_with_sizes([size, z.shape[-1] - size], -1)
        return profile

    def _space(self, state: State) -> Space:
        layout, entropy = self._lowered.layout, self._entropy() if self._has_entropy else None
        if not self._has_multipliers:
            return Space(layout, self._projector(), entropy)
        coupling, general = self._regions(self.game.dtype)[1], self.param_groups[0]["general"]
        return Space(layout, self._projector(), entropy, coupling, state["row_weights"], general)

    def _kept_multipliers(self) -> Tensor | None:
        state = self._own_state
        if "row_weights" not in state:
            return None
        weights = state["row_weights"]
        return weights * state["extra"][..., : weights.shape[-1]]

    def _kept_rows(self) -> Iterator[str]:
        names = self._lowered.source.names
        if names is None:
            yield from (f"row_{row}" for row in itertools.count())
            return
        constraints = self._lowered.constraints(WIDE)
        for block in self._split(constraints)[1].blocks:
            number = next(number for number, part in enumerate(constraints.parts) if part.block is block)
            yield from (names.rows(number, np.arange(block.count) == row) for row in range(block.count))

    def _multipliers(self) -> Tensor | None:
        y = self._kept_multipliers()
        if y is None or self._regions(WIDE)[0].blocks:
            return None
        y, coupling = y.to(WIDE), self._regions(WIDE)[1]
        if not self._options()["general"]:
            return y
        pairs = zip(coupling.blocks, coupling.split(y))
        return torch.cat([part.unsqueeze(-2) * b.binds(self._lowered.layout) for b, part in pairs], -1)
