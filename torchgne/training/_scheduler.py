"""What a checkpoint keeps of a learning-rate scheduler."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

from .._errors import CheckpointError


def kind(scheduler: Any) -> str | None:
    if scheduler is None:
        return None
    parts = ", ".join(str(kind(part)) for part in getattr(scheduler, "_schedulers", ()))
    return f"{type(scheduler).__name__}({parts})" if parts else type(scheduler).__name__


def _settings(state: dict[str, Any]) -> list[Any]:
    """The names that tell kinds apart in a file that does not say which it has. `verbose` left torch in 2.7."""
    own = sorted(name for name in state if not name.startswith("_") and name != "verbose")
    return own + [_settings(part) for part in state.get("_schedulers", ())]


@contextlib.contextmanager
def loaded(scheduler: Any, state: dict[str, Any] | None, saved_kind: str | None) -> Iterator[None]:
    """Restores the scheduler once the block has passed. If it cannot, the block does not run."""
    if scheduler is None or state is None:
        yield
        return
    before = copy.deepcopy(scheduler.state_dict())
    if saved_kind not in (None, kind(scheduler)) or (saved_kind is None and _settings(state) != _settings(before)):
        raise CheckpointError(
            f"the checkpoint is from another scheduler: it has {saved_kind or _settings(state)}, "
            f"and this trainer has {kind(scheduler)}"
        )
    try:
        scheduler.load_state_dict(copy.deepcopy(state))
    except Exception as error:
        raise CheckpointError(f"the checkpoint's scheduler does not fit this {kind(scheduler)}: {error!r}") from error
    finally:
        scheduler.load_state_dict(before)
    yield
    scheduler.load_state_dict(state)
