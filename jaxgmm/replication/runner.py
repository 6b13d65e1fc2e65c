"""The one runner behind `fit_many`, `bootstrap` and `monte_carlo`."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from math import ceil
from typing import Any, Protocol

import numpy as np

from jaxgmm.errors import OptionError
from jaxgmm.replication import memory, short_runs
from jaxgmm.replication.black_boxes import InPython, OneByOne
from jaxgmm.replication.checkpoint import Checkpoint
from jaxgmm.replication.executors import Remote
from jaxgmm.replication.local import Local
from jaxgmm.replication.memory import NoRoomError
from jaxgmm.replication.monitor import Progress
from jaxgmm.replication.program import Finished, Shape, power_of_two
from jaxgmm.tracing.compilation import present_platform

# Up to this width, a CPU's last slow fits cost less than compiling a narrow program for them.
_NARROW = 16


class Workers(Protocol):
    """Where batches run."""

    platform: str
    seconds_per_batch: float

    @property
    def slots(self) -> float:
        """How many batches run at a time."""

    def prepare(self, shape: Shape, budgeted: bool) -> None:
        """Be ready for batches of this shape, which if `budgeted` must keep to `memory.BUDGET`."""

    def use_fewer(self) -> bool:
        """Run fewer batches at a time if that would free memory, and say so."""

    def submit(self, index: np.ndarray, leave: int) -> Future[Finished]:
        """Start these replications, given in rising order. So many may be left unfinished."""

    def close(self) -> None: ...


def run(
    job: Any,
    count: int,
    *,
    stacked: Sequence[Any] = (),
    batch_size: int | None = None,
    executor: Any = None,
    checkpoint: Checkpoint | None = None,
    work: float | None = None,
) -> np.ndarray:
    """Replications 0 to `count` of a `Job` or an `InPython`, shape (count, results).

    Replication i receives entry i of each `stacked` array, which only a local run takes. Given
    its `work`, from `short_runs.work_of`, a short run is spared optimised code.
    """
    if isinstance(job, InPython) and batch_size not in (None, 1):
        raise OptionError(
            "batch_size runs compiled fits side by side, and a black box runs one at a time. "
            "Leave it out, and pass executor= to use more cores."
        )
    memory.check_count(count, "replications", job.n_results)
    results, done = np.empty((count, job.n_results)), np.zeros(count, bool)
    if checkpoint is not None:
        for index, rows in checkpoint.load(job.n_results):
            wanted = index < count
            results[index[wanted]], done[index[wanted]] = rows[wanted], True
    if done.all():
        return results

    short = None
    if work and executor is None and batch_size in (None, 1) and present_platform() == "cpu":
        short = short_runs.as_short(job, count * work)
    with ExitStack() as cleanup:
        workers = cleanup.enter_context(closing(_workers(job, stacked, executor, short)))
        progress = cleanup.enter_context(closing(Progress(count, int(done.sum()))))
        if checkpoint is not None:
            cleanup.callback(checkpoint.flush)

        def keep(batch: Finished) -> None:
            results[batch.index], done[batch.index] = batch.results, True
            progress.advance(len(batch.index))
            if checkpoint is not None:
                checkpoint.add(batch.index, batch.results)

        if short is not None and batch_size is None:
            for batch in short_runs.in_numpy(short, np.flatnonzero(~done)):
                keep(batch)
        width = batch_size or memory.first_width(job, stacked, count, workers.platform)
        width = min(width, power_of_two(count))
        while len(left := np.flatnonzero(~done)):
            shape = Shape.of(job, stacked, count, width)
            # What a wide sweep leaves are its slowest fits, and the next sweep runs them together.
            # When too few are left to fill the lanes, a CPU is faster on one at a time.
            narrows = workers.platform == "cpu" and width > _NARROW
            fills = width * workers.slots
            try:
                workers.prepare(shape, budgeted=batch_size is None and width > 1)
                _sweep(workers, shape, left, narrows or len(left) > fills, keep)
            except NoRoomError as shortage:
                if width > 1 or not workers.use_fewer():
                    width = shortage.narrower(width)
            else:
                width = 1 if narrows and (~done).sum() <= fills else width
    return results


def _sweep(
    workers: Workers,
    shape: Shape,
    index: np.ndarray,
    may_leave: bool,
    keep: Callable[[Finished], None],
) -> None:
    """Start each replication once. If memory runs out, the batches under way still finish."""
    schedule: InTime | InFullCalls = InTime(index, workers.seconds_per_batch)
    if shape.width > 1:
        schedule = InFullCalls(index, shape, ceil(workers.slots), may_leave)
    pending: set[Future[Finished]] = set()
    shortage = None
    try:
        while pending or (schedule.left and not shortage):
            # Two batches a slot, so that none waits for its next.
            slots = workers.slots
            while schedule.left and not shortage and len(pending) < 2 * slots:
                pending.add(workers.submit(*schedule.take(slots)))
            ready, pending = wait(pending, timeout=1, return_when=FIRST_COMPLETED)
            for future in ready:
                try:
                    batch = future.result()
                except NoRoomError as error:
                    shortage = error
                else:
                    keep(batch)
                    schedule.learn(batch)
    finally:
        for future in pending:
            future.cancel()
    if shortage:
        raise shortage


def _workers(job: Any, stacked: Sequence[Any], executor: Any, short: Any) -> Workers:
    if isinstance(job, InPython):
        return OneByOne(job, executor)
    if executor is not None:
        return Remote(executor, job)
    return Local(short or job, stacked, quick=short is not None)


# Cutting the replications that are left into batches.

# A wide call ends when no more than one lane in so many is still at work.
_STRAGGLERS = 8


class _Schedule:
    def __init__(self, index: np.ndarray) -> None:
        self._index = index

    @property
    def left(self) -> int:
        return len(self._index)

    def learn(self, batch: Finished) -> None:
        """Take note of a batch that has ended."""

    def _next(self, size: int) -> np.ndarray:
        batch, self._index = self._index[:size], self._index[size:]
        return batch


class InTime(_Schedule):
    """Batches that take about a given time, for fits that run one at a time."""

    def __init__(self, index: np.ndarray, seconds: float) -> None:
        super().__init__(index)
        self._seconds, self._size = seconds, 1.0

    def learn(self, batch: Finished) -> None:
        # One quick batch says little about the rest, so the size grows by steps.
        size = len(batch.index)
        in_time = size * self._seconds / max(batch.seconds, 1e-6)
        self._size = min(in_time, max(64.0 * size, self._size))

    def take(self, slots: float) -> tuple[np.ndarray, int]:
        """The next batch. They shrink near the end, so that the slots finish together."""
        size = min(self._size, max(self.left / (2 * slots), self._size / 64))
        return self._next(max(int(size), 1)), 0


class InFullCalls(_Schedule):
    """One call a batch, for fits side by side.

    No clock has a say: a fit that is left over may end in another program, with other rounding.
    """

    def __init__(self, index: np.ndarray, shape: Shape, slots: int, may_leave: bool) -> None:
        super().__init__(index)
        calls = slots * ceil(len(index) / (slots * shape.capacity))
        self._size = max(ceil(len(index) / calls), shape.width)
        self._leave = ceil(shape.width / _STRAGGLERS) if may_leave else 0

    def take(self, slots: float) -> tuple[np.ndarray, int]:
        """The next batch, and how many of it may be left unfinished."""
        batch = self._next(self._size)
        return batch, min(self._leave, len(batch) // 2)
