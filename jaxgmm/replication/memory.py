"""How wide a batch may be: what its program needs of a device's memory, and what is free."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from math import inf
from typing import Any

import jax

from jaxgmm.data import memory
from jaxgmm.data.memory import in_words
from jaxgmm.errors import OptionError
from jaxgmm.replication.program import Job, flow_of, power_of_two

# What the fits that run side by side may take together, unless the user chose how many.
BUDGET = 2 * 10**9
_WIDEST = 4096
_USABLE = 0.9  # of an accelerator's free memory, which may lie in pieces


class NoRoomError(Exception):
    """A batch needs more bytes than it may take, or did not get them. The runner catches it."""

    def __init__(self, needed: float, room: float) -> None:
        super().__init__(needed, room)
        self.needed, self.room = needed, room

    def narrower(self, width: int) -> int:
        """The next width to try: half as many fits, or half again until they should have room."""
        if width == 1:
            had = "ran out of it with" if self.needed <= self.room else "has"
            raise OptionError(
                f"One fit alone needs {in_words(self.needed)} of memory, and the device {had} "
                f"{in_words(self.room)} free. Build smaller arrays in g and simulate, use fewer "
                "rows, or free some memory."
            ) from self.__cause__
        return _rounded_down(min(width // 2, int(width * min(self.room / self.needed, 1))))


def first_width(job: Job, stacked: Sequence[Any], count: int, platform: str) -> int:
    """The width to try first. A CPU core runs one fit at a time, which then stays in cache.

    An accelerator takes no more than there is room for the largest array of each. That only spares
    the compiler a hopeless program: `check` has the last word.
    """
    if platform == "cpu":
        return 1
    flow = flow_of(job, stacked)
    largest = max(8 * kind.size for value, kind in enumerate(flow.types) if flow.is_own(value))
    return min(_rounded_down(BUDGET // largest), _WIDEST, power_of_two(count))


def needs(compiled: Any, shared: Any) -> int:
    """The bytes of one call, by XLA's own account, beside the arrays that all calls share."""
    analysis = _analysis(compiled)
    arguments = max(analysis.argument_size_in_bytes - size_of(shared), 0)
    return int(arguments + analysis.temp_size_in_bytes + analysis.output_size_in_bytes)


@lru_cache(maxsize=16)  # it takes as long as some hundreds of fits
def _analysis(compiled: Any) -> Any:
    return compiled.memory_analysis()


def size_of(arrays: Any) -> int:
    """The bytes of a pytree."""
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(arrays))


def check(needed: int, free: float, budgeted: bool) -> None:
    """Refuse a program that is too large for what is free, or if `budgeted` for the budget."""
    if needed > (room := min(free, BUDGET) if budgeted else free):
        raise NoRoomError(needed, room)


def check_count(count: int, what: str, n_results: int) -> None:
    """Refuse more replications than there is room for. Their summaries copy the results once."""
    needed = 16 * count * (n_results + 1)
    if needed > (free := memory.room_for(needed)):
        raise OptionError(
            f"The results of {count:,} {what} need {in_words(needed)} of memory, and "
            f"{in_words(free)} is free. Ask for fewer."
        )


@contextmanager
def watched(needed: int, device: Any) -> Iterator[None]:
    """Turn a failed allocation into `NoRoomError`."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, MemoryError, ValueError) as error:
        said = re.search("RESOURCE_EXHAUSTED|Out of memory", str(error))
        if not (said or isinstance(error, MemoryError)):
            raise
        raise NoRoomError(max(needed, 1), free_on(device)) from error


def free_on(device: Any) -> float:
    """The bytes that a device has left, or infinity if it does not say."""
    if device.platform == "cpu":
        return memory.free()
    stats = device.memory_stats() or {}
    return float(_USABLE * (stats.get("bytes_limit", inf) - stats.get("bytes_in_use", 0)))


def _rounded_down(width: int) -> int:
    return power_of_two(width + 1) // 2 or 1
