"""What runs in a worker of an executor."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, lru_cache
from time import perf_counter
from typing import Any

import jax
import numpy as np
from jax import export

from jaxgmm.replication import program
from jaxgmm.tracing.compilation import with_known_options

_compiling = threading.Lock()


@dataclass(frozen=True)
class Parcel:
    """A lowered batch program with its arrays. Parcels with the same code compile once."""

    digest: str
    code: bytes = field(compare=False, repr=False)
    arrays: list[np.ndarray] = field(compare=False, repr=False)
    shape: program.Shape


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


def run(parcel: Parcel, first: int, count: int) -> tuple[np.ndarray, float]:
    """Replications `first` to `first + count`, and the seconds that they took."""
    with jax.enable_x64(True):
        with _compiling:
            batch = _compile(parcel)
        began, arrays = perf_counter(), jax.device_put(parcel.arrays)
        results = program.in_calls(lambda *part: batch(*part, *arrays), parcel.shape, first, count)
    return results, perf_counter() - began


@lru_cache(maxsize=4)
def _compile(parcel: Parcel) -> Any:
    call = jax.jit(export.deserialize(bytearray(parcel.code)).call)
    lowered = call.lower(np.int64(0), np.int64(0), *parcel.arrays)
    return with_known_options(lowered.compile, one_core=True)


def call(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function of this module where JAX can run.

    JAX deadlocks in a forked process, which is what `ProcessPoolExecutor` makes by default on
    Linux before Python 3.14. Such a worker hands its tasks to a fresh interpreter.
    """
    forked = getattr(multiprocessing.context, "ForkProcess", ())
    if not isinstance(multiprocessing.current_process(), forked):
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
