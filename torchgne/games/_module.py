"""Games whose players are neural networks."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._core import autodiff, broadcasting, randomness
from .._core.caching import cached_property
from .._core.replicas import Replicas
from .._errors import warn
from ..constraints import Constraint, Inequality
from ..constraints._nonlinear import Form
from . import _arguments, _players
from ._base import PseudoGame

PlayerFunction = Callable[[Sequence[nn.Module], Any], Any]
# Probes stay near the weights, since a network may overflow far from them.
_PROBE_STEP = 0.01


class _Players(nn.ModuleList):
    def forward(self, function: PlayerFunction, batch: Any) -> Any:
        return function(list(self), batch)


class ModuleGame(PseudoGame):
    """A game whose players are `nn.Module`s. A player's action is their trainable parameters, flattened.

    Give `game.parameters()` to a first-order optimizer, which updates them in place. Such a game is not
    concave, so it gets a local estimate of exploitability, a lower bound, and is never certified.

    Args:
        players: the modules. They must not share parameters. If they are wrapped in `DistributedDataParallel`,
            the game is that of the mean over the ranks, and every rank must take part in each step and measure.
        utilities: `utilities(players, batch)` returns one scalar per player. What it draws from torch's global
            generator, as dropout does, stays the same throughout a step.
        constraints: constraints on the weights, kept by projection.
        output_constraints: `g(players, batch)` returns values that must be `>= 0`. They bind everyone, and
            need `Extragradient`, which keeps them through multipliers.
        batch: the first minibatch. Assign later ones to `game.batch`.
        update_buffers: once per step, buffers change as one call of `utilities` would change them, as batch norm's
            running statistics do in training mode. With `False`, buffers never change.
    """

    _certifiable = False
    _update_buffers = True
    # Whether the functions were seen to draw random numbers.
    _draws = False

    def __init__(
        self,
        players: Iterable[nn.Module],
        utilities: PlayerFunction,
        constraints: Iterable[Constraint] = (),
        *,
        output_constraints: PlayerFunction | None = None,
        batch: Any = None,
        update_buffers: bool = True,
    ) -> None:
        modules = list(players)
        if not all(isinstance(module, nn.Module) for module in modules) or not callable(utilities):
            raise TypeError("players must be a list of nn.Modules, and utilities a callable")
        owned = [[p for p in module.parameters() if p.requires_grad] for module in modules]
        weights = [p for group in owned for p in group]
        if not modules or not all(owned):
            raise ValueError("players must list at least one module, each with a trainable parameter")
        if len(set(map(id, weights))) < len(weights):
            raise ValueError("players share a parameter, so it is nobody's own action")
        if len({(p.dtype, p.device) for p in weights}) > 1:
            raise ValueError("players must have all their parameters in one dtype and on one device")
        dims = [sum(p.numel() for p in group) for group in owned]
        listed = _arguments.constraint_list(constraints, len(dims))
        super().__init__(dims, listed, dtype=weights[0].dtype, device=weights[0].device)
        if self.batch_shape:
            raise ValueError("constraints of a ModuleGame cannot be batched: there is one set of modules")
        self.players = _Players(modules)
        self._names = [name for name, p in self.players.named_parameters() if p.requires_grad]
        # In a tuple, a callable that is a module stays out of `parameters()`.
        self._functions = (utilities, output_constraints)
        if output_constraints is not None:
            self.constraint_modules.append(_OutputConstraints(self._outputs))
        self.batch, self._update_buffers = batch, bool(update_buffers)
        # A player who is not wrapped must start alike on all ranks too.
        ranks = Replicas(self.players)
        if ranks.count > 1:
            for tensor in (*self.players.parameters(), *self.players.buffers()):
                tensor.detach().copy_(ranks.first(tensor))

    @property
    def profile(self) -> Tensor:
        """A copy of the players' current weights, as a `(D,)` profile."""
        return torch.cat([p.detach().flatten() for p in self._weights()])

    def _weights(self) -> list[nn.Parameter]:
        return [self.players.get_parameter(name) for name in self._names]

    @cached_property
    def _caller(self) -> _players.Caller:
        return _players.Caller()

    def _call(self, function: Any, a: Tensor, name: str) -> Tensor:
        """Every row of `a` meets the same random numbers."""
        if a.ndim > 1:
            *most, last = a
            found = [self._undrawn(lambda row: self._call(function, row, name), row) for row in most]
            return torch.stack([*found, self._call(function, last, name)])

        def columns(players: Sequence[nn.Module]) -> Tensor:
            return broadcasting.as_columns(function(players, self.batch), a, name)

        return self._caller(self.players, self._weights(), columns, a)

    def _undrawn(self, function: Callable[[Tensor], Tensor], a: Tensor) -> Tensor:
        """Leaves the generators as they were, so that the next call draws the same numbers."""
        before = randomness.of_torch(self.device)
        try:
            return function(a)
        finally:
            if not all(map(torch.equal, before, randomness.of_torch(self.device))):
                self._draws = True
                randomness.set_torch(before, self.device)

    def _as_solved(self, function: Callable[[Tensor], Tensor], a: Tensor) -> Tensor:
        """What methods and measures see: one function on all ranks, until the step ends."""
        return Replicas(self.players).averaged(partial(self._undrawn, function), a)

    def utilities(self, a: Tensor) -> Tensor:
        return self._call(self._functions[0], self._as_profile(a), "utilities")

    def _utility_values(self, a: Tensor) -> Tensor:
        return self._as_solved(super()._utility_values, a)

    def _end_step(self, start: Tensor) -> None:
        """Lets one evaluation, at the weights that the step started from, take effect on buffers and generators."""
        if not all(weight.requires_grad for weight in self._weights()):
            warn(
                "a weight that was frozen after its ModuleGame was built still moves: build the game anew", UserWarning
            )
        buffers = dict(_players.slots(self.players, "buffers")) if self._update_buffers else {}
        if not (buffers or self._draws):
            return
        with autodiff.variable(start) as a:
            stand_ins = _players.StandIns(self.players, self._weights(), a, self._caller.captures)
            stand_ins.call(lambda players: self._functions[0](players, self.batch))
            if self._draws and self._has_output_constraints():
                self._call(self._functions[1], a, "output_constraints")
        ranks = Replicas(self.players)
        for name, old in buffers.items():
            owner, _, attribute = name.rpartition(".")
            new = stand_ins.tensors[name].detach()
            new = ranks.mean(new) if attribute in ("running_mean", "running_var") else ranks.first(new)
            if new.shape == old.shape and old.layout == torch.strided and old.is_contiguous():
                old.copy_(new)
            else:
                setattr(self.players.get_submodule(owner), attribute, new)

    def _has_output_constraints(self) -> bool:
        return self._functions[1] is not None

    def _outputs(self, a: Tensor) -> Tensor:
        return self._as_solved(lambda x: self._call(self._functions[1], x, "output_constraints"), a)

    def _probe_profiles(self, count: int = 10) -> Tensor:
        spread = torch.arange(count).to(self._dtype_marker).unsqueeze(-1)
        return self.profile * (1 + _PROBE_STEP * spread) + _PROBE_STEP * spread

    def _deviation_values(self, a: Tensor, b: Tensor) -> Tensor:
        values = super()._deviation_values(a, b)
        if torch.is_grad_enabled() and b.requires_grad and not values.requires_grad:
            raise broadcasting.detached_error("utilities")
        return values


class _OutputConstraints(Inequality):
    """Already safe on batches, and perhaps random, so only its width is looked at."""

    def _find_form(self, probes: Tensor) -> Form:
        broadcasting.require_graph(self._values, probes[:2], "output_constraints")
        rows = self._values(probes[0]).shape[-1]
        return Form(None, rows, rows, widens=False)
