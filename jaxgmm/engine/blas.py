"""One thread for BLAS while the estimator does small algebra.

Its threads wait for each other at every call. That is slower even on an idle machine, and by far
where other work holds a core. The setting belongs to the process, so all its users must agree.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from jaxgmm.engine.linalg import FEW_MOMENTS

_lock = threading.Lock()
_wishes: dict[object, bool] = {}  # for each context that is open, whether it wants the limit
_users: list[tuple[Any, int]] = []  # while the limit is in force, each library with its own threads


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
    context = object()
    try:
        _wishes[context] = limit
        _apply()
        yield
    finally:
        _wishes.pop(context, None)
        _apply()


def _apply() -> None:
    """Set the threads as the open contexts wish. The next call ends what Ctrl-C cut short."""
    with _lock:
        wanted = set(_wishes.copy().values()) == {True}
        if wanted and not _users:
            libraries = _libraries("scipy.linalg" in sys.modules)
            _users.extend([(library, library.num_threads) for library in libraries])
        for library, threads in _users:
            library.set_num_threads(1 if wanted else threads)
        if not wanted:
            _users.clear()


@cache
def _libraries(with_scipy: bool) -> Any:
    """The BLAS libraries that are loaded. Looking for them takes milliseconds."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
