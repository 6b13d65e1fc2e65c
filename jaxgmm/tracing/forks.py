"""Telling a process in which JAX would hang.

A fork copies the thread pools of a JAX that has started, but not their threads. The first program
that the child compiles then waits for ever.
"""

import multiprocessing
import os
from pathlib import Path

from jax._src import xla_bridge

from jaxgmm.errors import GMMError


def _jax_has_started() -> bool:
    return bool(xla_bridge._backends)  # JAX's own function takes a lock, which a fork may copy held


def _forked_before_import() -> bool:
    """Whether this is a worker that has a started JAX and, by Linux's list, none of its threads."""
    if not _jax_has_started() or multiprocessing.parent_process() is None:
        return False
    names = [path.read_bytes() for path in Path("/proc/self/task").glob("*/comm")]
    return bool(names) and not any(name.startswith(b"tf_XLA") for name in names)


_threads_lost = _forked_before_import()


def _after_fork() -> None:
    global _threads_lost
    _threads_lost = _jax_has_started()


if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_after_fork)


def threads_lost() -> bool:
    """Whether this process was forked from one in which JAX had started."""
    return _threads_lost


def check() -> None:
    """Refuse to compute with JAX where it would hang."""
    if _threads_lost:
        raise GMMError(
            "This process was forked after JAX had started, and JAX would hang in it. Start the "
            'workers afresh, with multiprocessing.get_context("spawn"). Or use fit_many, bootstrap '
            "or monte_carlo in the main process: they run on every core, and need no pool."
        )
