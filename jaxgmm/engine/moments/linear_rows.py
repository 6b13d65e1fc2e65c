"""The moments of linear equations: on many rows in NumPy, and on one row for JAX."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, groupby

import jax.numpy as jnp
import numpy as np

from jaxgmm.engine.backend import Array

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
        """The factor of the moments that the parameters enter, and its slopes in those `moved`.

        Shape (1 + d, m, rows).
        """
        columns = np.concatenate(self.regressors)
        owners = _owners(self.regressors)
        errors = np.zeros((1 + len(moved), len(self.outcomes), matrix.shape[1]))
        coefficients = np.zeros((len(self.outcomes), len(matrix)))
        coefficients[owners, columns] = params
        used = slice(columns.min(), columns.max() + 1)
        errors[0] = matrix[list(self.outcomes)] - coefficients[:, used] @ matrix[used]
        for layer, j in enumerate(moved, 1):
            np.negative(matrix[columns[j]], out=errors[layer, owners[j]])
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
