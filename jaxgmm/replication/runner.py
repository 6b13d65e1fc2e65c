"""The one runner behind `fit_many`, `bootstrap` and `monte_carlo`."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from jaxgmm.replication.black_boxes import InPython, OneByOne
from jaxgmm.replication.checkpoint import Checkpoint
from jaxgmm.replication.local import Local
from jaxgmm.replication.program import Job
from jaxgmm.replication.progress import Progress


def run(
    job: Job | InPython,
    count: int,
    *,
    stacked: Sequence[Any] = (),
    batch_size: int | None = None,
    executor: Any = None,
    checkpoint: Checkpoint | None = None,
) -> np.ndarray:
    """Replications 0 to `count` of a job, shape (count, results).

    Replication i receives entry i of each `stacked` array, which only a local run takes.
    """
    results, done = np.empty((count, job.n_results)), np.zeros(count, bool)
    if checkpoint is not None:
        for index, rows in checkpoint.load(job.n_results):
            wanted = index < count
            results[index[wanted]], done[index[wanted]] = rows[wanted], True
    if done.all():
        return results

    with ExitStack() as cleanup:
        workers = cleanup.enter_context(
            closing(_workers(job, stacked, count, batch_size, executor))
        )
        progress = cleanup.enter_context(closing(Progress(count, int(done.sum()))))
        if checkpoint is not None:
            cleanup.callback(checkpoint.flush)
        schedule = _Schedule(done, workers.shape.width, workers.seconds_per_batch)
        pending: dict[Future[Any], int] = {}
        cleanup.callback(lambda: [future.cancel() for future in pending])

        while schedule.left or pending:
            # Two batches a lane, so that none waits for its next.
            lanes = workers.lanes
            while schedule.left and len(pending) < 2 * lanes:
                first, size = schedule.take(lanes)
                pending[workers.submit(first, size)] = first
            for future in wait(pending, timeout=1, return_when=FIRST_COMPLETED).done:
                first, (rows, seconds) = pending.pop(future), future.result()
                results[first : first + len(rows)] = rows
                schedule.learn(len(rows), seconds)
                progress.advance(len(rows))
                if checkpoint is not None:
                    checkpoint.add(first, rows)
    return results


def _workers(
    job: Job | InPython, stacked: Sequence[Any], count: int, batch_size: int | None, executor: Any
) -> Any:
    if isinstance(job, InPython):
        return OneByOne(job, batch_size, executor)
    if executor is None:
        return Local(job, stacked, count, batch_size)
    from jaxgmm.replication.remote import Remote

    return Remote(executor, job, count, batch_size)


class _Schedule:
    """Cuts the work left into batches that take about a given time."""

    def __init__(self, done: np.ndarray, width: int, seconds: float) -> None:
        edges = np.flatnonzero(np.diff(~done, prepend=False, append=False))
        self._ranges = deque(map(tuple, edges.reshape(-1, 2).tolist()))
        self._width, self._seconds, self._size = width, seconds, 1.0
        self.left = int((~done).sum())

    def learn(self, size: int, seconds: float) -> None:
        # One quick batch says little about the rest, so the size grows by steps.
        self._size = min(size * self._seconds / max(seconds, 1e-6), max(64.0 * size, self._size))

    def take(self, lanes: int) -> tuple[int, int]:
        """The next batch. They shrink near the end, so that the lanes finish together."""
        size = min(self._size, max(self.left / (2 * lanes), self._size / 64))
        first, last = self._ranges.popleft()
        size = min(max(int(size) // self._width, 1) * self._width, last - first)
        if first + size < last:
            self._ranges.appendleft((first + size, last))
        self.left -= size
        return first, size
