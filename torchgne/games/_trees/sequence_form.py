"""Game trees with chance and imperfect information."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core import autodiff
from ..._core.jacobians import Jacobian, PlayerMatrices, SparseJacobian
from ..._core.tensors import WIDE, as_data, as_point
from ..._core.treeplex import Treeplex
from ..._errors import warn
from ..._lowered.constraints import Compiled
from ...constraints import Constraint
from ...constraints._frame import Frame
from .. import _arguments, _tables
from .._base import PseudoGame
from .._data import GameData, profile_of
from . import efg, nodes, openspiel
from .builder import Tree
from .outcomes import terms_of
from .policy import Policy, information_sets
from .terms import Terms

# Probabilities and weights that a user gives may miss their sums by this much.
_ROUNDED = 1e-3


class SequenceForm(PseudoGame):
    """A game tree with chance, imperfect information and perfect recall, for any number of players.

    A profile has one entry for each action of each information set: the product of its player's own probabilities
    on the way to that action. Utilities are linear in each player's entries. `policy` and `from_policy` convert.

    Args:
        tree: its root: a `Decision` or a `Chance`. A leaf is a list of the n players' payoffs, or a tensor
            `(*batch, n)`. Payoffs and probabilities may require gradients. They are read once.
        constraints: any beyond those of the tree, which come first in `constraints(a)`.
        player_names: n strings.

    Attributes:
        information_sets: in the order of a profile: by player, and then as the tree first meets them.
        payoffs: `(*batch, terms, n)`, times their chance, and summed over the leaves that the same moves lead to.
    """

    _linear_in_own_action = True
    _structured = True
    payoffs: Tensor
    event_ndims = {"payoffs": 2}

    def __init__(
        self, tree: Any, constraints: Iterable[Constraint] = (), *, player_names: Sequence[str] | None = None,
        dtype: torch.dtype | None = None, device: torch.device | str | None = None,
    ) -> None:  # fmt: skip
        read = tree if isinstance(tree, Tree) else nodes.read(tree)
        sequences, payoffs, own_dtype = terms_of(read)
        data = GameData(dtype or own_dtype, payoffs=(payoffs, 2))
        listed = [_Sequences(read.treeplex), *_arguments.constraint_list(constraints, len(read.dims))]
        super().__init__(read.dims, listed, **data.arguments(device))
        data.store(self)
        names = read.player_names if player_names is None else player_names
        self.player_names = None if names is None else _tables.names(names, len(read.dims), "player_names")
        self.information_sets = information_sets(read)
        self._treeplex = read.treeplex
        self._terms = Terms(sequences, read.treeplex.size)

    @classmethod
    def from_efg(
        cls, path: str | os.PathLike[str], constraints: Iterable[Constraint] = (), **options: Any
    ) -> "SequenceForm":
        """Reads a file in Gambit's format, with its names. A set that has none is called `player:number`.

        Args:
            path: a tree of at most 20 players and a million nodes.
            constraints, options: as for `SequenceForm`.
        """
        return cls(efg.read(path), constraints, **options)

    @classmethod
    def from_openspiel(cls, name: Any, constraints: Iterable[Constraint] = (), **options: Any) -> "SequenceForm":
        """A game of OpenSpiel's, which needs the extra `openspiel`. Simultaneous moves are made in turn, unseen.

        The sets are named by their information state strings, and have the legal actions in OpenSpiel's order.

        Args:
            name: as for `pyspiel.load_game`, such as `"kuhn_poker(players=3)"`; or the game itself.
            constraints, options: as for `SequenceForm`.
        """
        return cls(openspiel.read(name), constraints, **options)

    def utilities(self, a: Tensor) -> Tensor:
        return SequenceForm.deviation_utilities(self, a, a)

    def deviation_utilities(self, a: Tensor, b: Tensor) -> Tensor:
        return self._terms.deviations(self.payoffs, self._as_profile(a), self._as_profile(b, "b"))

    def nash_conv(self, a: Tensor) -> Tensor:
        """The exact exploitability `(*batch)`, by one pass up the levels of the tree. It is differentiable."""
        if len(self.constraint_modules) > 1:
            raise ValueError("nash_conv ignores further constraints: use torchgne.exploitability(game, a)")
        a = self.from_policy(a) if isinstance(a, Mapping) else profile_of(self, a)
        if not (a.is_meta or torch.compiler.is_dynamo_compiling()) and self._treeplex.misses(a, _ROUNDED):
            warn(
                "a is not in sequence form, so its nash_conv means little. Convert probabilities with from_policy, or "
                "use game.project(a).",
                UserWarning,
            )
        slopes = self._slopes(a)
        return self._treeplex.best_value(slopes) - (slopes * a).sum(-1)

    def from_logits(self, logits: Tensor) -> Tensor:
        """The profile that takes a softmax at each information set. It is differentiable.

        Args:
            logits: `(..., D)`. Those of -inf rule an action out.
        """
        return self._treeplex.weights(self._treeplex.softmax(as_point(logits, "logits", sum(self.dims), self._like)))

    def from_policy(self, policy: Any) -> Tensor:
        """The profile of a behaviour strategy.

        Args:
            policy: a `Policy`; its probabilities `(..., D)`; or a dict that has for each set's name a list of
                probabilities, or a dict of them by action, in which those of 0 may be left out.
        """
        given = policy.probabilities if isinstance(policy, Policy) else policy
        given = self._listed(given) if isinstance(given, Mapping) else given
        shares = as_point(given, "policy", sum(self.dims), self._like)
        totals = self._treeplex.totals(shares)
        wrong = ~((shares >= 0) & ((totals - 1).abs() <= _ROUNDED))
        if wrong.any():
            place = int(wrong.nonzero()[0, -1])
            name = next(each.name for each in self.information_sets if place < each.places.stop)
            raise ValueError(f"policy must have probabilities that are at least 0 and sum to 1, but not so at {name!r}")
        return self._treeplex.weights(shares / totals)

    def _listed(self, policy: Mapping[str, Any]) -> Tensor:
        parts = []
        for each in self.information_sets:
            if each.name not in policy and len(each.actions) > 1:
                raise ValueError(f"policy lacks the information set {each.name!r}")
            own = policy.get(each.name, [1])
            if isinstance(own, Mapping) and own.keys() <= set(each.actions):
                own = [own.get(action, 0) for action in each.actions]
            if isinstance(own, Mapping) or len(own) != len(each.actions):
                raise ValueError(f"policy at {each.name!r} must have the actions {each.actions}, got {own!r:.80}")
            parts.append(as_data(own, f"policy at {each.name!r}").to(self._like))
        return torch.cat(parts)

    def policy(self, a: Any) -> Policy:
        """The behaviour strategies of a profile or a `Solution`: uniform where a player's own moves never lead."""
        players = _tables.labels(self.player_names, len(self.dims), "Player ")
        return Policy(self._treeplex.policy(profile_of(self, a)), self.information_sets, players)

    def describe(self, a: Any) -> str:
        """One profile `(D,)`, or its `Solution`, by name: each player's payoff, and their mix at each set."""
        a = profile_of(self, a).detach()
        if a.ndim != 1:
            raise ValueError(f"describe takes one profile of one game, got shape {tuple(a.shape)}")
        policy = self.policy(a)
        headings = [f"{name}: payoff {value + 0.0:.6g}" for name, value in zip(policy._players, self(a).tolist())]
        return policy._text(headings, len(policy))

    def suggested_response(self, a: Tensor, kind: str) -> Tensor | None:
        return autodiff.gradient(self._treeplex.best_value, self._slopes(self._as_profile(a)).detach())

    def _slopes(self, a: Tensor) -> Tensor:
        if self._is_built_in():
            return self._terms.slopes(self.payoffs, a)
        with torch.enable_grad():
            return autodiff.attached_gradient(lambda b: self._deviation_values(a, b), a.detach())

    def _cost_field(self, a: Tensor) -> Tensor:
        return -self._terms.slopes(self.payoffs.detach(), a.detach())

    def _cost_jacobian(self, a: Tensor) -> Jacobian:
        return SparseJacobian(
            self._terms.jacobian(-self.payoffs.detach().to(WIDE), a.detach().to(WIDE)), self._player_layout
        )

    def _jacobian_size(self) -> tuple[int, bool]:
        return len(self._terms.crossings[0]), True

    def _own_hessians(self, a: Tensor, b: Tensor) -> PlayerMatrices:
        return PlayerMatrices(self._player_layout.pad(torch.zeros_like(b, dtype=WIDE)), True)

    def _is_concave(self) -> bool:
        return self._is_built_in()

    def _evaluation_overhead(self) -> int:
        return 1 + 2 * self._terms.sequences.size // sum(self.dims)


class _Sequences(Constraint):
    """Weights are not negative, and those of an information set add up to that of the sequence before it."""

    def __init__(self, treeplex: Treeplex) -> None:
        super().__init__()
        self._treeplex = treeplex

    def _compile(self, frame: Frame) -> Compiled:
        zeros = torch.zeros(frame.layout.size, dtype=frame.dtype, device=frame.device)
        # No weight is above 1, so this bound never binds. It closes the set for the certificate.
        return Compiled(zeros, zeros + 2, self._treeplex.rows(frame.layout, zeros))
