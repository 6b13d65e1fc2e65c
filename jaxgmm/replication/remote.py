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
from jaxgmm.replication.shipping import Pool
from jaxgmm.tracing.compilation import without_deadlock
from jaxgmm.tracing.jaxprs import is_key, without_key


class Remote:
    """Sends batches to an executor, which it leaves open."""

    seconds_per_batch = 1.0

    def __init__(self, executor: Any, job: Job, count: int, batch_size: int | None) -> None:
        self._pool = Pool(executor)
        platform = self._pool.submit(worker.platform).result()
        self.shape = program.choose_shape(job, (), count, batch_size, platform)
        self._parcel = self._pool.share(_pack(job, self.shape, platform))

    @property
    def lanes(self) -> int:
        return self._pool.lanes

    def submit(self, first: int, count: int) -> Future[tuple[np.ndarray, float]]:
        return self._pool.submit(worker.run, self._parcel, first, count)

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
