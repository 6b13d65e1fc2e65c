"""A fit's own copy of its data, made with as few copies as is safe."""

import gc
from collections.abc import Iterable
from math import prod
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from jaxgmm.data.host_memory import in_words, room_for
from jaxgmm.engine.passes.threads import side_by_side
from jaxgmm.errors import DataError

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
