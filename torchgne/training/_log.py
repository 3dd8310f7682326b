"""One run's TensorBoard folder."""

import contextlib
import itertools
import math
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._driver.storage import PathLike, require_writable

_CLAIM = ".torchgne-run"
# Where zero is drawn on the logarithmic curve.
_ZERO = 1e-30


class RunLog:
    """Writes to a user's `writer`, or to a folder of its own: `log_dir`, or `log_dir/run-2` if that is taken."""

    def __init__(self, log_dir: PathLike | None, writer: Any) -> None:
        if log_dir is not None and writer is not None:
            raise ValueError("give log_dir or writer, not both")
        if writer is not None and not hasattr(writer, "add_scalar"):
            raise TypeError(f"writer must be a SummaryWriter, got {type(writer).__name__}")
        self.base = None if log_dir is None else Path(log_dir).expanduser()
        if self.base is not None:
            require_writable(self.base, "log_dir")
        self.enabled = log_dir is not None or writer is not None
        self.folder: Path | None = None
        self._writer = writer
        self._file: Any = None
        self._purge_from: int | None = None

    def claim(self) -> Path:
        assert self.base is not None
        for number in itertools.count(1):
            if self.folder is not None:
                break
            folder = self.base if number == 1 else self.base / f"run-{number}"
            folder.mkdir(parents=True, exist_ok=True)
            if not any(folder.glob("*tfevents*")) and not (folder / "checkpoint.pt").exists():
                with contextlib.suppress(FileExistsError):
                    (folder / _CLAIM).touch(exist_ok=False)
                    self.folder = folder
        assert self.folder is not None
        return self.folder

    @property
    def run_id(self) -> str | None:
        """What marks this run's folder, wherever it is moved."""
        if self.folder is None:
            return None
        claim = self.folder / _CLAIM
        if not claim.read_text():
            claim.write_text(uuid.uuid4().hex)
        return claim.read_text()

    def resume(self, run_id: str | None, step: int) -> bool:
        """Goes on in the folder of the run `run_id`, if it lies here. What it logged after `step` is dropped."""
        if self.base is None or run_id is None:
            return False
        for claim in (self.base / _CLAIM, *self.base.glob(f"run-*/{_CLAIM}")):
            if claim.exists() and claim.read_text() == run_id:
                self.folder, self._purge_from = claim.parent, step + 1
                return True
        return False

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Everything written inside reaches the disk, however the block ends."""
        opening = self.base is not None and self._file is None
        if opening:
            from ._events import EventFile

            self._file, self._purge_from = EventFile(self.claim(), self._purge_from), None
        try:
            yield
        finally:
            if opening:
                self._file.close()
                self._file = None
            self.flush()

    def flush(self) -> None:
        if self._writer is not None:
            self._writer.flush()

    def scalars(self, metrics: dict[str, float], step: int) -> None:
        metrics = _at_a_glance(metrics) | metrics
        if self._file is not None:
            self._file.scalars(metrics, step)
        elif self._writer is not None:
            for tag, value in metrics.items():
                self._writer.add_scalar(tag, value, step)

    def hyperparameters(self, values: dict[str, Any], metrics: dict[str, float]) -> None:
        if self._file is not None:
            of_players = "regret/", "regret_estimate/", "utility/"
            tags = [tag for tag in _at_a_glance(metrics) | metrics if not tag.startswith(of_players)]
            self._file.hyperparameters(values, tags)

    def figure(self, tag: str, figure: Any, step: int) -> None:
        with self.opened():
            if self._file is not None:
                self._file.figure(tag, figure, step)
            else:
                self._writer.add_figure(tag, figure, step, close=False)


def _at_a_glance(metrics: dict[str, float]) -> dict[str, float]:
    """TensorBoard opens on the first group by name, and on linear axes."""
    shown = {"at_a_glance/converged_share": metrics["converged_share"]} if "converged_share" in metrics else {}
    bounds = [max(metrics[tag], _ZERO) for kind in ("ve", "gne") if (tag := f"exploitability/{kind}") in metrics]
    # That nothing was found to gain says too little to be drawn as an exact 0.
    found = [metrics.get(f"exploitability/{kind}") for kind in ("estimate", "local_lower_bound")]
    known = bounds + [value for value in found if value is not None][:1]
    if known and known[0] > 0:
        shown["at_a_glance/log10_exploitability"] = math.log10(known[0])
    return shown
