"""Holding a user's data: the memory that is free, a fit's own copies, and borrowed columns."""

import gc
import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from math import inf, prod
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary
from zlib import crc32

import numpy as np

from jaxgmm.data import values
from jaxgmm.engine.threads import side_by_side
from jaxgmm.errors import DataError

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
    """The most bytes that a job may take, or infinity if so few are `needed` that they fit."""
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
    """The bytes that Linux can still give. It grants more, and then kills the process."""
    free = [inf]
    with suppress(OSError, ValueError):
        sizes = re.findall(r"(?:MemAvailable|SwapFree): *(\d+) kB", _HOST.read_text())
        available, swap = map(int, sizes)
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


# A fit's own copy of its data, made with as few copies as is safe.

# An array is copied on every core, in pieces of this many bytes.
_PIECE = 2**22
_private: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


def check_room(n_rows: int, needed: int) -> None:
    """Refuse data whose copy, of so many bytes, would not fit."""
    if needed > (free := room_for(needed)):
        raise DataError(
            f"The fit's own copy of {n_rows:,} rows needs at least {in_words(needed)} of memory, "
            f"and {in_words(free)} is free. Use fewer rows or columns, or free some memory."
        )


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array aligned to 64 bytes, which JAX on a CPU uses in place and does not copy."""
    size = prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    first = -memory.ctypes.data % 64
    return memory[first : first + size].view(dtype).reshape(shape)


def private_matrix(n_rows: int, n_columns: int) -> np.ndarray:
    """Floats, stored by columns, that no user will hold and so `own_copy` need not copy."""
    check_room(n_rows, 8 * n_rows * n_columns)
    matrix = aligned_empty((n_columns, n_rows), np.float64).T
    _private[id(matrix)] = matrix
    return matrix


def own_copy(array: np.ndarray, dtype: Any) -> np.ndarray:
    """A copy for the engine, so that a fit does not change when the user's array does."""
    if _private.get(id(array)) is array:
        return array
    if array.nbytes < _PIECE // 4:
        return np.array(array, dtype)
    gc.collect(0)  # JAX lets go of the copies of deleted fits only at a collection
    check_room(len(array), array.size * np.dtype(dtype).itemsize)
    copy = aligned_empty(array.shape, dtype)
    fill([(copy, array)])
    return copy


def fill(pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
    """Copy the second array of each pair into the first."""
    pieces, size = [], 0
    for into, source in pairs:
        size += into.nbytes
        step = max(_PIECE * len(into) // into.nbytes, 1)
        pieces += [(into[i : i + step], source[i : i + step]) for i in range(0, len(into), step)]

    def copy(index: int) -> None:
        into, source = pieces[index]
        into[...] = source

    list(side_by_side(copy, len(pieces), threads=size > 2 * _PIECE))


# Columns of which a fit has no copy, and which the user could change before a later test.

_PIECE_BYTES = 2**20
_MOST_SAMPLED = 2**16  # values of a table


class Borrowed:
    """Notes the columns as they are at the end of a fit, and refuses one that has changed since.

    A NumPy array has a checksum. A table or a Series is safe from edits through its own library,
    but may be a view of an array. That is rare, so it has only a copy of evenly spaced rows.
    """

    def __init__(self, source: Any, keys: Iterable[Any]) -> None:
        """`source` is a table or a dict, and `keys` are those of the columns to look after."""
        self._source, self._keys = source, {str(key): key for key in keys}
        self._by_column = isinstance(source, dict | np.ndarray)
        self._then: Any = None
        self._verified: set[str] = set()

    def remember(self, copied: Collection[str]) -> None:
        """Note the columns, but for those that the fit has `copied`."""
        if self._then is None:
            self._keys = {name: key for name, key in self._keys.items() if name not in copied}
            if self._by_column:
                self._then = {key: _note(self._source[key]) for key in self._keys.values()}
            else:
                self._then = _note(self._source)

    def doubt(self) -> None:
        """Check each column again at its next use, since the user's code may have changed it."""
        self._verified.clear()

    def check(self, name: str) -> None:
        """Refuse a column that has changed."""
        if self._then is None or name not in self._keys or name in self._verified:
            return
        column, then = self._source[key := self._keys[name]], self._then[key]
        now = _note(column) if self._by_column else _every(_step(self._source), column)
        if _comparable(now) != _comparable(then):
            raise DataError(
                f'"{name}" has changed since the fit, which kept no copy of it. Fit again, or '
                "make such a change in a copy of the array."
            )
        self._verified.add(name)


def _note(source: Any) -> Any:
    """The checksum of an array, or some rows of a table or a Series."""
    if not isinstance(source, np.ndarray):
        return _every(_step(source), source)
    on_disk = isinstance(source, np.memmap) and source.mode == "r"
    return None if on_disk or not source.ndim else _checksum(source)


def _comparable(note: Any) -> int | None:
    """The checksum of a `_note`, or None. Only numbers and dates can be a view."""
    if note is None or isinstance(note, int):
        return note
    array = np.asarray(values.standard(note))
    return _checksum(array) if array.dtype.kind in "fiubmM" else None


def _checksum(array: np.ndarray) -> int:
    total, step = 0, max(_PIECE_BYTES * len(array) // max(array.nbytes, 1), 1)
    for part in np.asarray(array), np.atleast_1d(np.ma.getmask(array)):
        for first in range(0, len(part), step):
            piece: Any = part[first : first + step].ravel("K")
            total = crc32(piece, total)
    return total


def _step(rows: Any) -> int:
    return 1 + prod(getattr(rows, "shape", ())) // _MOST_SAMPLED


def _every(step: int, rows: Any) -> Any:
    """A copy of every `step` rows of a table or a Series, or None if it is neither."""
    library = type(rows).__module__.partition(".")[0]
    if values.is_pandas(rows):
        return (rows if step == 1 else rows.iloc[::step]).copy()
    if library == "polars":
        return rows[np.arange(0, len(rows), step)]
    if library == "pyarrow":
        with suppress(NotImplementedError):  # for a few types of text
            return rows.take(np.arange(0, len(rows), step))
    return None
