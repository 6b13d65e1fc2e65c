"""Room for compiled programs.

JAX keeps every program of a jitted function for as long as that function lives. Ours serve one
model after another and never die, so `Bounded` renews them.

A program also takes some hundreds of the memory mappings that Linux allows a process, 65,530 by
default, and the process crashes when none is left. Large programs, with the user's own beside
them, can come to that.
"""

import gc
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import jax

PROGRAMS_KEPT = 64  # by one function

_TAKEN, _ALLOWED = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# Counting the mappings takes tens of milliseconds, so it waits for so many new programs.
_PROGRAMS_BETWEEN_COUNTS = 8
_new_programs = 0


class Bounded:
    """`jax.jit`, which drops its programs when it has too many. Those in use compile again."""

    def __init__(self, function: Callable[..., Any], **of_jit: Any) -> None:
        self._function, self._of_jit = function, of_jit
        self._renew()

    def __call__(self, *args: Any) -> Any:
        if self._programs >= PROGRAMS_KEPT:
            self._renew()
        return self._jitted(*args)

    def _renew(self) -> None:
        @wraps(self._function)
        def counted(*args: Any) -> Any:
            self._programs += 1  # this runs only when JAX has none for these arguments
            return self._function(*args)

        self._programs, self._jitted = 0, jax.jit(counted, **self._of_jit)


def note_program() -> None:
    global _new_programs
    _new_programs += 1


def keep_room() -> None:
    """Call this before anything that may compile."""
    global _new_programs
    if _new_programs >= _PROGRAMS_BETWEEN_COUNTS:
        _new_programs = 0
        clear_beyond(0.7)


def clear_beyond(share: float) -> None:
    """Drop all compiled programs if more than this share of the mappings is taken."""
    try:
        taken, allowed = _TAKEN.read_bytes().count(b"\n"), int(_ALLOWED.read_text())
    except (OSError, ValueError):  # not Linux
        return
    if taken > share * allowed:
        jax.clear_caches()
        gc.collect()
