"""Games whose players are neural networks."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._core import broadcasting, randomness, transforms
from .._core.caching import cached_property
from .._core.replicas import Replicas
from .._core.sparsity import Guesses
from .._errors import warn
from .._lowered.payoffs import Payoffs
from ..constraints import Constraint, Inequality
from ..constraints._nonlinear import Form
from . import _arguments, _players
from ._base import PseudoGame
from ._hidden_slopes import hidden_slope
from ._neural_payoffs import NeuralPayoffs

PlayerFunction = Callable[[Sequence[nn.Module], Any], Any]
# Probes stay near the weights, since a network may overflow far from them.
_PROBE_STEP = 0.01
_EVALUATIONS = ("utilities", "deviation_utilities", "forward")


class _Players(nn.ModuleList):
    """Released pickles name this class."""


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
            are kept through multipliers.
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
        ranks = Replicas(self.players.modules())
        if ranks.count > 1:
            for tensor in (*self.players.parameters(), *self.players.buffers()):
                tensor.detach().copy_(ranks.first(tensor))

    @property
    def profile(self) -> Tensor:
        """A copy of the players' current weights, as a `(D,)` profile."""
        with torch.no_grad():
            return transforms.flattened(self._weights())

    def _weights(self) -> list[Tensor]:
        """As `get_parameter` finds them, at a tenth of its cost."""
        weights = []
        for name in self._names:
            *path, last = name.split(".")
            module: Any = self._modules["players"]
            for part in path:
                module = module._modules[part]
            weights.append(module._parameters[last])
        return weights

    @contextlib.contextmanager
    def _on_minibatch(self, batch: Any) -> Iterator[None]:
        """Evaluations inside share this minibatch and their noise. The next minibatch gets other noise."""
        present, self.batch = self.batch, batch
        try:
            yield
            if self._draws:
                with torch.no_grad():
                    self.utilities(self.profile)
        finally:
            self.batch = present

    def _weight_owners(self) -> list[int]:
        """The player of each weight."""
        return [int(name.partition(".")[0]) for name in self._names]

    def _weights_by_player(self) -> list[range]:
        """The numbers of each player's weights."""
        owners = self._weight_owners()
        starts = [owners.index(player) for player in range(len(self.dims))]
        return [range(start, end) for start, end in zip(starts, [*starts[1:], len(owners)])]

    def _is_built_in(self) -> bool:
        return type(self) is ModuleGame or super()._is_built_in()

    def _closed_payoffs(self, guesses: Guesses) -> Payoffs | None:
        return NeuralPayoffs(self, guesses)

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
            return _players.as_values(function(players, self.batch), a, name)

        return self._caller(self.players, self._weights(), columns, a)

    def _undrawn(self, function: Callable[[Tensor], Tensor], a: Tensor) -> Tensor:
        """Leaves the generators as they were, so that the next call draws the same numbers."""
        before = randomness.of_torch(self.device)
        try:
            return function(a)
        finally:
            self._undo_draws(before)

    def _undo_draws(self, generators: list[Tensor]) -> None:
        if not all(map(torch.equal, generators, randomness.of_torch(self.device))):
            self._draws = True
            randomness.set_torch(generators, self.device)

    def _as_solved(self, function: Callable[[Tensor], Tensor], a: Tensor) -> Tensor:
        """What methods and measures see: one function on all ranks, until the step ends."""
        return Replicas(self.players.modules()).averaged(partial(self._undrawn, function), a)

    def utilities(self, a: Tensor) -> Tensor:
        return self._call(self._functions[0], self._as_profile(a), "utilities")

    def _utility_values(self, a: Tensor) -> Tensor:
        return self._as_solved(super()._utility_values, a)

    def _evaluates_plainly(self) -> bool:
        """Whether the utilities are those of the given function, and reach the weights through their argument."""
        kind = type(self)
        own = kind is ModuleGame or all(getattr(kind, name) is getattr(ModuleGame, name) for name in _EVALUATIONS)
        return own and vars(self).keys().isdisjoint(_EVALUATIONS) and not self._caller.captures

    def _warns_of_hidden_slopes(self, a: Tensor) -> bool:
        for row in a.reshape(-1, a.shape[-1]):
            if fault := hidden_slope(self, row):
                warn(fault, UserWarning)
                return True
        return False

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
