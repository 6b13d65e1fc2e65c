"""A moment function on its data: the mean moment, its Jacobian and the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np

from jaxgmm.engine import blocks, passes
from jaxgmm.engine.backend import Array, kernel, xp
from jaxgmm.engine.blocks import At, Block, RowSlice
from jaxgmm.engine.derivatives import value_and_jacobian
from jaxgmm.engine.moments import Approximation, Moments
from jaxgmm.engine.passes.interface import tally
from jaxgmm.tracing.compilation import CallbackError
from jaxgmm.tracing.graph import static

T = TypeVar("T")

# The numbers that one block of rows may take while its Jacobian is computed: 32 MB.
BLOCK_BUDGET = 2**22


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sample:
    """Everything that the estimator knows about the data.

    Row i's moments are `weights[i] * g(w_i, b) - shift`, and it stands `counts[i]` times in the
    sample: a count enters Ω once, and a weight twice. HAC reads `order` in place of the counts.
    If g takes means over the rows, each row's moments also hold its influence through those.
    """

    moments: Moments
    columns: tuple[Array, ...]  # those that g reads, observations first
    weights: Array | None = None  # (rows,)
    counts: Array | None = None  # (rows,)
    shift: Array | None = None  # (l,): the bootstrap's recentring
    order: Array | None = None  # the rows of a resample in time order; `n_rows` stands for a gap
    dates: Array | None = None  # (rows,): each row's place in a series with gaps
    n_dates: int = static(0)  # the length of that series
    reach: int | None = static()  # the longest lag in it that stays within a unit, if dates say
    clusters: tuple[Array, ...] = ()  # codes (rows,): one way, or two ways and their cells
    cluster_slots: tuple[int, ...] = static(())  # an upper bound on each of those codes
    known_cov: Array | None = None  # (l, l): Ω, when it is given and not estimated
    bandwidth: Array | None = None  # an automatic HAC bandwidth, once picked
    only_block: Block | None = None  # set by `prepare`

    @property
    def n_moments(self) -> int:
        return self.moments.plan.n_moments

    @property
    def n_rows(self) -> int:
        """The number of rows of moments."""
        return self.moments.plan.rows_from(len(self.columns[0]))

    @property
    def n_obs(self) -> Array:
        """The divisor n."""
        return float(self.n_rows) if self.counts is None else self.counts.sum()

    @property
    def quick(self) -> bool:
        """Whether a pass over the data is sure to take well under a millisecond or so."""
        plan = self.moments.plan
        work = self.n_rows * plan.row_width + self.n_moments**3 + plan.source.largest_value
        return not plan.may_be_slow and work < BLOCK_BUDGET // 8

    @property
    def large(self) -> bool:
        """Whether a Jacobian of all the rows at once would pass the memory budget."""
        return self.n_rows * self.moments.plan.row_width > BLOCK_BUDGET

    @property
    def block_rows(self) -> int:
        plan = self.moments.plan
        if plan.whole_sample or not self.large:
            return self.n_rows
        return max(BLOCK_BUDGET // plan.row_width, 1)

    def approximated(self, approximation: Approximation | None) -> "Sample":
        """The sample with its slopes taken in this way."""
        moments = self.moments.approximated(approximation)
        return self if moments is self.moments else replace(self, moments=moments)

    def prepare(self) -> "Sample":
        """Do once what every pass would repeat. Call it last: it reads the weights and counts."""
        if xp.eager or self.block_rows < self.n_rows:
            return self
        return replace(self, only_block=blocks.prepare(self.moments, self.uncut()))

    def uncut(self) -> RowSlice:
        """All the rows as one block."""
        return RowSlice(0, self.columns, self.weights, self.counts, self.clusters)

    def cut(self, index: Array, size: int) -> RowSlice:
        """Block `index` of `size` rows. The last reaches back, and does not count the overlap."""
        first = xp.minimum(index * size, self.n_rows - size)
        rows = jax.tree.map(lambda x: xp.window(x, first, size), self.uncut()._replace(first=None))
        new = xp.where(xp.arange(size) < index * size - first, 0.0, 1.0)
        return rows._replace(first=first, counts=blocks.times(new, rows.counts))

    # The passes over the data. Their functions must be those of a module, and take every array as
    # an argument, because the stepwise form compiles them for a large sample.

    def fold(self, add: Callable[..., T], total: T, at: At | None, *args: Any) -> T:
        """Run `total = add(total, block, *args)` over the blocks. With no `at`, g has no errors."""
        if at is not None and self.moments.plan.has_means:
            add, args = _influenced(add, 1), (self._influence(at), *args)
        run = partial(passes.over(self).fold, self, add, total, at, args)
        return _or_nan(run, at, lambda: total)

    def sum(self, term: Callable[..., Array], shape: Any, at: At | None, *args: Any) -> Array:
        """Add up `term(block, *args)`, which has this `shape`, over the blocks."""
        if at is not None and self.moments.plan.has_means:
            term, args = _influenced(term, 0), (self._influence(at), *args)
        run = partial(passes.over(self).sum, self, term, shape, at, args)
        return _or_nan(run, at, lambda: np.empty(shape))

    def _influence(self, at: At) -> Array:
        run = partial(_influence, self.moments.approximated(None), self.uncut(), at)
        shape = at.layers, self.n_moments, self.n_rows
        return self.once(lambda: _or_nan(run, at, lambda: np.empty(shape)), "influence", *at)

    def once(self, compute: Callable[[], Array], *key: Any) -> Array:
        """`compute()`, or stepwise what it gave before. `key` is all it reads beside the data."""
        memory = passes.over(self).memory
        if memory is None:
            return compute()
        key = tuple(part.tobytes() if hasattr(part, "tobytes") else part for part in key)
        if (result := memory.recall(key)) is None:
            result = compute()
            memory.keep(key, result, result.nbytes)
        return result

    def means(self, at: At) -> Array:
        """ḡ and its slopes, shape (layers, l)."""
        tally.passes += 1
        run = partial(passes.over(self).moment_sums, self, at)
        sums = _or_nan(run, at, lambda: np.empty((at.layers, self.n_moments)))
        return self.shifted(sums / self.n_obs)

    def mean(self, params: Array) -> Array:
        """ḡ, shape (l,)."""
        return self.means(At(params))[0]

    def linearize(self, params: Array) -> tuple[Array, Array]:
        """ḡ (l,) and G (l, k) from one pass."""
        means = self.means(At(params, xp.eye(len(params))))
        return means[0], means[1:].T

    def series(self, at: At) -> Array:
        """The moments of every row and their slopes (layers, l, rows). Counts are not applied."""
        empty = xp.zeros((at.layers, self.n_moments, self.n_rows))
        return self.shifted(self.fold(_place, empty, at))

    def rows(self, params: Array) -> Array:
        """The moments of every row, shape (l, rows)."""
        return self.series(At(params))[0]

    def own_rows(self, params: Array) -> Array:
        """The same as g returns them, without the influence of its means."""
        empty = xp.zeros((1, self.n_moments, self.n_rows))
        run = partial(passes.over(self).fold, self, _place, empty, At(params), ())
        return _or_nan(run, At(params), lambda: empty)[0]

    def row_totals(self, params: Array) -> Array:
        """The sum of each row's moments, shape (1, 1, rows)."""
        totals = self.fold(_place_total, xp.zeros((1, 1, self.n_rows)), At(params))
        return totals if self.shift is None else totals - self.shift.sum()

    def shifted(self, layers: Array) -> Array:
        """Subtract the shift from the values of moments (layers, l, ...), and not from slopes."""
        if self.shift is None:
            return layers
        offsets = xp.outer(xp.eye(len(layers))[0], self.shift)
        return layers - offsets.reshape(offsets.shape + (1,) * (layers.ndim - 2))

    def differentiate(self, function: Callable[[Array], Any], at: Array) -> tuple[Any, Any]:
        """In compiled code: the value and Jacobian of a function that calls g."""
        reverse = self.moments.plan.reverse_only
        return value_and_jacobian(function, at, reverse=reverse, serial=self.large)


_influence = kernel(blocks.influence, quick=True)


@cache
def _influenced(function: Callable[..., T], place: int) -> Callable[..., T]:
    """`function` of a block at this `place`, which takes the block's influence after it."""

    def with_influence(*args: Any) -> T:
        block, influence, *rest = args[place:]
        return function(*args[:place], replace(block, influence=influence), *rest)

    return with_influence


def _or_nan(run: Callable[[], T], at: At | None, like: Callable[[], T]) -> T:
    """A pass, which is NaN where an inner solver of g's raises. A search then steps back."""
    try:
        return run()
    except CallbackError:
        if at is None:
            raise
        failed: T = jax.tree.map(lambda part: np.full(np.shape(part), np.nan), like())
        return failed


def _place(series: Array, block: Block) -> Array:
    return xp.place(series, block.moments(), block.rows.first, 2)


def _place_total(series: Array, block: Block) -> Array:
    return xp.place(series, block.moments().sum(1, keepdims=True), block.rows.first, 2)
