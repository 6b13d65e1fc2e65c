"""g on consecutive rows: what a pass over the data adds up, in either form."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.derivatives import or_explained, value_and_tangents
from jaxgmm.engine.linalg import inner_products
from jaxgmm.engine.moments import Moments
from jaxgmm.tracing.graph import static


class At(NamedTuple):
    """Where a pass evaluates g, and along which directions it takes g's slopes.

    The results have 1 + d layers on their first axis: the values, and then each slope.
    """

    params: Array  # (k,)
    directions: Array | None = None  # (d, k): all the rows of the identity, or one of them

    @property
    def layers(self) -> int:
        return 1 if self.directions is None else 1 + len(self.directions)

    @property
    def moved(self) -> list[int]:
        """In the stepwise form: the parameter that each direction moves."""
        return [] if self.directions is None else list(self.directions.argmax(1))


class RowSlice(NamedTuple):
    """Consecutive rows of a sample. None stands for ones."""

    first: Array
    columns: tuple[Array, ...]
    weights: Array | None  # (rows,)
    counts: Array | None  # (rows,)
    clusters: tuple[Array, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """Rows with the work done that no parameter enters, and then with g's errors at some point."""

    rows: RowSlice
    prepared: Any  # what g needs of the rows beside the parameters
    instruments: Array  # (p, rows)
    counted: Array  # (p, rows): instruments × weights × counts
    order: tuple[int, ...] | None = static()  # where each moment stands in errors ⊗ instruments
    errors: Array = None  # (layers, m, rows)
    influence: Array = None  # (layers, l, rows): see `influence`

    @classmethod
    def of(cls, rows: RowSlice, prepared: Any, instruments: Array, order: Any) -> "Block":
        counted = times(times(instruments, rows.weights), rows.counts)
        return cls(rows, prepared, instruments, counted, order)

    @property
    def size(self) -> int:
        return int(self.instruments.shape[1])

    def with_errors(self, errors: Array) -> "Block":
        return Block(self.rows, self.prepared, self.instruments, self.counted, self.order, errors)

    def weighed(self, values: Array) -> Array:
        """`values` (..., rows) times each row's weight and count."""
        return times(times(values, self.rows.weights), self.rows.counts)

    def moment_sums(self) -> Array:
        """The moments summed over the rows, shape (layers, l), with no array of rows × l × k."""
        products = inner_products(self.errors.reshape(-1, self.size), self.counted)
        return self._in_order(products.reshape(len(self.errors), -1))

    def moments(self) -> Array:
        """Each row's moments with its weight and not its count, shape (layers, l, rows)."""
        product = self.errors[:, :, None] * times(self.instruments, self.rows.weights)
        own = self._in_order(product.reshape(len(product), -1, self.size))
        return own if self.influence is None else own + self.influence

    def _in_order(self, product: Array) -> Array:
        return product if self.order is None else product[:, np.array(self.order)]


def times(values: Array, factors: Array | None) -> Array:
    """`values * factors`, where None stands for ones."""
    return values if factors is None else values * factors


# The rest runs the traced g, and so only inside a compiled program.


def prepare(moments: Moments, rows: RowSlice, in_means: Array | None = None) -> Block:
    """Do the work that no parameter enters. `in_means` replaces the counts in g's own means."""
    counts = rows.counts if in_means is None else in_means
    prepared, instruments = moments.prepare(rows.columns, counts)
    if instruments is None:
        instruments = xp.ones((1, moments.plan.rows_from(len(rows.columns[0]))))
    return Block.of(rows, prepared, instruments, moments.plan.product.order)


def evaluate(moments: Moments, block: Block, at: At) -> Block:
    """Run the rest of g."""
    return block.with_errors(moments.errors(block.prepared, block.size, *at))


@or_explained()
def influence(moments: Moments, rows: RowSlice, at: At) -> Array:
    """What each row adds to the summed moments through the means in g: (layers, l, rows).

    It is the slope in the row's count within those means, and adds up to zero.
    """
    plan = moments.plan
    counts = times(xp.ones(plan.rows_from(0)), rows.counts)

    def of_rows(params: Array) -> Array:
        def total(in_means: Array) -> Array:
            return evaluate(moments, prepare(moments, rows, in_means), At(params)).moment_sums()[0]

        return xp.map(jax.vjp(total, counts)[1], xp.eye(plan.n_moments))[0]

    if at.directions is None:
        return of_rows(at.params)[None]
    return value_and_tangents(of_rows, at.params, at.directions, reverse=plan.reverse_only)


@or_explained()
def evaluate_and_sum(moments: Moments, block: Block, at: At, frugal: bool) -> tuple[Array, Array]:
    """The errors (1, m, rows) and the sums (layers, l).

    Where the slopes of every row would cost too much, in reverse mode or if memory is short
    (`frugal`), it is the sums that are differentiated.
    """
    by_rows = moments.approximation is not None or not (moments.plan.reverse_only or frugal)
    if at.directions is None or by_rows:
        block = evaluate(moments, block, at)
        return block.errors[:1], block.moment_sums()

    def summed(params: Array) -> tuple[Array, tuple[Array, Array]]:
        there = evaluate(moments, block, At(params))
        return there.moment_sums()[0], (there.errors, there.moment_sums())

    if moments.plan.reverse_only:
        jacobian, (errors, sums) = jax.jacrev(summed, has_aux=True)(at.params)
        return errors, xp.concatenate([sums, at.directions @ jacobian.T])
    derivatives = xp.map(
        lambda d: jax.jvp(lambda b: summed(b)[0], (at.params,), (d,))[1], at.directions
    )
    errors, sums = summed(at.params)[1]
    return errors, xp.concatenate([sums, derivatives])
