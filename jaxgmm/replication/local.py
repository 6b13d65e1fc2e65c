"""Batches on this machine: a thread for every core, or for every device."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from time import perf_counter
from typing import Any

import jax
import numpy as np

from jaxgmm.engine.compilation import cores
from jaxgmm.replication import program
from jaxgmm.replication.program import Job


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
        self._stacked = stacked
        copies = [jax.device_put(job, device) for device in devices]
        self._free: SimpleQueue[Job] = SimpleQueue()
        for lane in range(self.lanes):
            self._free.put(copies[lane % len(copies)])
        self._threads = ThreadPoolExecutor(self.lanes, thread_name_prefix="jaxgmm")
        # An empty batch compiles the program once, before the threads would each do so.
        empty = [program.window(array, 0, self.shape.capacity) for array in stacked]
        program.compiled_batch()(self.shape, copies[0], np.int64(0), np.int64(0), empty)

    def submit(self, first: int, count: int) -> Future[tuple[np.ndarray, float]]:
        return self._threads.submit(self._run, first, count)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _run(self, first: int, count: int) -> tuple[np.ndarray, float]:
        job, began = self._free.get(), perf_counter()
        stacked = [None if array is None else array[first:] for array in self._stacked]
        try:
            with jax.enable_x64(True):  # the setting may be local to the caller's thread
                call = partial(program.compiled_batch(), self.shape, job)
                results = program.in_calls(call, self.shape, first, count, stacked)
        finally:
            self._free.put(job)
        return results, perf_counter() - began
