"""Batches on this machine: a thread for every core, or for every device."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from time import perf_counter
from typing import Any

import jax
import numpy as np

from jaxgmm.data.copies import aligned_empty
from jaxgmm.replication import program
from jaxgmm.replication.program import Job
from jaxgmm.tracing.compilation import cores


class Local:
    """Runs batches in threads. JAX releases Python's lock while a program runs."""

    seconds_per_batch = 0.1  # short, since Ctrl-C waits for the batches under way

    def __init__(
        self, job: Job, stacked: Sequence[Any], count: int, batch_size: int | None
    ) -> None:
        devices = jax.local_devices()
        platform = devices[0].platform
        self.shape = program.choose_shape(job, stacked, count, batch_size, platform)
        self.lanes = max(len(devices), cores() if platform == "cpu" else 1)
        jobs = [jax.device_put(job, device) for device in devices]
        lanes = [_Lane(jobs[i % len(jobs)], self.shape, stacked) for i in range(self.lanes)]
        # An empty batch compiles the program once, before the threads would each do so.
        lanes[0](np.int64(0), np.int64(0)).block_until_ready()
        self._free: SimpleQueue[_Lane] = SimpleQueue()
        for lane in lanes:
            self._free.put(lane)
        self._threads = ThreadPoolExecutor(self.lanes, thread_name_prefix="jaxgmm")

    def submit(self, first: int, count: int) -> Future[tuple[np.ndarray, float]]:
        return self._threads.submit(self._run, first, count)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _run(self, first: int, count: int) -> tuple[np.ndarray, float]:
        lane, began = self._free.get(), perf_counter()
        try:
            with jax.enable_x64(True):  # the setting may be local to the caller's thread
                results = program.in_calls(lane, self.shape, first, count)
        finally:
            self._free.put(lane)
        return results, perf_counter() - began


class _Lane:
    """The program on one device, for one thread at a time.

    Stacked data pass through buffers that it keeps: fresh memory for every call would cost a small
    fit a fifth of its time.
    """

    def __init__(self, job: Job, shape: program.Shape, stacked: Sequence[Any]) -> None:
        self._job, self._shape, self._stacked = job, shape, stacked
        self._buffers = jax.tree.map(
            lambda array: aligned_empty((shape.capacity, *array.shape[1:]), array.dtype), stacked
        )

    def __call__(self, first: np.int64, count: np.int64) -> jax.Array:
        for buffer, array in zip(self._buffers, self._stacked, strict=True):
            if array is not None:
                buffer[:count] = array[first : first + count]
        return program.compiled_batch(self._job.brief)(
            self._shape, self._job, first, count, self._buffers
        )
