"""The moments Z'(y - Xb) of a row that holds several equations.

Z and X are mostly zeros, in the same places for every row. So a row stores only its other cells.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgmm.engine.backend import Array
from jaxgmm.engine.segment_sums import known_segments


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
        """The moments and their slopes in the parameters `moved`, shape (1 + d, l, rows)."""
        layers = np.empty((1 + len(moved), self.n_errors, matrix.shape[1]))
        instruments = matrix[self._z.cells]
        residuals = self.residuals(matrix, params)
        layers[0] = self._adder @ (instruments * residuals[self._z.equations])
        for layer, j in enumerate(moved, 1):
            entries, cells, adder = self._slopes[j]
            layers[layer] = adder @ (instruments[entries] * matrix[cells])
        return layers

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
    def _slopes(self) -> list[tuple[np.ndarray, np.ndarray, Any]]:
        """For each regressor: the entries of Z that it meets, its cells there, and their adder."""
        slopes = []
        for column in self.regressors:
            cells = np.full(self.n_equations, -1)
            cells[list(column.equations)] = column.cells
            met = np.flatnonzero(cells[self._z.equations] >= 0)
            slopes.append((met, cells[self._z.equations[met]], -self._adder[:, met]))
        return slopes
