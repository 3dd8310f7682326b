"""The gradients of a game of modules, with as few passes through its networks as a loop written by hand takes."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._core import autodiff, broadcasting, randomness, transforms
from .._core.caching import cached_property
from .._core.replicas import Replicas
from .._core.sparsity import Guesses
from .._errors import warn
from .._lowered.payoffs import Payoffs
from ._players import Places, as_values, weights_from

if TYPE_CHECKING:
    from ._module import ModuleGame

# The players whose utilities are summed, and the numbers of the weights in which the sum's gradient is wanted.
Wanted = tuple[Sequence[int], range]


@dataclass
class _Outcome:
    """What an evaluation gave, and what it would have left in the buffers and generators."""

    utilities: Sequence[Tensor]
    buffers: list[Tensor]
    generators: list[Tensor]


class _NotPlain(Exception):
    """The function needs another way of evaluation, which the game now knows of."""


class NeuralPayoffs(Payoffs):
    """Each weight is a leaf of its own, so a player's backward pass skips the rivals' weights."""

    def __init__(self, game: "ModuleGame", guesses: Guesses) -> None:
        super().__init__(game._player_layout, 1, game._deviates_at_once(), guesses)
        self.game = game
        # Whether the next evaluation is at the start of a step; and the outcome of that evaluation.
        self._at_start = False
        self._first: _Outcome | None = None

    @cached_property
    def places(self) -> Places:
        return Places(self.game.players, self.game._weights())

    @cached_property
    def ranks(self) -> Replicas:
        return Replicas(self.places.wrappers)

    @cached_property
    def _owned(self) -> list[range]:
        return self.game._weights_by_player()

    def values(self, a: Tensor) -> Tensor:
        return self.game._utility_values(a)

    def deviations(self, a: Tensor, b: Tensor) -> Tensor:
        return self.game._deviation_values(a, b)

    def field(self, a: Tensor) -> Tensor:
        return self._plainly(self._field, super().field, a)

    def player_field(self, a: Tensor, player: int) -> Tensor:
        def plain(a: Tensor) -> Tensor:
            own = self._flat(self._gradients(self._leaves(a), [([player], self._owned[player])], -1)[0])
            before = sum(self.layout.dims[:player])
            return torch.nn.functional.pad(own, (before, self.layout.size - before - len(own)))

        return self._plainly(plain, super().field, a)

    def own_slopes(self, a: Tensor, b: Tensor) -> Tensor:
        return self._plainly(self._own_slopes, super().own_slopes, a, b)

    def regret_gradients(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        return self._plainly(self._regret_gradients, super().regret_gradients, a, b)

    def regret_slope(self, a: Tensor, b: Tensor) -> Tensor:
        return self.regret_gradients(a, b)[0]

    def expect_start(self) -> None:
        self._at_start = True

    def _leaves(self, a: Tensor) -> Sequence[Tensor]:
        """The weights themselves where they will do, as that is faster."""
        weights = self.places.originals
        if self._at_start and all(weight.requires_grad and not transforms.has_hooks(weight) for weight in weights):
            return weights
        return self.places.pieces(a)

    def _plainly(self, plain: Callable[..., Any], general: Callable[..., Any], *points: Tensor) -> Any:
        usable = points[0].ndim == 1 and not (torch.compiler.is_dynamo_compiling() or transforms.active())
        while usable and self.game._evaluates_plainly():
            try:
                return plain(*(point.clone() if point.is_inference() else point.detach() for point in points))
            except _NotPlain:
                continue
        self._at_start = False
        return general(*points)

    def _field(self, a: Tensor) -> Tensor:
        pieces = self._leaves(a)
        wanted: list[Wanted] = [([player], owned) for player, owned in enumerate(self._owned)]
        passes = [[each] for each in wanted] if self.game._caller.one_pass else [wanted]
        return self._flat([part for each in passes for parts in self._gradients(pieces, each, -1) for part in parts])

    def _deviating(self, a: Sequence[Tensor], b: Sequence[Tensor], player: int) -> list[Tensor]:
        owned = self._owned[player]
        return [*a[: owned.start], *b[owned.start : owned.stop], *a[owned.stop :]]

    def _own_slopes(self, a: Tensor, b: Tensor) -> Tensor:
        both = self.places.pieces(a), self.places.pieces(b)
        slopes = []
        for player, owned in enumerate(self._owned):
            slopes += self._gradients(self._deviating(*both, player), [([player], owned)], 1)[0]
        return self._flat(slopes)

    def _regret_gradients(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        both = self.places.pieces(a), self.places.pieces(b)
        everything = range(len(both[0]))
        in_a = transforms.flattened(self._gradients(both[0], [(range(self.layout.players), everything)], -1)[0])
        totals = self.places.pieces(in_a)
        in_b = []
        for player, owned in enumerate(self._owned):
            slopes = self._gradients(self._deviating(*both, player), [([player], everything)], 1)[0]
            in_b += slopes[owned.start : owned.stop]
            for number in itertools.chain(range(owned.start), range(owned.stop, len(slopes))):
                totals[number].add_(slopes[number])
        return self.ranks.mean(in_a), self._flat(in_b)

    def _flat(self, parts: Sequence[Tensor]) -> Tensor:
        return self.ranks.mean(transforms.flattened(parts))

    def _gradients(self, pieces: Sequence[Tensor], wanted: Sequence[Wanted], sign: int) -> list[list[Tensor]]:
        """One forward pass with `pieces` for the weights, and one backward pass for each that is wanted."""
        places, device = self.places, pieces[0].device
        leaves = pieces if pieces is places.originals else [piece.requires_grad_() for piece in pieces]
        # A function that reaches the weights by another way would miss the stand-ins. Their gradients show that.
        missed = [] if pieces is places.originals else [weight for weight in places.originals if weight.requires_grad]
        generators = randomness.of_torch(device)
        try:
            with torch.enable_grad(), places.standing_in(leaves):
                utilities = self._utilities(leaves)
                found = []
                for count, (players, numbers) in enumerate(wanted, 1):
                    # `torch.utils.checkpoint` runs its part again, which must see the first buffers.
                    places.renew_buffers()
                    total = sign * sum((utilities[player] for player in players[1:]), utilities[players[0]])
                    own = leaves[numbers.start : numbers.stop]
                    found.append(self._pull_back(total, own, missed, again=count < len(wanted)))
                return found
        finally:
            self.game._undo_draws(generators)

    def _utilities(self, leaves: Sequence[Tensor]) -> Sequence[Tensor]:
        game, like, versions = self.game, leaves[0], list(map(transforms.version, leaves))
        result: Any = autodiff.traced(game._functions[0], list(game.players), game.batch)
        if versions != list(map(transforms.version, leaves)):
            raise RuntimeError("utilities wrote to a weight, as nn.Embedding(max_norm=...) does. Use a constraint.")
        # Through their stack, each backward pass would also carry zeros through all the other utilities.
        listed = isinstance(result, (list, tuple)) and len(result) == self.layout.players
        if not (listed and all(isinstance(each, Tensor) and each.shape in ((), (1,)) for each in result)):
            profile = like.new_empty(0)
            result = game._per_player(as_values(result, profile, "utilities"), profile, "utilities").unbind()
        if not any(each.requires_grad for each in result):
            raise broadcasting.detached_error("utilities")
        if self._at_start:
            self._at_start = False
            values = [each.detach() for each in result]
            self._first = _Outcome(values, self.places.held_buffers(), randomness.of_torch(like.device))
        return result

    def _pull_back(
        self, total: Tensor, leaves: Sequence[Tensor], missed: Sequence[Tensor], again: bool
    ) -> list[Tensor]:
        if not total.requires_grad:
            return [torch.zeros_like(leaf) for leaf in leaves]
        caller = self.game._caller
        try:
            found = torch.autograd.grad(total, [*leaves, *missed], retain_graph=again, allow_unused=True)
        except RuntimeError as error:
            if "donated buffer" not in str(error) or caller.one_pass:
                raise
            caller.one_pass = True
            raise _NotPlain from error
        if any(slope is not None for slope in found[len(leaves) :]):
            caller.captures = True
            raise _NotPlain
        return [
            torch.zeros_like(leaf) if slope is None else (slope.to_dense() if slope.is_sparse else slope)
            for slope, leaf in zip(found, leaves)
        ]

    def first_values(self, a: Tensor) -> Tensor:
        """The utilities at `a`, which was the first point to be evaluated."""
        if self._first is None:
            return self.values(a)
        return self.ranks.mean(torch.stack([each.reshape(()) for each in self._first.utilities]).to(a))

    def end_step(self, start: Tensor) -> None:
        """Lets one evaluation, at the weights that the step started from, take effect on buffers and generators."""
        game, places = self.game, self.places
        if not all(weight.requires_grad for weight in places.originals):
            warn(
                "a weight that was frozen after its ModuleGame was built still moves: build the game anew", UserWarning
            )
        updates = game._update_buffers and bool(places.buffers)
        if self._first is not None:
            buffers = self._first.buffers
            randomness.set_torch(self._first.generators, start.device)
        elif updates or game._draws:
            with autodiff.variable(start) as a, weights_from(places, a, game._caller.captures):
                game._functions[0](list(game.players), game.batch)
                buffers = places.held_buffers()
        else:
            return
        if game._draws and game._has_output_constraints():
            with autodiff.variable(start) as a:
                game._call(game._functions[1], a, "output_constraints")
        if updates:
            self._keep(buffers)

    def _keep(self, buffers: Sequence[Tensor]) -> None:
        for (holder, name, old), new in zip(self.places.buffers, buffers):
            averaged = name in ("running_mean", "running_var")
            new = self.ranks.mean(new.detach()) if averaged else self.ranks.first(new.detach())
            if new.shape == old.shape and old.layout == torch.strided and old.is_contiguous():
                old.copy_(new)
            else:
                holder[name] = new
