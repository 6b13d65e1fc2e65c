"""Stepwise passes for a linear model: NumPy alone, on blocks that stay in cache.

The blocks go in turn. BLAS shares the cores already, and threads around it were slower.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jaxgmm.engine.backend import Array
from jaxgmm.engine.blocks import At, Block, RowSlice
from jaxgmm.engine.passes.interface import Args, T
from jaxgmm.engine.passes.memory import Memory

if TYPE_CHECKING:
    from jaxgmm.engine.sample import Sample

# The numbers in a block's widest array: 1 MB.
_IN_CACHE = 2**17
# A product over fewer rows than this runs slowly, so the cache yields to it, up to 32 MB.
_FEWEST_ROWS, _MOST_NUMBERS = 512, 2**22


class Linear:
    """Holds only sums: the residuals cost less to compute again than to store."""

    def __init__(self) -> None:
        self.memory = Memory()

    def fold(
        self, sample: "Sample", add: Callable[..., T], total: T, at: At | None, args: Args
    ) -> T:
        size, count = _cut(sample, sample.n_moments * (at.layers if at else 1))
        for index in range(count):
            total = add(total, _block(sample, index * size, size, at), *args)
        return total

    def sum(self, sample: "Sample", term: Any, shape: Any, at: At | None, args: Args) -> Array:
        width = sample.n_moments * (at.layers if at else 1)
        return _add_up(sample, lambda block: term(block, *args), at, width)

    def moment_sums(self, sample: "Sample", at: At) -> Array:
        assert sample.moments.linear is not None
        sums = self.memory.recall(at.params.tobytes())
        if sums is None or at.layers > 1:
            width = max(sample.moments.linear.n_errors * at.layers, sample.columns[0].shape[1])
            sums = _add_up(sample, Block.moment_sums, at, width)
            self.memory.keep(at.params.tobytes(), sums[:1], sums.nbytes)
        return sums


def _cut(sample: "Sample", width: int) -> tuple[int, int]:
    """The size and the number of blocks, if a row takes `width` numbers."""
    assert sample.moments.linear is not None
    width = max(width, sample.moments.linear.width)
    size = max(_IN_CACHE // width, min(_FEWEST_ROWS, _MOST_NUMBERS // width), 1)
    return size, -(-sample.n_rows // size)


def _add_up(sample: "Sample", term: Callable[[Block], Array], at: At | None, width: int) -> Array:
    size, count = _cut(sample, width)
    return sum(term(_block(sample, index * size, size, at)) for index in range(count))


def _block(sample: "Sample", first: int, size: int, at: At | None) -> Block:
    def part(array: Any) -> Any:
        return None if array is None else array[first : first + size]

    linear, matrix = sample.moments.linear, part(sample.columns[0]).T
    assert linear is not None
    rows = RowSlice(
        first, (), part(sample.weights), part(sample.counts), tuple(map(part, sample.clusters))
    )
    block = Block.of(rows, None, linear.common_instruments(matrix), None)
    return block if at is None else block.with_errors(linear.errors(matrix, at.params, at.moved))
