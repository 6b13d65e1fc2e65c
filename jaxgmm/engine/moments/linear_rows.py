"""The moments of linear equations: on many rows in NumPy, and on one row for JAX."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgmm.engine.backend import Array
from jaxgmm.engine.segment_sums import known_segments

Positions = tuple[int, ...]


@dataclass(frozen=True)
class LinearRows:
    """z (y - x'b) for each equation, by positions among the columns of one matrix.

    A `matrix` below is some rows of that matrix, transposed: shape (columns, rows).
    """

    outcomes: Positions
    regressors: tuple[Positions, ...]  # of each equation, in the order of the parameters
    instruments: tuple[Positions, ...]  # of each equation

    @property
    def shared(self) -> bool:
        """Whether every equation has the same instruments, so that the moments are a product."""
        return len(set(self.instruments)) == 1

    @property
    def factor_sizes(self) -> tuple[int, ...]:
        if self.shared:
            return len(self.outcomes), len(self.instruments[0])
        return (sum(map(len, self.instruments)),)

    @property
    def n_errors(self) -> int:
        return self.factor_sizes[0]

    @property
    def n_params(self) -> int:
        return sum(map(len, self.regressors))

    @property
    def width(self) -> int:
        """The numbers that a row takes on its way to the moments."""
        return self.n_errors

    @property
    def instrument_columns(self) -> np.ndarray:
        """The instrument of each moment, shape (l,)."""
        return np.concatenate(self.instruments)

    @property
    def same_equation(self) -> np.ndarray:
        """Which pairs of moments belong to one equation, shape (l, l)."""
        return np.equal.outer(*[_owners(self.instruments)] * 2)

    def common_instruments(self, matrix: np.ndarray) -> np.ndarray:
        """Shape (p, rows). Equations that have their own hold them in their errors."""
        return matrix[list(self.instruments[0])] if self.shared else np.ones((1, matrix.shape[1]))

    def errors(self, matrix: np.ndarray, params: np.ndarray, moved: list[int]) -> np.ndarray:
        """The factor of the moments that the parameters enter, and its tangents in those `moved`.

        Shape (1 + d, m, rows).
        """
        columns = np.concatenate(self.regressors)
        owners = _owners(self.regressors)
        errors = np.zeros((1 + len(moved), len(self.outcomes), matrix.shape[1]))
        coefficients = np.zeros((len(self.outcomes), len(matrix)))
        coefficients[owners, columns] = params
        used = slice(columns.min(), columns.max() + 1)
        errors[0] = matrix[list(self.outcomes)] - coefficients[:, used] @ matrix[used]
        for index, j in enumerate(moved, 1):
            np.negative(matrix[columns[j]], out=errors[index, owners[j]])
        if self.shared:
            return errors
        return np.asarray(errors[:, _owners(self.instruments)] * matrix[self.instrument_columns])

    def factors(self, row: Array, params: Array) -> list[Array]:
        """In JAX: one row's residuals and instruments if those are shared, or else its moments."""
        columns = list(dict.fromkeys(chain(*self.regressors)))
        if all(list(own) == columns for own in self.regressors):
            coefficients = params.reshape(len(self.outcomes), -1)
        else:  # with a zero where an equation lacks a regressor
            place = np.full((len(self.outcomes), len(columns)), len(params))
            cells = _owners(self.regressors), list(map(columns.index, chain(*self.regressors)))
            place[cells] = np.arange(len(params))
            coefficients = jnp.append(params, 0.0)[place]
        residuals = _take(row, self.outcomes) - coefficients @ _take(row, columns)
        if self.shared:
            return [residuals, _take(row, self.instruments[0])]
        return [residuals[_owners(self.instruments)] * _take(row, chain(*self.instruments))]


def _take(row: Array, positions: Iterable[int]) -> Array:
    """Entries of the row, with one slice for each run of neighbours."""
    pairs = enumerate(positions)
    runs = [[j for _, j in run] for _, run in groupby(pairs, lambda pair: pair[1] - pair[0])]
    return jnp.concatenate([row[run[0] : run[-1] + 1] for run in runs])


def _owners(positions: tuple[Positions, ...]) -> np.ndarray:
    """The equation that each of these positions belongs to."""
    return np.repeat(np.arange(len(positions)), list(map(len, positions)))


# The moments Z'(y - Xb) of a row that holds several equations. Z and X are mostly zeros, in the
# same places for every row, so a row stores only its other cells.


class StackedColumn(NamedTuple):
    """One column of y, X or Z: the equations that it enters, and its cell in the row for each."""

    equations: tuple[int, ...]
    cells: tuple[int, ...]


class Entries(NamedTuple):
    """The cells of several columns, in one list."""

    columns: np.ndarray
    equations: np.ndarray
    cells: np.ndarray

    @classmethod
    def of(cls, columns: tuple[StackedColumn, ...]) -> "Entries":
        owners = np.repeat(np.arange(len(columns)), [len(column.cells) for column in columns])
        return cls(owners, *(np.array(sum(part, ()), int) for part in zip(*columns, strict=True)))

    def adder(self, n_columns: int) -> Any:
        """The sparse matrix (columns, entries) that adds up each column's entries."""
        from scipy import sparse

        size = len(self.columns)
        ones = np.ones(size), (self.columns, np.arange(size))
        return sparse.csc_array(ones, shape=(n_columns, size))


@dataclass(frozen=True)
class StackedRows:
    """The same function twice: on one row for JAX, and on many for NumPy, as `LinearRows` is."""

    n_equations: int
    outcome: StackedColumn
    regressors: tuple[StackedColumn, ...]
    instruments: tuple[StackedColumn, ...]

    @property
    def n_errors(self) -> int:
        return len(self.instruments)

    @property
    def factor_sizes(self) -> tuple[int, ...]:
        return (self.n_errors,)

    @property
    def n_params(self) -> int:
        return len(self.regressors)

    @property
    def width(self) -> int:
        """The numbers that a row takes on its way to the moments."""
        return len(self._z.cells)

    def factors(self, row: Array, params: Array) -> list[Array]:
        """The moments (l,) of one row, in JAX."""
        x, z = self._y_and_x, self._z
        factors = jnp.concatenate([jnp.ones(1), -params])
        residuals = known_segments(
            lambda i: row[x.cells[i]] * factors[x.columns[i]], x.equations, self.n_equations
        )
        moments = known_segments(
            lambda i: row[z.cells[i]] * residuals[z.equations[i]], z.columns, self.n_errors
        )
        return [moments]

    def residuals(self, matrix: np.ndarray, params: np.ndarray) -> np.ndarray:
        """y - Xb (equations, rows), from `matrix` (cells, rows)."""
        residuals = np.zeros((self.n_equations, matrix.shape[1]))
        for column, factor in zip((self.outcome, *self.regressors), (1.0, *-params), strict=True):
            residuals[list(column.equations)] += factor * matrix[list(column.cells)]
        return residuals

    def common_instruments(self, matrix: np.ndarray) -> np.ndarray:
        return np.ones((1, matrix.shape[1]))

    def errors(self, matrix: np.ndarray, params: np.ndarray, moved: list[int]) -> np.ndarray:
        """The moments and their derivatives in the parameters `moved`, shape (1 + d, l, rows)."""
        stack = np.empty((1 + len(moved), self.n_errors, matrix.shape[1]))
        instruments = matrix[self._z.cells]
        residuals = self.residuals(matrix, params)
        stack[0] = self._adder @ (instruments * residuals[self._z.equations])
        for index, j in enumerate(moved, 1):
            entries, cells, adder = self._derivatives[j]
            stack[index] = adder @ (instruments[entries] * matrix[cells])
        return stack

    @cached_property
    def _y_and_x(self) -> Entries:
        return Entries.of((self.outcome, *self.regressors))

    @cached_property
    def _z(self) -> Entries:
        return Entries.of(self.instruments)

    @cached_property
    def _adder(self) -> Any:
        return self._z.adder(self.n_errors)

    @cached_property
    def _derivatives(self) -> list[tuple[np.ndarray, np.ndarray, Any]]:
        """For each regressor: the entries of Z that it meets, its cells there, and their adder."""
        derivatives = []
        for column in self.regressors:
            cells = np.full(self.n_equations, -1)
            cells[list(column.equations)] = column.cells
            met = np.flatnonzero(cells[self._z.equations] >= 0)
            derivatives.append((met, cells[self._z.equations[met]], -self._adder[:, met]))
        return derivatives


Linear = LinearRows | StackedRows
