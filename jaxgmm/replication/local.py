"""Batches on this machine: a thread for every core, or for every device."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

import jax
import numpy as np

from jaxgmm.data.memory import aligned_empty
from jaxgmm.replication import memory, program
from jaxgmm.replication.program import Finished, Job, Shape
from jaxgmm.tracing import flags
from jaxgmm.tracing.compilation import chosen_device, cores


class Local:
    """Runs batches in threads. JAX releases Python's lock while a program runs."""

    seconds_per_batch = 0.1  # short, since Ctrl-C waits for the batches under way

    def __init__(self, job: Job, stacked: Sequence[Any], quick: bool) -> None:
        """`quick` is as in `program.compile_for`."""
        self._job, self._stacked = job, jax.tree.map(np.asarray, list(stacked))
        self._quick = quick
        self._devices = jax.local_devices() if chosen_device() is None else [chosen_device()]
        self.platform = self._devices[0].platform
        self.slots = max(len(self._devices), cores() if self.platform == "cpu" else 1)
        self._threads = ThreadPoolExecutor(self.slots, thread_name_prefix="jaxgmm")
        self._free: SimpleQueue[_Slot] = SimpleQueue()

    @flags.for_own_code()
    def prepare(self, shape: Shape, budgeted: bool) -> None:
        """Compile for each device, and see that the calls have room."""
        self._free, placed = SimpleQueue(), []
        for device in self._devices[: self.slots]:
            with memory.watched(memory.size_of(self._job), device):
                job = jax.device_put(self._job, device)
                compiled = program.compile_for(device, job, shape, self._stacked, self._quick)
            needed, free = memory.needs(compiled, job), memory.free_on(device)
            memory.check(needed, free, budgeted)
            if self.platform == "cpu":  # whose threads share one memory
                self.slots = int(min(self.slots, free / needed))
            placed.append((compiled, job, device, needed))
        for number in range(self.slots):
            self._free.put(_Slot(*placed[number % len(placed)], shape, self._stacked))

    def use_fewer(self) -> bool:
        """Halve the calls that share one memory, if there are several."""
        if several := self.platform == "cpu" and self.slots > 1:
            self.slots //= 2
        return several

    def submit(self, index: np.ndarray, leave: int) -> Future[Finished]:
        return self._threads.submit(self._run, index, leave)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _run(self, index: np.ndarray, leave: int) -> Finished:
        slot = self._free.get()
        try:
            with jax.enable_x64(True), flags.for_own_code():  # both belong to a thread
                return slot.run(index, leave)
        finally:
            self._free.put(slot)


class _Slot:
    """The program on one device, for one thread at a time.

    Stacked data pass through buffers that it keeps: fresh memory for every call would cost a small
    fit a fifth of its time.
    """

    def __init__(
        self, compiled: Any, job: Job, device: Any, needed: int, shape: Shape, stacked: list[Any]
    ) -> None:
        self._compiled, self._job, self._shape, self._stacked = compiled, job, shape, stacked
        self._needs = needed, device
        with memory.watched(*self._needs):
            self._buffers = jax.tree.map(
                lambda a: aligned_empty((shape.capacity, *a.shape[1:]), a.dtype), stacked
            )

    def run(self, index: np.ndarray, leave: int) -> Finished:
        with memory.watched(*self._needs):
            return program.in_calls(self._call, self._shape, index, leave)

    def _call(self, index: np.ndarray, count: np.int32, leave: np.int32) -> Any:
        first, last = index[0], index[count - 1]
        rows = slice(first, last + 1) if last - first < count else index[:count]
        for buffer, array in zip(self._buffers, self._stacked, strict=True):
            if array is not None:
                buffer[:count] = array[rows]
        return self._compiled(self._job, index, count, leave, self._buffers)
