"""What runs in a worker of an executor."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax import export

from jaxgmm.replication import memory, program
from jaxgmm.tracing import flags, forks
from jaxgmm.tracing.compilation import batch_program

_compiling = threading.Lock()


@dataclass(frozen=True)
class Parcel:
    """A lowered batch program with its arrays. Parcels with the same code compile once."""

    digest: str
    code: bytes = field(compare=False, repr=False)
    arrays: list[np.ndarray] = field(compare=False, repr=False)
    shape: program.Shape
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


def wrap(parcel: Parcel | Pickled) -> bytes:
    """A parcel as bytes, which a scheduler passes on without looking inside."""
    return pickle.dumps(parcel)


def unwrap(wrapped: bytes) -> Any:
    return pickle.loads(wrapped)


def platform() -> str:
    """The kind of device that this worker computes on."""
    return export.default_export_platform()


def run(parcel: Parcel, index: np.ndarray, leave: int) -> program.Finished:
    """These replications, but for at most `leave` in each call."""
    device = jax.local_devices()[0]
    with jax.enable_x64(True), flags.for_own_code():
        with memory.watched(memory.size_of(parcel.arrays), device), _compiling:
            arrays, batch = jax.device_put(parcel.arrays), _compile(parcel)
        needed = memory.needs(batch, arrays)
        memory.check(needed, memory.free_on(device), parcel.budgeted)
        with memory.watched(needed, device):
            return program.in_calls(partial(batch, arrays), parcel.shape, index, leave)


@lru_cache(maxsize=4)
def _compile(parcel: Parcel) -> Any:
    call = jax.jit(export.deserialize(bytearray(parcel.code)).call)
    lowered = call.lower(parcel.arrays, *program.arguments(parcel.shape, np.zeros(0), 0))
    return batch_program(lowered, platform(), parcel.shape.width)


def call(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function of this module where JAX can run.

    On Linux a `ProcessPoolExecutor` forks its workers, from the caller or from a fork server. One
    in which JAX would hang hands its tasks to a fresh interpreter.
    """
    if not forks.threads_lost():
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
