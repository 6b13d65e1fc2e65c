"""What every way of passing over the data provides."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from jaxgmm.engine.backend import Array
from jaxgmm.engine.blocks import At
from jaxgmm.engine.passes.memory import Memory

if TYPE_CHECKING:
    from jaxgmm.engine.sample import Sample

T = TypeVar("T")
Args = tuple[Any, ...]


class Passes(Protocol):
    """See `Sample`, whose methods call these."""

    @property
    def memory(self) -> Memory | None:
        """Where results are kept, in the stepwise form."""

    def fold(
        self, sample: "Sample", add: Callable[..., T], total: T, at: At | None, args: Args
    ) -> T:
        """Go through the blocks in order."""

    def sum(self, sample: "Sample", term: Any, shape: Any, at: At | None, args: Args) -> Array:
        """Add up a term of each block. The blocks may run side by side."""

    def moment_sums(self, sample: "Sample", at: At) -> Array:
        """The sum of the moments and of their slopes, shape (layers, l)."""


class _Tally(threading.local):
    passes = 0  # for ḡ that this thread has asked for


tally = _Tally()
