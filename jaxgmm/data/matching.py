"""What carries labels is matched by them, or refused."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgmm.data.values import check_computed, is_pandas
from jaxgmm.errors import DataError, listed

_POSITION = re.compile(r"\[[\d, ]+\]")  # as in g[0], a name that the user did not choose


def matched(given: Any, index: Any, what: str) -> Any:
    """A pandas Series or table in the order of `index`. Anything else is returned as it is."""
    check_computed(given)
    if not is_pandas(given) or (found := positions(given.index, index, what)) is None:
        return given
    return given.take(found)


def positions(labels: Any, index: Any, what: str) -> np.ndarray | None:
    """Where each row of `index` stands among `labels`, or None if there is nothing to match."""
    if labels is None or index is None or labels.equals(index):
        return None
    if labels.nlevels > 1 and set(labels.names) == set(index.names) and None not in labels.names:
        labels = labels.reorder_levels(index.names)
    same_length = len(labels) == len(index)
    covers = labels.nlevels == index.nlevels and index.isin(labels).all()
    # Rows that were numbered afresh no longer say which of a longer list they are.
    if covers and labels.is_unique and (same_length or not _is_numbered(index)):
        return np.asarray(labels.get_indexer(index))
    if covers and same_length:
        raise DataError(
            f"{what}: the pandas index is that of the data in another order, and its labels "
            "repeat. Put the rows in the data's order, or pass .to_numpy() if they are in it."
        )
    if same_length:
        row = int(np.argmin(index.isin(labels))) if labels.nlevels == index.nlevels else 0
        raise DataError(
            f"{what}: the pandas index is not that of the data. Row {row} is labelled "
            f"{labels[row]} here and {index[row]} there. Align them, as pandas.concat(axis=1) "
            "does, or pass .to_numpy() if position is meant."
        )
    return None


def square(matrix: Any, names: Sequence[str], what: str) -> Any:
    """A pandas matrix with its rows and columns in the order of `names`."""
    if not (is_pandas(matrix) and matrix.ndim == 2):
        return matrix
    rows, columns = ([str(label) for label in axis] for axis in matrix.axes)
    # An axis that is only numbered follows the other.
    if len(rows) == len(columns) and _is_numbered(matrix.index) != _is_numbered(matrix.columns):
        rows = columns = columns if _is_numbered(matrix.index) else rows
    if not all(len(set(axis)) == len(axis) and set(names) <= set(axis) for axis in (rows, columns)):
        if matrix.shape != (len(names),) * 2 or len(names) == 1:
            return matrix
        numbered = all(map(_is_numbered, matrix.axes)) and not all(map(str.isdecimal, names))
        named = len({_POSITION.sub("", name) for name in names}) > 1 and not numbered
        if rows == columns and not named:
            return matrix
        if named or sorted(rows) != sorted(columns) or len(set(rows)) < len(rows):
            other = f"the model has {listed(names)}" if named else f"its columns {listed(columns)}"
            raise DataError(
                f"{what} is labelled {listed(rows)}, and {other}. Relabel both its axes, or pass "
                ".to_numpy() if position is meant."
            )
        names = rows
    return matrix.iloc[tuple([axis.index(name) for name in names] for axis in (rows, columns))]


def _is_numbered(index: Any) -> bool:
    """Whether the labels are pandas' default ones."""
    return index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))
