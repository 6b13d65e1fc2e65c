"""Room for compiled programs.

A program takes some hundreds of the memory mappings that Linux allows a process, 65,530 by default.
JAX keeps every program, and the process crashes when none is left: after a few hundred bootstraps
of different sizes, for instance.
"""

import gc
from pathlib import Path

import jax

_TAKEN, _ALLOWED = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# Counting the mappings takes tens of milliseconds, so it waits for so many new programs.
_PROGRAMS_BETWEEN_COUNTS = 8
_new_programs = 0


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
