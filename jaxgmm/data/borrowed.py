"""Columns of which a fit has no copy, and which the user could change before a later test."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from math import prod
from typing import Any
from zlib import crc32

import numpy as np

from jaxgmm.data import values
from jaxgmm.errors import DataError

_PIECE = 2**20  # bytes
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
        self._settled: set[str] = set()

    def remember(self, copied: Collection[str]) -> None:
        """Note the columns, but for those that the fit has `copied`."""
        if self._then is None:
            source = self._source
            self._keys = {name: key for name, key in self._keys.items() if name not in copied}
            if self._by_column:
                self._then = {key: _note(source[key]) for key in self._keys.values()}
            else:
                self._then = _note(source)

    def doubt(self) -> None:
        """The user's own code has had its turn."""
        self._settled.clear()

    def check(self, name: str) -> None:
        """Refuse a column that has changed."""
        if self._then is None or name not in self._keys or name in self._settled:
            return
        column, then = self._source[key := self._keys[name]], self._then[key]
        now = _note(column) if self._by_column else _every(_step(self._source), column)
        if _figure(now) != _figure(then):
            raise DataError(
                f'"{name}" has changed since the fit, which kept no copy of it. Fit again, or '
                "make such a change in a copy of the array."
            )
        self._settled.add(name)


def _note(source: Any) -> Any:
    """The checksum of an array, or some rows of a table or a Series."""
    if not isinstance(source, np.ndarray):
        return _every(_step(source), source)
    on_disk = isinstance(source, np.memmap) and source.mode == "r"
    return None if on_disk or not source.ndim else _checksum(source)


def _figure(note: Any) -> int | None:
    """What to compare of a note. Only numbers and dates can be a view."""
    if note is None or isinstance(note, int):
        return note
    array = np.asarray(values.standard(note))
    return _checksum(array) if array.dtype.kind in "fiubmM" else None


def _checksum(array: np.ndarray) -> int:
    total, step = 0, max(_PIECE * len(array) // max(array.nbytes, 1), 1)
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
