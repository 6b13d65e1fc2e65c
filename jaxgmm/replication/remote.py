"""Batches on an executor: a Dask `Client` or anything from `concurrent.futures`.

Workers receive the lowered program and its arrays, not the user's functions. So a function from a
notebook or `__main__` needs no pickling, and a worker cannot see other globals than the caller did.
"""

import hashlib
from concurrent.futures import Future
from math import inf
from typing import Any

import jax
import numpy as np
from jax import export

from jaxgmm.errors import OptionError
from jaxgmm.replication import program, worker
from jaxgmm.replication.program import Finished, Job, Shape
from jaxgmm.replication.shipping import Pool
from jaxgmm.tracing import code_space, flags
from jaxgmm.tracing.jaxprs import is_key, without_key

# A further run of one model finds its trace here.
_batch = code_space.Bounded(
    lambda shape, platform, *args: program.batch(shape, platform)(*args), static_argnums=(0, 1)
)


class Remote:
    """Sends batches to an executor, which it leaves open."""

    seconds_per_batch = 1.0

    def __init__(self, executor: Any, job: Job) -> None:
        self._pool, self._job = Pool(executor), job
        self.platform = self._pool.submit(worker.platform).result()
        self._shape: Shape | None = None
        self._parcel, self._most_slots = None, inf

    @property
    def slots(self) -> float:
        return min(self._pool.slots, self._most_slots)

    def prepare(self, shape: Shape, budgeted: bool) -> None:
        """Only a worker knows its memory, so it is a batch that finds no room."""
        if shape != self._shape:
            self._parcel = self._pool.share(_pack(self._job, shape, self.platform, budgeted))
            self._shape = shape

    def use_fewer(self) -> bool:
        """Workers may share a machine. The runner queues two batches a slot, so a half is one."""
        if several := self.slots > 0.5:
            self._most_slots = max(self.slots / 2, 0.5)
        return several

    def submit(self, index: np.ndarray, leave: int) -> Future[Finished]:
        return self._pool.submit(worker.run, self._parcel, index, leave)

    def close(self) -> None:
        self._parcel = None


@flags.for_own_code()
def _pack(job: Job, shape: Shape, platform: str, budgeted: bool) -> worker.Parcel:
    leaves, tree = jax.tree.flatten(job)
    arrays = [np.asarray(without_key(leaf)) for leaf in leaves]

    def flat(values: list[jax.Array], *what: jax.Array) -> Any:
        restored = jax.tree.unflatten(tree, map(_like, leaves, values))
        return _batch(shape, platform, restored, *what, [])

    try:
        exported = export.export(jax.jit(flat), platforms=[platform])
        code = bytes(exported(arrays, *program.arguments(shape, np.zeros(0), 0)).serialize())
    except (NotImplementedError, ValueError) as error:
        raise OptionError(
            "This model cannot be sent to a worker, as happens when it calls back into Python "
            "(jax.debug.print, jax.pure_callback, k_test with reduced_form=True). Remove that, or "
            f"leave out executor. ({error})"
        ) from error
    return worker.Parcel(hashlib.sha256(code).hexdigest(), code, arrays, shape, budgeted)


def _like(leaf: Any, value: jax.Array) -> jax.Array:
    """Random keys travel as their integers."""
    return (
        jax.random.wrap_key_data(value, impl=jax.random.key_impl(leaf)) if is_key(leaf) else value
    )
