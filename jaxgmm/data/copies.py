"""Handing arrays to JAX with as few copies as is safe."""

from math import prod
from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np

# Below this many bytes an array is cheaper to pass to each call than to place on the device.
_SMALL_ARRAY = 2**20
_private: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array aligned to 64 bytes, which JAX on a CPU uses in place and does not copy."""
    size = prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    first = -memory.ctypes.data % 64
    return memory[first : first + size].view(dtype).reshape(shape)


def private_empty(shape: tuple[int, ...]) -> np.ndarray:
    """An array of floats that no user will hold, and so `own_copy` need not copy."""
    array = aligned_empty(shape, np.float64)
    _private[id(array)] = array
    return array


def own_copy(array: np.ndarray, dtype: Any) -> Any:
    """A copy for the engine, so that a fit does not change when the user's array does."""
    if array.nbytes < _SMALL_ARRAY:
        return np.array(array, dtype)
    if _private.get(id(array)) is array:
        return jax.device_put(array)
    if array.dtype == dtype and array.flags.c_contiguous:
        # JAX copies in the background, while the program compiles, unless it can share the memory.
        placed = jax.device_put(array)
        if placed.unsafe_buffer_pointer() != array.ctypes.data:
            return placed
    aligned = aligned_empty(array.shape, dtype)
    aligned[...] = array
    return jax.device_put(aligned)
