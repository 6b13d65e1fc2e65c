"""Blocks of rows on every core."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxgmm.engine.backend import eager
from jaxgmm.tracing.compilation import chosen_device, cores

T = TypeVar("T")

# The blocks for each core that may be queued or done and not yet taken. This bounds the memory.
_AHEAD = 4


def side_by_side(
    run: Callable[[int], T], count: int, threads: bool = True, compiled_already: bool = False
) -> Iterator[T]:
    """`run(index)` for each block. Results come in order, so a sum always has the same digits."""
    left = range(not compiled_already, count)
    if not compiled_already:
        yield run(0)  # which compiles its kernel once, before the threads would each do so
    if not threads or len(left) <= 1 or cores() == 1:
        yield from map(run, left)
        return

    device = chosen_device()

    def in_thread(index: int) -> T:
        with jax.enable_x64(True), jax.default_device(device), eager():  # all belong to a thread
            return run(index)

    pool = ThreadPoolExecutor(cores(), thread_name_prefix="jaxgmm")
    try:
        ahead: deque[Future[T]] = deque()
        for index in left:
            ahead.append(pool.submit(in_thread, index))
            if len(ahead) > _AHEAD * cores():
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C waits only for the blocks under way
