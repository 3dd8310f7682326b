"""A run's log, through the reader that TensorBoard's server uses."""

from collections import namedtuple

from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray

Point = namedtuple("Point", "step value")


class Board:
    def __init__(self, folder):
        self._events = EventAccumulator(str(folder), size_guidance={"tensors": 0}).Reload()

    def tags(self, plugin):
        """Each tag of a plugin, with its metadata."""
        return self._events.PluginTagToContent(plugin)

    def curve(self, tag):
        return [Point(event.step, make_ndarray(event.tensor_proto).tolist()) for event in self._events.Tensors(tag)]

    def steps(self, tag):
        return [event.step for event in self._events.Tensors(tag)]
