"""How much memory this process may still take, so that a job too large is refused in time."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import NamedTuple

_SURELY_FREE = 2**26  # bytes, for which nothing is asked
_OWN_LIMITS, _OWN_USE = Path("/proc/self/limits"), Path("/proc/self/status")
_HOST = Path("/proc/meminfo")
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class _Names(NamedTuple):
    """What one version of Linux's cgroups calls its files, and the cache in `memory.stat`."""

    limit: str
    usage: str
    cached: str


_VERSION_1 = _Names("memory.limit_in_bytes", "memory.usage_in_bytes", "total_(?:in)?active_file")
_VERSION_2 = _Names("memory.max", "memory.current", "(?:in)?active_file")


def room_for(needed: float) -> float:
    """The most bytes that a job may take. One that has `needed` few need not ask."""
    if needed <= _SURELY_FREE:
        return inf
    if (room := min(free(), _within_ulimit())) == inf:
        with suppress(AttributeError, OSError, ValueError):  # macOS tells only all that it has
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return room


def _within_ulimit() -> float:
    room = [inf]
    for limit, use in ("data size", "VmData"), ("address space", "VmSize"):
        with suppress(OSError, ValueError):  # not there, or "unlimited"
            (most,) = re.findall(rf"Max {limit}\s+(\d+)", _OWN_LIMITS.read_text())
            (used,) = re.findall(rf"{use}:\s*(\d+) kB", _OWN_USE.read_text())
            room.append(max(int(most) - 1024 * int(used), 0))
    return min(room)


def free() -> float:
    """Linux grants more than it has, and then kills the process, so it has to be asked."""
    free = [inf]
    with suppress(OSError, ValueError):
        found = re.findall(r"(?:MemAvailable|SwapFree): *(\d+) kB", _HOST.read_text())
        available, swap = map(int, found)
        free.append(1024 * (available + swap))
    for folder, names in _control_groups():
        with suppress(OSError, ValueError):  # not there, or "max"
            limit = int((folder / names.limit).read_text())
            free.append(max(limit - _in_use(folder, names), 0))
    return min(free)


def _control_groups() -> Iterator[tuple[Path, _Names]]:
    """The process's cgroups and all above them.

    SLURM limits a job some levels up from its tasks, and a container sees its own as the root.
    """
    lines = []
    with suppress(OSError):
        lines = _OWN_GROUPS.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            own = Path(path.lstrip("/"))
            for group in own, *own.parents:
                yield _GROUPS / controllers / group, _VERSION_1 if controllers else _VERSION_2


def _in_use(folder: Path, names: _Names) -> int:
    """The bytes that a cgroup holds, less the cached files that Linux would give up."""
    used = 0
    with suppress(OSError):
        used = int((folder / names.usage).read_text())
        cached = re.findall(rf"(?m)^{names.cached} (\d+)", (folder / "memory.stat").read_text())
        used -= sum(map(int, cached))
    return used


def in_words(count: float) -> str:
    if count == inf:
        return "an unknown amount"
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
