"""A linear moment function, and its eager passes: NumPy alone, on blocks that stay in cache.

The blocks go in turn. BLAS shares the cores already, and threads around it were slower.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

import jax
import numpy as np

from jaxgmm.engine.backend import Array
from jaxgmm.engine.blocks import At, Block, Memory, RowSlice
from jaxgmm.engine.moments.linear_rows import LinearRows
from jaxgmm.engine.moments.stacked_rows import StackedRows
from jaxgmm.engine.moments.traced import Moments
from jaxgmm.engine.sample import Args, MomentFunction, Passes, Sample, T
from jaxgmm.tracing.capture import trace
from jaxgmm.tracing.graph import static
from jaxgmm.tracing.plan import Plan

# The numbers in a block's widest array: 1 MB.
_IN_CACHE = 2**17
# A product over fewer rows than this runs slowly, so the cache yields to it, up to 32 MB.
_FEWEST_ROWS, _MOST_NUMBERS = 512, 2**22


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LinearFunction(MomentFunction):
    """Its sample has one matrix for its columns. It is traced only if compiled code asks."""

    plan: Plan = static()
    linear: LinearRows | StackedRows = static()
    n_columns: int = static()

    @classmethod
    def of(cls, linear: LinearRows | StackedRows, n_columns: int) -> "LinearFunction":
        sizes, k = linear.factor_sizes, linear.n_params
        width = max(prod(sizes), n_columns) * (k + 1)
        return cls(Plan(sizes, k, width, affine=True), linear, n_columns)

    def passes(self, sample: Sample) -> Passes:
        return _Passes(self.linear)

    @property
    def traced(self) -> Moments:
        return _traced(self.linear, self.n_columns)


@lru_cache(maxsize=64)
def _traced(linear: LinearRows | StackedRows, n_columns: int) -> Moments:
    return Moments.of(trace(linear.factors, np.zeros(n_columns), np.zeros(linear.n_params)), False)


class _Passes:
    """Holds only sums: the residuals cost less to compute again than to store."""

    def __init__(self, linear: LinearRows | StackedRows) -> None:
        self._linear, self.memory = linear, Memory()

    def fold(self, sample: Sample, add: Callable[..., T], total: T, at: At | None, args: Args) -> T:
        size, count = _cut(sample, sample.n_moments * (at.layers if at else 1))
        for index in range(count):
            total = add(total, _block(sample, index * size, size, at), *args)
        return total

    def sum(self, sample: Sample, term: Any, shape: Any, at: At | None, args: Args) -> Array:
        width = sample.n_moments * (at.layers if at else 1)
        return _add_up(sample, lambda block: term(block, *args), at, width)

    def moment_sums(self, sample: Sample, at: At) -> Array:
        sums = self.memory.recall(at.params.tobytes())
        if sums is None or at.layers > 1:
            width = max(self._linear.n_errors * at.layers, sample.columns[0].shape[1])
            sums = _add_up(sample, Block.moment_sums, at, width)
            self.memory.keep(at.params.tobytes(), sums[:1], sums.nbytes)
        return sums


def _cut(sample: Sample, width: int) -> tuple[int, int]:
    """The size and the number of blocks, if a row takes `width` numbers."""
    assert sample.moments.linear is not None
    width = max(width, sample.moments.linear.width)
    size = max(_IN_CACHE // width, min(_FEWEST_ROWS, _MOST_NUMBERS // width), 1)
    return size, -(-sample.n_rows // size)


def _add_up(sample: Sample, term: Callable[[Block], Array], at: At | None, width: int) -> Array:
    size, count = _cut(sample, width)
    return sum(term(_block(sample, index * size, size, at)) for index in range(count))


def _block(sample: Sample, first: int, size: int, at: At | None) -> Block:
    def part(array: Any) -> Any:
        return None if array is None else array[first : first + size]

    linear, matrix = sample.moments.linear, part(sample.columns[0]).T
    assert linear is not None
    rows = RowSlice(
        first, (), part(sample.weights), part(sample.counts), tuple(map(part, sample.clusters))
    )
    block = Block.of(rows, None, linear.common_instruments(matrix), None)
    return block if at is None else block.with_errors(linear.errors(matrix, at.params, at.moved))
