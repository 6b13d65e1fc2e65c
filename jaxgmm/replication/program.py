"""The compiled program that runs a batch of replications, and how wide it is."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm.tracing.compilation import jit

# What the fits that run side by side on an accelerator may take together, in numbers: 2 GB.
_ACCELERATOR_BUDGET = 2**28
_WIDEST = 4096
# What one call may take in stacked data and results, in numbers: 4 MB, which stays in cache.
_CALL_BUDGET = 2**19
_LONGEST_CALL = 1024


class Job(Protocol):
    """A pytree that computes replication `index` as one vector of numbers."""

    @property
    def n_results(self) -> int: ...

    @property
    def footprint(self) -> int:
        """About how many numbers one replication holds at a time."""

    @property
    def brief(self) -> bool:
        """Whether a usual run spends more time compiling than computing."""

    def __call__(self, index: Array, stacked: Sequence[Any]) -> Array: ...


class Shape(NamedTuple):
    """One call runs up to `groups` groups in turn, each of `width` replications side by side."""

    groups: int
    width: int

    @property
    def capacity(self) -> int:
        return self.groups * self.width


def choose_shape(
    job: Job, stacked: Sequence[Any], count: int, batch_size: int | None, platform: str
) -> Shape:
    """A CPU core runs one fit at a time, which stays in cache and waits for no slower fit.

    An accelerator runs as many as the memory budget holds.
    """
    width = batch_size or 1
    if batch_size is None and platform != "cpu":
        fits = max(_ACCELERATOR_BUDGET // (4 * job.footprint), 1)
        width = min(1 << (fits.bit_length() - 1), _WIDEST)
    width = min(width, 1 << (count - 1).bit_length())
    size = job.n_results + sum(array[0].size for array in stacked if array is not None)
    return Shape(max(min(_CALL_BUDGET // size, _LONGEST_CALL) // width, 1), width)


def run_batch(shape: Shape, job: Job, first: Array, count: Array, stacked: Sequence[Any]) -> Array:
    """Replications `first` to `first + count`, in the leading rows of (capacity, results).

    The count is an argument, so batches of any length share one compiled program.
    """

    def one(offset: Array) -> Array:
        return job(first + offset, jax.tree.map(lambda array: array[offset], list(stacked)))

    def group(number: Array, results: Array) -> Array:
        begin = number * shape.width
        if shape.width == 1:
            rows = one(begin)[None]
        else:
            rows = jax.vmap(one)(jnp.minimum(begin + jnp.arange(shape.width), count - 1))
        return lax.dynamic_update_slice_in_dim(results, rows, begin, axis=0)

    empty = jnp.zeros((shape.capacity, job.n_results))
    return lax.fori_loop(0, -(-count // shape.width), group, empty)


@cache
def compiled_batch(brief: bool = False) -> Callable[..., Array]:
    return jit(run_batch, light=brief, one_core=True, static_argnums=0)


def in_calls(call: Callable[..., Array], shape: Shape, first: int, count: int) -> np.ndarray:
    """Run any number of replications through the program `call(first, count)`."""
    parts = []
    for begin in range(first, first + count, shape.capacity):
        size = min(shape.capacity, first + count - begin)
        parts.append(np.asarray(call(np.int64(begin), np.int64(size)))[:size])
    return np.concatenate(parts)
