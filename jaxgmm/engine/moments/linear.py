"""A linear moment function, and its eager passes: NumPy alone, on blocks that stay in cache.

The blocks go in turn. BLAS shares the cores already, and threads around it were slower.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, reduce
from math import prod

import jax
import numpy as np

from jaxgmm.engine.backend import Array
from jaxgmm.engine.blocks import At, Block, Memory, RowSlice
from jaxgmm.engine.moments.linear_rows import Linear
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
    linear: Linear = static()
    n_columns: int = static()

    @classmethod
    def of(cls, linear: Linear, n_columns: int) -> "LinearFunction":
        sizes, k = linear.factor_sizes, linear.n_params
        width = max(prod(sizes), linear.width, n_columns) * (k + 1)
        return cls(Plan(sizes, k, width, affine=True), linear, n_columns)

    def passes(self, sample: Sample) -> Passes:
        return _Passes(self.linear)

    @property
    def traced(self) -> Moments:
        return _traced(self.linear, self.n_columns)


@lru_cache(maxsize=64)
def _traced(linear: Linear, n_columns: int) -> Moments:
    return Moments.of(trace(linear.factors, np.zeros(n_columns), np.zeros(linear.n_params)), False)


class _Passes(Passes):
    """Holds only sums: the residuals cost less to compute again than to store."""

    def __init__(self, linear: Linear) -> None:
        self._linear, self.memory = linear, Memory()

    def fold(self, sample: Sample, add: Callable[..., T], total: T, at: At | None, args: Args) -> T:
        for block in self._blocks(sample, at, sample.n_moments * (at.depth if at else 1)):
            total = add(total, block, *args)
        return total

    def moment_sums(self, sample: Sample, at: At) -> Array:
        sums: Array = self.memory.recall(at.params.tobytes())
        if sums is None or at.depth > 1:
            width = max(self._linear.n_errors * at.depth, sample.columns[0].shape[1])
            sums = reduce(np.add, map(Block.moment_sums, self._blocks(sample, at, width)))
            self.memory.keep(at.params.tobytes(), sums[:1], sums.nbytes)
        return sums

    def _blocks(self, sample: Sample, at: At | None, width: int) -> Iterator[Block]:
        """The blocks in turn, if a row takes `width` numbers."""
        linear, size = self._linear, _block_rows(max(width, self._linear.width))
        for first in range(0, sample.n_rows, size):
            part = slice(first, first + size)
            weights, counts = (x if x is None else x[part] for x in (sample.weights, sample.counts))
            rows = RowSlice(first, (), weights, counts, tuple(x[part] for x in sample.clusters))
            matrix = sample.columns[0][part].T
            block = Block.of(rows, None, linear.common_instruments(matrix), None)
            yield block.with_errors(at and linear.errors(matrix, at.params, at.moved))


def _block_rows(width: int) -> int:
    return max(_IN_CACHE // width, min(_FEWEST_ROWS, _MOST_NUMBERS // width), 1)
