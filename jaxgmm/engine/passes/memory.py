"""What recent passes found, so that none is repeated at one value of the parameters."""

from collections.abc import Hashable
from typing import Any

# The bytes that one sample's results may take. The least recently used ones go first.
BUDGET = 2**26
_OVERHEAD = 1024  # bytes that Python takes for an entry beside its numbers


class Memory:
    """The results for one sample. A key holds the bytes of the parameters."""

    def __init__(self, budget: int | None = None) -> None:
        self._budget = budget or BUDGET
        self._entries: dict[Hashable, tuple[Any, int]] = {}  # the most recently used come last
        self._bytes = 0

    def recall(self, key: Hashable) -> Any:
        """What was kept under this key, or None."""
        if key not in self._entries:
            return None
        entry = self._entries[key] = self._entries.pop(key)
        return entry[0]

    def keep(self, key: Hashable, result: Any, size: int) -> None:
        """Keep a result that takes `size` bytes."""
        size += _OVERHEAD
        self._bytes += size - self._entries.pop(key, (None, 0))[1]
        self._entries[key] = result, size
        while self._bytes > self._budget and len(self._entries) > 1:
            self._bytes -= self._entries.pop(next(iter(self._entries)))[1]
