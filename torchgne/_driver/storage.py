"""Versioned files that are written atomically and read without running pickled code."""

import contextlib
import os
import threading
import time
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._core.nested import map_values, without_numpy
from .._errors import CheckpointError

# By kind of file. Checkpoints of format 2 add the scheduler's kind, and the rest of neural players' state.
FORMATS = {"checkpoint": 2, "solution": 1}
PathLike = str | os.PathLike[str]
# A partial file that nothing has written to for this many seconds was left by a process that was killed.
_ABANDONED = 600
# The NumPy numbers that Python's stand for without changing any arithmetic.
_PLAIN = (np.float64, np.integer, np.bool_)
# Where the files of NumPy 1 and 2 name the functions that build numbers and arrays.
_NUMPY_MODULES = ("numpy.core.multiarray", "numpy._core.multiarray")
# torch keeps one list of what may be built for all threads.
_ALLOWING = threading.RLock()


@contextlib.contextmanager
def _harmless() -> Iterator[None]:
    """Lets `torch.load` build ranges, and NumPy's numbers and arrays of them, whichever NumPy wrote them."""
    kinds: list[Any] = [range, np.dtype, np.ndarray]
    kinds += {type(np.dtype(code)) for code in "?" + np.typecodes["AllInteger"] + np.typecodes["Float"]}
    builders: list[Any] = [np.float64(0).__reduce__()[0], np.zeros(0).__reduce__()[0]]
    kinds += [(build, f"{module}.{build.__name__}") for build in builders for module in _NUMPY_MODULES]
    with _ALLOWING:
        allowed = torch.serialization.get_safe_globals()
        with torch.serialization.safe_globals([kind for kind in kinds if kind not in allowed]):
            yield


def _moved(content: dict[str, Any], device: torch.device | str) -> dict[str, Any]:
    return map_values(lambda value: value.to(device) if isinstance(value, torch.Tensor) else value, content)


def _require_readable(path: Path, kind: str) -> None:
    with _harmless():
        refused = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    if refused:
        raise TypeError(
            f"the {kind} was not saved, as loading it would have to run pickled code: it holds {', '.join(refused)}. "
            "Keep the state of schedulers, optimizers and modules in tensors, numbers, strings, lists and dicts."
        )


def require_writable(folder: Path, name: str) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".probe-{uuid.uuid4().hex}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise OSError(f"{name} {str(folder)!r} cannot be written to: {error.strerror}") from error


def save(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """A process that dies meanwhile leaves the previous file whole."""
    target = Path(path).expanduser()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            torch.save(
                {"torchgne": kind, "format": FORMATS[kind], **_moved(without_numpy(content, _PLAIN), "cpu")}, file
            )
            file.flush()
            os.fsync(file.fileno())
        _require_readable(partial, kind)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
    for other in target.parent.glob(f".{'[0-9a-f]' * len(uuid.uuid4().hex)}.partial"):
        with contextlib.suppress(OSError):
            if time.time() - other.stat().st_mtime > _ABANDONED:
                other.unlink()


def load(path: PathLike, kind: str, fields: set[str], device: torch.device | str) -> dict[str, Any]:
    name = repr(os.fspath(path))
    with open(Path(path).expanduser(), "rb") as file:
        try:
            # torch does not look at the archive's checksums.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            with _harmless():
                content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise CheckpointError(f"{name} is truncated, damaged or not a torchgne {kind}") from error
    if not isinstance(content, dict) or content.get("torchgne") != kind or not isinstance(content.get("format"), int):
        raise CheckpointError(f"{name} is not a torchgne {kind}")
    if content["format"] > FORMATS[kind]:
        raise CheckpointError(
            f"{name} has format {content['format']}, newer than this version's {FORMATS[kind]}: upgrade torchgne"
        )
    if fields - content.keys():
        raise CheckpointError(f"{name} is damaged: it lacks {', '.join(sorted(fields - content.keys()))}")
    return _moved(content, device)
