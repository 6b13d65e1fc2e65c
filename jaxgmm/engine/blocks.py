"""g on consecutive rows: what a pass over the data adds up, and the cache of its results."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from cachetools import LRUCache

from jaxgmm.engine.backend import Array
from jaxgmm.engine.linalg import inner_products
from jaxgmm.tracing.graph import static


class At(NamedTuple):
    """Where a pass evaluates g, and along which directions it differentiates g.

    Each result is a stack, whose first axis of length 1 + d holds the value and then its tangents.
    """

    params: Array  # (k,)
    directions: Array | None = None  # (d, k): all the rows of the identity, or one of them

    @property
    def depth(self) -> int:
        return 1 if self.directions is None else 1 + len(self.directions)

    @property
    def moved(self) -> list[int]:
        """In eager mode: the parameter that each direction moves."""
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
    """A slice of rows, the part of g that no parameter enters, and once evaluated g's errors."""

    rows: RowSlice
    prepared: Any  # what g needs of the rows beside the parameters
    instruments: Array  # (p, rows)
    counted: Array  # (p, rows): instruments × weights × counts
    order: tuple[int, ...] | None = static()  # where each moment stands in errors ⊗ instruments
    errors: Array = None  # (1 + d, m, rows)
    influence: Array = None  # (1 + d, l, rows): see `Moments.influence`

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
        """The moments summed over the rows, shape (1 + d, l), with no array of rows × l × k."""
        products = inner_products(self.errors.reshape(-1, self.size), self.counted)
        return self._in_order(products.reshape(len(self.errors), -1))

    def moments(self) -> Array:
        """Each row's moments with its weight and not its count, shape (1 + d, l, rows)."""
        product = self.errors[:, :, None] * times(self.instruments, self.rows.weights)
        own = self._in_order(product.reshape(len(product), -1, self.size))
        return own if self.influence is None else own + self.influence

    def projected(self, vector: Array) -> Array:
        """`vector @ moments()`, shape (1 + d, rows), with no array of rows × l × k."""
        ordered = vector if self.order is None else vector[np.argsort(self.order)]
        loadings = ordered.reshape(-1, len(self.instruments)) @ self.instruments
        own = times((self.errors * loadings).sum(1), self.rows.weights)
        return own if self.influence is None else own + vector @ self.influence

    def _in_order(self, product: Array) -> Array:
        return product if self.order is None else product[:, np.array(self.order)]


def times(values: Array, factors: Array | None) -> Array:
    """`values * factors`, where None stands for ones."""
    return values if factors is None else values * factors


# The bytes that one sample's results may take. The least recently used ones go first.
BUDGET = 2**26
_OVERHEAD = 1024  # bytes that Python takes for an entry beside its numbers


class Memory:
    """The results for one sample. A key holds the bytes of the parameters."""

    def __init__(self, budget: int | None = None) -> None:
        self._entries: LRUCache = LRUCache(budget or BUDGET, getsizeof=lambda entry: entry[1])

    def recall(self, key: Hashable) -> Any:
        """What was kept under this key, or None."""
        return self._entries.get(key, (None, 0))[0]

    def keep(self, key: Hashable, result: Any, size: int) -> None:
        """Keep a result that takes `size` bytes. One that exceeds the budget is kept alone."""
        self._entries[key] = result, min(size + _OVERHEAD, self._entries.maxsize)
