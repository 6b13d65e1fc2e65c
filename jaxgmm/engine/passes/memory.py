"""What recent passes found, so that none is repeated at one value of the parameters."""

import threading
from collections.abc import Hashable
from typing import Any
from weakref import ref

# The bytes that one sample's results may take. The least recently used ones go first.
BUDGET = 2**26
# How many samples keep theirs, for each thread. A test may go back and forth between two.
_SAMPLES = 2
_OVERHEAD = 1024  # bytes that Python takes for an entry beside its numbers


class _Recent(threading.local):
    def __init__(self) -> None:
        self.memories: list[ref[Memory]] = []


_recent = _Recent()


class Memory:
    """The results for one sample. A key holds the bytes of the parameters."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Any, int]] = {}  # the most recently used come last
        self._bytes = 0
        self._lock = threading.Lock()

    def recall(self, key: Hashable) -> Any:
        """What was kept under this key, or None."""
        with self._lock:
            if key not in self._entries:
                return None
            entry = self._entries[key] = self._entries.pop(key)
        return entry[0]

    def keep(self, key: Hashable, result: Any, size: int) -> None:
        """Keep a result that takes `size` bytes."""
        self._come_to_the_front()
        size += _OVERHEAD
        with self._lock:
            self._bytes += size - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = result, size
            while self._bytes > BUDGET and len(self._entries) > 1:
                self._bytes -= self._entries.pop(next(iter(self._entries)))[1]

    def _come_to_the_front(self) -> None:
        """Make older samples forget, so that a list of a thousand fits holds no more than two."""
        memories, own = _recent.memories, ref(self)
        if memories[-1:] == [own]:
            return
        memories[:] = [*(other for other in memories if other != own and other()), own]
        while len(memories) > _SAMPLES:
            if (oldest := memories.pop(0)()) is not None:
                with oldest._lock:
                    oldest._entries, oldest._bytes = {}, 0
