"""More rows for a compiled program, so that it serves samples of many sizes."""

import numpy as np


def padded(column: np.ndarray, n_rows: int) -> np.ndarray:
    """A column with copies of its last row after it. g is as well defined on those as on it."""
    extended = np.empty((n_rows, *column.shape[1:]), column.dtype)
    extended[: len(column)], extended[len(column) :] = column, column[-1]
    return extended
