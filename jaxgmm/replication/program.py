"""The compiled program that runs a batch of replications."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from time import perf_counter
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm.tracing import compilation, flags, jaxprs, products
from jaxgmm.tracing.lanes import scheduler
from jaxgmm.tracing.lanes.flow import Flow

# What one call may take in stacked data and results, in numbers: 4 MB, which stays in cache.
_CALL_BUDGET = 2**19
_LONGEST_CALL = 1024
# How often a call fills each lane. Lanes stand idle at its end, and Ctrl-C waits for it.
_REFILLS = 8
_PROGRAMS_KEPT = 16


class Job(Protocol):
    """A pytree that computes replication `index` as one vector of numbers."""

    @property
    def n_results(self) -> int: ...

    @property
    def short_running(self) -> bool:
        """Whether a usual run spends more time compiling than computing."""

    def __call__(self, index: Array, stacked: Sequence[Any]) -> Array: ...


class Shape(NamedTuple):
    """One call runs up to `capacity` replications, `width` of them side by side."""

    width: int
    capacity: int

    @classmethod
    def of(cls, job: Job, stacked: Sequence[Any], count: int, width: int) -> "Shape":
        if width > 1:
            return cls(width, min(_REFILLS * width, max(power_of_two(count), width)))
        size = job.n_results + sum(array[0].size for array in stacked if array is not None)
        return cls(1, max(min(_CALL_BUDGET // size, _LONGEST_CALL), 1))


@dataclass(frozen=True)
class Finished:
    """What comes back of a batch. A wide one may leave its slowest replications out."""

    index: np.ndarray  # (count,)
    results: np.ndarray  # (count, results)
    seconds: float


def power_of_two(least: int) -> int:
    """The least power of two from `least` up. Sizes are rounded so, to share programs."""
    return 1 << (least - 1).bit_length()


def run_batch(
    shape: Shape, platform: str, job: Job, index: Array, count: Array, leave: Array, stacked: Any
) -> tuple[Array, Array]:
    """The results (capacity, results) of the first `count` of `index`, and which are there.

    The count is an argument, so batches of any length share one compiled program. Up to `leave`
    replications may be left unfinished.
    """
    one = partial(_replication, job, index, stacked)

    def one_by_one() -> Array:
        empty = jnp.zeros((shape.capacity, job.n_results))
        return lax.fori_loop(0, count, lambda i, results: results.at[i].set(one(i)), empty)

    if shape.width > 1:
        few_kernels = platform != "cpu"
        return scheduler.map_items(one, count, leave, **shape._asdict(), few_kernels=few_kernels)
    merges = platform == "cpu" and compilation.NEEDED
    results = jaxprs.call_rewritten(one_by_one, products.for_a_core) if merges else one_by_one()
    return results, jnp.arange(shape.capacity) < count


def _replication(job: Job, index: Array, stacked: Sequence[Any], item: Array) -> Array:
    return job(index[item], jax.tree.map(lambda array: array[item], list(stacked)))


def _rows(stacked: Sequence[Any], count: int) -> list[Any]:
    """Placeholders for `count` entries of each stacked array."""
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct((count, *a.shape[1:]), a.dtype), stacked)
    return list(shapes)


@flags.for_own_code()
def flow_of(job: Job, stacked: Sequence[Any]) -> Flow:
    """The blocks and the values of one replication, to be looked at and not run."""
    flows = []

    def trace(job: Job, data: list[Any]) -> None:
        flows.append(scheduler.cut(partial(_replication, job, jnp.zeros(2, int), data)))

    jax.eval_shape(trace, job, _rows(stacked, 2))
    return flows[0]


def batch(shape: Shape, platform: str) -> Any:
    """`run_batch` as a new jitted function, whose programs JAX keeps only as long as it lives."""
    return jax.jit(compilation.without_deadlock(partial(run_batch, shape, platform), platform))


def arguments(shape: Shape, index: np.ndarray, leave: int) -> tuple[Any, ...]:
    """The arguments of `run_batch` that say what to run: `index`, `count` and `leave`."""
    padded = np.zeros(shape.capacity, np.int64)
    padded[: len(index)] = index
    return padded, np.int32(len(index)), np.int32(leave)


def compile_for(
    device: Any, job: Job, shape: Shape, stacked: Sequence[Any], quick: bool = False
) -> Any:
    """The program for one device, which need not be present. It takes the arrays of `run_batch`.

    A `quick` one is not optimised.
    """
    arrays = job, *arguments(shape, np.zeros(0), 0), _rows(stacked, shape.capacity)
    shapes, tree = jax.tree.flatten(compilation.shapes_on(device, arrays))
    return _compiled(shape, device.platform, job.short_running, quick, tree, tuple(shapes))


@lru_cache(maxsize=_PROGRAMS_KEPT)
def _compiled(
    shape: Shape, platform: str, light: bool, quick: bool, tree: Any, shapes: tuple[Any, ...]
) -> Any:
    lowered = batch(shape, platform).lower(*jax.tree.unflatten(tree, shapes))
    return compilation.batch_program(lowered, platform, shape.width, light=light, quick=quick)


def in_calls(call: Callable[..., Any], shape: Shape, index: np.ndarray, leave: int) -> Finished:
    """Run any number of replications through `call(*arguments(...))`."""
    began, parts = perf_counter(), []
    for first in range(0, len(index), shape.capacity):
        part = index[first : first + shape.capacity]
        with compilation.interruptible():
            results, there = map(np.asarray, call(*arguments(shape, part, leave)))
        parts.append((part[there[: len(part)]], results[there]))
    finished, results = map(np.concatenate, zip(*parts, strict=True))
    return Finished(finished, results, perf_counter() - began)
