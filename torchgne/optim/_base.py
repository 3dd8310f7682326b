"""The `torch.optim` contract, kept in one place for every solver."""

import copy
import inspect
import numbers
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from .._core import autodiff
from .._core.nested import without_numpy
from .._core.tensors import as_data, broadcast, check_positive, select
from .._core.tolerances import INWARD
from .._errors import warn
from .._lowered.game import LoweredGame
from .._lowered.projecting import Projector, projector
from ..games import ModuleGame, PseudoGame
from ..games._lowering import lower, lower_checked, require_game
from ..games._neural_payoffs import NeuralPayoffs
from . import _groups, _params, _stored
from ._hooks import hooked, same_shape

State = dict[str, Tensor]
Params = Iterable[Tensor] | Iterable[dict[str, Any]]
StepSize = float | Tensor | None
Projection = Callable[[Tensor], Tensor]


class GameOptimizer(torch.optim.Optimizer):
    """The base of all solvers. Gradients come from the game, so `backward()` and `.grad` play no part.

    Args:
        params: `[profile]`, or one tensor per player, or the `parameters()` of a `ModuleGame`.
        lr: a number or a tensor of the batch's shape runs the plain method. `None` adapts the step for each
            instance. With `None` or a tensor, `param_groups[0]["lr"]` starts at 1 and multiplies the step.
        projection: `projection(profile)` replaces the game's projection.
        options: further settings, which `next_profile` receives.

    A method of your own overrides `next_profile`, and `initialize_state` if it has state. Further keyword
    arguments become its options. It then works with `Trainer`, `solve(solver=)`, hooks and checkpoints.

    Copies and pickles keep the game and `projection`. As in `torch.optim`, they drop all hooks.
    """

    _solves_general_games: ClassVar[bool] = False
    # Tells `GradScaler` to hand its scale over, which `grad_scale` refuses.
    _step_supports_amp_scaling = True
    # The lowered game: that of a whole `solve`, and that of the step under way.
    _fixed: LoweredGame | None = None
    _current: LoweredGame | None = None

    def __init__(
        self,
        params: Params,
        game: PseudoGame,
        lr: StepSize = None,
        projection: Projection | None = None,
        **options: Any,
    ) -> None:
        require_game(game)
        if projection is not None and not callable(projection):
            raise TypeError(f"projection must be callable, got {type(projection).__name__}")
        self.game, self._projection = game, projection
        self._reset_transients()
        number = isinstance(lr, numbers.Real)
        defaults = {"lr": check_positive(lr, "lr") if number else 1.0, "adaptive": lr is None, **options}
        super().__init__(params, defaults)
        _params.check(self._tensors(), self._lowered)
        self._adopt_groups()
        self._options()
        lowered = self._fixed or lower_checked(game)
        if not self._solves_general_games and lowered.is_general:
            raise ValueError(
                f"{type(self).__name__} needs a jointly convex game, but here a constraint depends on a player "
                "it does not bind (a general pseudo-game). Use torchgne.solve or torchgne.optim.Newton."
            )
        if lr is not None and not number:
            self._own_state["lr_scale"] = self._per_instance(lr, "lr")

    def _adopt_groups(self) -> None:
        """Uses or refuses what the groups say."""
        for group in self.param_groups:
            check_positive(group["lr"], "lr")
            if group["adaptive"] and group["lr"] != 1.0:
                raise ValueError(f"lr={group['lr']} was given in a parameter group: pass it to the optimizer")
        if unused := _groups.unused_options(self.param_groups, self.defaults):
            message = f"{type(self).__name__} has no option {unused[0]}, which a parameter group sets"
            if type(self).next_profile.__module__.startswith("torchgne."):
                raise ValueError(f"{message}. Leave it out, or use a first-order optimizer with an lr.")
            warn(f"{message}. Unless its next_profile reads that from the groups, it has no effect.", UserWarning)

    @classmethod
    def _on(cls, game: LoweredGame, profile: Tensor) -> "GameOptimizer":
        """An optimizer for a game that is already checked and lowered, or for some of its instances."""
        optimizer = cls.__new__(cls)
        optimizer._fixed = game
        cls.__init__(optimizer, [profile], game.source.game)
        return optimizer

    @property
    def _lowered(self) -> LoweredGame:
        """Outside `solve`, the game's data may change between steps, so each lowers it anew."""
        return self._fixed or self._current or lower(self.game)

    @property
    def _game_projects(self) -> bool:
        """Whether the game's class has its own `project`. `solve` does not use it."""
        return self._fixed is None and type(self.game).project is not PseudoGame.project

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.state:
            raise ValueError("param_group cannot be added once the optimizer has state: the profile is complete")
        # torch's wrapper imports its compiler, which takes seconds and has no work here.
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)

    def _reset_transients(self) -> None:
        self._projection_hooks: OrderedDict[int, Callable[[Tensor], Tensor | None]] = OrderedDict()
        # The trainer's mask of the instances that still move; `None` means all.
        self._active: Tensor | None = None
        # The gradients that `next_profile` has asked for in the step under way.
        self._asked = 0

    def _per_instance(self, value: Any, name: str) -> Tensor:
        like = self.profile[..., 0]
        data = as_data(value, name).detach()
        if not data.is_meta and (data <= 0).any():
            raise ValueError(f"{name} must be positive, got {data.min().item()}")
        try:
            fits = broadcast(data.shape, like.shape) == like.shape
        except ValueError:
            fits = False
        if not fits:
            raise ValueError(
                f"{name} must be a number or have the batch's shape {tuple(like.shape)}, got {tuple(data.shape)}. "
                "A tensor cannot differ between players: for that, give each a parameter group."
            )
        return data.to(like).expand_as(like).clone()

    def _tensors(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _targets(self) -> Sequence[Tensor]:
        """The tensors that hold the profile, in its order."""
        if not isinstance(self.game, ModuleGame):
            return self._tensors()
        payoffs = self._current and self._current.payoffs
        return payoffs.places.originals if isinstance(payoffs, NeuralPayoffs) else self.game._weights()

    @property
    def _own_state(self) -> State:
        return self.state[self.param_groups[0]["params"][0]]

    def _write(self, profile: Tensor) -> None:
        _params.write(self._targets(), isinstance(self.game, ModuleGame), profile)

    def _options(self) -> dict[str, Any]:
        """The first group, with the hyperparameters that all groups must share."""
        first = self.param_groups[0]
        for group in self.param_groups[1:]:
            for name in self._shared_options():
                if group.get(name) != first.get(name):
                    raise ValueError(
                        f"parameter groups differ in {name} ({first.get(name)} and {group.get(name)}), but "
                        f"{type(self).__name__} takes one for all here. Rates may differ in a first-order optimizer "
                        "of torchgne that is given a number for lr."
                    )
        for group in self.param_groups:
            check_positive(float(group["lr"]), "lr", or_zero=True)
        return first

    def _shared_options(self) -> Iterable[str]:
        return self.defaults

    def register_projection_hook(self, hook: Callable[[Tensor], Tensor | None]) -> RemovableHandle:
        """Runs `hook(profile)` after every projection, inner ones too. It may return a replacement.

        Args:
            hook: takes a `(*batch, D)` tensor, and returns one of that shape or `None`.
        """
        if not callable(hook):
            raise TypeError(f"hook must be callable, got {type(hook).__name__}")
        handle = RemovableHandle(self._projection_hooks)
        self._projection_hooks[handle.id] = hook
        return handle

    def _default_projector(self) -> Projector:
        if not self._game_projects:
            return projector(self._lowered.constraints, self.game.dtype, self._active)
        return lambda x, near: same_shape(self.game.project(x), x, "project")

    def _projector(self, *, hooks: bool = True) -> Projector:
        """The projection for one step. Several profiles on a left axis are projected in one call."""
        given, called = self._projection, list(self._projection_hooks.values()) if hooks else []
        project: Projector = (
            self._default_projector() if given is None else lambda x, near: same_shape(given(x), x, "projection")
        )
        if given is None and not called and not self._game_projects:
            return project
        return hooked(project, called, self.profile.ndim)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Takes one step.

        Args:
            closure: it is called once, first, and its value returned.
        """
        result = None
        if closure is not None:
            with torch.enable_grad():
                result = closure()
        self._current = self._lowered
        try:
            self._step()
        finally:
            self._current = None
        return result

    def _step(self) -> None:
        with autodiff.no_graph():
            profile, state = self.profile, self._own_state
            if profile.dtype != self.game.dtype:
                _params.check(self._tensors(), self._lowered)
            self._match_dtype(state, profile)
            self._asked = 0
            if "evaluations" not in state:
                profile = self._first_profile(profile)
                state.update(self._first_state(profile, state))
            # A step that is interrupted leaves the state as it was.
            updated = dict(state)
            options = self._options()
            self._begin_step(profile, options)
            try:
                moved = same_shape(self.next_profile(profile, updated, options), profile, "next_profile")
            except BaseException:
                # A base moves the parameters themselves, also to points on the way.
                self._write(profile)
                raise
            if self._asked and updated["evaluations"] is state["evaluations"]:
                updated["evaluations"] = state["evaluations"] + self._asked
            if self._active is not None:
                moved = select(self._active, moved, profile)
                for name, old in state.items():
                    if updated[name] is not old:
                        updated[name] = select(self._active, updated[name], old)
            self._lowered.payoffs.end_step(profile)
        state.update(updated)
        self._write(moved)

    def _first_profile(self, profile: Tensor) -> Tensor:
        """It may move the parameters, before the first step, to where the method can start."""
        return profile

    def _first_state(self, profile: Tensor, state: State) -> State:
        first = state | {"evaluations": torch.zeros_like(profile[..., 0], dtype=torch.long)}
        self.initialize_state(profile, first)
        self._lowered.source.warns_of_hidden_slopes(profile)
        return first

    def _begin_step(self, profile: Tensor, options: dict[str, Any]) -> None:
        """Called just before `next_profile`."""

    def _match_dtype(self, state: State, profile: Tensor) -> None:
        """`game.double()` converts parameters, but not an optimizer's state."""
        for name, value in state.items():
            if value.device != profile.device or (value.is_floating_point() and value.dtype != profile.dtype):
                state[name] = value.to(profile) if value.is_floating_point() else value.to(profile.device)

    def initialize_state(self, profile: Tensor, state: State) -> None:
        """Hook: fills `state` before the first step. Every tensor in it must have the batch axes first.

        Args:
            state: the optimizer's own dict.
        """

    def next_profile(self, profile: Tensor, state: State, options: dict[str, Any]) -> Tensor:
        """Hook: the profile `(*batch, D)` after one step. `options` holds `lr` and the constructor's options.

        Replace entries of `state`, and never change one in place: finished instances get their old ones back.

        Args:
            state: the dict that `initialize_state` filled.
        """
        raise NotImplementedError(f"{type(self).__name__} must define next_profile(self, profile, state, options)")

    def candidate_profiles(self) -> list[Tensor]:
        """Hook: the profiles worth certifying, the current one first."""
        return [self.profile]

    def pseudo_gradient(self, profile: Tensor) -> Tensor:
        """Each player's gradient of their own cost (minus their utility), side by side, `(*batch, D)`.

        In grad mode, and if `profile` requires a gradient, it is differentiable. `next_profile` runs outside grad
        mode, so use `torch.enable_grad()` there. Each call within a step counts as one gradient evaluation.
        """
        self._asked += 1
        game = self._lowered
        if _is_tracked(profile):
            a = game.as_profile(profile, "profile")
            return -autodiff.attached_gradient(lambda b: game.payoffs.deviations(a, b), a)
        with autodiff.no_graph():
            return game.payoffs.field(game.as_profile(profile, "profile"))

    def regret_gradients(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of cumulative regret in `a` and in `b`. They count and differentiate as `pseudo_gradient`."""
        self._asked += 1
        game, tracked = self._lowered, _is_tracked(a) or _is_tracked(b)
        a, b = torch.broadcast_tensors(game.as_profile(a), game.as_profile(b, "b"))
        if not tracked:
            with autodiff.no_graph():
                return game.payoffs.regret_gradients(a, b)
        in_a, in_b = autodiff.attached_gradient(lambda both: game.payoffs.regrets(*both), torch.stack([a, b]))
        return in_a, in_b

    def project_profile(self, profile: Tensor) -> Tensor:
        """This optimizer's projection of a profile `(*batch, D)`, followed by its projection hooks."""
        with autodiff.no_graph():
            return self._projector()(self._lowered.as_profile(profile, "profile").clone(), None)

    def _inward(self, profile: Tensor) -> Tensor:
        """The profile, moved a little towards the centre: off a bound where, as with log x, the game is undefined."""
        center = self._lowered.constraints(profile.dtype).region.center(profile.shape[:-1])
        return profile.lerp(self._projector()(center, None), INWARD)

    def _moving(self, profile: Tensor) -> Tensor:
        """The instances that an inner loop must wait for."""
        finite = profile.isfinite().all(-1)
        return finite if self._active is None else finite & self._active

    def _multipliers(self) -> Tensor | None:
        """The method's own multipliers of the rows: `(*batch, k)`, or `(*batch, n, k)` in a general game."""
        return None

    def _kept_multipliers(self) -> Tensor | None:
        """`(*batch, k)`, for the log: those of the rows that a first-order method does not project on."""
        return None

    def _kept_rows(self) -> Iterator[str]:
        """Their names."""
        return iter(())

    def _base_name(self) -> str | None:
        """That of the torch optimizer which makes the moves, if one does."""
        return None

    def _solved(self) -> Tensor | None:
        """Where the method has solved its own equations, if it can tell."""
        return None

    def _choices(self) -> Tensor | None:
        """The subgradients that the method has chosen at the game's kinks, if it chooses any."""
        return None

    def _resting(self) -> Tensor | None:
        """The instances that wait for others, so that the next step is not theirs."""
        return None

    def _settled(self) -> Tensor | None:
        """The instances that further steps will not change, if the method can tell."""
        return None

    def _step_size(self, state: State, options: dict[str, Any]) -> Tensor:
        """`(*batch)`: the group's `lr`, times each instance's own factor."""
        scale = state.get("lr_scale")
        return options["lr"] * (torch.ones_like(self.profile[..., 0]) if scale is None else scale)

    @property
    def profile(self) -> Tensor:
        """A copy of the parameters as one profile, `(*batch, D)`."""
        return _params.read(self._targets(), isinstance(self.game, ModuleGame))

    @property
    def step_sizes(self) -> Tensor:
        """The step size of each instance, `(*batch)`."""
        return self._step_size(self._own_state, self._options())

    @property
    def gradient_evaluations(self) -> Tensor:
        """The backward passes through the game that each instance has needed so far, `(*batch)`."""
        count = self._own_state.get("evaluations")
        return torch.zeros_like(self.profile[..., 0], dtype=torch.long) if count is None else count.clone()

    @property
    def grad_scale(self) -> None:
        raise AttributeError("grad_scale")

    @grad_scale.setter
    def grad_scale(self, value: Any) -> None:
        raise RuntimeError(
            f"GradScaler cannot be used with {type(self).__name__}: its gradients come from the game, not from "
            "a scaled loss. Call optimizer.step() directly."
        )

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state that `torch.load(weights_only=True)` accepts. The profile is not part of it."""
        return {
            **without_numpy(copy.deepcopy(super().state_dict())),
            "torchgne": self._header(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        _stored.require_fit(state_dict, self._header())
        saved = copy.deepcopy(state_dict)
        super().load_state_dict(saved)
        # torch has cast every tensor, masks and counters too, to the parameter's dtype.
        device = self.game.device
        self._own_state.update({name: value.to(device) for name, value in saved["state"].get(0, {}).items()})

    def _header(self) -> dict[str, Any]:
        return _stored.header(type(self), self.game.dims, self.profile.shape)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "game": self.game, "_projection": self._projection}

    def __setstate__(self, state: dict[str, Any]) -> None:
        known = set(state.get("defaults", self.__dict__.get("defaults", ())))
        super().__setstate__(state)
        # torch adds a default of its own here, which no group has.
        self.defaults = {name: value for name, value in self.defaults.items() if name in known}
        if "_projection_hooks" not in self.__dict__:
            self._reset_transients()


def _is_tracked(point: Any) -> bool:
    return torch.is_grad_enabled() and isinstance(point, Tensor) and point.requires_grad
