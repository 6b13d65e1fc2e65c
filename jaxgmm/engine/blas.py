"""One thread for BLAS while the estimator does small algebra.

Its threads wait for each other at every call. That is slower even on an idle machine, and by far
where other work holds a core. The setting belongs to the process, so its users are counted.
"""

import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from jaxgmm.engine.linalg import FEW_MOMENTS

_lock = threading.Lock()
_wishes: Counter[bool] = Counter()  # how many threads now want the limit, and how many want none
_limits: list[Any] = []  # the limit, while it is in force


def limited(n_moments: int) -> AbstractContextManager[None]:
    """The context for the algebra on so many moments."""
    if n_moments > FEW_MOMENTS:
        import_module("scipy.linalg")  # which has a BLAS of its own, and is about to be used
    return _wishing(True)


def unlimited() -> AbstractContextManager[None]:
    """The context for a user's Python, which gets the threads that the user set."""
    return _wishing(False)


@contextmanager
def _wishing(limit: bool) -> Iterator[None]:
    _count(limit, +1)
    try:
        yield
    finally:
        _count(limit, -1)


def _count(limit: bool, change: int) -> None:
    with _lock:
        _wishes[limit] += change
        wanted = _wishes[True] and not _wishes[False]
        if wanted and not _limits:
            _limits.append(_libraries("scipy.linalg" in sys.modules).limit(limits=1))
        elif _limits and not wanted:
            _limits.pop().restore_original_limits()


@cache
def _libraries(with_scipy: bool) -> Any:
    """The BLAS libraries that are loaded. Looking for them takes milliseconds."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
