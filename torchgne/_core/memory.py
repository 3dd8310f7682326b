"""What has been derived from a game's code, kept from call to call."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Memory(Generic[Value]):
    """The `size` entries that were used last. Threads may share it, and two may then derive the same entry."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: OrderedDict[Hashable, Value] = OrderedDict()
        self._changing = threading.Lock()

    def get(self, key: Hashable) -> Value | None:
        with self._changing:
            found = self._entries.get(key)
            if found is not None:
                self._entries.move_to_end(key)
            return found

    def recall(self, key: Hashable, derive: Callable[[], Value]) -> Value:
        with self._changing:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key]
        found = derive()
        with self._changing:
            self._entries[key] = found
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        return found
