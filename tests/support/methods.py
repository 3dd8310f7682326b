"""Forces `solve` to use certain methods, by the names of their stages in the schedule."""

from torchgne._solve._schedule import SCHEDULE, using

_NAMES = [stage.name for stage in SCHEDULE]
_FIRST_RUN = _NAMES.index("first run")


def only(*stages):
    """A context, or a decorator. With no other stage to fall back on, a failure shows."""
    return using(*stages)


def without_optimizers():
    return using(*_NAMES[:_FIRST_RUN])


def optimizers_only():
    return using(*_NAMES[_FIRST_RUN:])
