"""What recent passes found, so that none is repeated at one value of the parameters."""

from collections.abc import Hashable
from typing import Any

from cachetools import LRUCache

# The bytes that one sample's results may take. The least recently used ones go first.
BUDGET = 2**26
_OVERHEAD = 1024  # bytes that Python takes for an entry beside its numbers


class Memory:
    """The results for one sample. A key holds the bytes of the parameters."""

    def __init__(self, budget: int | None = None) -> None:
        self._entries: LRUCache = LRUCache(budget or BUDGET, getsizeof=lambda entry: entry[1])

    def recall(self, key: Hashable) -> Any:
        """What was kept under this key, or None."""
        return self._entries.get(key, (None, 0))[0]

    def keep(self, key: Hashable, result: Any, size: int) -> None:
        """Keep a result that takes `size` bytes. One that exceeds the budget is kept alone."""
        self._entries[key] = result, min(size + _OVERHEAD, self._entries.maxsize)
