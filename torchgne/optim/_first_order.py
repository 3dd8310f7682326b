"""What the first-order optimizers share: parameter groups, and the base that makes their moves."""

import copy
import itertools
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.nested import without_numpy
from .._core.tensors import check_positive
from .._lowered.projecting import Projector
from ..games import ModuleGame, PseudoGame
from . import _groups, _stored
from ._base import Params, Projection, State, StepSize
from ._constrained import Constrained
from ._groups import SGD_OPTIONS
from ._moves import Moves, Rate
from ._space import Space
from ._torch_moves import Base, TorchMoves, refuse_maximize

_GEOMETRIES = ("euclidean", "entropy")
# A parameter group may have its own. So it may of every option of the base.
_OWN_OPTIONS = ("lr", "inner_lr", "max_grad_norm")


class FirstOrder(Constrained):
    """A method that needs only gradients.

    Args:
        params: `[profile]`, one tensor per player, or the `parameters()` of a `ModuleGame`; or parameter groups of
            these, each with its own `lr`, `max_grad_norm` and options of the base.
        lr: a number, or a tensor of the batch's shape. With `None`, the rates are those of the groups or of the base.
            If neither has any, `Extragradient`, `EDA` and `ADA` adapt the step for each instance.
        base: takes parameter groups and returns the torch optimizer that makes each move, as `torch.optim.Adam` or
            a `functools.partial` of it does. By default the moves are those of `torch.optim.SGD`.
        geometry: `"entropy"` takes mirror steps on the simplices: each share is multiplied by the exponential of its
            move, and then all are rescaled. Any other rows are then kept by multipliers.
        multiplier_lr: the rate of the multipliers' plain steps. By default it is the first group's `lr`.
        max_grad_norm: each player's gradient is clipped to this norm before every move.
        primal_dual: keep the coupling constraints g through multipliers y, by running the same iteration on
            `(F(a) - y . grad g(a), g(a))`. P then projects only on the players' own sets, and iterates may
            be infeasible. By default it is on unless the game's projection has a closed form or is replaced.
    """

    # One for the profile, and one more for a method's responses. They are built at need.
    _bases: Sequence[TorchMoves] = ()
    _base_options: Sequence[str] = ()
    # Whether the method can choose its own step, has responses to move, and moves one player at a time.
    _adapts = _moves_responses = _moves_players_in_turn = False

    def __init__(
        self,
        params: Params,
        game: PseudoGame,
        lr: StepSize,
        projection: Projection | None,
        base: Base | None,
        geometry: str,
        multiplier_lr: float | None,
        max_grad_norm: float | None,
        **options: Any,
    ) -> None:
        if base is not None and not callable(base):
            raise TypeError(
                f"base must be a class such as torch.optim.Adam, or a functools.partial of one, got {base!r:.40}"
            )
        if geometry not in _GEOMETRIES:
            raise ValueError(f"geometry must be {' or '.join(map(repr, _GEOMETRIES))}, got {geometry!r}")
        if geometry == "entropy" and projection is not None:
            raise ValueError("projection cannot be given with geometry='entropy', whose steps stay on the simplices")
        # Those that are not set stay out of the groups, and so out of checkpoints and logs.
        given = {"multiplier_lr": multiplier_lr, "max_grad_norm": max_grad_norm}
        options |= {name: check_positive(value, name) for name, value in given.items() if value is not None}
        options |= {"geometry": geometry} if geometry == "entropy" else {}
        # torch fills the groups in, so what they said themselves is noted first. It refuses tensors and sets.
        listed: Any = params if isinstance(params, (Tensor, set)) else list(params)
        self._given = base, lr, [isinstance(item, dict) and "lr" in item for item in listed]
        super().__init__(listed, game, lr, projection, **options)
        del self._given

    def _adopt_groups(self) -> None:
        base, lr, rated = self._given
        groups = self.param_groups
        refuse_maximize(groups)
        adaptive = lr is None and base is None and all(group["lr"] == 1.0 for group in groups) and self._adapts
        if lr is None and base is None and not (adaptive or all(rated)):
            raise ValueError(f"{type(self).__name__} needs an lr here: give one to it, or one to every parameter group")
        for options in (self.defaults, *groups):
            options["adaptive"] = adaptive
        if adaptive or not (lr is None or isinstance(lr, numbers.Real)):
            self._refuse_rated_options(base, adaptive)
        elif base is not None or self._has_sgd_options():
            self._build_bases(base or torch.optim.SGD, [own or lr is not None for own in rated])
        for group, name in itertools.product(groups, _OWN_OPTIONS):
            if group.get(name) is not None:
                value = float(group[name]) if isinstance(group[name], Tensor) else group[name]
                check_positive(value, name, or_zero=name == "lr")
        used = [*self.defaults, "max_grad_norm"]
        if unused := _groups.unused_options(groups, used):
            raise ValueError(
                f"a parameter group sets {unused[0]}, which is an option neither of the groups of "
                f"{type(self).__name__} nor of its base, {self._base_name() or 'SGD'}"
            )
        self._limits()

    def _has_sgd_options(self) -> bool:
        return any(group.get(name) for group in self.param_groups for name in SGD_OPTIONS)

    def _refuse_rated_options(self, base: Base | None, adaptive: bool) -> None:
        names = (*SGD_OPTIONS, *("max_grad_norm", "multiplier_lr") * adaptive)
        found = ["base"] * (base is not None) + [n for n in names if any(g.get(n) for g in self.param_groups)]
        if found:
            instead = "the step adapts" if adaptive else "lr is a tensor"
            raise ValueError(f"{found[0]} needs a number for lr, but here {instead}")

    def _build_bases(self, base: Base, rated: Sequence[bool]) -> None:
        """Groups that are not `rated` take the base's own rate."""
        own, flat = self._targets(), isinstance(self.game, ModuleGame)
        copies = [tensor.detach().clone() for tensor in own] if self._moves_responses else []
        sides = [{id(tensor): [tensor] for tensor in own}]
        if self._moves_players_in_turn and not flat and len(own) == 1:
            # A torch optimizer skips whole tensors only.
            sides = [{id(own[0]): [part.detach().clone() for part in self.game.split(own[0])]}]
        sides += [{id(tensor): [twin] for tensor, twin in zip(own, copies)}] if copies else []
        hidden = {"params", "param_names", *self.defaults, *_OWN_OPTIONS} - {"lr"}
        bases = []
        for side in sides:
            groups = [
                {name: value for name, value in group.items() if name not in hidden and (name != "lr" or has_rate)}
                | {"params": [tensor for param in group["params"] for tensor in side.get(id(param), ())]}
                for group, has_rate in zip(self.param_groups, rated)
            ]
            bases.append(TorchMoves(base, groups, [tensor for each in side.values() for tensor in each], flat))
        self._bases, first = bases, bases[0]
        self._base_options = [name for name in first.optimizer.defaults if name not in self.defaults]
        # Schedulers look for momentum and betas here.
        self.defaults.update({name: first.optimizer.defaults[name] for name in self._base_options})
        for group, theirs in zip(self.param_groups, first.groups):
            group.update({name: theirs[name] for name in ("lr", *self._base_options)})
        for each in bases:
            each.follow(self.param_groups, self._base_options, "lr")

    def _shared_options(self) -> Iterable[str]:
        own = () if self.param_groups[0]["adaptive"] else (*_OWN_OPTIONS, *self._base_options)
        return [name for name in self.defaults if name not in own]

    def _limits(self) -> list[float] | None:
        """Each player's `max_grad_norm`."""
        if all(group.get("max_grad_norm") is None for group in self.param_groups):
            return None
        players = _groups.by_player(self.param_groups, self.game)
        if not all(_groups.alike(groups, ["max_grad_norm"]) for groups in players):
            raise ValueError("max_grad_norm is a player's, so all groups with weights of one player must agree on it")
        return [groups[0].get("max_grad_norm") or math.inf for groups in players]

    def _moves(self, space: Space, state: State, sides: Sequence[int] = (0,), rate: str = "lr") -> Moves:
        """Those of the profile (side 0) or of the responses (side 1), at the groups' entry `rate`."""
        groups = self.param_groups
        refuse_maximize(groups)
        if not self._bases and (self._has_sgd_options() or not _groups.alike(groups, [rate])):
            # A scheduler or the user may change the groups at any time.
            if "lr_scale" in state:
                raise ValueError("parameter groups cannot have rates or options of their own where lr is not a number")
            self._build_bases(torch.optim.SGD, [True] * len(groups))
        bases = [self._bases[side] for side in sides] if self._bases else []
        for base in bases:
            base.follow(groups, self._base_options, rate)
        step = max(float(group[rate]) for group in groups) if bases else self._plain_rate(state, rate)
        multiplier_rate = groups[0].get("multiplier_lr", groups[0][rate] if bases else step)
        mapping = self._mapping(space, rate)
        if (mapping or space.entropy) and any(group.get("weight_decay") for group in groups):
            raise ValueError(
                "weight_decay would not lead to an equilibrium here, as these moves are corrected for the game's "
                "constraints. Subtract weight_decay / 2 * |a|^2 from the player's utility instead."
            )
        return Moves(space, step, multiplier_rate, bases, mapping, self._limits())

    def _begin_step(self, profile: Tensor, options: dict[str, Any]) -> None:
        if self._base_moves_parameters():
            self._bases[0].note_held(profile)
        if not options["adaptive"] and type(self).next_profile.__module__.startswith("torchgne."):
            self._lowered.payoffs.expect_start()

    def _base_moves_parameters(self) -> bool:
        return bool(self._bases) and self._bases[0].tensors[0] is self._targets()[0]

    def _write(self, profile: Tensor) -> None:
        if not (self._base_moves_parameters() and self._bases[0].holds(profile)):
            super()._write(profile)
        for base in self._bases:
            base.note_held(None)

    def _plain_rate(self, state: State, rate: str) -> Rate:
        scale = state.get("lr_scale")
        step = self.param_groups[0]["lr"]
        return step if scale is None else (step * scale).unsqueeze(-1)

    def _mapping(self, space: Space, rate: str) -> Projector | None:
        """The projection for `Moves`, unless each move is one multiple of the slope in all variables of any row."""
        groups, layout = self.param_groups, space.layout
        plain = all(base.is_plain for base in self._bases)
        names = [rate, *(name for name in SGD_OPTIONS if name != "weight_decay")]
        together = not self._moves_players_in_turn and self._limits() is None
        if space.entropy is not None or (plain and together and _groups.alike(groups, names)):
            return None
        constraints = self._lowered.constraints(self.game.dtype)
        blocks = [part.block for part in constraints.parts if part.block is not None]
        blocks = self._regions(self.game.dtype)[0].blocks if self._has_multipliers else blocks
        if plain and all(_groups.alike(own, names) for own in _groups.by_player(groups, self.game)):
            blocks = [block for block in blocks if not block.is_private(layout)]
        return self._projector(hooks=False) if blocks else None

    def _base_name(self) -> str | None:
        return self._bases[0].name if self._bases else None

    def state_dict(self) -> dict[str, Any]:
        bases = [base.state_dict() for base in self._bases]
        own = super().state_dict()
        return own | {"base": self._base_name(), "bases": without_numpy(copy.deepcopy(bases))} if bases else own

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        _stored.require_fit(state_dict, self._header())
        theirs, own = (name or "SGD" for name in (state_dict.get("base"), self._base_name()))
        if theirs != own:
            raise ValueError(f"state_dict does not fit: its base is {theirs}, but here it is {own}")
        super().load_state_dict(state_dict)
        rated = [True] * len(self.param_groups)
        if "bases" in state_dict and not self._bases:
            self._build_bases(torch.optim.SGD, rated)
        elif self._bases and "bases" not in state_dict:
            self.defaults = {name: value for name, value in self.defaults.items() if name not in self._base_options}
            self._bases, self._base_options = (), ()
        for base, saved in zip(self._bases, state_dict.get("bases", ())):
            base.load_state_dict(saved)

    def __getstate__(self) -> dict[str, Any]:
        bases = {"_bases": self._bases, "_base_options": self._base_options} if self._bases else {}
        return super().__getstate__() | bases
