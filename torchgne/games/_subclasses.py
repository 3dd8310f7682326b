"""What a subclass keeps of its base: the closed forms, and what is known of a ready-made game."""

import inspect

from torch import nn

# Methods that a subclass may override for speed. They hold only for the `utilities` they were written for.
_SHORTCUTS = (
    "deviation_utilities",
    "_cost_field",
    "_regret_gradients",
    "_cost_jacobian",
    "_own_hessians",
    "_affine_field",
    "_tables",
    "_affine",
    "_linear_in_own_action",
    "_structured",
)
# They have no part in a game's values.
_HARMLESS = frozenset(
    {"__init__", "__repr__", "__str__", "extra_repr", "suggested_start", "suggested_response", "_own_forward"}
)
# `torch.compile` warns of `functools.cache`, and in torch 2.6 fails on a local frozenset.
_MEMBERS: dict[type, tuple[set[str], set[str]]] = {}


def withdraw_shortcuts(subclass: type, plain: type, *, own_forward: bool) -> None:
    """Those that were written for older utilities become the `plain` class's again."""

    def depth(name: str) -> int:
        return next(index for index, base in enumerate(subclass.__mro__) if name in vars(base))

    written = min(depth("utilities"), depth("forward")) if own_forward else depth("utilities")
    for name in _SHORTCUTS:
        if depth(name) > written:
            setattr(subclass, name, getattr(plain, name))


def is_unchanged(game: nn.Module) -> bool:
    """Whether all of its code is the library's. A class can be changed at any time, so this looks anew."""
    bases = type(game).__mro__
    library = next(base for base in bases if base.__module__.startswith("torchgne."))
    if library not in _MEMBERS:
        _MEMBERS[library] = _members(library)
    names, methods = _MEMBERS[library]
    if not (methods.isdisjoint(vars(game)) and methods.isdisjoint(game._modules)):
        return False
    added = () if bases[0] is library else (base for base in bases if not issubclass(library, base))
    return not any(_may_replace(name, value, names) for base in added for name, value in vars(base).items())


def keeps(game: nn.Module, library: type, *names: str) -> bool:
    """Whether these methods, and the call of the game, are still those of that class of the library."""
    return all(
        name not in vars(game) and getattr(type(game), name) is getattr(library, name) for name in (*names, "forward")
    )


def _members(library: type) -> tuple[set[str], set[str]]:
    """The names of all that a class of the library has, and of the library's own methods among them."""
    own = [base for base in library.__mro__ if base.__module__.startswith("torchgne.")]
    methods = {name for base in own for name, value in vars(base).items() if inspect.isfunction(value)}
    return set(dir(library)), methods - _HARMLESS


def _may_replace(name: str, value: object, taken: set[str]) -> bool:
    if name in _HARMLESS:
        return False
    special = name.startswith("__")
    if inspect.isfunction(value) or isinstance(value, (classmethod, staticmethod)):
        return special or name in taken
    # A property or a constant could stand in for one of the game's tensors.
    return not special
