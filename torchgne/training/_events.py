"""A TensorBoard event file. Importing this loads TensorBoard."""

import io
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams


class EventFile:
    """Writes one record per step, at once. TensorBoard drops what earlier files logged from `purge_from` on.

    Files are read in the order of their names, which `SummaryWriter` gets wrong within one second.
    """

    def __init__(self, folder: Path, purge_from: int | None) -> None:
        seconds, rest = divmod(time.time_ns(), 10**9)
        self._records = RecordWriter((folder / f"events.out.tfevents.{seconds:010d}.{rest:09d}").open("ab"))
        self._write(file_version="brain.Event:2")
        if purge_from is not None:
            # The server takes a run's first START for its beginning, and purges only on later ones.
            for _ in range(2):
                self._write(step=purge_from, session_log=SessionLog(status=SessionLog.START))

    def _write(self, **fields: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
        self._records.flush()

    def scalars(self, metrics: dict[str, float], step: int) -> None:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in metrics.items()]
        self._write(step=step, summary=Summary(value=values))

    def hyperparameters(self, values: dict[str, Any], tags: list[str]) -> None:
        """Unlike `add_hparams`, this opens no second run and logs no metric twice."""
        values = {
            name: value if isinstance(value, (bool, int, float)) else str(value) for name, value in values.items()
        }
        for summary in hparams(values, dict.fromkeys(tags, 0.0)):
            self._write(summary=summary)

    def figure(self, tag: str, figure: Any, step: int) -> None:
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=figure.dpi)
        width, height = map(int, figure.bbox.size)
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png.getvalue())
        self._write(step=step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def close(self) -> None:
        self._records.close()
