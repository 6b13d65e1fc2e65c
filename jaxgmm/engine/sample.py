"""A moment function on its data: the mean moment, its Jacobian and the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm.engine.derivatives import value_and_jacobian
from jaxgmm.engine.linalg import inner_products
from jaxgmm.engine.moments import Moments
from jaxgmm.tracing.graph import static

T = TypeVar("T")

# The numbers that one block of rows may take while its Jacobian is computed: 32 MB.
BLOCK_BUDGET = 2**22


class Block(NamedTuple):
    """Consecutive rows, with the work done that no parameter enters."""

    first: Array | int
    prepared: list[Array]
    instruments: Array  # (p, rows)
    weights: Array  # (rows,)
    counts: Array  # (rows,)
    averaging: Array  # (p, rows): instruments × weights × counts / n

    def average(self, values: Array) -> Array:
        """This block's share of the mean of values (m, ..., rows) by instruments: (m, p, ...)."""
        products = inner_products(values.reshape(-1, values.shape[-1]), self.averaging)
        return jnp.moveaxis(products.reshape(*values.shape[:-1], -1), -1, 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sample:
    """Everything that the estimator knows about the data.

    Row i's moments are `weights[i] * g(w_i, b) - shift`, and it stands `counts[i]` times in the
    sample: a count enters Ω once, and a weight twice. HAC reads `order` in place of the counts.
    """

    moments: Moments
    columns: tuple[Array, ...]  # those that g reads, observations first
    weights: Array | None = None  # (rows,)
    counts: Array | None = None  # (rows,)
    shift: Array | None = None  # (l,): the bootstrap's recentring
    order: Array | None = None  # (rows,): the rows of a resample, in time order
    dates: Array | None = None  # (rows,): each row's place in a series with gaps
    n_dates: int = static(0)  # the length of that series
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
        plan = self.moments.plan
        if plan.whole_sample:
            return int(plan.source.types[plan.source.outputs[0]].shape[0])
        return len(self.columns[0])

    @property
    def n_obs(self) -> Array | float:
        """The divisor n."""
        return float(self.n_rows) if self.counts is None else self.counts.sum()

    @property
    def small(self) -> bool:
        """Whether a pass over the data is sure to take well under a millisecond or so."""
        plan = self.moments.plan
        loops = plan.source.operations & {"while", "scan"}
        work = self.n_rows * plan.row_width + self.n_moments**3 + plan.source.largest_value
        return not loops and work < BLOCK_BUDGET // 8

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

    def prepare(self) -> "Sample":
        """Do once what every pass would repeat. Call it last: it reads the weights and counts."""
        if self.block_rows < self.n_rows:
            return self
        return replace(self, only_block=self._block(0, 0))

    def fold(self, add: Callable[[T, Block], T], total: T) -> T:
        """Run `total = add(total, block)` over the blocks of rows."""
        size = self.block_rows
        if size == self.n_rows:
            return add(total, self.only_block or self._block(0, 0))

        def step(index: Array, total: T) -> T:
            # The last block reaches back so as to be full, and does not count the overlap again.
            first = jnp.minimum(index * size, self.n_rows - size)
            return add(total, self._block(first, index * size - first))

        return lax.fori_loop(0, -(-self.n_rows // size), step, total)

    def sum(self, term: Callable[[Block], Array], shape: tuple[int, ...]) -> Array:
        """Add up `term(block)` over the blocks of rows."""
        return self.fold(lambda total, block: total + term(block), jnp.zeros(shape))

    def cut(self, array: Array, first: Array | int) -> Array:
        """The part of an array by rows that belongs to the block at `first`."""
        if self.block_rows == self.n_rows:
            return array
        return lax.dynamic_slice_in_dim(array, first, self.block_rows)

    def errors(self, block: Block, params: Array) -> Array:
        """The errors of a block, shape (m, rows)."""
        errors = self.moments.errors(block.prepared, params)
        return jnp.broadcast_to(errors, (len(errors), self.block_rows))

    def block_moments(self, block: Block, params: Array) -> Array:
        """The moments of a block, shape (l, rows)."""
        product = self.errors(block, params)[:, None] * (block.instruments * block.weights)
        return self._shifted(self.moments.in_order(product).T).T

    def rows(self, params: Array, summed: bool = False) -> Array:
        """The moments of every row (l, rows), or their sum (1, rows). Counts are not applied."""

        def place(rows: Array, block: Block) -> Array:
            moments = self.block_moments(block, params)
            moments = moments.sum(0, keepdims=True) if summed else moments
            return lax.dynamic_update_slice_in_dim(rows, moments, block.first, axis=1)

        return self.fold(place, jnp.zeros((1 if summed else self.n_moments, self.n_rows)))

    def mean(self, params: Array) -> Array:
        """ḡ, shape (l,)."""
        return self._shifted(self.sum(lambda block: self._share(block, params), (self.n_moments,)))

    def linearize(self, params: Array) -> tuple[Array, Array]:
        """ḡ (l,) and G (l, k) from one pass, with no array of n × l × k."""

        def share(block: Block) -> Array:
            if self.moments.reverse_only or (self.large and self.moments.plan.whole_sample):
                mean, jacobian = self.differentiate(lambda b: self._share(block, b), params)
                return jnp.column_stack([mean, jacobian])
            errors, slopes = value_and_jacobian(lambda b: self.errors(block, b), params)
            stacked = jnp.concatenate([errors[:, None], slopes.transpose(0, 2, 1)], axis=1)
            return self.moments.in_order(block.average(stacked))

        both = self.sum(share, (self.n_moments, len(params) + 1))
        return self._shifted(both[:, 0]), both[:, 1:]

    def differentiate(self, function: Callable[[Array], Any], at: Array) -> tuple[Any, Any]:
        """The value and Jacobian of a function that calls g, in the mode that g allows."""
        return value_and_jacobian(
            function, at, reverse=self.moments.reverse_only, serial=self.large
        )

    def _share(self, block: Block, params: Array) -> Array:
        return self.moments.in_order(block.average(self.errors(block, params)))

    def _shifted(self, moments: Array) -> Array:
        return moments if self.shift is None else moments - self.shift

    def _block(self, first: Array | int, overlap: Array | int) -> Block:
        size = self.block_rows
        prepared, instruments = self.moments.prepare([self.cut(c, first) for c in self.columns])
        instruments = jnp.ones((1, size)) if instruments is None else instruments
        weights = jnp.ones(size) if self.weights is None else self.cut(self.weights, first)
        counts = jnp.ones(size) if self.counts is None else self.cut(self.counts, first)
        if size < self.n_rows:
            counts = jnp.where(jnp.arange(size) < overlap, 0.0, counts)
        averaging = instruments * (weights * counts / self.n_obs)
        return Block(first, prepared, instruments, weights, counts, averaging)
