"""Batches on an executor: a Dask `Client` or anything from `concurrent.futures`.

Workers receive the lowered program and its arrays, not the user's functions. So a function from a
notebook or `__main__` needs no pickling, and a worker cannot see other globals than the caller did.
"""

import hashlib
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax import export

from jaxgmm.errors import OptionError
from jaxgmm.replication import program, worker
from jaxgmm.replication.program import Job
from jaxgmm.tracing.compilation import cores, without_deadlock
from jaxgmm.tracing.jaxprs import is_key, without_key


class Remote:
    """Sends batches to an executor, which it leaves open."""

    seconds_per_batch = 1.0

    def __init__(self, executor: Any, job: Job, count: int, batch_size: int | None) -> None:
        if not hasattr(executor, "submit"):
            raise OptionError(
                f"executor must be a Dask Client or a concurrent.futures executor: {executor!r}."
            )
        self._client = executor if hasattr(executor, "get_executor") else None
        self._executor = executor.get_executor(pure=False) if self._client else executor
        platform = self._executor.submit(worker.call, worker.platform).result()
        self.shape = program.choose_shape(job, (), count, batch_size, platform)
        self._parcel: Any = _pack(job, self.shape, platform)
        if self._client:
            # As a task and not scattered data, so that it is sent once and survives a lost worker.
            self._parcel = self._client.submit(worker.unwrap, worker.wrap(self._parcel), pure=False)

    @property
    def lanes(self) -> int:
        if self._client:
            return max(sum(self._client.nthreads().values()), 1)  # a cluster can grow
        return int(getattr(self._executor, "_max_workers", cores()))

    def submit(self, first: int, count: int) -> Future[tuple[np.ndarray, float]]:
        future: Future[Any] = self._executor.submit(
            worker.call, worker.run, self._parcel, first, count
        )
        return future

    def close(self) -> None:
        self._parcel = None


def _pack(job: Job, shape: program.Shape, platform: str) -> worker.Parcel:
    leaves, tree = jax.tree.flatten(job)
    arrays = [np.asarray(without_key(leaf)) for leaf in leaves]

    def flat(first: jax.Array, count: jax.Array, *values: jax.Array) -> jax.Array:
        restored = map(_like, leaves, values)
        run_batch = without_deadlock(program.run_batch, platform)
        return run_batch(shape, jax.tree.unflatten(tree, restored), first, count, ())

    try:
        exported = export.export(jax.jit(flat), platforms=[platform])
        code = bytes(exported(np.int64(0), np.int64(0), *arrays).serialize())
    except (NotImplementedError, ValueError) as error:
        raise OptionError(
            "This model cannot be sent to a worker, as happens when it calls back into Python "
            f"(jax.debug.print, jax.pure_callback). Remove that, or leave out executor. ({error})"
        ) from error
    return worker.Parcel(hashlib.sha256(code).hexdigest(), code, arrays, shape)


def _like(leaf: Any, value: jax.Array) -> jax.Array:
    """Random keys travel as their integers."""
    return (
        jax.random.wrap_key_data(value, impl=jax.random.key_impl(leaf)) if is_key(leaf) else value
    )
