"""Running batches and functions on an executor: a Dask `Client` or one of `concurrent.futures`."""

import hashlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from math import inf
from typing import Any

import jax
import numpy as np
from jax import export

from jaxgmm import checks
from jaxgmm.errors import OptionError
from jaxgmm.replication import memory, program
from jaxgmm.replication.program import Finished, Job, Shape
from jaxgmm.tracing import compilation, flags
from jaxgmm.tracing.compilation import batch_program, cores
from jaxgmm.tracing.jaxprs import is_key, without_key

_compiling = threading.Lock()


@dataclass(frozen=True)
class Payload:
    """A lowered batch program with its arrays. Payloads with the same code compile once."""

    digest: str
    code: bytes = field(compare=False, repr=False)
    arrays: list[np.ndarray] = field(compare=False, repr=False)
    shape: Shape
    budgeted: bool


@dataclass(frozen=True)
class Pickled:
    """A Python function with all that it reads. A worker opens those with one digest once."""

    digest: str
    code: bytes = field(compare=False, repr=False)


def run_pickled(pickled: Pickled, *args: Any) -> Any:
    return _opened(pickled)(*args)


@lru_cache(maxsize=2)
def _opened(pickled: Pickled) -> Any:
    return pickle.loads(pickled.code)


def platform() -> str:
    """The kind of device that this worker computes on."""
    return export.default_export_platform()


def run(payload: Payload, index: np.ndarray, leave: int) -> Finished:
    """In a worker: run these replications, leaving at most `leave` unfinished in each call."""
    device = jax.local_devices()[0]
    with jax.enable_x64(True), flags.for_own_code():
        with memory.watched(memory.size_of(payload.arrays), device), _compiling:
            arrays, batch = jax.device_put(payload.arrays), _compile(payload)
        needed = memory.needs(batch, arrays)
        memory.check(needed, memory.free_on(device), payload.budgeted)
        with memory.watched(needed, device):
            return program.in_calls(partial(batch, arrays), payload.shape, index, leave)


@lru_cache(maxsize=4)
def _compile(payload: Payload) -> Any:
    call = jax.jit(export.deserialize(bytearray(payload.code)).call)
    lowered = call.lower(payload.arrays, *program.arguments(payload.shape, np.zeros(0), 0))
    return batch_program(lowered, platform(), payload.shape.width)


def call(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function of this module where JAX can run.

    On Linux a `ProcessPoolExecutor` forks its workers, from the caller or from a fork server. One
    in which JAX would hang hands its tasks to a fresh interpreter.
    """
    if not flags.threads_lost():
        return function(*args)
    child = _interpreter()
    pickle.dump((function, args), child.stdin)
    child.stdin.flush()
    failed, answer = pickle.load(child.stdout)
    if failed:
        raise answer
    return answer


@cache
def _interpreter() -> Any:
    command = [sys.executable, "-c", f"import {__name__} as worker; worker.serve()"]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)


def serve() -> None:
    """Answer the calls that come through standard input, until its owner ends."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # stray output must not mix with the answers
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        function, args = pickle.load(sys.stdin.buffer)
        try:
            answer = (False, function(*args))
        except Exception as error:
            answer = (True, error)
        pickle.dump(answer, answers)
        answers.flush()


class Pool:
    """A Dask `Client` or an executor of `concurrent.futures`, which this leaves open."""

    def __init__(self, executor: Any) -> None:
        checks.executor(executor)
        self._client = executor if hasattr(executor, "get_executor") else None
        self._executor = executor.get_executor(pure=False) if self._client else executor

    @property
    def slots(self) -> int:
        if self._client:
            return max(sum(self._client.nthreads().values()), 1)  # a cluster can grow
        return int(getattr(self._executor, "_max_workers", cores()))

    def submit(self, function: Callable[..., Any], *args: Any) -> Future[Any]:
        """Run a function of this module in a worker."""
        future: Future[Any] = self._executor.submit(call, function, *args)
        return future

    def share(self, payload: Any) -> Any:
        """What to pass to `submit` for something large that many tasks take."""
        if not self._client:
            return payload
        # As a task and not scattered data, so that it is sent once and survives a lost worker.
        # As bytes, which the scheduler passes on without looking inside.
        return self._client.submit(pickle.loads, pickle.dumps(payload), pure=False)

    def ship(self, function: Callable[..., Any]) -> Callable[..., Future[Any]]:
        """A function that starts `function` in a worker, with its globals as they are now."""
        if isinstance(self._executor, ThreadPoolExecutor):
            return lambda *args: self._executor.submit(function, *args)
        import cloudpickle

        try:
            code = cloudpickle.dumps(function)
        except Exception as error:
            raise OptionError(
                f"The model cannot be sent to another process: {error}. Open files, locks and "
                "connections inside the function, or use a ThreadPoolExecutor."
            ) from error
        payload = self.share(Pickled(hashlib.sha256(code).hexdigest(), code))
        return lambda *args: self.submit(run_pickled, payload, *args)


# Workers receive the lowered program and its arrays, not the user's functions. So a function from a
# notebook or `__main__` needs no pickling, and a worker sees the same globals as the caller did.

# A further run of one model finds its trace here.
_batch = compilation.Bounded(
    lambda shape, platform, *args: program.batch(shape, platform)(*args), static_argnums=(0, 1)
)


class Remote:
    """Sends batches to an executor, which it leaves open."""

    seconds_per_batch = 1.0

    def __init__(self, executor: Any, job: Job) -> None:
        self._pool, self._job = Pool(executor), job
        self.platform = self._pool.submit(platform).result()
        self._shape: Shape | None = None
        self._payload, self._most_slots = None, inf

    @property
    def slots(self) -> float:
        return min(self._pool.slots, self._most_slots)

    def prepare(self, shape: Shape, budgeted: bool) -> None:
        """Send the program for this shape. Only a worker can tell whether it has the memory."""
        if shape != self._shape:
            self._payload = self._pool.share(_pack(self._job, shape, self.platform, budgeted))
            self._shape = shape

    def use_fewer(self) -> bool:
        """Halve the slots, as workers may share a machine. Half a slot runs one batch at a time."""
        if several := self.slots > 0.5:
            self._most_slots = max(self.slots / 2, 0.5)
        return several

    def submit(self, index: np.ndarray, leave: int) -> Future[Finished]:
        return self._pool.submit(run, self._payload, index, leave)

    def close(self) -> None:
        self._payload = None


@flags.for_own_code()
def _pack(job: Job, shape: Shape, platform: str, budgeted: bool) -> Payload:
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
    return Payload(hashlib.sha256(code).hexdigest(), code, arrays, shape, budgeted)


def _like(leaf: Any, value: jax.Array) -> jax.Array:
    """`value` as a random key if `leaf` is one. Keys travel as their integers."""
    if not is_key(leaf):
        return value
    return jax.random.wrap_key_data(value, impl=jax.random.key_impl(leaf))
