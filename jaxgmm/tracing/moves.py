"""JAX's operations that only move entries about, in NumPy. Each result is still to be reshaped."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _broadcast(x: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    new = [a for a in range(len(shape)) if a not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(x: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(x: Any, *starts: Any, slice_sizes: Any) -> Any:
    first = np.clip(starts, 0, np.subtract(x.shape, slice_sizes))
    return _slice(x, first, first + slice_sizes, None)


MOVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "reshape", "squeeze"), lambda x, **_: x),
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "dynamic_slice": _window,
    "transpose": lambda x, permutation: x.transpose(permutation),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
}
# The operations whose results hold nothing but entries of their inputs, and which take no index.
REARRANGING = {*MOVES, "pad", "tile"} - {"dynamic_slice"}


def reshaped(result: Any, types: Sequence[Any]) -> list[np.ndarray]:
    """The result of one of `MOVES` as a list of arrays, in the shapes of the node's outputs."""
    pairs = zip(result if isinstance(result, list) else [result], types, strict=True)
    return [np.reshape(array, kind.shape) for array, kind in pairs]
