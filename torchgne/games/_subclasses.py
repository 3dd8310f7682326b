"""Tells whether a user's subclass leaves a ready-made game as it is, and so keeps what is known of that game."""

import inspect

# They have no part in a game's values.
_HARMLESS = frozenset({"__init__", "__repr__", "__str__", "extra_repr", "suggested_start"})


def library_methods(cls: type) -> frozenset[str] | None:
    """The names of the methods that `cls` has from the library; `None` if it overrides one, or may hide data."""
    library = [base for base in cls.__mro__ if base.__module__.startswith("torchgne.")]
    taken = {name for base in library for name in dir(base)}
    for base in cls.__mro__:
        if any(issubclass(own, base) for own in library):
            continue
        for name, value in vars(base).items():
            # A property or a constant could stand in for one of the game's tensors.
            is_code = inspect.isfunction(value) or isinstance(value, (classmethod, staticmethod))
            is_special = name.startswith("__")
            if name not in _HARMLESS and ((name in taken or is_special) if is_code else not is_special):
                return None
    methods = {name for base in library for name, value in vars(base).items() if inspect.isfunction(value)}
    return frozenset(methods - _HARMLESS)
