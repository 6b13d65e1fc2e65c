"""Room for compiled programs.

JAX keeps every program of a jitted function for as long as that function lives. Ours serve one
model after another and never die, so `Bounded` renews them.

A program also takes some hundreds of the memory mappings that Linux allows a process, 65,530 by
default, and the process crashes when none is left. Large programs, with the user's own beside
them, can come to that.
"""

import gc
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from itertools import count
from pathlib import Path
from typing import Any

import jax

PROGRAMS_KEPT = 64  # by one function

_TAKEN, _ALLOWED = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# Counting the mappings takes tens of milliseconds, so it waits for so many new programs.
_PROGRAMS_BETWEEN_COUNTS = 8
# JAX's smaller caches hold on to each dropped program's graph, which can take half a megabyte.
_MOST_TRACES = 1500
_programs = _counted_at = 0  # since the caches were last cleared


class _NoRoomError(Exception):
    pass


class Bounded:
    """`jax.jit`, which drops its programs to make room for one more. Those in use compile again."""

    def __init__(self, function: Callable[..., Any], **of_jit: Any) -> None:
        self._function, self._of_jit = function, of_jit
        self._renew()

    def __call__(self, *args: Any) -> Any:
        with suppress(_NoRoomError):
            return self._jitted(*args)
        self._renew()
        return self._jitted(*args)

    def _renew(self) -> None:
        programs = count(1)

        @wraps(self._function)
        def counted(*args: Any) -> Any:
            # This runs only when JAX has no program for these arguments.
            if next(programs) > PROGRAMS_KEPT:
                raise _NoRoomError
            return self._function(*args)

        self._jitted = jax.jit(counted, **self._of_jit)


def note_program() -> None:
    global _programs
    _programs += 1


def keep_room() -> None:
    """Call this before anything that may compile."""
    global _counted_at
    if _programs >= _counted_at + _PROGRAMS_BETWEEN_COUNTS:
        _counted_at = _programs
        clear_beyond(0.7)


def clear_beyond(share: float) -> None:
    """Clear JAX's caches if more than this share of the mappings, or of the traces, is taken."""
    global _programs, _counted_at
    taken = _programs / _MOST_TRACES
    with suppress(OSError, ValueError):  # not Linux
        taken = max(taken, _TAKEN.read_bytes().count(b"\n") / int(_ALLOWED.read_text()))
    if taken > share:
        _programs = _counted_at = 0
        jax.clear_caches()
        gc.collect()
